"""A child's simulated stay on a ward: days of bedside EEG in several files, a sedative, and the true stages."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import STAGE_DTYPE, UNSCORED
from sleepnet.data.simulator.edf_writer import write_edf
from sleepnet.data.simulator.rhythms import EPOCH, HZ, RATE, add_transients, power_spectra, rhythm_levels, shaped_noise
from sleepnet.data.simulator.subjects import N1, STAGES, Subject, W, draw_stages
from sleepnet.io.hypnogram_files import write_hypnogram

EVENT_COLUMNS = ("subject", "time", "end", "event", "dose")
TRUTH_FOLDER = "truth"

_LEADS = {"C3": "EEG C3-A2", "C4": "EEG C4-A1"}
_WARD_RATE = RATE // 2
_PER_HOUR = 120
_SLEEP_SHARE = {"day": 0.35, "night": 0.55}
_INFUSION_HOURS = {"day": (5.0, 2.0), "night": (2.5, 4.5)}  # off, then on
_FAST, _CHIN, _SLOWING, _DRUG_BETA = [3, 5, 6], 7, 8, 9  # columns of `rhythm_levels`; alpha, beta and muscle are fast


@dataclass(frozen=True)
class Drug:
    """What midazolam does while it runs. Its effects on the EEG and on sleep are independent.

    Attributes
    ----------
    slowing : float
        µV of slow activity that it adds in every stage, wake included. Fast activity fades with it.
    sleep : float
        Minutes of sleep that it adds to an hour, by day and at night alike.
    """

    slowing: float = 30.0
    sleep: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.slowing <= 100:
            raise InputError(f"--drug-slowing is {self.slowing:g} µV. Choose from 0 to 100.")
        if not -15 <= self.sleep <= 20:
            raise InputError(f"--drug-sleep is {self.sleep:g} minutes an hour. Choose from -15 to 20.")


def file_count(epochs: int) -> int:
    """Count the files of a stay: one a day, and at least two."""
    return max(2, math.ceil(epochs / (24 * _PER_HOUR)))


def write_stay(
    paths: Sequence[Path], code: str, subject: Subject, epochs: int, drug: Drug, rng: np.random.Generator
) -> list[tuple[object, ...]]:
    """Write one child's recordings, and their true stages in a folder apart. Return the child's rows of events."""
    start = datetime(2024, 4, 8, 14) + timedelta(days=int(rng.integers(150)), minutes=int(rng.integers(240)))
    hour = (start.hour + start.minute / 60 + np.arange(epochs) / _PER_HOUR) % 24
    night = (hour < 7) | (hour >= 19)
    dosed = _infusions(night, rng)
    share = np.where(night, _SLEEP_SHARE["night"], _SLEEP_SHARE["day"]) + rng.uniform(-0.05, 0.05)
    stages = _stages(subject, share + dosed * drug.sleep / 60, 2 * night + dosed, rng)

    levels = rhythm_levels(subject, stages, rng).astype(np.float32)
    levels[:, [_CHIN, _DRUG_BETA]] = 0
    levels[:, _FAST] /= 1 + dosed[:, None] * drug.slowing / 20
    levels[:, _SLOWING] = np.hypot(0.3 * levels[:, _SLOWING], dosed * drug.slowing * subject.gain)
    spectra = power_spectra(subject, rng) * (HZ < 0.47 * _WARD_RATE)

    truth, labels = paths[0].parent / TRUTH_FOLDER, np.full(epochs, UNSCORED, dtype=STAGE_DTYPE)
    edges = np.linspace(0, epochs, len(paths) + 1).astype(int).tolist()
    for number, path in enumerate(paths):
        first, stop = edges[number : number + 2]
        if number:  # the electrodes are off for a while between files
            first += int(rng.uniform(0.01, 0.03) * (stop - first)) + 1
        begins, signal = _time(start, first), _signal(subject, stages[first:stop], levels[first:stop], spectra, rng)
        write_edf(path, list(_LEADS.values()), begins, 30 * (stop - first), signal, [], _WARD_RATE, code)
        labels[first:stop] = np.take(STAGES, stages[first:stop])
        write_hypnogram(Hypnogram.of(labels[first:stop], start=begins), truth / "by_file" / f"{path.stem}.csv")
    write_hypnogram(Hypnogram.of(labels, start=start), truth / f"{code}.csv")

    return [
        (code, _time(start, span.start), _time(start, span.stop), "midazolam", rng.choice((0.05, 0.1, 0.2)))
        for span in stretches(dosed)
    ]


def _time(start: datetime, epoch: int) -> datetime:
    return start + timedelta(seconds=30 * int(epoch))


def _infusions(night: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.bool_]:
    """Draw the epochs on the drug, mostly at night. A stay of under a day gets shorter infusions, not fewer."""
    dosed, epoch, running = np.zeros(len(night), dtype=bool), 0, False
    scale = min(1.0, len(night) / (24 * _PER_HOUR))
    while epoch < len(night):
        hours = _INFUSION_HOURS["night" if night[epoch] else "day"][running] * rng.uniform(0.6, 1.4) * scale
        stop = epoch + 2 * math.ceil(hours * _PER_HOUR / 2)  # whole minutes, as a chart has them
        dosed[epoch:stop] = running
        epoch, running = stop, not running
    return dosed


def _stages(
    subject: Subject, share: NDArray[np.float64], states: NDArray[np.int64], rng: np.random.Generator
) -> NDArray[np.int64]:
    """Draw broken sleep that fills exactly its ``share`` of each of the ``states``: the true effect is known."""
    epochs = len(share)
    lengths = np.ceil(rng.gamma(3, min(30, epochs / 24), epochs)).astype(int)  # of a bout of sleep and one of wake
    ends = np.cumsum(lengths)
    time = np.arange(epochs) + rng.integers(ends[min(5, epochs - 1)])
    cycle = np.searchsorted(ends, time, side="right")
    alertness = (ends[cycle] - time - 0.5) / lengths[cycle] - rng.uniform(-0.05, 0.05, epochs)[cycle]
    asleep = np.zeros(epochs, dtype=bool)
    for state in np.unique(states):
        own = states == state
        asleep[own] = alertness[own] < np.quantile(alertness[own], share[own][0])

    sleep = draw_stages(subject, epochs, rng)
    stages = np.full(epochs, W)
    stages[asleep] = np.resize(sleep[sleep != W], asleep.sum())
    if subject.graded:
        stages[1:][asleep[1:] & ~asleep[:-1]] = N1
    return stages


def _signal(
    subject: Subject,
    stages: NDArray[np.int64],
    levels: NDArray[np.float32],
    spectra: NDArray[np.float32],
    rng: np.random.Generator,
) -> Iterator[NDArray[np.float32]]:
    """Yield the leads an hour at a time, with an impedance check about every four hours."""
    for first in range(0, len(stages), _PER_HOUR):
        span = slice(first, first + _PER_HOUR)
        power = levels[span] ** 2 @ spectra
        shared = shaped_noise(power, rng)
        signals = np.stack([0.75 * shared + 0.66 * shaped_noise(power, rng) for _ in _LEADS])
        add_transients(signals, stages[span], subject, rng, tuple(_LEADS))
        if rng.random() < 0.25:
            check = int(rng.integers(len(power))) * EPOCH
            signals[:, check : check + 2 * EPOCH] = 0
        yield signals[:, :: RATE // _WARD_RATE]
