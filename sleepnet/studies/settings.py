"""What a user decides about a study: how to read and stage it, what to relate sleep to, and whom to leave out."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.validation import require
from sleepnet.evaluation.audit import FEWEST_CHECKS
from sleepnet.evaluation.sleep_statistics import DAY_HOURS, DayHours
from sleepnet.io.exposures import BOLUS_MINUTES


@dataclass(frozen=True)
class ExclusionRules:
    """Whom to leave out of the results. By default nobody is, as long as they have a usable epoch."""

    min_usable_hours: float = 0.0
    min_checked: int = 0
    min_kappa: float | None = None
    exclude: tuple[str, ...] = ()  # subjects
    exclude_findings: tuple[str, ...] = ()  # codes of findings, or a severity

    def __post_init__(self) -> None:
        least = {"min_usable_hours": 0, "min_checked": 0, "min_kappa": -1}
        require("the rules of exclusion", self, at_least=least, at_most={"min_kappa": 1})

    def before_checks(self, subject: str, usable_hours: float, findings: Mapping[str, str]) -> str:
        """Say why a child is left out whatever their checks, or ``""``. ``findings`` are severities by code."""
        if subject.casefold() in map(str.casefold, self.exclude):
            return "Excluded by --exclude."
        if usable_hours < self.min_usable_hours:
            return f"Under {self.min_usable_hours:g} usable hours."
        met = [rule for rule in self.exclude_findings if rule in (*findings, *findings.values())]
        return f"Has the finding {met[0]}." if met else ""

    def after_checks(self, sleep: Mapping[str, Any]) -> str:
        """Give the reason that a child's checks leave them out, or ``""``. ``sleep`` is their row of statistics."""
        if (sleep.get("checked_epochs") or 0) < self.min_checked:
            return f"Under {self.min_checked} checked epochs."
        if self.min_kappa is not None and (kappa := sleep.get("checked_kappa")) is not None and kappa < self.min_kappa:
            return f"κ against the checks is under {self.min_kappa:g}."
        return ""


@dataclass(frozen=True)
class StudySettings:
    """The flags of ``sleepnet study``. `sleepnet.study` describes each."""

    model: str
    eeg: str | None = None
    unit: str | None = None
    timezone: str | None = None
    variant: str | None = None
    audit: int | None = None
    seed: int = 0
    finetune: bool = True
    microstructure: bool = True
    events: Path | None = None
    exposures: tuple[str, ...] = ()
    bolus_minutes: float = BOLUS_MINUTES
    day: DayHours = DAY_HOURS
    rules: ExclusionRules = ExclusionRules()

    def __post_init__(self) -> None:
        require("the study", self, positive=["bolus_minutes"], at_least={"audit": FEWEST_CHECKS, "seed": 0})
        if self.exposures and self.events is None:
            raise InputError(f"Nothing says when {self.exposures[0]} was given. Name the event table with --events.")
