"""Thresholds on Hiemstra's index: for everyone, per age group, or for one patient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from sleepnet.ages import AGE_GROUPS, age_group
from sleepnet.data.night import Night
from sleepnet.epochs import Inputs
from sleepnet.errors import InputError, warn
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.index import (
    EVERYONE,
    GRID,
    RATIOS,
    STEP,
    IndexStager,
    Scale,
    grid_points,
    grid_quantile,
    index_curve,
    kernel_densities,
)
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme
from sleepnet.training.classical import checks
from sleepnet.training.classical.finetuning import NOVELTY_PERCENTILE, replay_counts, with_new_classes
from sleepnet.training.classical.offset import patient_offset, unscored_epochs
from sleepnet.training.classical.thresholds import best_thresholds, histogram
from sleepnet.training.method import FinetuneSettings, Fold, Method
from sleepnet.typed import converted, require

_GROUP_SUBJECTS = 2  # an age group of one child would get that child's thresholds
_GAMMA_FROM = 30
_LEAST_GAIN = 0.03  # new thresholds are judged on the epochs that they were fitted to, so they must do clearly better
_TAIL = (100 - NOVELTY_PERCENTILE) / 2


@dataclass(frozen=True)
class Index(Method):
    """The settings are described in docs/classical-models.md."""

    kind: ClassVar[str] = "index"

    ratio: str = "gamma_delta"
    smoothing: int = 3
    thresholds: Literal["everyone", "age_group"] = "everyone"
    objective: Literal["accuracy", "kappa"] = "accuracy"

    def __post_init__(self) -> None:
        checks.check_types("model", self)
        converted(self.ratio, Literal[*RATIOS], "model.ratio")
        require("model", self, at_least={"smoothing": 1}, at_most={"smoothing": 120})

    @property
    def variant_sources(self) -> dict[str, str]:
        return {"index": "thresholds", "density": "density"}

    def inputs(self, wanted: Inputs) -> Inputs:
        if wanted.band is not None and wanted.band[1] <= _GAMMA_FROM:
            raise InputError(
                f"dataset.band ends at {wanted.band[1]:g} Hz, which filters out the gamma power (30-48 Hz) that the "
                "index needs. Use dataset.band=[0.5,48], or another model."
            )
        return replace(wanted, features=("eeg",), eog=False, emg=False)

    def check(self, nights: Sequence[Night]) -> None:
        checks.check_signals(nights, ["eeg"])
        if self.thresholds == "age_group":
            checks.check_ages(nights, "model.thresholds=age_group", "model.thresholds=everyone")

    def fit(self, fold: Fold) -> Fitted:
        checks.check_training(fold.train, fold.scheme)
        index, candidates = self._scored(fold.train, fold.scheme)
        if not len(index):
            raise InputError(
                f"The training recordings, such as {fold.train[0].entry.name}, have no power at 30-48 Hz, "
                "which the index needs. Use recordings that keep that band, or another model."
            )
        counts = histogram(index, candidates)
        usual = _usual(index, self._scored(fold.validation, fold.scheme)[0])
        scales = {EVERYONE: self._scale(counts, usual)}
        for group in AGE_GROUPS if self.thresholds == "age_group" else ():
            nights = [night for night in fold.train if age_group(night.epochs.age_days) == group]
            index, candidates = self._scored(nights, fold.scheme)
            if len({night.entry.subject for night in nights}) >= _GROUP_SUBJECTS and len(index) >= checks.FEWEST_EPOCHS:
                scales[group] = self._scale(histogram(index, candidates), usual)
        if self.thresholds == "age_group" and len(scales) == 1:
            warn(f"No age group has {_GROUP_SUBJECTS} training subjects, so everyone gets the same thresholds.")
        stager = IndexStager(self.ratio, self.smoothing, scales, by_age=len(scales) > 1)
        variants = {name: Variant(source) for name, source in self.variant_sources.items()}
        return Fitted(stager, variants, "index", _notes(stager, fold.scheme))

    def finetune(self, fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings) -> Fitted:
        """Thresholds from the patient's epochs, and from the cohort's, moved to the patient's level, where few."""
        curve = index_curve(night.epochs, self.ratio, self.smoothing, {})
        defined = np.isfinite(curve)
        labels = checks.finetuning_labels(finetuning, night, night.candidates(scheme) & defined[:, None])
        index, candidates = curve[labels.any(axis=1)], labels[labels.any(axis=1)]
        if not isinstance(fitted.stager, IndexStager):
            raise TypeError(f"the index cannot fine-tune a stager of kind '{fitted.stager.kind}'")
        before = fitted.stager.scale(night.epochs.age_days)
        sizes = before.counts.sum(axis=0)
        shapes, shares = before.counts / np.maximum(sizes, 1e-12), sizes / sizes.sum()
        offset = _offset(before, curve, labels, unscored_epochs(night.epochs, labels) & defined)
        moved = np.zeros_like(shapes)
        np.add.at(moved, grid_points(GRID + offset), shapes)
        scale = replace(
            before, counts=moved * sizes, thresholds=before.thresholds + offset, usual=before.usual + offset
        )
        own = histogram(index, candidates, moved * shares)
        if len(index):
            low, middle, high = scale.usual
            own_low, _, own_high = _usual(index, index)
            usual = np.array([min(low, own_low), middle, max(high, own_high)])
            scale = self._scale(own + moved * replay_counts(own.sum(axis=0), shares), usual)
            if _merit(scale, index, candidates) < _merit(before, index, candidates) + _LEAST_GAIN:
                scale, own = replace(before, usual=usual), 0 * own
        stager = replace(fitted.stager, scales={EVERYONE: scale}, by_age=False)
        variants = with_new_classes(fitted.variants, (sizes == 0) & (own.sum(axis=0) > 0))
        return Fitted(stager, variants, fitted.default, _notes(stager, scheme))

    def _scored(self, nights: Sequence[Night], scheme: Scheme) -> tuple[Floats, NDArray[np.bool_]]:
        """The index and the classes allowed, for every epoch that has both."""
        curves = [index_curve(night.epochs, self.ratio, self.smoothing, {}) for night in nights]
        index = np.concatenate([np.empty(0), *curves])
        candidates = np.vstack(
            [np.empty((0, len(scheme.classes)), dtype=bool), *(n.candidates(scheme) for n in nights)]
        )
        kept = np.isfinite(index) & candidates.any(axis=1)
        return index[kept], candidates[kept]

    def _scale(self, counts: Floats, usual: Floats) -> Scale:
        seen = np.flatnonzero(counts.sum(axis=0))
        order = seen[np.argsort([grid_quantile(counts[:, label], 0.5) for label in seen], kind="stable")]
        return Scale(counts, order, best_thresholds(counts[:, order], self.objective), usual)


def _merit(scale: Scale, index: Floats, candidates: NDArray[np.bool_]) -> float:
    """κ, where a stage is right if the label allows it; the accuracy if all labels are alike."""
    given = scale.classes(index)
    right = float(candidates[np.arange(len(index)), given].mean())
    chance = float(candidates.mean(axis=0)[given].mean()) if (candidates != candidates[0]).any() else 0.0
    return (right - chance) / max(1 - chance, 1e-9)


def _offset(scale: Scale, curve: Floats, labels: NDArray[np.bool_], unscored: NDArray[np.bool_]) -> float:
    """How far a patient's index lies above the cohort's."""
    sizes = scale.counts.sum(axis=0)
    means, shares = GRID @ scale.counts / np.maximum(sizes, 1e-12), sizes / sizes.sum()
    spread = max(float(np.sqrt((GRID - means @ shares) ** 2 @ scale.counts.sum(axis=1) / sizes.sum())), STEP)

    def probabilities(offset: Floats) -> Floats:
        return scale.probabilities(np.nan_to_num(curve) - spread * offset[0])

    values, standard_means = curve[:, None] / spread, means[:, None] / spread
    return spread * float(patient_offset(values, labels, unscored, standard_means, shares, probabilities)[0])


def _usual(train: Floats, validation: Floats) -> Floats:
    """The range that holds 99% of the validation epochs, and of the training epochs too."""
    ends = np.array([np.percentile(part, [_TAIL, 100 - _TAIL]) for part in (train, validation) if len(part)])
    return np.array([ends.min() - STEP, np.median(train), ends.max() + STEP])


def _notes(stager: IndexStager, scheme: Scheme) -> dict[str, Any]:
    everyone = stager.scales[EVERYONE]
    shown = np.linspace(everyone.usual[0] - 0.3, everyone.usual[2] + 0.3, 100)
    densities = kernel_densities(everyone.counts)
    densities = densities[grid_points(shown)] / (densities.sum() * STEP)
    return {
        "index": {
            "ratio": stager.ratio,
            "values": shown.round(3).tolist(),
            "densities": {scheme.classes[label]: densities[:, label].round(5).tolist() for label in everyone.order},
            "ranges": {group: _ranges(scale, scheme) for group, scale in stager.scales.items()},
        }
    }


def _ranges(scale: Scale, scheme: Scheme) -> list[dict[str, Any]]:
    """The stretch of the index that each class takes; None for an open end."""
    edges = [-np.inf, *scale.thresholds.round(3).tolist(), np.inf]
    return [
        {"stage": scheme.classes[label], "from": None if np.isinf(low) else low, "to": None if np.isinf(high) else high}
        for label, low, high in zip(scale.order, edges[:-1], edges[1:], strict=True)
        if low < high
    ]
