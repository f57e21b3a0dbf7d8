"""What YASA's classifiers read beside an epoch's features: their scaled running means, and the time of night.

The classifiers learnt that REM is rare at the start of a night and deep sleep at its end, from the hours since the
recording began and the share of it that has passed. For days on end, and live, a night begins with each sleep period.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.errors import InputError
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.features.pretrained import COLUMNS, NAMES

Table = NDArray[np.float32]
Mask = NDArray[np.bool_]
Times = NDArray[np.float64]  # (epochs, 2): hours since the night began, and the share of it that has passed

HOUR = round(3600 / EPOCH_SECONDS)
NIGHT_HOURS = (5, 12)  # a recording of this length is taken for one night
_USUAL_HOURS = 9
_BEFORE_SLEEP_HOURS = 0.5  # a night's recording begins about this long before sleep does
_EARLY, _MIDDLE, _LATE = (1.5, 0.2), (4.0, 0.5), (6.5, 0.8)
_SUSTAINED_EPOCHS = 6  # of N2 or N3 within five minutes offline, or within ten live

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


def whole_night(hours: NDArray[np.float64], length: float) -> Times:
    """Time epochs as those of one night of ``length`` hours."""
    return np.column_stack([hours, hours / length])


def early_night(count: int) -> Times:
    """Time every epoch as early in a night."""
    return np.tile(_EARLY, (count, 1))


def nap_or_mid_sleep(hours: NDArray[np.float64]) -> list[Times]:
    """Time a short recording in two ways: as a whole sleep of its own, and as the middle of a night."""
    return [whole_night(hours, max(hours[-1], 1 / HOUR)), np.tile(_MIDDLE, (len(hours), 1))]


def any_part_of_a_night(hours: NDArray[np.float64]) -> list[Times]:
    """Time a short recording as the start of a night, and as three later parts. Older model files do this."""
    return [whole_night(hours, _USUAL_HOURS), *(np.tile(time, (len(hours), 1)) for time in (_EARLY, _MIDDLE, _LATE))]


def since_sleep_onset(hours: NDArray[np.float64]) -> Times:
    """Time epochs by the ``hours`` asleep. Sleep longer than any night, as under sedation, is the middle of one."""
    hours = hours + _BEFORE_SLEEP_HOURS
    times = np.column_stack([hours, np.minimum(hours / _USUAL_HOURS, 0.9)])
    times[hours > NIGHT_HOURS[1]] = _MIDDLE
    return times


def count_around(marks: Mask, width: int) -> NDArray[np.float64]:
    """Count the marks among the ``width`` epochs around each epoch."""
    return np.convolve(marks, np.ones(width))[(width - 1) // 2 :][: len(marks)]


def sleep_periods(n2_or_n3: Mask, wake_or_gap: Mask) -> Mask:
    """Mark the epochs from sustained N2 or N3 until an hour passes without any, with the REM that ends a night."""
    inside, awake = np.ones(len(n2_or_n3), dtype=bool), count_around(wake_or_gap, 10) >= 9
    for pause in stretches(count_around(n2_or_n3, 10) < _SUSTAINED_EPOCHS):
        if pause.start == 0:
            inside[pause] = False
        elif pause.stop - pause.start >= HOUR:
            inside[pause.start + int(np.append(awake[pause][:HOUR], True).argmax()) : pause.stop] = False
    return inside


def hours_asleep(periods: Mask) -> NDArray[np.float64]:
    """Give the hours since the start of each epoch's sleep period; 0 outside them."""
    hours = np.zeros(len(periods))
    for period in stretches(periods):
        hours[period] = np.arange(period.stop - period.start) / HOUR
    return hours


@dataclass
class LivePeriod:
    """The present sleep period, as far as the stages given so far tell. Epochs are counted from the first."""

    onset: int | None = None
    last_sleep: int = 0

    def update(self, now: int, recent_n2_or_n3: int) -> None:
        if recent_n2_or_n3 >= _SUSTAINED_EPOCHS:
            self.onset, self.last_sleep = (now - recent_n2_or_n3 if self.onset is None else self.onset), now
        elif now - self.last_sleep >= HOUR:
            self.onset = None

    def times(self, first: int, count: int) -> Times:
        asleep = np.zeros(count) if self.onset is None else (first - self.onset + np.arange(count)) / HOUR
        return since_sleep_onset(asleep)


def epoch_values(epochs: Epochs) -> tuple[Table, Mask]:
    """Give the features (NaN where there are none, or the EOG has come off), and which epochs have no artefact."""
    if COLUMNS[0] not in epochs.feature_names:
        raise InputError("These epochs lack the pretrained model's features. Prepare them with the model's inputs.")
    values = np.where(epochs.usable[:, None], epochs.columns(COLUMNS), np.float32(np.nan))
    quartile_range, beta = (values[:, NAMES.index(name)] for name in ("eog_iqr", "eog_beta"))
    values[np.ix_((quartile_range < _LEAST_EOG_MICROVOLTS) | (beta > _MOST_EOG_BETA), _OF_THE_EOG)] = np.nan
    size = values[:, NAMES.index("eeg_std")]
    too_large = (epochs.flags & Flag.HIGH_AMPLITUDE != 0) & (size > _ARTEFACT_SIZE * epochs.channels[0].scales)
    return values, np.isfinite(size) & ~too_large & (epochs.flags & (NOT_SLEEP | int(Flag.FLAT)) == 0)


def _weighted_mean(values: Table, clean: Mask, weights: NDArray[np.float64], ahead: int) -> Table:
    """Average over neighbours up to the nearest gap. An artefact counts in its own mean, and in no neighbour's."""
    known, behind = np.isfinite(values), len(weights) - 1 - ahead
    own = np.hstack([np.where(known, values, 0), known], dtype=np.float32)
    neighbours = np.pad(own * clean[:, None], ((behind, ahead), (0, 0)))
    stretch = np.cumsum(~known[:, NAMES.index("eeg_std")])
    neighbours_stretch = np.pad(stretch, (behind, ahead))
    sums = np.zeros_like(own)
    for at, weight in enumerate(weights.tolist()):
        counted = np.float32(weight) * (neighbours_stretch[at : at + len(own)] == stretch)
        sums += counted[:, None] * (own if at == behind else neighbours[at : at + len(own)])
    total, weight_sum = np.hsplit(sums, 2)
    return np.divide(total, weight_sum, out=np.full_like(total, np.nan), where=known)


def running_means(values: Table, clean: Mask, causal: bool) -> Table:
    """Average each feature over the 7.5 min around an epoch (if ``causal``, their first half), and over the last 2."""
    ahead = 0 if causal else REACH
    around = _weighted_mean(values, clean, _TRIANGLE[: REACH + 1 + ahead], ahead)
    return np.hstack([around, _weighted_mean(values, clean, np.ones(_PAST_EPOCHS), 0)])


def percentiles(table: Table, shares: tuple[float, ...]) -> NDArray[np.float64]:
    """Find each column's quantiles, as (shares, columns), passing over NaN far faster than `numpy.nanquantile`."""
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
    def of(cls, means: Table, typical: Scaling, short_share: float = 0.0) -> Scaling:
        """Measure clean epochs' running means. An hour of one stage says little of a range, so ``typical`` fills in.

        The recording's own share grows to all of it at three hours, and is at least ``short_share`` from half an hour.
        """
        low, middle, high = np.nan_to_num(percentiles(means, (0.05, 0.5, 0.95)))
        count = np.isfinite(means).sum(axis=0)
        share = np.maximum(np.minimum(count / _ENOUGH_EPOCHS, 1), short_share * np.minimum(2 * count / HOUR, 1))
        spread = share * (high - low) + (1 - share) * typical.spread
        return cls(share * middle + (1 - share) * typical.centre, np.where(spread > 0, spread, 1.0))

    def scaled(self, means: Table) -> Table:
        return ((means - self.centre) / self.spread).astype(np.float32)
