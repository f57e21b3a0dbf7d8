"""What the user may have to say about a scoring that can be read in two ways."""

from dataclasses import dataclass
from typing import Literal

from sleepnet.errors import InputError


def option(name: str, value: object) -> str:
    """How a message names one of `Reading`'s fields."""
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
