"""Thresholds on Hiemstra's index: for everyone, per age group, or for one patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import Scheme
from sleepnet.core.validation import converted, require
from sleepnet.data.night import Night
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classifiers import Indices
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
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.training.classical import checks
from sleepnet.training.method import Fold, Method

# The best thresholds on one number, found exactly from a histogram of the scored epochs.


def histogram(index: Floats, candidates: NDArray[np.bool_], guide: Floats | None = None) -> Floats:
    """Count epochs as (grid, classes). A partial label is split as the full labels, and a ``guide``, suggest."""
    points, full = grid_points(index), candidates.sum(axis=1) == 1
    counts = np.zeros((len(GRID), candidates.shape[1]))
    np.add.at(counts, points[full], candidates[full])
    if not full.all():
        known = counts if guide is None else counts + guide * len(index)
        odds = (kernel_densities(known) + 1e-6 * known.sum(axis=0))[points[~full]] * candidates[~full]
        odds = np.where(odds.any(axis=1, keepdims=True), odds, candidates[~full])
        np.add.at(counts, points[~full], odds / odds.sum(axis=1, keepdims=True))
    return counts


def best_thresholds(counts: Floats, objective: str) -> Floats:
    """Find the exact best cuts of a histogram whose classes are in order."""
    filled = np.flatnonzero(counts.sum(axis=1))
    joint = counts[filled] / counts.sum()
    chance = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0)
    rows, path = np.arange(len(filled)), _best_path(joint)
    # κ is a ratio of two sums over the bins, so Dinkelbach's method finds its maximum in a few such passes.
    reached = -np.inf
    while objective == "kappa" and (expected := chance[rows, path].sum()) < 1 - 1e-12:
        kappa = (joint[rows, path].sum() - expected) / (1 - expected)
        if kappa <= reached + 1e-12:
            break
        reached, path = kappa, _best_path(joint - (1 - kappa) * chance)
    values = GRID[filled]
    gaps = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
    return np.asarray(gaps[np.searchsorted(path, np.arange(1, counts.shape[1]))])


def _best_path(gains: Floats) -> Indices:
    """Choose a class for each bin, never falling, with the largest sum of gains."""
    best = gains.copy()
    for row in range(1, len(best)):
        best[row] += np.maximum.accumulate(best[row - 1])
    path, highest = np.empty(len(best), dtype=np.int64), best.shape[1] - 1
    for row in range(len(best) - 1, -1, -1):
        highest = path[row] = int(best[row, : highest + 1].argmax())
    return path


_GROUP_SUBJECTS = 2  # an age group of one child would get that child's thresholds
_GAMMA_FROM = 30
_TAIL = (100 - checks.NOVELTY_PERCENTILE) / 2


@dataclass(frozen=True)
class Index(Method):
    """Fits thresholds to the index. docs/classical-models.md describes the settings."""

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
        if (eeg := wanted.first("eeg")) and (high := eeg.band[1]) and high <= _GAMMA_FROM:
            raise InputError(
                f"dataset.band ends at {high:g} Hz, which filters out the gamma power (30-48 Hz) that the "
                "index needs. Use dataset.band=[0.5,48], or another model."
            )
        return wanted.without("eog", "emg").with_features(["eeg"])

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
        usual = usual_range(index, self._scored(fold.validation, fold.scheme)[0])
        scales = {EVERYONE: self.scale(counts, usual)}
        for group in AGE_GROUPS if self.thresholds == "age_group" else ():
            nights = [night for night in fold.train if age_group(night.epochs.age_days) == group]
            index, candidates = self._scored(nights, fold.scheme)
            if len({night.entry.subject for night in nights}) >= _GROUP_SUBJECTS and len(index) >= checks.FEWEST_EPOCHS:
                scales[group] = self.scale(histogram(index, candidates), usual)
        if self.thresholds == "age_group" and len(scales) == 1:
            warn(f"No age group has {_GROUP_SUBJECTS} training subjects, so everyone gets the same thresholds.")
        stager = IndexStager(self.ratio, self.smoothing, scales, by_age=len(scales) > 1)
        variants = {name: Variant(source) for name, source in self.variant_sources.items()}
        return Fitted(stager, variants, "index", index_notes(stager, fold.scheme))

    def _scored(self, nights: Sequence[Night], scheme: Scheme) -> tuple[Floats, NDArray[np.bool_]]:
        """The index and the classes allowed, for every epoch that has both."""
        curves = [index_curve(night.epochs, self.ratio, self.smoothing, {}) for night in nights]
        index = np.concatenate([np.empty(0), *curves])
        candidates = np.vstack(
            [np.empty((0, len(scheme.classes)), dtype=bool), *(n.candidates(scheme) for n in nights)]
        )
        kept = np.isfinite(index) & candidates.any(axis=1)
        return index[kept], candidates[kept]

    def scale(self, counts: Floats, usual: Floats) -> Scale:
        seen = np.flatnonzero(counts.sum(axis=0))
        order = seen[np.argsort([grid_quantile(counts[:, label], 0.5) for label in seen], kind="stable")]
        return Scale(counts, order, best_thresholds(counts[:, order], self.objective), usual)


def usual_range(train: Floats, validation: Floats) -> Floats:
    """Find the range that holds 99% of the validation epochs, and of the training epochs too."""
    ends = np.array([np.percentile(part, [_TAIL, 100 - _TAIL]) for part in (train, validation) if len(part)])
    return np.array([ends.min() - STEP, np.median(train), ends.max() + STEP])


def index_notes(stager: IndexStager, scheme: Scheme) -> dict[str, Any]:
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
