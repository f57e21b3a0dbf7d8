"""Fitting a network to one patient without losing the stages that their first hours lack."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.cores import available_cores
from sleepnet.data.night import Night
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.network import Network
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import Scheme, class_indices
from sleepnet.training.method import Adaptation, Hardware
from sleepnet.training.neural import calibration
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Examples, Sequences, SingleEpochs
from sleepnet.training.neural.devices import uses_bf16
from sleepnet.training.neural.method import encoder_features, exported
from sleepnet.training.neural.modules import one_cycle, partial_label_loss

if TYPE_CHECKING:
    from sleepnet.training.neural.method import NetworkMethod

_CPU = torch.device("cpu")  # minutes of a bedside laptop's time at most, and the same result anywhere
_DEFAULT, _THESIS, _LSTM = (120, 64, 3e-4), (120, 100, 1e-4), (60, 8, 1e-4)  # steps, batch, learning rate
_AUGMENTATION = Augmentation(shift_seconds=15, gain=1.15, polarity=True, noise=0.05)
_ANCHOR = 0.5  # weight of the starting predictions, against 1 for the labels
_LOSING_ODDS, _MOST_MISTAKEN = -0.5, 0.25
_SEEN_EPOCHS = 5  # a stage with fewer counts as unseen
_BLOCK, _EVERY = 6, 6  # one 3 min block in six is kept from training, to calibrate on
_PRIOR_EPOCHS = 40  # how many of the patient's epochs weigh as much as a stage's old mean


@dataclass(frozen=True)
class Anchor:
    """Labels decide among the stages that were seen. The odds of the others stay as they started.

    Plain cross-entropy would push an absent stage down at every step, until it was never given.
    """

    seen: Tensor
    ceiling: float  # on the log odds of an unseen stage, in an epoch that is known to be another

    @classmethod
    def of(cls, taught: NDArray[np.bool_], start: Tensor) -> Anchor:
        """A few confusions are the price of keeping a stage. Only a model that sees it everywhere is corrected."""
        labels = class_indices(taught)
        seen = np.bincount(labels[labels >= 0], minlength=taught.shape[1]) >= _SEEN_EPOCHS
        seen |= taught[labels < 0].any(axis=0) | (not seen.any())
        mistaken = np.mean(~seen[start.argmax(dim=1).numpy()[taught.any(axis=1)]])
        return cls(torch.from_numpy(seen), _LOSING_ODDS if mistaken > _MOST_MISTAKEN else math.inf)

    def _unseen_odds(self, logits: Tensor) -> Tensor:
        return logits[..., ~self.seen] - logits[..., self.seen].logsumexp(dim=-1, keepdim=True)

    def loss(self, logits: Tensor, start: Tensor, candidates: Tensor, weights: Tensor) -> Tensor:
        logits, start, seen = logits.float(), start.float(), self.seen
        taught = partial_label_loss(logits.masked_fill(~(seen | candidates), -1e9), candidates, weights)
        before, now = start[..., seen].log_softmax(dim=-1), logits[..., seen].log_softmax(dim=-1)
        drift = (before.exp() * (before - now)).sum(dim=-1).mean()
        if not seen.all():
            other = candidates.any(dim=-1, keepdim=True) & ~candidates[..., ~seen]
            kept = self._unseen_odds(start).minimum(torch.where(other, self.ceiling, math.inf))
            drift = drift + nn.functional.smooth_l1_loss(self._unseen_odds(logits), kept)
        return taught + _ANCHOR * drift


def _tune(
    part: nn.Module,
    parameters: list[nn.Parameter],
    examples: Examples,
    schedule: tuple[int, int, float],
    anchor: Anchor,
    augmentation: Augmentation,
    random: np.random.Generator,
) -> None:
    """Batch norm's statistics stand still, since these batches lack the stages that were not seen."""
    steps, batch, rate = schedule
    start = deepcopy(part).eval().requires_grad_(False)
    part.eval().requires_grad_(False)
    for parameter in parameters:
        parameter.requires_grad_(True)
    optimiser = torch.optim.Adam(parameters, rate, fused=True)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: one_cycle(step, steps))
    bf16 = isinstance(examples, SingleEpochs) and uses_bf16(Hardware(), _CPU)
    for inputs, candidates, weights in examples.batches(examples.draw(steps * batch, random), batch, _CPU):
        inputs = augmentation(inputs)
        with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            logits, before = part(inputs), start(inputs)
        loss = anchor.loss(logits, before, candidates, weights)
        if not loss.isfinite():
            raise FloatingPointError(
                "The loss became NaN while fine-tuning. Check the recording with `sleepnet inspect`."
            )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        scheduler.step()


@torch.no_grad()
def _renormalise(network: Network, bank: SignalBank, usable: NDArray[np.bool_], random: np.random.Generator) -> None:
    """Move the encoder's batch norm halfway to this recording. All the way would take its stage mix for the norm."""
    norms = [module for module in network.cnn.encoder.modules() if isinstance(module, nn.BatchNorm2d)]
    rows = random.permutation(np.flatnonzero(usable))[:2000]
    parts = np.array_split(rows, max(1, len(rows) // 100))
    network.eval()
    for norm in norms:
        norm.train().momentum = 1 - 0.5 ** (1 / len(parts))
    for part in parts:
        network.cnn.encoder(next(bank.batches(part, len(part), _CPU)))
    network.eval()


def _followed(
    gaussians: StageGaussians, before: NDArray[Any], after: NDArray[Any], labels: NDArray[np.int64]
) -> StageGaussians:
    """Every stage moves with the features, and a stage that was seen moves on towards the patient."""
    moved = replace(gaussians, centre=gaussians.centre + (after - before).mean(axis=0, dtype=np.float64))
    points, means = moved.components(after), moved.means.copy()
    for label in np.unique(labels[labels >= 0]):
        own = points[labels == label]
        means[label] = (own.sum(axis=0) + _PRIOR_EPOCHS * means[label]) / (len(own) + _PRIOR_EPOCHS)
    return replace(moved, means=means)


def adapt_network(
    method: NetworkMethod, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation
) -> Fitted:
    stager, usable = cast(NetworkStager, fitted.stager), night.epochs.usable
    channels, random = night.epochs.signals.shape[1], np.random.default_rng(adaptation.seed)
    torch.set_num_threads(available_cores())
    network = method.network(channels, scheme)
    network.load_state_dict({name: torch.from_numpy(value.copy()) for name, value in stager.weights.items()})
    bank = SignalBank([night.epochs], stager.scaled, resident=True)
    if adaptation.method == "no_labels":
        _renormalise(network, bank, usable, random)
        return replace(fitted, stager=replace(stager, **exported(network, channels)))

    torch.manual_seed(adaptation.seed)
    candidates = night.candidates(scheme)
    held_out = (np.cumsum(candidates.any(axis=1)) // _BLOCK) % _EVERY == _EVERY // 2
    taught = candidates & ~held_out[:, None]
    before = encoder_features(network.cnn.encoder, bank, usable, _CPU)
    anchor = Anchor.of(taught, network.cnn.head.eval()(before.float()))
    singles = SingleEpochs(bank, taught, method.recipe.cnn.balance)
    if adaptation.method == "thesis":
        last = [weight for layer in network.cnn.encoder.last_convolutions() for weight in layer.parameters()]
        _tune(network.cnn, last, singles, _THESIS, anchor, Augmentation(), random)
    else:
        _renormalise(network, bank, usable, random)
        _tune(network.cnn, list(network.cnn.parameters()), singles, _DEFAULT, anchor, _AUGMENTATION, random)
    after = encoder_features(network.cnn.encoder, bank, usable, _CPU)
    if method.recipe.lstm_residual:
        network.build_on_cnn(afresh=False)
    sequences = Sequences(after, [usable], taught, method.recipe.sequence_length, method.recipe.lstm.balance)
    _tune(network.sequence, list(network.sequence.parameters()), sequences, _LSTM, anchor, Augmentation(), random)

    gaussians = _followed(
        stager.gaussians, before.numpy()[usable], after.numpy()[usable], class_indices(taught)[usable]
    )
    stager = replace(stager, **exported(network, channels), gaussians=gaussians)
    return _recalibrated(fitted, stager, after.float().numpy(), usable, candidates & held_out[:, None])


def _recalibrated(
    fitted: Fitted,
    stager: NetworkStager,
    features: NDArray[Any],
    usable: NDArray[np.bool_],
    held_out: NDArray[np.bool_],
) -> Fitted:
    logits = stager.logits(features, usable, {})
    temperatures = {name: calibration.temperature(logits[name], held_out, stager.temperatures[name]) for name in logits}
    distances = stager.gaussians.distances(stager.gaussians.components(features[usable])).min(axis=1)
    familiar = max(stager.familiar_distance, float(np.percentile(distances, 95)))
    variants = {
        name: variant
        if variant.emissions is None
        else replace(
            variant, emissions=calibration.emissions(class_indices(held_out), logits["cnn"], variant.emissions)
        )
        for name, variant in fitted.variants.items()
    }
    return Fitted(replace(stager, temperatures=temperatures, familiar_distance=familiar), variants, fitted.default)
