"""Fine-tuning a multimodal network on one patient: its heads learn, and its encoders stay as they are."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch

from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.finetuning.nights import CannotFinetune
from sleepnet.nn.multimodal import JoiningHead, with_signals_dropped
from sleepnet.stagers.leads import USABLE
from sleepnet.stagers.multimodal import MultimodalStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.method import FinetuneSettings
from sleepnet.training.multimodal import exported_heads, new_heads
from sleepnet.training.neural.architecture import tensors
from sleepnet.training.neural.bank import Bank
from sleepnet.training.neural.batches import Labels, Sequences
from sleepnet.training.neural.losses import batch_loss

_STEPS, _BATCH, _LEARNING_RATE = 60, 8, 2e-3


def finetune_multimodal(fitted: Fitted, night: Night, scheme: Scheme, settings: FinetuneSettings) -> Fitted:
    """Make a new stager for one patient. Signals are still dropped at random, so that it can go without any."""
    if settings.method != "default":
        raise CannotFinetune(
            f"A multimodal network has no fine-tuning method '{settings.method}'. Score epochs, and use the default."
        )
    stager = cast(MultimodalStager, fitted.stager)
    inputs, account = stager.head_inputs(night.epochs, {})
    labels = Labels.of([night.scoring.candidates(scheme) & account[USABLE][:, None]], balance=0)
    if not labels.candidates.any():
        raise CannotFinetune("No scored epoch has any of this model's signals. Score some that do.")
    units = stager.weights["causal.lstm.weight_hh_l0"].shape[1]
    steps, batch, loss = settings.steps or _STEPS, settings.batch or _BATCH, batch_loss(None)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        heads = new_heads(stager.widths, stager.covariates.width, stager.classes, units)
        heads.load_state_dict(tensors(stager.weights))
        for number, name in enumerate(heads):
            head = cast(JoiningHead, heads[name])
            optimizer = torch.optim.Adam(head.parameters(), settings.learning_rate or _LEARNING_RATE)
            examples = Sequences(Bank([inputs]), [account[USABLE]], labels, stager.window, mirrored=name == "offline")
            drawn = examples.draw(steps * batch, np.random.default_rng(settings.seed))
            for step, one in enumerate(examples.batches(drawn, batch, torch.device("cpu")), 1):
                optimizer.zero_grad()
                loss(head(with_signals_dropped(one.inputs, head.mask)), one).backward()
                optimizer.step()
                if settings.progress:
                    settings.progress(number * steps + step, len(heads) * steps)
    graphs, weights = exported_heads(heads, [*stager.widths], stager.window)
    return replace(fitted, stager=replace(stager, graphs=stager.graphs | graphs, weights=weights))
