"""One patient's files as one recording, on the clock of the first, with gaps where no file has signal."""

import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError, warn
from sleepnet.core.zones import seconds_between
from sleepnet.io.clock import DAY, HOUR
from sleepnet.io.edf.header import decode_text, looks_like_edf
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import MAX_DAYS, Annotation, Block, Recording, Span

_MOST_OVERLAP = 60.0  # seconds that a recorder may write into both files
_CLOCK_STEP = 1.0  # headers give whole seconds, so files this close follow one another directly
_KEY = os.urandom(16)  # the digests mean nothing outside this process
_PLACEHOLDER = re.compile(
    r"(?:x|0|na|no|none|null|unknown|onbekend|unbekannt|anon(?:iem|ym(?:ous|i[sz]ed|e)?)?|deidentified|removed|redacted"
    r"|default|patient|subject|pat|id|code|first|last|sur|name|simulated|(?:fe)?male(?:\d+yr)?)*"
)
_EDF_PLUS = re.compile(r"(\S+) +([MFX]) +(X|\d\d-\w{3}-\d{4}) +(\S+).*", re.IGNORECASE)


@dataclass(frozen=True)
class Patient:
    """Keyed digests of what a header says, each None where it is blank or anonymised. They are never shown."""

    code: bytes | None = field(default=None, repr=False)
    name: bytes | None = field(default=None, repr=False)
    birth: bytes | None = field(default=None, repr=False)
    sex: bytes | None = field(default=None, repr=False)

    @classmethod
    def of(cls, code: str = "", name: str = "", birth: str = "", sex: str = "") -> "Patient":
        return cls(_digest(code), _digest(name), _digest(birth), _digest(sex))

    @classmethod
    def of_edf_field(cls, raw: bytes) -> "Patient":
        """Read a header's patient field: code, sex, birth date and name, or free text that counts as the code."""
        text = decode_text(raw).replace("\0", " ").strip()
        parts = _EDF_PLUS.fullmatch(text)
        return (
            cls.of(parts[1], parts[4], parts[3], parts[2]) if parts else cls.of(re.sub(r"^(X +)?[MF]( |$)", "", text))
        )

    def same_as(self, other: "Patient") -> bool | None:
        """Compare two patients: False if anything that both state differs, True if a code or name agrees, else None."""
        pairs = [(self.code, other.code), (self.name, other.name), (self.birth, other.birth), (self.sex, other.sex)]
        if any(one and two and one != two for one, two in pairs):
            return False
        return True if any(one and two for one, two in pairs[:2]) else None


def _digest(text: str) -> bytes | None:
    plain = "".join(filter(str.isalnum, text.casefold()))
    if _PLACEHOLDER.fullmatch(plain):
        return None
    return hashlib.blake2b(plain.encode(), key=_KEY, digest_size=16).digest()


def patient_in(path: Path) -> Patient:
    """Read the patient of an EDF or BDF file from its first bytes. Other and unreadable files name nobody."""
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return Patient()
    return Patient.of_edf_field(head[8:88]) if looks_like_edf(head) else Patient()


def same_patient(one: Path | Recording, other: Path | Recording) -> bool | None:
    """Whether two files' headers name one patient; None if they do not say, as after anonymising."""
    paths = [source.path if isinstance(source, Recording) else source for source in (one, other)]
    first, second = (Patient() if path is None else patient_in(path) for path in paths)
    return first.same_as(second)


class JoinedRecording(Recording):
    """Opened recordings in order of time. It has the first one's clock, channels and fingerprint.

    Later files' channels are matched by label when they are read. The patient is not checked: see `join_recordings`.

    Attributes
    ----------
    parts : tuple of Recording
    offsets : list of float
        Seconds from the first sample of the first part to that of each part.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.parts = tuple(recordings)
        first, more = self.parts[0], len(self.parts) - 1
        self.path, self.start, self.start_time = first.path, first.start, first.start_time
        self.name = f"{first.name} (with {more} more file{'s' if more > 1 else ''})" if more else first.name
        self.channels = self.stored_channels = first.channels
        self.stated_unit, self.timezone = first.stated_unit, first.timezone
        self.offsets, self._cuts = [0.0], [0.0]  # a part's signal is used from its cut on
        segments = list(first.segments)
        stated = 0.0
        for earlier, part in pairwise(self.parts):
            end = max(segments[-1].end if segments else 0.0, self.offsets[-1])
            if first.start and part.start:
                stated = _start_after(first, part, end - _allowed_overlap(earlier))
            else:
                stated += _seconds_by_time_of_day(earlier, part)
            offset = end if abs(stated - end) < _CLOCK_STEP else stated
            _check_place(earlier, part, offset, end, self.timezone)
            self.offsets.append(offset)
            self._cuts.append(max(end, offset))
            for span in part.segments:
                onset, stop = max(span.onset + offset, end), span.end + offset
                if stop > onset and segments and onset - segments[-1].end < 1e-6:
                    onset = segments.pop().onset
                if stop > onset:
                    segments.append(Span(onset, round(stop - onset, 9)))
        self.segments = tuple(segments)

    @property
    def fingerprint(self) -> str:
        return self.parts[0].fingerprint

    def header_microvolts(self, channel: int) -> float:
        return self.parts[0].header_microvolts(channel) * self.parts[0].gains.get(channel, 1.0)

    def annotations(self) -> list[Annotation]:
        parts = zip(self.parts, self.offsets, strict=True)
        return [(onset + offset, length, text) for part, offset in parts for onset, length, text in part.annotations()]

    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        matched = [[self._match(part, index) for index in channels] for part in self.parts]
        rates = [self.channels[index].rate for index in channels]
        gains = [np.float32(self.gains.get(index, 1.0)) for index in channels]
        for part, own, offset, cut in zip(self.parts, matched, self.offsets, self._cuts, strict=True):
            if offset + part.duration <= since:
                continue
            for block in part.blocks(own, seconds, max(since, cut) - offset):
                early = max(cut - offset - block.onset, 0.0)
                samples = [values[round(early * rate) :] for values, rate in zip(block.samples, rates, strict=True)]
                if self.gains:
                    samples = [values * gain for values, gain in zip(samples, gains, strict=True)]
                if all(map(len, samples)):
                    yield Block(round(block.onset + offset + early, 9), samples)

    def _match(self, part: Recording, index: int) -> int:
        wanted = self.parts[0].channels[index]
        place = [channel.label for channel in self.channels[:index]].count(wanted.label)
        found = [number for number, channel in enumerate(part.channels) if channel.label == wanted.label]
        if len(found) <= place:
            fault = f"has no channel '{wanted.label}'"
        elif (channel := part.channels[found[place]]).rate != wanted.rate:
            fault = f"has '{wanted.label}' at {channel.rate:g} Hz, not {wanted.rate:g} Hz"
        elif channel.in_microvolts != wanted.in_microvolts:
            fault = f"has '{wanted.label}' in '{channel.unit}', not '{wanted.unit}'"
        else:
            return found[place]
        raise InputError(f"{part.name} {fault}, so it cannot follow {self.parts[0].name}. Stage it by itself.")


def _allowed_overlap(earlier: Recording) -> float:
    return min(_MOST_OVERLAP, earlier.duration / 2)


def _start_after(first: Recording, part: Recording, earliest: float) -> float:
    """Count seconds from the start of ``first`` to that of ``part``.

    A start in the hour that occurs twice is the first of the two, unless that lies before ``earliest``.
    """
    begun, start = first.start or datetime.min, part.start or datetime.min
    once, twice = (seconds_between(begun, start.replace(fold=fold), first.timezone) for fold in (0, 1))
    return once if once >= earliest else max(once, twice)


def _seconds_by_time_of_day(earlier: Recording, later: Recording) -> float:
    """Count seconds from start to start. Without dates, ``later`` starts when the clock next shows its time."""
    if earlier.start_time is None or later.start_time is None:
        unknown = earlier if earlier.start_time is None else later
        raise InputError(f"{unknown.name} has no start time, so it cannot be joined to another. Stage it by itself.")
    one, other = (datetime.combine(date(2000, 1, 1), clock) for clock in (earlier.start_time, later.start_time))
    earliest = max(earlier.duration - _MOST_OVERLAP, 0.0)
    return earliest + ((other - one).total_seconds() - earliest) % DAY


def _may_span_clock_change(earlier: Recording, later: Recording) -> bool:
    """Whether a Sunday night in spring or autumn lies between two starts. Most clocks change then."""
    if earlier.start is None or later.start is None:
        return False
    first, last = earlier.start - timedelta(hours=4), later.start
    days = (first.date() + timedelta(days=count) for count in range(1, (last.date() - first.date()).days + 1))
    return any(day.weekday() == 6 and day.month in (3, 4, 9, 10, 11) for day in days)


def _may_occur_twice(start: datetime | None) -> bool:
    """Whether a time lies in the small hours of a Sunday on which summer time may end."""
    return start is not None and start.weekday() == 6 and start.month in (4, 10, 11) and 1 <= start.hour < 3


def _check_place(earlier: Recording, part: Recording, offset: float, end: float, timezone: str) -> None:
    zone = "give the clock's zone, as in --timezone Europe/Amsterdam"
    if offset < end - _allowed_overlap(earlier):
        way_out = "Check that both have the right start time, and that neither is a copy of the other."
        if not timezone and end - offset <= HOUR + _MOST_OVERLAP:
            likely = "Probably" if _may_span_clock_change(earlier, part) else f"{way_out} Or perhaps"
            way_out = f"{likely} the clock was put back at the end of summer time: {zone}."
        raise InputError(
            f"{part.name} begins {end - offset:,.0f} s before {earlier.name} ends, so they cannot be joined. {way_out}"
        )
    if not timezone and -_MOST_OVERLAP <= offset - end - HOUR < HOUR / 4 and _may_span_clock_change(earlier, part):
        warn(f"{part.name} begins an hour after {earlier.name} ends. If summer time began in between, {zone}.")
    if (
        not timezone
        and _may_occur_twice(earlier.start)
        and _may_occur_twice(part.start)
        and offset - end > _MOST_OVERLAP
    ):
        warn(f"{earlier.name} and {part.name} may be out of order, if summer time ended that night. If so, {zone}.")
    if offset + part.duration > MAX_DAYS * DAY:
        raise InputError(
            f"{part.name} ends {(offset + part.duration) / DAY:,.0f} days after the first file begins, and sleepnet "
            f"joins up to {MAX_DAYS} days. Check the dates, or stage it by itself."
        )


def in_order(parts: Sequence[Recording]) -> list[Recording]:
    """Sort dated recordings by their start, also within the hour that occurs twice when summer time ends.

    There, the order is the one with no overlap and the shortest gaps. Equal starts keep the order given.
    """
    by_clock = sorted(parts, key=lambda part: part.start or datetime.min)
    timezone = by_clock[0].timezone

    def occurs_twice(part: Recording) -> bool:
        start = part.start or datetime.min
        return seconds_between(start.replace(fold=0), start.replace(fold=1), timezone) > 0

    def chain(first: Recording) -> tuple[float, list[Recording]]:
        """Follow ``first`` with whichever file starts soonest. Also give the length: infinite after an overlap."""
        ordered, left, end = [first], [part for part in by_clock if part is not first], first.duration
        while left:
            earliest = end - _allowed_overlap(ordered[-1])
            start, place = min((_start_after(first, part, earliest), place) for place, part in enumerate(left))
            if start < earliest:
                return float("inf"), by_clock
            ordered.append(left.pop(place))
            end = start + ordered[-1].duration
        return end, ordered

    doubtful = list(filter(occurs_twice, by_clock))
    if not doubtful:
        return by_clock
    if doubtful[0] is not by_clock[0]:
        return chain(by_clock[0])[1]
    second_time = copy(by_clock[0])
    second_time.start = (second_time.start or datetime.min).replace(fold=1)
    chains = list(map(chain, doubtful))
    by_clock = [second_time, *by_clock[1:]]
    return min([*chains, chain(second_time)], key=lambda found: found[0])[1]


def join_recordings(
    sources: Sequence[str | Path | Recording], unit: str | None = None, timezone: str | None = None
) -> Recording:
    """Open one patient's files as one recording, in order of their start. Files of two patients are refused.

    Parameters
    ----------
    sources : list of path or Recording
    unit, timezone : str, optional
        As for `open_recording`.

    Returns
    -------
    Recording
        On the clock of the first file, with gaps where no file has signal.
    """
    parts = [open_recording(source, unit=unit, timezone=timezone) for source in sources]
    if len(parts) == 1:
        return parts[0]
    verdicts = {pair: same_patient(*pair) for pair in combinations(parts, 2)}
    for (one, other), same in verdicts.items():
        if same is False:
            raise InputError(
                f"{one.name} and {other.name} name different patients in their headers, so they are not joined. "
                "Give the files of one patient only."
            )
    if not all(verdicts.values()):
        warn("The files' headers do not say whose they are. They are joined on your word that they are one patient's.")
    if all(part.start for part in parts):
        parts = in_order(parts)
    elif all(part.start_time is not None for part in parts):
        warn("Not all of the files have a date. They are joined in the order given, each within a day of the last.")
    return JoinedRecording(parts)
