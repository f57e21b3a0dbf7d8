"""Training an encoder without stages: it learns to find each epoch's neighbour among others of the same recording.

Neighbouring epochs mostly share a stage, so features that match them describe the state of sleep. The rivals come
from the same recording, or the encoder would learn who the sleeper is. The idea is the relative positioning of
Banville et al. 2021, with the contrastive loss of Chen et al. 2020.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor, nn

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError, warn
from sleepnet.core.parallel import limited_to
from sleepnet.core.progress import say
from sleepnet.core.stages import SCHEMES
from sleepnet.core.validation import require
from sleepnet.core.wording import counted, listed
from sleepnet.data.dataset import Dataset
from sleepnet.data.derivations import one_per_lead
from sleepnet.data.night import Night
from sleepnet.data.store import prepare_cohort
from sleepnet.evaluation.results import RunInfo
from sleepnet.evaluation.runs import claim_run
from sleepnet.inference.cohorts import record_config
from sleepnet.inference.model import Model
from sleepnet.nn.graphs import encoder_graph
from sleepnet.nn.network import EpochClassifier
from sleepnet.stagers.network import ENCODER_FILE, EncoderStager
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.training.fold_model import as_model
from sleepnet.training.method import Extensions, Fold, Hardware, method_from
from sleepnet.training.neural.assembly import arrays_of
from sleepnet.training.neural.bank import Bank, Rows, SignalBank
from sleepnet.training.neural.batches import Batch, Examples, ExamplesDataModule
from sleepnet.training.neural.method import NetworkMethod
from sleepnet.training.neural.modules import StageModule
from sleepnet.training.neural.phases import Scores, augmentation, fit_phase, optimisation, remeasure_batch_norm
from sleepnet.training.neural.recipe import Phase
from sleepnet.training.neural.trainers import say_where

_PROJECTION = 64
_SCHEME = SCHEMES["five"]  # a model file needs one; the encoder knows nothing of it


@dataclass(frozen=True)
class Pretraining:
    """The ``pretraining`` settings, which conf/pretrain.yaml explains."""

    pairs: int
    reach: int
    temperature: float
    schedule: Phase

    def __post_init__(self) -> None:
        require("pretraining", self, positive=("reach", "temperature"), at_least={"pairs": 2})


class NearbyPairs(Examples):
    """Sets of pairs of nearby epochs, as rows of shape (2, pairs). A set is spread evenly over one recording.

    An epoch's label is its partner's place in the set. No pair spans an unusable epoch.
    """

    unit = "sets of pairs"

    def __init__(self, bank: Bank, nights: Sequence[Night], pairs: int, reach: int) -> None:
        self._bank, self._pairs, self._reach = bank, pairs, reach
        usable = [night.epochs.usable for night in nights]
        starts = np.cumsum([0, *map(len, usable)])
        spans = [
            (start + span.start, start + span.stop)
            for start, mask in zip(starts, usable, strict=False)
            for span in stretches(mask)
        ]
        self._firsts, self._stops = np.array(spans).T
        self._rows, self._counts = np.flatnonzero(np.concatenate(usable)), np.array([mask.sum() for mask in usable])
        self._weights = self._counts * [night.entry.weight for night in nights]
        self.size = max(1, len(self._rows) // (2 * pairs))

    def draw(self, count: int, random: np.random.Generator) -> Rows:
        nights = random.choice(len(self._counts), (count, 1), p=self._weights / self._weights.sum())
        shares = (np.arange(self._pairs) + random.random((count, self._pairs))) / self._pairs
        before = np.cumsum(self._counts) - self._counts
        anchors = self._rows[before[nights] + (shares * self._counts[nights]).astype(np.int64)]
        steps = random.integers(1, self._reach + 1, anchors.shape) * random.choice([-1, 1], anchors.shape)
        stretch = np.searchsorted(self._stops, anchors, side="right")
        return np.stack([anchors, (anchors + steps).clip(self._firsts[stretch], self._stops[stretch] - 1)], axis=1)

    def each(self) -> Rows:
        return self.draw(self.size, np.random.default_rng(0))

    def batches(self, examples: Rows, size: int, device: torch.device) -> Iterator[Batch]:
        partners = torch.eye(self._pairs, device=device).bool()
        for signals in self._bank.batches(examples.flatten(), size * 2 * self._pairs, device):
            inputs = signals.unflatten(0, (-1, 2, self._pairs))
            candidates = partners.expand(len(inputs), 2, -1, -1)
            yield Batch(inputs, candidates, torch.ones(inputs.shape[:3], device=device), torch.ones_like(candidates))


class PairMatcher(nn.Module):
    """Scores each epoch against the other side of its set: (sets, 2, pairs, channels, 3000) to (sets, 2, pairs, pairs).

    The features pass through a small projection first, which is thrown away, so that they need not lose any detail.
    """

    def __init__(self, encoder: nn.Module, width: int, temperature: float) -> None:
        super().__init__()
        self.encoder, self.temperature = encoder, temperature
        hidden = 2 * _PROJECTION
        self.projection = nn.Sequential(nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, _PROJECTION))

    def forward(self, signals: Tensor) -> Tensor:
        points = self.projection(self.encoder(signals.flatten(0, 2)))
        points = nn.functional.normalize(points, dim=1).unflatten(0, signals.shape[:3])
        return points @ points.flip(1).transpose(2, 3) / self.temperature


def _long_enough(nights: Sequence[Night], pairs: int) -> list[Night]:
    short = [night for night in nights if night.epochs.usable.sum() < 2 * pairs]
    if len(short) == len(nights):
        raise InputError(
            f"No recording has the {2 * pairs} usable epochs that pretraining.pairs={pairs} needs. "
            "Lower that, or check the signals with `sleepnet inspect`."
        )
    if short:
        warn(f"Leaving out {listed([night.entry.label for night in short])}, with under {2 * pairs} usable epochs.")
    return [night for night in nights if night not in short]


def _trained(method: NetworkMethod, settings: Pretraining, fold: Fold) -> tuple[EncoderStager, Scores]:
    architecture, recipe, phase = method.architecture.from_config(), method.recipe, settings.schedule
    torch.manual_seed(fold.seed)
    channels, nights = len(fold.inputs.kinds), one_per_lead(fold.train)
    cnn = EpochClassifier(architecture.encoder, channels, len(_SCHEME.classes), architecture.encoder_args)
    bank = SignalBank([night.epochs for night in nights], recipe.scale_amplitude, fold.hardware.resident)
    examples = NearbyPairs(bank, nights, settings.pairs, settings.reach)
    matcher = PairMatcher(cnn.encoder, cnn.width, settings.temperature)
    module = StageModule(matcher, settings.pairs, **optimisation(phase, fold.extensions))
    steps, augment = phase.steps_per_pass(examples.size), augmentation(recipe, fold.extensions)
    data = ExamplesDataModule(examples, None, phase.batch, steps, fold.seed, augment)
    history = fit_phase(module, data, phase, "pretrain", fold)
    if recipe.remeasure_batch_norm:
        remeasure_batch_norm(cnn.encoder, data, fold.hardware)
    weights = {f"cnn.encoder.{name}": values for name, values in arrays_of(cnn.encoder).items()}
    return EncoderStager(
        {"encoder.onnx": encoder_graph(cnn.encoder, channels)}, weights, recipe.scale_amplitude
    ), history


def pretrain(
    dataset: Dataset,
    model: Mapping[str, Any],
    settings: Pretraining,
    seed: int,
    hardware: Hardware,
    extensions: Extensions,
    run: Path,
    config: Mapping[str, Any],
) -> Model:
    """Pretrain an encoder on every recording of a cohort, or go on with an attempt that was stopped.

    Parameters
    ----------
    model : mapping
        The ``model`` settings, which name the encoder.
    run : Path
        The run folder. The encoder is saved there as ``encoder.sleepnet``.
    config : mapping
        Recorded as the folder's ``config.yaml``.

    Returns
    -------
    Model
        It embeds recordings, and cannot stage them.
    """
    if model["kind"] != NetworkMethod.kind or not isinstance(method := method_from(model), NetworkMethod):
        raise InputError(
            f"model={model['name']} has no encoder to pretrain. Use compact, cnn_lstm or your own encoder."
        )
    if seed < 0:
        raise InputError("seed cannot be negative.")
    inputs = method.inputs(dataset.inputs)
    method.check_setup(inputs, _SCHEME, hardware, extensions)
    dataset.check_outside(run)
    with limited_to(hardware.threads):
        nights = _long_enough(prepare_cohort(dataset, inputs, scored=False), settings.pairs)
        subjects, epochs = {night.entry.subject for night in nights}, sum(night.epochs.usable.sum() for night in nights)
        shaping = {"dataset": dataset.settings(), "model": dict(model), "pretraining": asdict(settings), "seed": seed}
        shaping |= {**extensions.settings, "cohort_contents": _signals_digest(nights)}
        claim_run(run, RunInfo(dataset.name, _SCHEME.name, model["name"], 1, dataset.simulated, shaping))
        record_config(run, config)
        say(f"Learning from {counted(int(epochs), 'epoch')} of {counted(len(subjects), 'subject')}, without stages.")
        say_where(hardware)
        fold = Fold(nights, [], _SCHEME, seed, run, hardware=hardware, extensions=extensions, inputs=inputs)
        try:
            with FileLock(run / ".pretrain.lock", timeout=0):
                stager, history = _trained(method, settings, fold)
        except Timeout as error:
            raise InputError(f"Another job is pretraining in {run}. Wait for it, or give another out=DIR.") from error
    encoder = as_model(Fitted(stager, {"features": Variant("features")}, "features"), fold, dataset, model, inputs)
    summary = {"epochs": {}, "profile": None, "pretraining": {"epochs": int(epochs), "loss": history[-1].get("loss")}}
    encoder = replace(encoder, training={**encoder.training, **summary})
    encoder.save(run / ENCODER_FILE)
    return encoder


def _signals_digest(nights: Sequence[Night]) -> str:
    """Hash the recordings without their scorings, which may grow while a run is unfinished."""
    parts = (night.fingerprint.encode() + night.epochs.usable.tobytes() for night in nights)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
