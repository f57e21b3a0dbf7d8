"""Each epoch's features beside their running means, scaled to the recording, as the classifiers read them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Epochs
from sleepnet.errors import InputError
from sleepnet.features.pretrained import COLUMNS, NAMES
from sleepnet.flags import NOT_SLEEP, Flag

Table = NDArray[np.float32]
Mask = NDArray[np.bool_]

REACH = 7  # epochs to either side
_TRIANGLE = 1 - np.abs(np.arange(-REACH, REACH + 1)) / (REACH + 1)
_PAST_EPOCHS = 4
_ENOUGH_EPOCHS = 360  # three hours hold every stage; with fewer, the scaling draws on what is typical
_ARTEFACT_SIZE = 10  # times the running amplitude; a child's slow waves are flagged as high, but stay below this
# An EOG lead always picks up some EEG. These limits leave out about 1 in 100 of the classifiers' training epochs each.
_LEAST_EOG_MICROVOLTS, _MOST_EOG_BETA = 3.0, 0.35
_OF_THE_EOG = np.array([name.startswith("eog_") for name in NAMES])
INPUT_NAMES = (
    *(f"{name}{suffix}" for suffix in ("", "_c7min_norm", "_p2min_norm") for name in NAMES),
    "time_hour",
    "time_norm",
)


def epoch_values(epochs: Epochs) -> tuple[Table, Mask]:
    """The features, NaN where there are none or the EOG has come off, and which epochs are free of artefacts."""
    if COLUMNS[0] not in epochs.feature_names:
        raise InputError("These epochs lack the pretrained model's features. Prepare them with the model's inputs.")
    first = epochs.feature_names.index(COLUMNS[0])
    values = np.where(epochs.usable[:, None], epochs.features[:, first : first + len(COLUMNS)], np.float32(np.nan))
    quartile_range, beta = (values[:, NAMES.index(name)] for name in ("eog_iqr", "eog_beta"))
    values[np.ix_((quartile_range < _LEAST_EOG_MICROVOLTS) | (beta > _MOST_EOG_BETA), _OF_THE_EOG)] = np.nan
    size = values[:, NAMES.index("eeg_std")]
    too_large = (epochs.flags & Flag.HIGH_AMPLITUDE != 0) & (size > _ARTEFACT_SIZE * epochs.scales[:, 0])
    return values, np.isfinite(size) & ~too_large & (epochs.flags & (NOT_SLEEP | int(Flag.FLAT)) == 0)


def _weighted_mean(values: Table, clean: Mask, weights: NDArray[np.float64], ahead: int) -> Table:
    """A gap keeps its place in time and adds nothing. An artefact counts in its own mean, and in no neighbour's."""
    known, behind = np.isfinite(values), len(weights) - 1 - ahead
    own = np.hstack([np.where(known, values, 0), known], dtype=np.float32)
    neighbours = np.pad(own * clean[:, None], ((behind, ahead), (0, 0)))
    sums = np.zeros_like(own)
    for at, weight in enumerate(weights.tolist()):
        sums += weight * (own if at == behind else neighbours[at : at + len(own)])
    total, weight_sum = np.hsplit(sums, 2)
    return np.divide(total, weight_sum, out=np.full_like(total, np.nan), where=known)


def running_means(values: Table, clean: Mask, causal: bool) -> Table:
    """Over the 7.5 min around each epoch, or the part of them that has passed, and then over the last 2 min."""
    ahead = 0 if causal else REACH
    around = _weighted_mean(values, clean, _TRIANGLE[: REACH + 1 + ahead], ahead)
    return np.hstack([around, _weighted_mean(values, clean, np.ones(_PAST_EPOCHS), 0)])


def percentiles(table: Table, shares: tuple[float, ...]) -> NDArray[np.float64]:
    """Of each column, as (shares, columns). NaN is passed over, far faster than `numpy.nanquantile` does it."""
    ordered = np.sort(np.vstack([table, np.full_like(table, np.nan, shape=(1, table.shape[1]))]).T, axis=1)
    places = np.outer(np.maximum(np.isfinite(table).sum(axis=0) - 1, 0), shares)
    low, high = (np.take_along_axis(ordered, whole(places).astype(int), axis=1) for whole in (np.floor, np.ceil))
    return np.asarray((low + (high - low) * (places % 1)).T)


@dataclass(frozen=True, eq=False)
class Scaling:
    """The median of each running mean, and its range from the 5th to the 95th percentile."""

    centre: NDArray[np.float64]
    spread: NDArray[np.float64]

    @classmethod
    def of(cls, means: Table, typical: Scaling) -> Scaling:
        """From clean epochs. An hour of one stage says little of a sleeper's range, so ``typical`` fills in."""
        low, middle, high = np.nan_to_num(percentiles(means, (0.05, 0.5, 0.95)))
        share = np.minimum(np.isfinite(means).sum(axis=0) / _ENOUGH_EPOCHS, 1)
        spread = share * (high - low) + (1 - share) * typical.spread
        return cls(share * middle + (1 - share) * typical.centre, np.where(spread > 0, spread, 1.0))

    def scaled(self, means: Table) -> Table:
        return ((means - self.centre) / self.spread).astype(np.float32)
