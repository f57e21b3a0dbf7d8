"""A scoring as its file lists it: what every format is read into, before epochs and alignment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.errors import InputError
from sleepnet.io.clock import Origin
from sleepnet.stages import Scheme

MOST_MEGABYTES = 50
MOST_EVENTS = 500_000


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
    flags: NDArray[np.uint16]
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

    def place(self, mark: Mark) -> str:
        return f"{self.path}, line {mark.line}" if mark.line else f"{self.path}, at {mark.onset:g} s"
