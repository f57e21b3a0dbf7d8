"""Measure spindles, slow waves and band power, by stage and by day and night, on unflagged epochs.

The detectors are YASA's, and were made for adults.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sleepnet.analysis.microstructure import (
    MADE_FOR_ADULTS,
    measure_epochs,
    microstructure_findings,
    microstructure_rows,
)
from sleepnet.cli import options
from sleepnet.cli.printing import print_table
from sleepnet.core.ages import days_from_years
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import announce
from sleepnet.core.parallel import on_all_cores
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import UNSCORED
from sleepnet.core.wording import counted
from sleepnet.data.batch import listed_recordings
from sleepnet.data.night import Entry
from sleepnet.evaluation.sleep_statistics import parse_day
from sleepnet.evaluation.trust import all_findings
from sleepnet.io.joining import join_recordings
from sleepnet.io.outputs import check_output
from sleepnet.io.scoring import find_scoring, read_scoring
from sleepnet.io.scorings.search import choose_scoring, could_be_scoring, files_in, named_after
from sleepnet.io.tables.writing import write_table

_SHOWN = {
    "stage": "Stage",
    "minutes": "Minutes",
    "spindles_per_minute": "Spindles/min",
    "spindle_frequency_hz": "Hz",
    "spindles_present": "Present",
    "slow_waves_per_minute": "Slow waves/min",
    "delta_power_uv2": "Delta (µV²)",
}


@dataclass(frozen=True)
class _Job:
    """One recording, or one subject's recordings that share their stages."""

    entries: Sequence[Entry]
    stages: Path | None

    @property
    def name(self) -> str:
        return self.entries[0].label if len(self.entries) == 1 else self.entries[0].subject


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recordings", type=Path, nargs="+", metavar="RECORDING", help="recordings, a folder of them, or a manifest")
    add(
        "--stages",
        type=Path,
        metavar="FILE|DIR",
        help="a hypnogram or a scoring, or a folder with one named after each recording or subject "
        "(default: in or beside the recording)",
    )
    add("--out", type=Path, required=True, metavar="table.csv", help="a row for each recording, stage and period")
    add("--eeg", metavar="NAME", help="the derivation (default: a central lead against a mastoid)")
    options.add_unit(parser)
    options.add_timezone(parser)
    add("--age-years", type=float, metavar="YEARS", help="sets the spindle band (default: from the manifest)")
    add("--day", metavar="07:00-19:00", help="daytime on the ward")
    add("--codes", metavar="0=W,1=REM,...", help="what numbers in the scoring mean")
    add("--column", metavar="NAME", help="the scoring's stage column, if it has several")


def run(arguments: argparse.Namespace) -> None:
    parse_day(arguments.day), days_from_years(arguments.age_years)  # a slip in these is no recording's fault
    jobs = _jobs(listed_recordings(arguments.recordings), arguments.stages)
    inputs = [file for job in jobs for file in (job.stages, *(entry.recording for entry in job.entries))]
    check_output(arguments.out, [*arguments.recordings, *inputs])
    rows, refusals = list[dict[str, Any]](), list[str]()
    with progress_bar("Microstructure", len(jobs)) as advance:
        for outcome in on_all_cores(partial(_rows, arguments), jobs, worthwhile=len(jobs) > 4):
            rows += outcome.result or []
            refusals += filter(None, [outcome.refusal])
            advance()
    if not rows:
        raise InputError(refusals[0])
    for refusal in refusals:
        warn(f"Left out: {refusal}")
    write_table(arguments.out, list(rows[0]), (row.values() for row in rows))
    if len(jobs) == 1:
        shown = [[_cell(row[key]) for key in _SHOWN] for row in rows if row["period"] == "all"]
        print_table(f"{jobs[0].name}, {rows[0]['channel']}", list(_SHOWN.values()), shown)
    print(f"Wrote {arguments.out}: {counted(len(jobs) - len(refusals), 'recording')}. {MADE_FOR_ADULTS}")


def _cell(value: object) -> object:
    return f"{value:.1f}" if isinstance(value, float) else value


def _jobs(entries: Sequence[Entry], stages: Path | None) -> list[_Job]:
    """Find each recording's stages. Recordings that share a file of stages are one subject's, and are joined."""
    if stages is not None and not stages.exists():
        raise InputError(f"{stages} does not exist. Give a hypnogram, or the folder that `sleepnet stage` wrote.")
    candidates = list(filter(could_be_scoring, files_in(stages))) if stages and stages.is_dir() else []
    by_name = {file.stem.casefold(): file for file in sorted(candidates, key=lambda file: file.suffix == ".csv")}

    def stages_of(entry: Entry, recording: Path) -> Path | None:
        if stages is None:
            return entry.scoring or find_scoring(recording)
        if stages.is_file():
            return stages
        names = (name.casefold() for name in (entry.name, recording.stem, entry.label, entry.subject))
        found = (by_name[name] for name in names if name in by_name and not by_name[name].samefile(recording))
        return next(found, None) or choose_scoring(recording, named_after(recording, candidates))

    groups: dict[object, list[Entry]] = {}
    for entry in entries:
        groups.setdefault((entry.recording and stages_of(entry, entry.recording)) or entry.name, []).append(entry)
    for file, group in groups.items():
        if len({entry.subject for entry in group if entry.code}) > 1:
            raise InputError(f"{file} cannot hold the stages of several subjects. Give a folder as --stages.")
    return [_Job(group, file if isinstance(file, Path) else None) for file, group in groups.items()]


def _rows(arguments: argparse.Namespace, job: _Job) -> list[dict[str, Any]]:
    first, files = job.entries[0], [entry.recording for entry in job.entries if entry.recording]
    if job.stages is None:
        raise InputError(
            f"{first.name} has no stages. Stage it with `sleepnet stage`, and give the result as --stages."
        )
    recording = join_recordings(files, arguments.unit, timezone=arguments.timezone)
    staged = read_scoring(job.stages, recording, codes=arguments.codes, column=arguments.column)
    if ((staged.stages == UNSCORED) | (staged.onsets < -1) | (staged.onsets >= recording.duration)).all():
        raise InputError(f"{job.stages} has no stage within {recording.name}. Check that they are of one night.")
    age_days = first.age_days if arguments.age_years is None else days_from_years(arguments.age_years)
    measures = measure_epochs(recording, arguments.eeg, age_days, staged.grid_offset)
    findings = [*microstructure_findings(measures, staged, age_days), *all_findings(staged)]
    announce(findings, job.name)
    rows = microstructure_rows(measures, staged, age_days, parse_day(arguments.day))
    return [{"subject": first.subject, "recording": job.name, **row} for row in rows]
