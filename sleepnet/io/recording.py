"""A recording, whatever its file format: channels, clock time, gaps and blocks of samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.errors import InputError

MAX_DAYS = 31
MAX_RATE = 200_000.0  # Hz
MAX_GAPS = 100_000
MAX_BLOCK_SAMPLES = 2**24  # over the chosen channels, so that a fast channel shortens the block


def check_duration(name: str, seconds: float) -> None:
    if not seconds <= MAX_DAYS * 86400:
        raise InputError(
            f"{name} claims to span {seconds / 86400:,.1f} days, and sleepnet reads up to {MAX_DAYS}. "
            "If the file is not damaged, export it in parts."
        )


@dataclass(frozen=True)
class Channel:
    label: str
    rate: float  # Hz
    unit: str  # as the file states it
    in_microvolts: bool  # whether samples come converted to µV; otherwise they are as stored
    kind: str = ""  # "eeg", "eog", "emg" or "ecg", where the format states it apart from the label


class Span(NamedTuple):
    """Seconds from the recording's first sample."""

    onset: float
    duration: float

    @property
    def end(self) -> float:
        return self.onset + self.duration


class Block(NamedTuple):
    """Unbroken samples of some channels, each at its own rate, all beginning at ``onset``."""

    onset: float
    samples: list[NDArray[np.float32]]


class Recording(ABC):
    """Signals, read on demand. It holds no patient details."""

    path: Path | None
    name: str  # for messages
    start: datetime | None  # clock time of the first sample; None if the date is unknown
    start_time: time | None = None  # its time of day, which outlives an anonymised date
    channels: tuple[Channel, ...]
    segments: tuple[Span, ...]  # the stretches that hold signal, in order

    @abstractmethod
    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        """Read the chosen channels in blocks of about ``seconds``. No block crosses a gap.

        Reading begins with the data record that holds ``since``.
        """

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the last, gaps included."""
        return self.segments[-1].end if self.segments else 0.0

    @property
    def recorded_seconds(self) -> float:
        return sum(segment.duration for segment in self.segments)

    @property
    def gaps(self) -> list[Span]:
        return [Span(one.end, following.onset - one.end) for one, following in pairwise(self.segments)]


@dataclass(frozen=True)
class Derivation:
    """One signal to analyse: a weighted sum of a recording's channels, usually one minus another."""

    name: str  # what was really used, such as "F4-C4"
    leads: tuple[tuple[int, float], ...]  # (index into Recording.channels, +1 or -1)
    in_microvolts: bool
    rate: float  # of the slowest lead
