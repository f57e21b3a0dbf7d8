"""Progress, warnings and findings on standard error, which leaves standard output to results."""

import os
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import TYPE_CHECKING, Any

from sleepnet.core.errors import DoNotTrustWarning, SleepnetWarning, during
from sleepnet.core.findings import Finding, Severity, by_severity, with_notes
from sleepnet.core.wording import listed

if TYPE_CHECKING:
    from rich.console import Console

_FIRST_LINE_SECONDS, _LINE_SECONDS = 10.0, 60.0
_RULE = "!" * 72
_VERBOSITY = "SLEEPNET_VERBOSITY"  # in the environment, so that worker processes inherit it


class Verbosity(IntEnum):
    """How much a command says beside its result."""

    QUIET = 0
    USUAL = 1
    VERBOSE = 2


def verbosity() -> Verbosity:
    """The level that ``--quiet`` or ``--verbose`` has set."""
    return Verbosity.__members__.get(os.environ.get(_VERBOSITY, "").upper(), Verbosity.USUAL)


@contextmanager
def at_verbosity(level: Verbosity) -> Iterator[None]:
    """Set the level for this process and those that it starts."""
    before = verbosity()
    os.environ[_VERBOSITY] = level.name
    try:
        yield
    finally:
        os.environ[_VERBOSITY] = before.name


@cache
def _console() -> "Console":
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    """Tell the user how the work is going, unless ``--quiet`` is set."""
    if verbosity() > Verbosity.QUIET:
        _console().print(message)


def detail(message: str) -> None:
    """Say something that only ``--verbose`` shows."""
    if verbosity() is Verbosity.VERBOSE:
        say(message)


def next_step(message: str) -> None:
    """Suggest the next command. It is shown last, after the result and the findings."""
    if _running:
        _running[-1].next_steps[message] = None


def command_line(*words: object) -> str:
    """Spell a sleepnet command that can be pasted into this system's shell, whatever its paths hold."""
    parts = ["sleepnet", *map(str, words)]
    return subprocess.list2cmdline(parts) if os.name == "nt" else shlex.join(parts)


def print_severe(console: "Console", text: str) -> None:
    """Print what must not be trusted in red, between rules."""
    console.print(f"{_RULE}\nwarning: {text}\n{_RULE}", style="bold red")


def _show(severity: Severity, text: str) -> None:
    if severity is Severity.DO_NOT_TRUST:
        print_severe(_console(), text)
    else:
        say(f"{'note' if severity is Severity.NOTE else 'warning'}: {text}")


def _grouped(found: Mapping[Finding, Sequence[str]]) -> Iterator[tuple[Severity, str]]:
    """Word findings, each with its recordings, the most severe first.

    Where several recordings have one code in other words, the first speaks for them all, except with ``--verbose``.
    """
    groups: dict[object, list[Finding]] = {}
    for finding in by_severity(found):
        key = finding.text if verbosity() is Verbosity.VERBOSE else (finding.code, finding.severity)
        groups.setdefault(key, []).append(finding)
    for findings in groups.values():
        by_text: dict[str, dict[str, None]] = {}
        for finding in findings:
            by_text.setdefault(finding.text, {}).update(dict.fromkeys(found[finding]))
        first = next(iter(by_text.values()))
        others = list({name: None for names in by_text.values() for name in names if name and name not in first})
        likewise = f" Likewise for {listed(others)}; --verbose gives each." if others else ""
        shown = [(text, names) for text, names in by_text.items() if names.keys() & (first.keys() | {""})]
        for number, (text, names) in enumerate(shown, 1):
            whose = listed([name for name in names if name])
            yield (
                findings[0].severity,
                (f"{whose}: " if whose else "") + text + (likewise if number == len(shown) else ""),
            )


@dataclass
class _Messages:
    """What a command has said, and what it keeps for its end."""

    live: bool
    said: set[str] = field(default_factory=set)
    findings: dict[Finding, list[str]] = field(default_factory=dict)
    next_steps: dict[str, None] = field(default_factory=dict)

    def take(self, warning: SleepnetWarning) -> None:
        finding, text = warning.finding, str(warning)
        if finding is not None and not self.live:
            self.findings.setdefault(finding, []).append(warning.recording)
        elif self.live or text not in self.said:
            self.said.add(text)
            usual = Severity.DO_NOT_TRUST if isinstance(warning, DoNotTrustWarning) else Severity.CAUTION
            _show(finding.severity if finding else usual, text)


_running: list[_Messages] = []


@contextmanager
def command_messages(*, live: bool = False, part: bool = False) -> Iterator[None]:
    """Show sleepnet's warnings plainly and once each, and end with the findings and the next command.

    A ``live`` command runs until it is stopped, so it shows each finding as it arises. Inside another such block,
    as for a job of a sweep, the outer one speaks. A ``part`` of a longer command gives its own findings, and
    suggests no next command.
    """
    if _running and not part:
        yield
        return
    messages, standard = _Messages(live), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if isinstance(message, SleepnetWarning):
            messages.take(message)
        else:
            standard(message, category, *where, **more)

    _running.append(messages)
    try:
        with warnings.catch_warnings(), with_notes():
            warnings.showwarning = show
            yield
    finally:
        _running.pop()
        with suppress(OSError, ValueError):
            sys.stdout.flush()  # so that the result comes first where both streams go to one file
        for severity, text in _grouped(messages.findings):
            _show(severity, text)
    for step in () if part else messages.next_steps:
        say(step)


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
    if not _console().is_terminal or verbosity() is Verbosity.QUIET:
        with during(title):
            yield _ProgressLines(title, total, done, always).advance
        return
    from rich.markup import escape
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with during(title), Progress(*columns, console=_console(), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(title), total=total, completed=done)
        yield lambda: bar.advance(task)
