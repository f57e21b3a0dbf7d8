"""The bedside warnings: doubts about the latest epochs, raised as soon as they last."""

from collections import deque
from dataclasses import dataclass, field
from datetime import timedelta

from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.evaluation.trust import FLAG_LABELS, doubtful

_REMINDER_EPOCHS = 120  # an hour


def epoch_time(hypnogram: Hypnogram, epoch: int) -> str:
    """An epoch's clock time, or its time from the start if the clock is unknown."""
    onset = hypnogram.first_onset + EPOCH_SECONDS * epoch
    if hypnogram.start is not None:
        return f"{hypnogram.start + timedelta(seconds=onset):%Y-%m-%d %H:%M:%S}"
    minutes, seconds = divmod(round(onset), 60)
    return f"+{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


@dataclass
class _Rule:
    """On once ``raised`` of the last ``window`` epochs are affected, and off at ``cleared``, so it does not flicker."""

    window: int
    raised: int
    cleared: int
    message: str
    ended: str
    since: str = ""  # empty while it is off
    recent: deque[tuple[int, str] | None] = field(default_factory=deque)  # flags and time of the affected epochs
    count: int = 0
    untold: int = 0  # epochs until it is worth saying again

    def add(self, affected: tuple[int, str] | None) -> None:
        self.recent.append(affected)
        self.count += affected is not None
        if len(self.recent) > self.window:
            self.count -= self.recent.popleft() is not None
        self.untold -= 1
        if not self.since and self.count >= self.raised:
            self.since, self.untold = next(filter(None, self.recent))[1], 0
        elif self.count <= self.cleared:
            self.since = ""

    def text(self, among: int) -> str:
        """``among`` are the flags that may be named as the cause."""
        flags = [one[0] & among for one in self.recent if one]
        counts = {
            label.lower().replace("eeg", "EEG"): sum(bool(bits & flag) for bits in flags)
            for flag, label in FLAG_LABELS.items()
        }
        named = [label for label in sorted(counts, key=lambda label: -counts[label]) if 4 * counts[label] >= len(flags)]
        return self.message.format(since=self.since, causes=", ".join(named) or "several flags")


class Alerts:
    """Takes epochs as they are staged. What it says does not depend on how many come at a time."""

    def __init__(self) -> None:
        self._pattern = _Rule(
            10, 8, 2,
            "Do not trust these stages: since {since} the signal has not looked like sleep or wake ({causes}). "
            "This time counts in no sleep total. Check the electrodes, and have someone look at the EEG.",
            "The pattern that was not sleep has ended",
        )  # fmt: skip
        self._unusable = _Rule(
            10, 8, 2,
            "No stages since {since}: there is no usable signal ({causes}). Check the electrodes and the recorder.",
            "The signal is usable again",
        )  # fmt: skip
        self._doubt = _Rule(
            120, 61, 36,
            "Do not trust these stages: over half of the time since {since} is flagged ({causes}). "
            "Check the electrodes, and have a part scored by eye.",
            "Most epochs are free of flags again",
        )  # fmt: skip
        self._told: list[_Rule] = []

    def _current(self) -> list[_Rule]:
        """The general doubt is left unsaid while its cause has a warning of its own."""
        named = [rule for rule in (self._pattern, self._unusable) if rule.since]
        return named or ([self._doubt] if self._doubt.since else [])

    def _text(self, rule: _Rule) -> str:
        return rule.text(NOT_SLEEP if rule is self._pattern else sum(FLAG_LABELS))

    @property
    def active(self) -> list[str]:
        """The warnings that hold now."""
        return [self._text(rule) for rule in self._current()]

    def add(self, hypnogram: Hypnogram, epoch: int) -> None:
        """Take in one epoch."""
        flags, unusable = int(hypnogram.flags[epoch]), hypnogram.stages[epoch] == UNSCORED
        affected = (flags, epoch_time(hypnogram, epoch))
        self._pattern.add(affected if flags & NOT_SLEEP and not unusable else None)
        self._unusable.add(affected if unusable else None)
        explained = self._pattern.since or self._unusable.since
        self._doubt.add(affected if doubtful(hypnogram)[epoch] and not explained else None)
        # At the start there is no hour to judge by, and a quarter of one has to do.
        self._doubt.raised = max(len(self._doubt.recent), 30) // 2 + 1
        self._doubt.cleared = max(len(self._doubt.recent), 30) * 3 // 10

    def news(self) -> tuple[list[str], list[str]]:
        """The warnings that are new or an hour old, and a note for each one that has ended."""
        ended = [rule.ended for rule in self._told if not rule.since]
        due = [rule for rule in self._current() if rule.untold <= 0]
        self._told = [rule for rule in self._told if rule.since and rule not in due] + due
        for rule in due:
            rule.untold = _REMINDER_EPOCHS
        return [self._text(rule) for rule in due], ended
