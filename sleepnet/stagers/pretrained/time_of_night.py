"""The time of night that the classifiers are told, for recordings that are not one whole night.

They learnt that REM is rare at the start of a night and deep sleep at its end, from the hours since the recording
began and from the share of it that has passed. For days on end, and live, a night begins with each sleep period.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.stages import EPOCH_SECONDS

Mask = NDArray[np.bool_]
Times = NDArray[np.float64]  # (epochs, 2): hours since the night began, and the share of it that has passed

HOUR = round(3600 / EPOCH_SECONDS)
NIGHT_HOURS = (5, 12)  # a recording of this length is taken for one night
_USUAL_HOURS = 9
_BEFORE_SLEEP_HOURS = 0.5  # a night's recording begins about this long before sleep does
_EARLY, _MIDDLE, _LATE = (1.5, 0.2), (4.0, 0.5), (6.5, 0.8)
_SUSTAINED_EPOCHS = 6  # of N2 or N3 within five minutes offline, or within ten live


def whole_night(hours: NDArray[np.float64], length: float) -> Times:
    return np.column_stack([hours, hours / length])


def early_night(count: int) -> Times:
    return np.tile(_EARLY, (count, 1))


def unknown_time(hours: NDArray[np.float64]) -> list[Times]:
    """A short recording may be a nap or any part of a night, so it is staged as each of them."""
    return [whole_night(hours, _USUAL_HOURS), *(np.tile(time, (len(hours), 1)) for time in (_EARLY, _MIDDLE, _LATE))]


def since_sleep_onset(hours: NDArray[np.float64]) -> Times:
    """Sleep that goes on for longer than any night, as under sedation, is staged as the middle of one."""
    hours = hours + _BEFORE_SLEEP_HOURS
    times = np.column_stack([hours, np.minimum(hours / _USUAL_HOURS, 0.9)])
    times[hours > NIGHT_HOURS[1]] = _MIDDLE
    return times


def count_around(marks: Mask, width: int) -> NDArray[np.float64]:
    return np.convolve(marks, np.ones(width))[(width - 1) // 2 :][: len(marks)]


def sleep_periods(n2_or_n3: Mask, wake_or_gap: Mask) -> Mask:
    """From sustained N2 or N3 until an hour passes without any. The REM that ends a night still belongs to it."""
    inside, awake = np.ones(len(n2_or_n3), dtype=bool), count_around(wake_or_gap, 10) >= 9
    for pause in stretches(count_around(n2_or_n3, 10) < _SUSTAINED_EPOCHS):
        if pause.start == 0:
            inside[pause] = False
        elif pause.stop - pause.start >= HOUR:
            inside[pause.start + int(np.append(awake[pause][:HOUR], True).argmax()) : pause.stop] = False
    return inside


def hours_asleep(periods: Mask) -> NDArray[np.float64]:
    """Since the start of each epoch's sleep period; 0 outside them."""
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
