"""A scoring as its file lists it: what every format is read into, before epochs and alignment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding
from sleepnet.core.stages import Scheme
from sleepnet.io.clock import Origin
from sleepnet.io.recording import Span

MOST_MEGABYTES = 50
MOST_EVENTS = 500_000


def option(name: str, value: object) -> str:
    """Spell, for a message, the option that sets one of `Reading`'s fields."""
    return (
        f"--{name.replace('_', '-')} {value} (of `sleepnet inspect`, whose --out saves the scoring for other commands; "
        f"for a cohort: dataset.{name}={value})"
    )


@dataclass(frozen=True)
class Reading:
    """Each is None where the file, or the recording, is to settle it.

    Attributes
    ----------
    epoch_seconds : float
        How long a row lasts, in a list or a table of epoch numbers.
    times : "start" or "end"
        Which edge of a stage a table's times give.
    pauses : "recorded" or "skipped"
        Whether the recording runs on through the pauses of an event log, or leaves them out.
    """

    epoch_seconds: float | None = None
    times: Literal["start", "end"] | None = None
    pauses: Literal["recorded", "skipped"] | None = None

    def __post_init__(self) -> None:
        if self.epoch_seconds is not None and not 0.001 <= self.epoch_seconds <= 300:
            raise InputError(f"The epoch length is {self.epoch_seconds:g} s. Give one above 0 and up to 300 s.")
        for name, allowed in (("times", ("start", "end")), ("pauses", ("recorded", "skipped"))):
            if (value := getattr(self, name)) not in (None, *allowed):
                raise InputError(f"{name} is '{value}'. Choose one of: {', '.join(allowed)}.")


class NoStages(InputError):
    """The file is no scoring at all, as opposed to a scoring with a fault."""


class Mark(NamedTuple):
    onset: float  # seconds from the scoring's origin
    duration: float | None
    text: str  # the file's word or number, until `labelling` makes it a stage
    line: int = 0  # in the file, where it has lines


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """What sleepnet's own files hold beside the stages, with a row for each of ``lines``."""

    lines: Sequence[int]
    flags: NDArray[np.uint32]
    probabilities: NDArray[np.float64] | None
    curves: Mapping[str, NDArray[np.float64]]


@dataclass(frozen=True, eq=False)
class Listing:
    path: Path
    format: str  # for people to read
    marks: Sequence[Mark]
    origin: Origin = field(default_factory=Origin)
    among_events: bool = False  # the marks hold any events, not stages alone
    counted: bool = False  # the onsets come from counting epochs, so only their number can be checked
    codes: Mapping[str, str] = field(default_factory=dict)  # the meanings that the format fixes
    scheme: Scheme | None = None
    channel: str = ""
    model_columns: ModelColumns | None = None
    flagged: Sequence[tuple[float, float, int]] = ()  # onset, duration and flags, where they are annotations
    trained_on: bool = False  # the model that wrote it had been trained on this recording
    findings: tuple[Finding, ...] = ()
    recording_id: str = ""  # "r" and the fingerprint of the recording, in a scoring from `sleepnet review`
    # What is left to settle against the recording:
    told: Reading = field(default_factory=Reading)
    clocked: bool = False  # the onsets come from clock times, and not from the recording's own time
    from_first_sample: bool = False  # the origin is the start of the recording that was scored
    assumes_epochs: bool = False  # nothing in the file says that a row lasts 30 s
    times: Literal["start", "end"] | None = "start"  # None if the column's name does not say
    stated_span: tuple[Origin, float] | None = None  # a start and a length in seconds, given above the table
    pauses: Sequence[Span] = ()
    logged_until: float = 0.0  # the onset of the last event of any kind
    # Found by `with_durations`:
    epoch: float | None = None  # the step, if every epoch has a row
    has_durations: bool = False  # the file gave them

    def place(self, mark: Mark) -> str:
        return f"{self.path}, line {mark.line}" if mark.line else f"{self.path}, at {mark.onset:g} s"
