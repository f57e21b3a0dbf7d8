"""A study's results over all children: who is included, and the rows of each table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.findings import Finding, warning_text
from sleepnet.evaluation.exposures import effect_rows, subject_effect_rows
from sleepnet.evaluation.statistics_rows import Row, columns_of
from sleepnet.io.tables.writing import write_table
from sleepnet.studies.child import ChildStudy
from sleepnet.studies.children import Child
from sleepnet.studies.folder import Json
from sleepnet.studies.settings import StudySettings

_LONG_TABLES = ("periods", "hours", "microstructure")
TABLES = ("inclusion", "sleep", *_LONG_TABLES, "effects", "effects_per_child")


@dataclass(frozen=True)
class ChildResult:
    """What `ChildStudy.run` stored, without the long tables, and whether the child is included.

    Attributes
    ----------
    child : Child
    stored : dict
    reason : str
        Why the child is left out; empty if they are not.
    awaits_checks : bool
        Whether checks could still count: the child is staged, and only a rule about checks may leave them out.
    """

    child: Child
    stored: Json
    reason: str
    awaits_checks: bool

    @classmethod
    def of(cls, study: ChildStudy) -> ChildResult:
        stored, rules = study.result(), study.settings.rules
        stored = {key: value for key, value in stored.items() if key not in _LONG_TABLES} | {
            "microstructure": [
                row for row in stored.get("microstructure", ()) if row["period"] == "all" or row["stage"] == "all"
            ]
        }
        if stored["reason"]:
            return cls(study.child, stored, stored["reason"], False)
        severities = {finding["code"]: finding["severity"] for finding in stored["findings"]}
        early = rules.before_checks(study.child.code, stored["sleep"]["usable_minutes"] / 60, severities)
        return cls(
            study.child, stored, early or rules.after_checks(stored["sleep"]), not early and bool(stored["sample"])
        )

    @property
    def code(self) -> str:
        return self.child.code

    @property
    def sleep(self) -> Row:
        """The row of `sleepnet stats`; empty if nothing was staged."""
        return self.stored.get("sleep", {})

    @property
    def findings(self) -> list[Finding]:
        return [Finding.from_json(one) for one in self.stored["findings"]]

    @property
    def recorded_hours(self) -> float:
        """The hours of signal in the files that were staged."""
        return sum(file["hours"] for file in self.stored["files"] if not file["reason"])

    @property
    def usable_hours(self) -> float:
        return self.sleep.get("usable_minutes", 0) / 60

    @property
    def checked_epochs(self) -> int:
        return self.sleep.get("checked_epochs") or 0

    @property
    def is_checked(self) -> bool:
        """Whether the checks give an interval."""
        return self.sleep.get("total_sleep_minutes_low") is not None

    @property
    def to_score(self) -> int:
        return self.stored["to_score"] if self.awaits_checks else 0

    def inclusion_rows(self) -> Iterator[Row]:
        """Yield a row for the child, and then one for each of their files."""
        yield {
            "subject": self.code,
            "file": None,
            "included": "no" if self.reason else "yes",
            "reason": self.reason,
            "start_time": self.sleep.get("start_time"),
            "hours_recorded": self.recorded_hours,
            "hours_usable": self.usable_hours,
            "hours_possible_sedation": self.sleep.get("sedated_minutes", 0) / 60,
            "hours_checked": self.checked_epochs / 120,
            "checked_epochs": self.checked_epochs,
            "epochs_to_score": self.to_score,
            **{name: self.sleep.get(name) for name in ("checked_kappa", "checked_kappa_low", "checked_kappa_high")},
            "checked_kappa_scheme": self.sleep.get("checked_kappa_scheme"),
            "checked_kappa_model_alone": (self.stored.get("untuned") or {}).get("checked_kappa"),
            "epochs_to_halve_interval": self.stored.get("to_halve"),
            "finetuned": "yes" if self.stored.get("finetuned") else "no",
            "channel": self.stored.get("channel"),
            "findings": " ".join(dict.fromkeys(finding.code for finding in self.findings)),
            "warning": warning_text(self.findings),
        }
        for file in self.stored["files"]:
            reason = file["reason"] or self.reason
            whose = {"subject": self.code, "file": file["file"], "included": "no" if reason else "yes"}
            yield whose | {"reason": reason, "start_time": file["start"], "hours_recorded": file["hours"]}


@dataclass(frozen=True)
class StudyResults:
    """Every child's result, with the settings and the findings about the study as a whole."""

    children: Sequence[ChildResult]
    settings: StudySettings
    findings: Sequence[Finding]

    @cached_property
    def included(self) -> list[ChildResult]:
        return [one for one in self.children if not one.reason]

    @cached_property
    def checked(self) -> list[ChildResult]:
        """The included children whose checks give intervals."""
        return [one for one in self.included if one.is_checked]

    @cached_property
    def effects(self) -> list[Row]:
        return effect_rows(self._states, self.settings.exposures)

    @cached_property
    def effects_per_child(self) -> list[Row]:
        return subject_effect_rows(self._states, self.settings.exposures)

    @property
    def _states(self) -> dict[str, list[Row]]:
        return {one.code: one.stored["states"] for one in self.included}

    @cached_property
    def per_24h(self) -> bool:
        """Whether every child has enough of the clock's hours for totals per 24 h."""
        return all(one.sleep["sleep_per_24h_minutes"] is not None for one in self.included)

    @property
    def unit(self) -> str:
        """The unit of `amount`."""
        return "h per 24 h" if self.per_24h else "min per usable hour"

    def amount(self, row: Row, total: str, ending: str = "") -> float | None:
        """Scale a total of a child's row so that children compare, such as ``("n3", "_low")``."""
        if self.per_24h:
            minutes = row.get(f"{total.removeprefix('total_')}_per_24h_minutes{ending}")
            return None if minutes is None else minutes / 60
        minutes, usable = (
            row.get(f"{total}_minutes{ending}"),
            row.get("audited_minutes" if ending else "usable_minutes"),
        )
        return 60 * minutes / usable if minutes is not None and usable else None

    @cached_property
    def totals(self) -> dict[str, str]:
        """The totals that the report shows, with their titles: sleep, deep sleep and REM, as the scheme has them."""
        row, totals = self.included[0].sleep, {"total_sleep": "Sleep"}
        for stages in (("N3", "SWS", "Quiet", "NREM"), ("REM", "Active")):
            if stage := next((stage for stage in stages if f"{stage.lower()}_minutes" in row), None):
                totals[stage.lower()] = stage
        return totals


def write_tables(results: StudyResults, studies: Sequence[ChildStudy], root: Path) -> None:
    """Write each of `TABLES`. The long ones are read a child at a time, so that memory does not grow."""
    sleep = []
    for one in results.included:
        years = None if one.child.age_days is None else one.child.age_days / DAYS_PER_YEAR
        groups = {name: value for name, value in one.child.groups.items() if name not in one.sleep}
        sleep.append({"subject": one.code, "age_years": years, **groups, **one.sleep})
    short = {
        "inclusion": [row for one in results.children for row in one.inclusion_rows()],
        "sleep": sleep,
        "effects": results.effects,
        "effects_per_child": results.effects_per_child,
    }
    included = {one.code for one in results.included}

    def rows(table: str) -> Iterator[Row]:
        yield from short.get(table, ())
        for study in studies if table in _LONG_TABLES else ():
            if study.child.code in included:
                yield from ({"subject": study.child.code} | row for row in study.result()[table])

    for table in TABLES:
        columns = columns_of(rows(table)) or (["exposure"] if table == "effects" else ["subject"])
        cells = ([_rounded(row.get(name)) for name in columns] for row in rows(table))
        write_table(root / f"{table}.csv", columns, cells)


def _rounded(value: object) -> object:
    return float(f"{value:.6g}") if isinstance(value, float) and abs(value) < 1e5 else value
