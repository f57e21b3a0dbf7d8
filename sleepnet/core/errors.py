"""How sleepnet tells people that something is wrong."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Prefixes of the notes on an error that the command line reads.
STEP_NOTE, RESUME_NOTE = "during: ", "to resume: "


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


class JobFailedError(RuntimeError):
    """A launcher's job ended without a result. The message says why, and how to go on."""


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM, as from a scheduler or `kill`."""


class SleepnetWarning(UserWarning):
    """The work goes on, but the result deserves a second look.

    Attributes
    ----------
    finding : Finding or None
        The finding behind it, where it is about a recording's result.
    recording : str
        The name of that recording, or ``""``.
    """

    finding: Any = None
    recording: str = ""


class DoNotTrustWarning(SleepnetWarning):
    """The work goes on, but the result is probably wrong.

    Examples
    --------
    To stop a script at such a result:

    >>> import warnings
    >>> warnings.simplefilter("error", sleepnet.DoNotTrustWarning)
    """


def warn(message: str) -> None:
    """Remark on an input or a setting. A doubt about a result is a `Finding` instead."""
    warnings.warn(message, SleepnetWarning, stacklevel=2)


@contextmanager
def concerning(name: str) -> Iterator[None]:
    """Put a file's name before the message of code that does not know it."""
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from error


@contextmanager
def during(step: str) -> Iterator[None]:
    """Note on any error which step it ended. A message about a full disk or exhausted memory names that step."""
    try:
        yield
    except Exception as error:
        error.add_note(f"{STEP_NOTE}{step}")
        raise
