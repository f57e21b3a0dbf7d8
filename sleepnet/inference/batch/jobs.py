"""What to stage and where to write it, checked before any work begins."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sleepnet.data.night import Entry
from sleepnet.errors import InputError
from sleepnet.io.atomic import check_output, check_report
from sleepnet.io.hypnogram_files import SUFFIXES, check_hypnogram_suffix
from sleepnet.io.scoring import find_scoring, read_scoring


@dataclass(frozen=True)
class StagingSettings:
    """The flags of ``sleepnet stage`` that shape a hypnogram or its report."""

    model: Path
    eeg: str | None = None
    unit: str | None = None
    variant: str | None = None
    causal: bool = False
    ecg: str | None = None
    ptt: Path | None = None
    scoring: Path | None = None
    codes: str | None = None
    column: str | None = None
    events: Path | None = None


@dataclass(frozen=True)
class StagingJob:
    entry: Entry
    files: tuple[Path, ...]  # one recording or table of beats, or a patient's recordings to join
    out: Path
    report: Path | None = None

    @property
    def outputs(self) -> list[Path]:
        return [self.out, self.report] if self.report else [self.out]


def by_patient(entries: Sequence[Entry]) -> list[list[Entry]]:
    """The recordings to join: by subject code, and all together where they have none."""
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.subject if entry.code else "", []).append(entry)
    return list(groups.values())


def plan_jobs(
    groups: Sequence[Sequence[Entry]], out: Path, report: Path | None, suffix: str, several: bool
) -> list[StagingJob]:
    """A job for each group of recordings. With ``several``, ``out`` and ``report`` are folders."""

    def place(target: Path, entry: Entry, ending: str) -> Path:
        if not several and not target.is_dir():
            return target
        if target.suffix.lower() in (*SUFFIXES, ".html", ".htm") and not target.is_dir():
            raise InputError(f"{target} names one file, but there are several recordings. Give a folder instead.")
        return target / f"{entry.name}{ending}"

    jobs = []
    for first, *others in groups:
        files = tuple(file for entry in (first, *others) if (file := entry.recording or entry.beats))
        entry = replace(first, scoring=None) if others else first  # that scoring is of one file alone
        jobs.append(StagingJob(entry, files, place(out, entry, suffix), report and place(report, entry, ".html")))
    return jobs


def check_outputs(jobs: Sequence[StagingJob], inputs: Sequence[Path | None]) -> None:
    """A typing slip must not cost a recording, an input or a scorer's work."""
    listed = [file for job in jobs for file in (*job.files, job.entry.scoring, job.entry.beats, job.entry.ptt)]
    known = {(state.st_dev, state.st_ino): file for file in (*inputs, *listed) if (state := _state(file))}
    for job in jobs:
        check_hypnogram_suffix(job.out)
        for output in job.outputs:
            state = _state(output)
            check = check_report if output is job.report else check_output
            check(output, [state and known.get((state.st_dev, state.st_ino))])
        for recording in job.files:
            if _is_scoring_of(job.out, recording):
                raise InputError(
                    f"{job.out} is the scoring of {recording.name}, and would be overwritten. Choose another --out."
                )


def _state(path: Path | None) -> os.stat_result | None:
    return path.stat() if path is not None and path.exists() else None


def _is_scoring_of(out: Path, recording: Path) -> bool:
    if not out.exists() or out.resolve().parent != recording.resolve().parent:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern a scoring that is not being used
        try:
            return out.samefile(find_scoring(recording) or recording) and read_scoring(out).scheme is None
        except InputError:
            return out.stem == recording.stem
