"""Reasons to doubt a result, as data that travels with it into every table, page and stream."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from sleepnet.core.errors import DoNotTrustWarning, SleepnetWarning


class Severity(StrEnum):
    """How much a finding matters. A member equals its text, such as ``"do_not_trust"``."""

    NOTE = "note"
    CAUTION = "caution"
    DO_NOT_TRUST = "do_not_trust"


@dataclass(frozen=True)
class Finding:
    """One reason to doubt a result, or one thing to know about it.

    Attributes
    ----------
    code : str
        A stable name for the cause. The manual lists every code, with what to do.
    severity : str
        ``"note"``, ``"caution"`` or ``"do_not_trust"``.
    text : str
        What was found and what to do, in whole sentences. The wording may change; the code does not.
    onset, duration : float or None
        The stretch that it concerns, in seconds from the start of the recording. None if it concerns all of it.

    Examples
    --------
    >>> finding = Finding("clipping", Severity.CAUTION, "The signal is clipping.", onset=60, duration=300)
    >>> finding.severity == "caution", finding.severe, finding.overlaps(0, 90)
    (True, False, True)
    """

    code: str
    severity: Severity
    text: str
    onset: float | None = None
    duration: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "severity", Severity(self.severity))

    def __str__(self) -> str:
        return self.text

    @property
    def severe(self) -> bool:
        """Whether the result should not be trusted."""
        return self.severity is Severity.DO_NOT_TRUST

    def overlaps(self, first: float, last: float) -> bool:
        """Whether it concerns any of the time from ``first`` to ``last`` seconds."""
        return self.onset is None or (self.onset < last and self.onset + (self.duration or 1e-3) > first)

    def as_json(self) -> dict[str, Any]:
        """Its fields as plain values."""
        return asdict(self) | {"severity": str(self.severity)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Finding:
        """Read what `as_json` wrote. Keys that a later release has added are passed over."""
        onset, duration = (None if stored.get(key) is None else float(stored[key]) for key in ("onset", "duration"))
        return cls(str(stored["code"]), Severity(stored["severity"]), str(stored["text"]), onset, duration)


def by_severity(findings: Iterable[Finding | None]) -> tuple[Finding, ...]:
    """List each finding once, the most severe first. A None, from a check that found nothing, is left out."""
    order = list(Severity)
    return tuple(sorted(dict.fromkeys(filter(None, findings)), key=lambda finding: -order.index(finding.severity)))


def warning_text(findings: Iterable[Finding]) -> str:
    """Join findings into the cell of a table's ``warning`` column, the most severe first. Notes are left out."""
    texts = (finding.text for finding in by_severity(findings) if finding.severity is not Severity.NOTE)
    return " ".join(dict.fromkeys(texts))


class Note(SleepnetWarning):
    """Carries a finding of severity ``note`` to the command line. A script never receives one."""


_NOTES_WANTED = ContextVar("notes_wanted", default=False)


@contextmanager
def with_notes() -> Iterator[None]:
    """Raise notes as warnings too, for code that collects them."""
    token = _NOTES_WANTED.set(True)
    try:
        yield
    finally:
        _NOTES_WANTED.reset(token)


def raise_warning(warning: Warning) -> None:
    """Raise a warning object, unless it is a note and nobody collects notes."""
    if _NOTES_WANTED.get() or not isinstance(warning, Note):
        warnings.warn(warning, stacklevel=3)


def announce(findings: Iterable[Finding | None], recording: str = "") -> None:
    """Tell the user of findings. A script gets Python warnings; a command says each once, when it ends.

    Parameters
    ----------
    findings : iterable of Finding or None
    recording : str
        The name of the recording that they concern, if they concern one.
    """
    kinds = {Severity.NOTE: Note, Severity.CAUTION: SleepnetWarning, Severity.DO_NOT_TRUST: DoNotTrustWarning}
    for finding in by_severity(findings):
        warning = kinds[finding.severity](f"{recording}: {finding.text}" if recording else finding.text)
        warning.finding, warning.recording = finding, recording
        raise_warning(warning)
