"""EDF, EDF+ and BDF files as recordings: with their gaps, while they grow, and when their end is lost.

edfio is the reference in the tests. It is not the reader, because it joins records across gaps and maps the whole file.
"""

import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from io import FileIO
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.io.edf.header import Header, Signal, damaged, read_header
from sleepnet.io.edf.records import Event, digital_values, opened, read_events, read_places, record_stamp, whole_records
from sleepnet.io.recording import (
    MAX_BLOCK_SAMPLES,
    MAX_DAYS,
    MAX_GAPS,
    MAX_RATE,
    Block,
    Channel,
    Recording,
    Span,
    check_duration,
)
from sleepnet.io.units import microvolts_per

_JITTER = 0.05  # seconds by which rounding and clocks may move a stamp
_DRIFT = 2.0  # seconds that stamps and samples may part before it is worth a warning
_PROBES = 256


class Run(NamedTuple):
    """Data records that follow one another without a gap."""

    first: int
    stop: int
    onset: float


class _BadStampError(Exception):
    """A stamp is missing, or lies before the end of the record before it."""


class Timeline:
    """Runs of records, found by bisection: if two stamps are as far apart as their records, no gap lies between."""

    def __init__(self, header: Header, name: str) -> None:
        self.runs: list[Run] = []
        self.offset = 0.0  # from the header's start time to the first sample
        self._header, self._name = header, name
        self._stamped = bool(header.annotations)
        self._said: set[str] = set()
        if header.discontinuous and not self._stamped:
            raise InputError(
                f"{name} is marked as interrupted (EDF+D) but has no annotation signal to say where its gaps are. "
                "Export it again with annotations."
            )

    @property
    def records(self) -> int:
        return self.runs[-1].stop if self.runs else 0

    @property
    def segments(self) -> tuple[Span, ...]:
        seconds = self._header.record_seconds
        return tuple(Span(run.onset, round((run.stop - run.first) * seconds, 9)) for run in self.runs)

    def runs_from(self, since: float) -> list[Run]:
        """Give the runs without the records that end at or before ``since``."""
        runs = self.runs[max(bisect_right(self.runs, since, key=lambda run: run.onset) - 1, 0) :]
        if runs and since > runs[0].onset:
            skipped = int(min((since - runs[0].onset) / self._header.record_seconds + 1e-6, self.records))
            runs[0] = Run(runs[0].first + skipped, runs[0].stop, self.onset_of(runs[0], runs[0].first + skipped))
        return runs

    def onset_of(self, run: Run, record: int) -> float:
        return round(run.onset + (record - run.first) * self._header.record_seconds, 9)

    def extend(self, file: FileIO, records: int) -> None:
        """Take in the records up to ``records``, reading stamps of new records only."""
        known = self.records
        if records <= known:
            return
        if not self.runs and self._stamped:
            self.offset = record_stamp(file, self._header, 0) or 0.0
        jumps = self._trusted_jumps(file, max(known - 1, 0), records - 1) if self._stamped else []
        self.runs = self.runs or [Run(0, 0, 0.0)]
        for record, stamp in jumps:
            last = self.runs[-1]
            self.runs[-1] = last._replace(stop=record)
            if (onset := round(stamp - self.offset, 9)) > self.onset_of(last, record):
                self.runs.append(Run(record, record, onset))
        self.runs[-1] = self.runs[-1]._replace(stop=records)
        if jumps and not self._header.discontinuous:
            self._warn_once("is marked as continuous, but its time stamps jump. The jumps are read as gaps.")
        if self._stamped:
            self._check_drift(file)

    def _trusted_jumps(self, file: FileIO, first: int, last: int) -> list[tuple[int, float]]:
        try:
            return self._jumps(file, first, last)
        except _BadStampError as fault:
            if self._header.discontinuous:
                raise InputError(
                    f"{self._name} is an interrupted recording (EDF+D) whose gaps cannot be placed: {fault}. "
                    "Export it again, or as one file for each unbroken part."
                ) from None
            self._warn_once(f"has unusable time stamps: {fault}. It is read as continuous, as its header says.")
            self._stamped = False
            return []

    def _jumps(self, file: FileIO, first: int, last: int) -> list[tuple[int, float]]:
        """Find the records after ``first`` that follow a gap, with their stamps."""

        def stamped(record: int) -> tuple[int, float]:
            stamp = record_stamp(file, self._header, record)
            if stamp is None:
                raise _BadStampError(f"data record {record + 1:,} has no time")
            return record, stamp

        seconds = self._header.record_seconds
        probes = [stamped(record) for record in [*range(first, last, (last - first) // _PROBES + 1), last]]
        pending = list(pairwise(probes))[::-1]
        jumps: list[tuple[int, float]] = []
        while pending:
            early, late = pending.pop()
            excess = late[1] - early[1] - (late[0] - early[0]) * seconds
            if abs(excess) <= min(_JITTER, seconds / 2):
                continue
            if late[0] - early[0] > 1:
                middle = stamped((early[0] + late[0]) // 2)
                pending += [(middle, late), (early, middle)]
            elif excess < 0:
                raise _BadStampError(f"data record {late[0] + 1:,} begins {-excess:g} s before the one before it ends")
            else:
                jumps.append(late)
            if len(jumps) + len(self.runs) > MAX_GAPS:
                raise InputError(f"{self._name} has over {MAX_GAPS:,} gaps, more than sleepnet reads. Export it again.")
        return jumps

    def _check_drift(self, file: FileIO) -> None:
        stamp = record_stamp(file, self._header, self.records - 1) or 0.0
        if abs(stamp - self.offset - self.onset_of(self.runs[-1], self.records - 1)) > _DRIFT:
            self._warn_once(
                f"has time stamps that drift over {_DRIFT:g} s from its sampling rate. Times follow the samples; "
                "check that a scoring still lines up at the end."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(f"{self._name} {message}")


class EdfAnnotations(NamedTuple):
    start: datetime | None  # None if the date is anonymised or impossible
    start_time: time | None
    events: list[Event]  # onsets count from the first sample


class EdfRecording(Recording):
    """An EDF or BDF file. It is opened anew for each read, so its writer is never locked out."""

    path: Path

    def __init__(self, path: Path, *, growing: bool = False) -> None:
        self.path, self.name = path, str(path)
        with opened(path) as file:
            self._header = header = read_header(file, path)
            if not header.signals:
                raise InputError(f"{path} holds annotations but no signals. Give the recording that it belongs to.")
            self.channels = tuple(_channel(signal, header, path) for signal in header.signals)
            self._timeline = Timeline(header, self.name)
            records = whole_records(file, header)[0] if growing else _finished_records(file, header, path)
            self._take(file, records)

    def refresh(self) -> None:
        """Take in the data records appended since the last look."""
        with opened(self.path) as file:
            header = read_header(file, self.path)
            records = whole_records(file, header)[0]
            # A writer updates these two as it goes.
            kept = replace(header, stated_records=self._header.stated_records, discontinuous=self._header.discontinuous)
            if kept == self._header and records < self._timeline.records:
                raise InputError(f"{self.path} has become shorter since it was opened. Start again on the new file.")
            if kept != self._header or self._fingerprint(file) != self._seen:
                raise InputError(f"{self.path} has been replaced by another recording. Start again on the new file.")
            self._take(file, records)

    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        signals = [self._header.signals[index] for index in channels]
        most = MAX_BLOCK_SAMPLES // max(sum(signal.samples for signal in signals), 1)
        step = max(round(min(seconds / self._header.record_seconds, most)), 1)
        for run in self._timeline.runs_from(since):
            for first in range(run.first, run.stop, step):
                yield Block(
                    self._timeline.onset_of(run, first), self._read(channels, first, min(first + step, run.stop))
                )

    def annotations(self) -> list[Event]:
        with opened(self.path) as file:
            return read_events(file, self._header, self._timeline.records, self._timeline.offset)

    def header_microvolts(self, channel: int) -> float:
        signal = self._header.signals[channel]
        return (signal.calibration and microvolts_per(signal.unit)) or 1.0

    def _read(self, channels: Sequence[int], first: int, stop: int) -> list[NDArray[np.float32]]:
        signals = [self._header.signals[index] for index in channels]
        if not signals:
            return []
        samples = [np.empty((stop - first, signal.samples), dtype=np.float32) for signal in signals]
        scales = [_scale(signal, self.gains.get(index, 1.0)) for index, signal in zip(channels, signals, strict=True)]
        with opened(self.path) as file:
            for record, parts in read_places(file, self._header, [signal.place for signal in signals], first, stop):
                for raw, values, (gain, offset) in zip(parts, samples, scales, strict=True):
                    target = values[record - first : record - first + len(raw)]
                    target[:] = digital_values(raw, self._header.sample_bytes)
                    target *= gain
                    target += offset
        return [values.reshape(-1) for values in samples]

    def _take(self, file: FileIO, records: int) -> None:
        check_duration(self.name, records * self._header.record_seconds)
        self._timeline.extend(file, records)
        self.segments = self._timeline.segments
        check_duration(self.name, self.duration)
        self.start, self.start_time = _clock(self._header, self._timeline.offset, self.path)
        self._seen = self._fingerprint(file)

    def _fingerprint(self, file: FileIO) -> int:
        """Checksum the samples of the first and last known record. Not the annotations: writers add them late."""
        checksum = 0
        for record in (0, self._timeline.records - 1) if self._timeline.records else ():
            for signal in self._header.signals:
                file.seek(self._header.size + record * self._header.record_bytes + signal.place.start)
                checksum = zlib.crc32(file.read(min(signal.place.stop - signal.place.start, 1024)), checksum)
        return checksum


def read_annotations(path: str | Path) -> EdfAnnotations:
    """Read the annotations of an EDF+ or BDF+ file, with or without signals. A plain EDF has none."""
    path = Path(path)
    with opened(path) as file:
        header = read_header(file, path)
        records = _finished_records(file, header, path)
        offset = (record_stamp(file, header, 0) or 0.0) if header.annotations else 0.0
        if not header.signals and abs(offset) >= 1:
            offset = 0.0  # there is no first sample, so the header's time is the origin
        start, start_time = _clock(header, offset, path)
        return EdfAnnotations(start, start_time, read_events(file, header, records, offset))


def _finished_records(file: FileIO, header: Header, path: Path) -> int:
    """Count the records to read of a file that should be complete. Warn if its header disagrees."""
    held, spare = whole_records(file, header)
    stated = header.stated_records
    if held == 0 and (stated or spare):
        raise damaged(path, f"it ends {spare:,} bytes into its first data record of {header.record_bytes:,} bytes")
    if held == 0:
        raise InputError(f"{path} has a header but no data records, so there is nothing to read. Export it again.")
    disagrees = bool(stated) and (stated != held or spare > 0) and min(held, stated or 0) > 1
    if disagrees and header.signals and header.annotations and record_stamp(file, header, 1) is None:
        raise damaged(path, "neither its size nor its time stamps fit the layout that its header gives")
    if stated is None:
        warn(f"{path} does not state its length, as if it were still being written. Read {held:,} whole data records.")
    elif stated > held:
        if stated * header.record_seconds > MAX_DAYS * 86400:
            raise damaged(path, f"its header claims {stated:,} data records, over {MAX_DAYS} days; it holds {held:,}")
        warn(f"{path} is truncated: it holds {held:,} of its {stated:,} data records. The whole ones are read.")
    elif stated < held:
        if stated and header.annotations and record_stamp(file, header, stated) is None:
            return stated  # what follows is padding or a maker's trailer
        warn(f"{path} holds {held:,} data records, though its header says {stated:,}. All of them are read.")
    return held


def _channel(signal: Signal, header: Header, path: Path) -> Channel:
    rate = signal.samples / header.record_seconds
    if rate > MAX_RATE:
        raise damaged(path, f"'{signal.label}' claims {rate:.6g} Hz, and sleepnet reads up to {MAX_RATE:,.0f} Hz")
    if abs(rate - round(rate)) < 1e-9 * rate:
        rate = float(round(rate))  # 0.1 s is not exact in binary
    known = signal.calibration is not None and microvolts_per(signal.unit) is not None
    return Channel(signal.label, rate, signal.unit, known, prefilter=signal.prefilter)


def _scale(signal: Signal, gain: float) -> tuple[np.float32, np.float32]:
    if signal.calibration is None:
        return np.float32(gain), np.float32(0)
    factor = (microvolts_per(signal.unit) or 1.0) * gain
    return np.float32(signal.calibration[0] * factor), np.float32(signal.calibration[1] * factor)


def _clock(header: Header, offset: float, path: Path) -> tuple[datetime | None, time | None]:
    check_duration(str(path), abs(offset))
    if header.start_time is None:
        return None, None
    start = datetime.combine(header.start_date or date(2000, 1, 1), header.start_time) + timedelta(seconds=offset)
    return start if header.start_date else None, start.time()
