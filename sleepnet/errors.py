"""How sleepnet tells people that something is wrong."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the file, the cause and the way out."""


class SleepnetWarning(UserWarning):
    """The work goes on, but the result deserves a second look."""


class DoNotTrustWarning(SleepnetWarning):
    """The work goes on, but the result is probably wrong.

    Examples
    --------
    To stop a script at such a result:

    >>> warnings.simplefilter("error", sleepnet.DoNotTrustWarning)  # doctest: +SKIP
    """


def warn(message: str) -> None:
    warnings.warn(message, SleepnetWarning, stacklevel=2)


def warn_do_not_trust(message: str) -> None:
    warnings.warn(message, DoNotTrustWarning, stacklevel=2)


@contextmanager
def concerning(name: str) -> Iterator[None]:
    """Put a file's name before the message of code that does not know it."""
    try:
        yield
    except InputError as error:
        if name in str(error):
            raise
        raise InputError(f"{name}: {error}") from error
