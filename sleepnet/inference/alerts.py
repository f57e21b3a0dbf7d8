"""Findings about the latest epochs of a live recording, raised as soon as their cause has lasted."""

from __future__ import annotations

from array import array
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sleepnet.core.findings import Finding, Severity, announce, by_severity
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import duration_text, moment_text
from sleepnet.core.zones import clock_time
from sleepnet.evaluation.trust import FLAG_LABELS, SERIOUS_FLAGS, totals_findings
from sleepnet.evaluation.ward import ward_findings

_HOUR_EPOCHS = 120
_REMINDER_EPOCHS = _HOUR_EPOCHS
_EARLY_EPOCHS = 10
_FEWEST_EPOCHS = 30  # at the start there is no hour to judge by, and a quarter of one has to do


def time_text(hypnogram: Hypnogram, onset: float) -> str:
    """Spell a moment as a date and time, as a day of the recording and a time, or as ``+`` and the time elapsed."""
    if hypnogram.start is not None:
        return f"{clock_time(hypnogram.start, onset, hypnogram.timezone):%Y-%m-%d %H:%M:%S}"
    if hypnogram.start_time is not None:
        return moment_text(hypnogram.start_time, onset)
    minutes, seconds = divmod(round(onset), 60)
    return f"+{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


class _Affected(NamedTuple):
    onset: float
    flags: int


@dataclass(eq=False)
class _Rule:
    """Turns on once ``raised`` of the last ``window`` epochs are affected, and off at ``cleared``, not to flicker."""

    window: int
    raised: int
    cleared: int
    ended: str
    since: float | None = None  # the onset of the first affected epoch; None while it is off
    recent: deque[_Affected | None] = field(default_factory=deque)
    count: int = 0
    untold: int = 0  # epochs until it is worth saying again

    @property
    def on(self) -> bool:
        return self.since is not None

    def add(self, affected: _Affected | None) -> None:
        self.recent.append(affected)
        self.count += affected is not None
        if len(self.recent) > self.window:
            self.count -= self.recent.popleft() is not None
        self.untold -= 1
        if not self.on and self.count >= self.raised:
            self.since, self.untold = next(filter(None, self.recent)).onset, 0
        elif self.count <= self.cleared:
            self.since = None

    def causes(self, among: int) -> str:
        """Name the flags, of those in ``among``, that a quarter or more of the affected epochs have."""
        counts = Counter(flag for one in self.recent if one for flag in FLAG_LABELS if one.flags & among & flag)
        labels = [FLAG_LABELS[flag] for flag, count in counts.most_common() if 4 * count >= self.count]
        return ", ".join(label[0].lower() + label[1:] for label in labels) or "several flags"


class Alerts:
    """Watches epochs as they are staged. What it finds does not depend on how many come at a time."""

    def __init__(self) -> None:
        self._pattern = _Rule(10, 8, 2, "The pattern that was not sleep has ended")
        self._unusable = _Rule(10, 8, 2, "The signal is usable again")
        self._flagged = _Rule(_HOUR_EPOCHS, 61, 36, "Most epochs are free of flags again")
        self._told: list[_Rule] = []
        self._stages: list[str] = []
        self._flags: list[int] = []
        self._curves: dict[str, array[float]] = {}
        self._first = Hypnogram.of([])  # gives the clock and the classes
        self._overall: tuple[Finding, ...] = ()
        self._judged, self._overall_told = 0, set[tuple[str, Severity]]()

    @property
    def _end(self) -> float:
        return self._first.first_onset + EPOCH_SECONDS * len(self._stages)

    def _current(self) -> list[_Rule]:
        """List the rules that are on. The general one is left out while its cause has a finding of its own."""
        named = [rule for rule in (self._pattern, self._unusable) if rule.on]
        return named or ([self._flagged] if self._flagged.on else [])

    def _finding(self, rule: _Rule) -> Finding:
        onset = rule.since or 0.0
        since, span = time_text(self._first, onset), (onset, self._end - onset)
        if rule is self._pattern:
            text = (
                f"Do not trust these stages: since {since} the signal has not looked like sleep or wake "
                f"({rule.causes(NOT_SLEEP)}). This time counts in no sleep total. Check the electrodes, and have "
                "someone look at the EEG."
            )
            return Finding("not_sleep", Severity.DO_NOT_TRUST, text, *span)
        causes = rule.causes(SERIOUS_FLAGS)
        if rule is self._unusable:
            text = (
                f"No stages since {since}: there is no usable signal ({causes}). Check the electrodes and the recorder."
            )
            return Finding("no_signal", Severity.CAUTION, text, *span)
        last = slice(-len(rule.recent), None)
        share = np.mean([_is_doubtful(*epoch) for epoch in zip(self._stages[last], self._flags[last], strict=True)])
        text = (
            f"Do not trust these stages: many epochs since {since} are flagged ({causes}), {share:.0%} of the last "
            f"{duration_text(len(rule.recent) * EPOCH_SECONDS / 60)}. Check the electrodes, and have a part "
            "scored by eye."
        )
        return Finding("mostly_flagged", Severity.DO_NOT_TRUST, text, *span)

    def _overall_findings(self) -> tuple[Finding, ...]:
        """Judge the totals and the ward's artefacts so far: every five minutes at first, and then every hour."""
        step = _HOUR_EPOCHS if len(self._stages) >= _HOUR_EPOCHS else _EARLY_EPOCHS
        if (count := len(self._stages) // step * step) > self._judged:
            curves = {name: np.array(values[:count]) for name, values in self._curves.items()}
            stages, flags = np.array(self._stages[:count]), np.array(self._flags[:count])
            so_far = replace(self._first, stages=stages, flags=flags, probabilities=None, curves=curves)
            self._overall, self._judged = (*totals_findings(so_far), *ward_findings(so_far)), count
        return self._overall

    @property
    def active(self) -> tuple[Finding, ...]:
        """The findings that hold now, the most severe first."""
        return by_severity([*map(self._finding, self._current()), *self._overall_findings()])

    def add(self, hypnogram: Hypnogram, epoch: int) -> None:
        """Take in one epoch of a hypnogram. It must be the one after the last."""
        if not self._stages:
            self._first = hypnogram[epoch : epoch + 1]
            self._curves = {name: array("d") for name in hypnogram.curves}
        for name, values in self._curves.items():
            values.append(hypnogram.curves[name][epoch] if name in hypnogram.curves else np.nan)
        stage, flags = str(hypnogram.stages[epoch]), int(hypnogram.flags[epoch])
        affected = _Affected(self._end, flags)
        self._stages.append(stage)
        self._flags.append(flags)
        self._pattern.add(affected if flags & NOT_SLEEP and stage != UNSCORED else None)
        self._unusable.add(affected if stage == UNSCORED else None)
        explained = self._pattern.on or self._unusable.on
        self._flagged.add(affected if _is_doubtful(stage, flags) and not explained else None)
        judged = max(len(self._flagged.recent), _FEWEST_EPOCHS)
        self._flagged.raised, self._flagged.cleared = judged // 2 + 1, judged * 3 // 10

    def news(self) -> tuple[list[Finding], list[str]]:
        """Give the findings that are new or an hour old, and a sentence for each one that has ended."""
        ended = [rule.ended for rule in self._told if not rule.on]
        due = [rule for rule in self._current() if rule.untold <= 0]
        self._told = [rule for rule in self._told if rule.on and rule not in due] + due
        for rule in due:
            rule.untold = _REMINDER_EPOCHS
        overall = [one for one in self._overall_findings() if (one.code, one.severity) not in self._overall_told]
        self._overall_told = {(one.code, one.severity) for one in self._overall}
        return [*map(self._finding, due), *overall], ended

    def watch(self, hypnogram: Hypnogram, recording: str = "") -> Hypnogram:
        """Take in the next epochs, and announce what is new.

        Parameters
        ----------
        hypnogram : Hypnogram
            The epochs that follow the last ones, of which there may be none.
        recording : str
            The name to put before each warning.

        Returns
        -------
        Hypnogram
            The same epochs, with the findings that arose among them or hold at their end.
        """
        raised: dict[tuple[str, float | None], Finding] = {}
        for epoch in range(len(hypnogram)):
            self.add(hypnogram, epoch)
            news = self.news()[0]
            announce(news, recording)
            raised |= {(one.code, one.onset): one for one in news}
        return hypnogram.with_findings((raised | {(one.code, one.onset): one for one in self.active}).values())


def _is_doubtful(stage: str, flags: int) -> bool:
    return stage == UNSCORED or bool(flags & SERIOUS_FLAGS)
