"""Progress and warnings on standard error, which leaves standard output to results."""

import os
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from sleepnet.core.errors import DoNotTrustWarning, SleepnetWarning, during

if TYPE_CHECKING:
    from rich.console import Console

_FIRST_LINE_SECONDS, _LINE_SECONDS = 10.0, 60.0
_RULE = "!" * 72


@cache
def _console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    _console().print(message)


def detail(message: str) -> None:
    """Say something that only ``--verbose`` shows."""
    say(message)


def next_step(message: str) -> None:
    """Suggest the next command. It is shown last, after the result and the findings."""
    say(message)


def command_line(*words: object) -> str:
    """A sleepnet command that can be pasted into this system's shell, whatever its paths hold."""
    parts = ["sleepnet", *map(str, words)]
    return subprocess.list2cmdline(parts) if os.name == "nt" else shlex.join(parts)


def show_warnings_plainly() -> None:
    """Print sleepnet's own warnings with no source code: a note as one line, "do not trust" between rules."""
    standard = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, DoNotTrustWarning):
            _console().print(f"{_RULE}\nwarning: {message}\n{_RULE}", style="bold red")
        elif issubclass(category, SleepnetWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            standard(message, category, *where, **more)

    warnings.showwarning = show


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class _ProgressLines:
    """For a log file: a line at each tenth of slow work, and at least one a minute."""

    def __init__(self, title: str, total: int, done: int, always: bool) -> None:
        self.title, self.total, self.always = title, total, always
        self.first = self.done = self.shown = done
        self.began = self.shown_at = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        now, total = time.monotonic(), max(self.total, self.done)
        waited = now - self.shown_at

        def passed(parts: int) -> bool:
            return parts * self.done // total > parts * self.shown // total

        closing = self.done == total and self.shown > self.first
        if (
            closing
            or waited >= _LINE_SECONDS
            or (waited >= _FIRST_LINE_SECONDS and passed(10))
            or (self.always and passed(4))
        ):
            left = (now - self.began) / (self.done - self.first) * (total - self.done)
            ending = f"about {_duration(left)} left" if self.done < total else f"done in {_duration(now - self.began)}"
            say(f"{self.title}: {self.done}/{total} ({self.done / total:.0%}), {ending}")
            self.shown, self.shown_at = self.done, now


@contextmanager
def progress_bar(title: str, total: int, done: int = 0, *, always: bool = False) -> Iterator[Callable[[], None]]:
    """Yield a function that counts one step.

    Without a terminal there are plain lines in place of a bar. Quick work prints none, unless ``always`` is set.
    """
    if not _console().is_terminal:
        with during(title):
            yield _ProgressLines(title, total, done, always).advance
        return
    from rich.markup import escape
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with during(title), Progress(*columns, console=_console(), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(title), total=total, completed=done)
        yield lambda: bar.advance(task)
