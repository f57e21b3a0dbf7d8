"""Hiemstra's index: one ratio of EEG band powers, cut by thresholds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sleepnet.core.ages import age_group
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import Scheme
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.classifiers import Indices, arrays_of, from_arrays
from sleepnet.stagers.past import running_median, trailing
from sleepnet.stagers.protocol import Evidence, Parts, Stager
from sleepnet.stagers.scaling import named_features

RATIOS = {  # the bands above the line, and those below it
    "gamma_delta": (("gamma",), ("delta",)),
    "gamma_theta_delta": (("gamma",), ("theta", "delta")),
    "gamma_theta": (("gamma",), ("theta",)),
    "gamma_beta_theta_delta": (("gamma", "beta"), ("theta", "delta")),
}
_FIRST_FORMAT_RATIOS = ("gamma_delta", "gamma_theta_delta")
EVERYONE = "everyone"
STEP = 0.01
GRID = np.linspace(-9, 5, 1401)  # log10 of the ratio, far past any EEG at both ends
_KERNEL_SHARE = 0.1  # of the index's 5-95% range


def index_curve(epochs: Epochs, ratio: str, smoothing: int, memory: dict[str, Any]) -> Floats:
    """Compute the index: the median of log10 of a ratio of powers over the last ``smoothing`` epochs, or NaN.

    A mean would let the delta power of one movement read as deep sleep for the whole window.
    """
    fast, slow = (
        named_features(epochs, [f"eeg_{band}_power_uv2" for band in bands]).sum(axis=1) for bands in RATIOS[ratio]
    )
    defined = epochs.usable & (fast > 0) & (slow > 0)
    index = np.full(len(epochs), np.nan)
    index[defined] = np.log10(fast[defined] / slow[defined])
    return trailing(running_median, index, defined, smoothing, memory)


def grid_points(index: Floats) -> Indices:
    """Find the nearest point of `GRID` to each value."""
    return np.clip(np.round((index - GRID[0]) / STEP), 0, len(GRID) - 1).astype(np.int64)


def grid_quantile(counts: Floats, share: float) -> float:
    """Find a quantile of the index, from its counts on `GRID`."""
    return float(GRID[np.searchsorted(np.cumsum(counts), share * counts.sum())])


def kernel_densities(counts: Floats) -> Floats:
    """Smooth each class's counts on the grid, which gives its density times its prior, up to a common factor."""
    total = counts.sum(axis=1)
    width = max(_KERNEL_SHARE * (grid_quantile(total, 0.95) - grid_quantile(total, 0.05)), STEP)
    filled = total > 0
    return np.asarray(np.exp(-0.5 * ((GRID[:, None] - GRID[filled]) / width) ** 2) @ counts[filled])


@dataclass(frozen=True, eq=False)
class Scale:
    """The thresholds and densities that turn the index into stages, for one group of patients."""

    counts: Floats  # (grid, classes): a histogram of the epochs learnt from
    order: Indices  # classes, from the lowest index up
    thresholds: Floats  # between them; two are equal around a class that is never chosen
    usual: Floats  # lowest, middle and highest familiar index

    @cached_property
    def _posterior(self) -> Floats:
        filled = np.flatnonzero(self.counts.sum(axis=1))
        # Past the last epoch seen, the kernels' far tails say nothing: the nearest answer holds.
        densities = kernel_densities(self.counts)[np.clip(np.arange(len(GRID)), filled[0], filled[-1])]
        densities += 1e-6 * self.counts.sum(axis=0)
        return np.asarray(densities / densities.sum(axis=1, keepdims=True))

    def probabilities(self, index: Floats) -> Floats:
        return np.column_stack([np.interp(index, GRID, column) for column in self._posterior.T])

    def classes(self, index: Floats) -> Indices:
        return np.asarray(self.order[np.searchsorted(self.thresholds, index)])

    def novelty(self, index: Floats) -> Floats:
        low, middle, high = self.usual
        return np.asarray(np.maximum((index - middle) / (high - middle), (middle - index) / (middle - low)))


@dataclass(frozen=True, eq=False)
class IndexStager(Stager):
    """Stages by one number for the depth of sleep, after Hiemstra 2021."""

    kind: ClassVar[str] = "index"

    ratio: str
    smoothing: int
    scales: Mapping[str, Scale]  # for EVERYONE, and for the age groups that have their own
    by_age: bool = False

    def scale(self, age_days: float | None) -> Scale:
        if self.by_age and age_days is None:
            raise InputError(
                "This model's thresholds depend on the patient's age, and none was given. Give --age-years "
                "(for a cohort, age_years in manifest.csv), or use a model trained with model.thresholds=everyone."
            )
        return self.scales.get(age_group(age_days) or EVERYONE, self.scales[EVERYONE])

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        scale, group = self.scale(epochs.age_days), age_group(epochs.age_days)
        if self.by_age and group not in self.scales and not memory.get("warned"):
            memory["warned"] = True
            warn(f"The model has no thresholds for the age group '{group}', so it uses those for everyone.")
        index = index_curve(epochs, self.ratio, self.smoothing, memory)
        defined = np.isfinite(index)
        known = np.where(defined, index, scale.usual[1])
        density = np.where(defined[:, None], scale.probabilities(known), scale.counts.sum(axis=0) / scale.counts.sum())
        # The thresholds choose the stage. Where the densities favour another, it is lifted just past their choice.
        lifted, rows, chosen = density.copy(), np.flatnonzero(defined), scale.classes(known[defined])
        overruled = density[rows].argmax(axis=1) != chosen
        lifted[rows[overruled], chosen[overruled]] = 1.01 * density[rows[overruled]].max(axis=1)
        return {
            "thresholds": lifted / lifted.sum(axis=1, keepdims=True),
            "density": density,
            "index": index,
            "novelty": np.where(defined, scale.novelty(known), 2.0),
        }

    def save(self) -> Parts:
        settings = {"ratio": self.ratio, "smoothing": self.smoothing, "groups": [*self.scales], "by_age": self.by_age}
        arrays = [arrays_of(scale, f"scale{number}") for number, scale in enumerate(self.scales.values())]
        version = 1 if self.ratio in _FIRST_FORMAT_RATIOS else 2
        return Parts(settings, {name: array for part in arrays for name, array in part.items()}, version=version)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        settings = parts.settings
        scales = {name: from_arrays(Scale, parts.arrays, f"scale{n}") for n, name in enumerate(settings["groups"])}
        return cls(settings["ratio"], int(settings["smoothing"]), scales, bool(settings["by_age"]))
