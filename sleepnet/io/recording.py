"""A recording, whatever its file format: channels, clock time, gaps and blocks of samples."""

import hashlib
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from datetime import datetime, time
from itertools import pairwise
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS

MAX_DAYS = 31
MAX_RATE = 200_000.0  # Hz
MAX_GAPS = 100_000
MAX_BLOCK_SAMPLES = 2**24  # over the chosen channels, so that a fast channel shortens the block

Annotation = tuple[float, float | None, str]  # onset and duration in seconds, and text
_Self = TypeVar("_Self", bound="Recording")

_LEAST_PACKED_SHARE = 0.08  # a flat line or a calibration wave compresses to less, and EEG to a quarter or more
_VALUE = r"(\d+(?:[.,]\d*)?|[.,]\d+)\s*(khz|hz|ms|sec|s)?(?![\d.]|\s*db)"
_LOW_PASS = r"lpf?|low[ -]?pass(?: filter)?|hff?|hi(?:gh)?[ -]?(?:cut(?:[ -]?off)?|freq\w*(?: filter)?)|hc|tp|tiefpass"
_HIGH_PASS = r"hpf?|high[ -]?pass(?: filter)?|lff?|lo(?:w)?[ -]?(?:cut(?:[ -]?off)?|freq\w*(?: filter)?)|lc|tc|hochpass"
_BAND = re.compile(r"(?<![\d.,])(dc|\d*[.,]?\d+)\s*(?:hz)?\s*(?:-|–|to|\.\.)\s*(\d*[.,]?\d+)\s*hz")
_NOTCH = re.compile(r"(?<![a-z])(?:n|nf|notch|bs|band[ -]?stop)\s*[:=]?\s*[\d.,]+\s*(?:hz)?(?:\s*-\s*[\d.,]+\s*hz)?")


def _edge(names: str, text: str) -> float | None:
    found = re.search(rf"(?<![a-z])(?:{names})\s*[:=]?\s*{_VALUE}", text)
    if found is None or (value := float(found[1].replace(",", "."))) == 0:
        return None
    if found[2] in ("s", "sec", "ms"):  # a time constant
        return 1 / (6.283185307 * value * (1e-3 if found[2] == "ms" else 1))
    return value * (1e3 if found[2] == "khz" else 1)


def pass_band(prefilter: str) -> tuple[float | None, float | None]:
    """Read a prefilter's high-pass and low-pass edge in Hz, each None where it is off or not stated.

    Examples
    --------
    >>> pass_band("HP:0.3Hz LP:35Hz N:50Hz")
    (0.3, 35.0)
    """
    text = _NOTCH.sub(" ", prefilter.lower())
    low, high = _edge(_HIGH_PASS, text), _edge(_LOW_PASS, text)
    if low is None and high is None and (band := _BAND.search(text)):
        low, high = (float(edge.replace("dc", "0").replace(",", ".")) or None for edge in band.groups())
    if low is not None and high is not None and high <= 5 < low:  # some makers take LP for the low end of the band
        return high, low
    return (high, None) if high is not None and high <= 1 and low is None else (low, high)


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
    unit: str  # as the file states it, or the user in its place
    in_microvolts: bool  # whether samples come converted to µV; otherwise they are as stored
    kind: str = ""  # "eeg", "eog", "emg" or "ecg", where the format states it apart from the label
    prefilter: str = ""  # the recorder's filters as the file states them, such as "HP:0.3Hz LP:35Hz"

    @property
    def high_pass(self) -> float | None:
        """The recorder's high-pass edge in Hz; None if the header states none."""
        return pass_band(self.prefilter)[0]

    @property
    def low_pass(self) -> float | None:
        """The recorder's low-pass edge in Hz; None if the header states none."""
        return pass_band(self.prefilter)[1]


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
    timezone: str = ""  # the IANA name of that clock's zone, if the user gave it
    channels: tuple[Channel, ...]
    segments: tuple[Span, ...]  # the stretches that hold signal, in order
    # Where the user states a unit: that unit, the header's own channels, and the factor on each channel concerned.
    stated_unit: str | None = None
    stored_channels: tuple[Channel, ...] = ()
    gains: Mapping[int, float] = MappingProxyType({})

    @abstractmethod
    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        """Read the chosen channels in blocks of about ``seconds``. No block crosses a gap.

        Reading begins with the data record that holds ``since``.
        """

    def annotations(self) -> list[Annotation]:
        """List the stages, events and notes inside the recording, with onsets from its first sample."""
        return []

    def header_microvolts(self, channel: int) -> float:
        """Give the factor from a channel's stored values to its samples, going by the header alone."""
        return 1.0

    def as_stored(self: _Self) -> _Self:
        """Give the recording as its header describes it, whatever unit was stated."""
        if self.stated_unit is None:
            return self
        stored = copy(self)
        stored.channels, stored.stated_unit, stored.gains = self.stored_channels, None, {}
        return stored

    @property
    def fingerprint(self) -> str:
        """A digest that identifies the recording after renaming, growth or a stated unit, and names nobody.

        It has 16 digits for the start time and the first half-minute. If that holds only a flat line or a calibration
        wave, 16 more follow for the first half-minute with signal. Compare two with `same_recording`.
        """
        digest, opening = hashlib.sha256(str(self.start_time).encode()), ""
        for block in self.as_stored().blocks(range(len(self.channels)), 2 * EPOCH_SECONDS):
            counts = [int(EPOCH_SECONDS * channel.rate) for channel in self.channels]
            pieces = [samples[:count] for samples, count in zip(block.samples, counts, strict=True)]
            whole = all(len(piece) == count for piece, count in zip(pieces, counts, strict=True))
            has_signal = any(map(_holds_signal, pieces))
            if opening and not (whole and has_signal):
                continue
            for piece in pieces:
                digest.update(piece.tobytes())
            if has_signal:
                return opening + digest.hexdigest()[:16]
            opening = digest.hexdigest()[:16]
        return opening or digest.hexdigest()[:16]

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


def _holds_signal(samples: NDArray[np.float32]) -> bool:
    """Whether a half-minute is fast enough to be a waveform, and neither constant nor repeating."""
    if len(samples) < 20 * EPOCH_SECONDS or samples.min() == samples.max():
        return False
    return len(zlib.compress(samples.tobytes())) > _LEAST_PACKED_SHARE * samples.nbytes


def same_recording(one: str, other: str) -> bool:
    """Tell whether two fingerprints are of one recording.

    A short fingerprint matches the long one that begins with it. Releases before 0.3 stored only short ones.

    Examples
    --------
    >>> same_recording("0f" * 8, "0f" * 8 + "a1" * 8), same_recording("0f" * 8 + "b2" * 8, "0f" * 8 + "a1" * 8)
    (True, False)
    """
    return bool(one and other) and (one.startswith(other) or other.startswith(one))


@dataclass(frozen=True)
class Derivation:
    """One signal to analyse: a weighted sum of a recording's channels, usually one minus another."""

    name: str  # what was really used, such as "F4-C4"
    leads: tuple[tuple[int, float], ...]  # (index into Recording.channels, +1 or -1)
    in_microvolts: bool
    rate: float  # of the slowest lead
