"""Fine-tuning RobustSleepNet on one patient: all its weights learn from the windows that hold a scored epoch."""

from dataclasses import replace
from typing import Any, cast

import torch

from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.finetuning.distillation import DistillationLoss
from sleepnet.finetuning.network import Schedule, run_schedule
from sleepnet.finetuning.nights import seen_stages
from sleepnet.inference.staging import NightEvidence
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.robustsleepnet.stager import SOURCE, RobustSleepNetStager
from sleepnet.training.method import FinetuneSettings
from sleepnet.training.neural.modules import StageModule
from sleepnet.training.neural.trainers import torch_threads
from sleepnet.training.robustsleepnet import WindowClassifier, windows_of

_SCHEDULE = Schedule(steps=120, batch=8, learning_rate=1e-3)  # a batch is of windows
_NETWORKS = 2  # of the seven; the others are left out, as each would take as long again


def finetune_robustsleepnet(fitted: Fitted, night: Night, scheme: Scheme, settings: FinetuneSettings) -> Fitted:
    """Make a new stager for one patient, from the first few of the given stager's networks."""
    stager, candidates = cast(RobustSleepNetStager, fitted.stager), night.candidates(scheme)
    schedule, chosen = _SCHEDULE.with_choices(settings), list(stager.networks.items())[:_NETWORKS]
    given = None  # the stages before, which only a stage that the labels lack needs
    if not seen_stages(candidates).all():
        given = NightEvidence.of(replace(stager, networks=dict(chosen)), [night.epochs]).evidence[SOURCE].argmax(axis=1)
    windows, networks, done = windows_of([night], scheme, 0.0, settings.hardware.resident), {}, 0

    def stepped() -> None:
        nonlocal done
        done += 1
        if settings.progress:
            settings.progress(done, schedule.steps * len(chosen))

    with torch_threads(settings.hardware.threads or available_cores()):
        for number, (name, weights) in enumerate(chosen):
            torch.manual_seed(settings.seed)
            network = WindowClassifier(weights, scheme)
            loss = None if given is None else DistillationLoss(network, candidates, given, hold_seen=False)
            training: dict[str, Any] = {"learning_rate": schedule.learning_rate, "one_cycle": True, "loss": loss}
            module = StageModule(network.train(), len(scheme.classes), **training)
            hardware = replace(settings.hardware, precision="fp32")
            run_schedule(module, windows, schedule, hardware, settings.seed * len(chosen) + number, stepped)
            networks[name] = network.arrays()
    return replace(fitted, stager=replace(stager, networks=networks))
