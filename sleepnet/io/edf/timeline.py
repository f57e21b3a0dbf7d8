"""Where an EDF file's data records lie in time. Joining records across a gap would shift all that follows."""

from bisect import bisect_right
from io import FileIO
from itertools import pairwise
from typing import NamedTuple

from sleepnet.errors import InputError, warn
from sleepnet.io.edf.annotations import record_stamp
from sleepnet.io.edf.header import Header
from sleepnet.io.recording import MAX_GAPS, Span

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
        """The runs, less the records that end at or before ``since``."""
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
        """The records after ``first`` that follow a gap, with their stamps."""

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
