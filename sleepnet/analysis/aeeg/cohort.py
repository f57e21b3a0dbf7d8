"""The aEEG of a cohort: every recording's sections, summarised by age group."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleepnet.analysis.aeeg.backgrounds import BACKGROUNDS, REFERENCES, AgeReference
from sleepnet.analysis.aeeg.cycling import VERDICTS
from sleepnet.analysis.aeeg.sections import AeegAnalysis, AeegSettings, analyse_aeeg, section_rows
from sleepnet.core.ages import AGE_GROUPS
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import progress_bar
from sleepnet.data.night import Entry
from sleepnet.io.opening import open_recording
from sleepnet.report.page import Table

MOST_SECTIONS = 10  # per patient, so that a few long stays do not make up the summary
UNKNOWN_AGE = "unknown age"
AMPLITUDES = {"upper_margin_uv": "Upper margin", "amplitude_uv": "Amplitude", "lower_margin_uv": "Lower margin"}

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class AeegCohort:
    rows: Rows  # of the CSV
    cautions: list[str]

    @property
    def by_age(self) -> dict[str, Rows]:
        """Each patient's first ten sections that were not excluded, youngest group first."""
        groups: dict[str, Rows] = {group: [] for group in (*AGE_GROUPS, UNKNOWN_AGE)}
        taken: Counter[str] = Counter()
        for row in self.rows:
            if row["background"] and taken[row["subject"]] < MOST_SECTIONS:
                taken[row["subject"]] += 1
                groups[row["age_group"] or UNKNOWN_AGE].append(row)
        return {group: rows for group, rows in groups.items() if rows}


def analyse_cohort(
    entries: Sequence[Entry],
    settings: AeegSettings,
    keep: Callable[[str, AeegAnalysis], None] | None = None,
    unit: str | None = None,
) -> AeegCohort:
    """Analyse each recording, leaving out any that is refused. ``keep`` sees each before its trace is freed."""
    rows: Rows = []
    refusals, cautions = [], []
    with progress_bar("aEEG", len(entries)) as advance:
        for entry in entries:
            try:
                if entry.recording is None:
                    raise InputError(f"{entry.name} has no recording. Name one in the manifest's 'recording' column.")
                analysis = analyse_aeeg(open_recording(entry.recording, unit=unit), settings, entry.age_days)
            except InputError as error:
                refusals.append(str(error))
                cautions.append(f"Left out: {entry.label}, which gives no aEEG. The command's output says why.")
            else:
                rows += section_rows(analysis, entry)
                if keep:
                    keep(entry.label, analysis)
            advance()
    if len(refusals) == len(entries):
        raise InputError(f"No recording of the cohort gives an aEEG. The first: {refusals[0]}")
    for refusal in refusals:  # these name files, and so perhaps patients, which the page must not
        warn(f"Left out: {refusal}")
    if len(channels := sorted({row["channel"] for row in rows})) > 1:
        cautions.append(f"The summary mixes derivations ({', '.join(channels)}), whose amplitudes differ.")
        warn(cautions[-1])
    return AeegCohort(rows, cautions)


def cnv_values(rows: Rows, column: str) -> list[float]:
    return [row[column] for row in rows if row["background"] == "CNV"]


def counts_by_age(cohort: AeegCohort, column: str, names: Sequence[str]) -> dict[str, list[int]]:
    return {
        group: [sum(row[column] == name for row in rows) for name in names] for group, rows in cohort.by_age.items()
    }


def summary_tables(cohort: AeegCohort) -> tuple[Table, Table, Table]:
    """Tabulate backgrounds, amplitudes and cycling, by age group."""
    groups, columns = cohort.by_age, AMPLITUDES | {"bandwidth_uv": "Bandwidth"}
    backgrounds = [
        [group, len({row["subject"] for row in groups[group]}), sum(counts), *_with_shares(counts)]
        for group, counts in counts_by_age(cohort, "background", list(BACKGROUNDS)).items()
    ]
    amplitudes = [[group, *(_quartiles(cnv_values(rows, name)) for name in columns)] for group, rows in groups.items()]
    cycling = [
        [group, sum(counts), *_with_shares(counts)]
        for group, counts in counts_by_age(cohort, "cycling", VERDICTS).items()
    ]
    judged = sum(bool(row["background"]) for row in cohort.rows)
    note = f"Sections excluded or too short: {len(cohort.rows) - judged}. At most {MOST_SECTIONS} count per patient."
    return (
        Table(["Age group", "Patients", "Sections", *BACKGROUNDS], backgrounds, "Backgrounds", note),
        Table(["Age group", *columns.values()], amplitudes, "Amplitudes of CNV sections", "Median (quartiles), in µV."),
        Table(["Age group", "CNV sections", *VERDICTS], cycling, "Sleep-wake cycling"),
    )


def age_table(cohort: AeegCohort) -> Table | None:
    """Tabulate the cohort's sections against van der Steen's age groups; None if no child has an age."""
    judged = [row for rows in cohort.by_age.values() for row in rows]
    rows = []
    for reference in REFERENCES:
        if own := [row for row in judged if row["reference_age_group"] == reference.group]:
            verdicts = [sum(row["amplitude_for_age"] == name for row in own) for name in ("low", "usual", "high")]
            moved = sum(row["background_for_age"] != row["background"] for row in own)
            usual = "{:g} to {:g}".format(*reference.usual_upper_uv)
            rows.append([reference.group, reference.children, usual, len(own), *_with_shares(verdicts), moved])
    header = ["Age", "Children in the study", "Usual (µV)", "Sections", "Low", "Usual", "High", "Other background"]
    note = (
        "The ranges rest on few children, all ventilated (van der Steen 2021), and have not been validated. "
        "Other background: sections whose pattern changes once the limits are raised for age."
    )
    return Table(header, rows, "Upper margins against age", note) if rows else None


def reference_table(references: Sequence[AgeReference]) -> Table:
    rows = [[one.group, one.children, *_with_shares(one.backgrounds), *_with_shares(one.cycling)] for one in references]
    header = ["Age", "Children", "CNV", "DNV", "BS", *(f"Cycling {verdict}" for verdict in VERDICTS)]
    return Table(header, rows, "Sections in van der Steen's study", "From her Tables 1, 4 and 5.")


def _with_shares(counts: Sequence[int]) -> list[str]:
    return [f"{count} ({count / sum(counts):.0%})" if count else "0" for count in counts]


def _quartiles(values: Sequence[float]) -> str | None:
    return "{:.1f} ({:.1f} to {:.1f})".format(*np.percentile(values, (50, 25, 75))) if values else None
