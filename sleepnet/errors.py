"""How sleepnet tells people that something is wrong."""

import warnings


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


class SleepnetWarning(UserWarning):
    """The work goes on, but the result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, SleepnetWarning, stacklevel=2)
