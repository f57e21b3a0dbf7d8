"""Write the EEG, EOG, EMG, heart and pulse transit time features of each 30 s epoch as a table."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sleepnet.cli import options
from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.errors import InputError
from sleepnet.core.parallel import on_all_cores
from sleepnet.data.batch import is_cohort, listed_recordings, manifest_of
from sleepnet.data.feature_table import SIGNALS, TABLE_SUFFIXES, feature_table, is_table
from sleepnet.io.outputs import check_output

_OPTIONS = ("signals", "eeg", "unit", "ecg", "beats", "ptt", "heart_bands", "age_years", "clean")
_BYTES_WORTH_PROCESSES = 2**26


class _Job(NamedTuple):
    recording: Path
    out: Path
    options: dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    purpose = "a recording or a table of beat times; or several, a folder of them, or a manifest"
    add("recording", type=Path, nargs="+", metavar="RECORDING", help=purpose)
    add("--out", type=Path, required=True, metavar="features.csv", help="for several recordings, a folder")
    add("--signals", metavar="LIST", help=f"some of {','.join(SIGNALS)} (default: all that the recording has)")
    add("--eeg", metavar="NAME", help="a channel or pair (default: F3-C3, else what the file has)")
    options.add_unit(parser)
    add("--ecg", metavar="NAME", help="the ECG channel, if its label does not say so")
    add("--beats", type=Path, metavar="FILE", help="a table of beat times, in place of the ECG")
    add("--ptt", metavar="NAME_OR_FILE", help="the channel or table that holds pulse transit time")
    add("--heart-bands", type=float, nargs=4, metavar="HZ", help="edges of VLF, LF and HF (0.003 0.04 0.15 0.4)")
    add("--age-years", type=float, metavar="YEARS", help="add the age group, one-hot (default: a manifest's age)")
    add("--clean", action="store_true", help="first take machines' lines and heartbeats out, as for a model")


def run(arguments: argparse.Namespace) -> None:
    given, chosen = arguments.recording, {name: getattr(arguments, name) for name in _OPTIONS}
    failures: list[str] = []
    if len(given) > 1 or is_cohort(given[0]):
        jobs = _folder_jobs(given, arguments.out, chosen, failures)
    else:
        jobs = [
            _Job(given[0], arguments.out / f"{given[0].stem}.csv" if arguments.out.is_dir() else arguments.out, chosen)
        ]
    inputs = [job.recording for job in jobs] + [manifest_of(path) for path in given]
    inputs += [Path(job.options[name]) for job in jobs for name in ("beats", "ptt") if job.options[name]]
    for job in jobs:
        check_output(job.out, inputs if job.out.exists() else [job.recording])

    total, size = len(jobs) + len(failures), sum(job.recording.stat().st_size for job in jobs if job.recording.exists())
    for outcome in on_all_cores(_write, jobs, worthwhile=size > _BYTES_WORTH_PROCESSES or len(jobs) > 8):
        if outcome.result is None:
            failures.append(str(outcome.refusal))
        else:
            print(outcome.result, flush=True)
    if failures and len(failures) == total and len(set(failures)) == 1:
        raise InputError(failures[0])
    if failures:
        raise InputError(
            f"{len(failures)} of {total} recordings gave no table:" + "".join(f"\n  - {one}" for one in failures)
        )


def _folder_jobs(given: list[Path], folder: Path, chosen: dict[str, Any], failures: list[str]) -> list[_Job]:
    if chosen["beats"] or is_table(chosen["ptt"]):
        raise InputError("A table of beats or of PTT belongs to one recording. List each one's in a manifest instead.")
    if folder.suffix.lower() in TABLE_SUFFIXES and not folder.is_dir():
        raise InputError(f"{folder} names one file, but each recording gets a table. Give a folder instead.")
    jobs = []
    for entry in listed_recordings(given, problems=failures):
        own = dict(chosen)
        if entry.age_days is not None and own["age_years"] is None:
            own["age_years"] = entry.age_days / DAYS_PER_YEAR
        words = (own["signals"] or "heart,ptt").lower()
        if entry.recording and ("heart" in words or "ecg" in words) and not own["ecg"]:
            own["beats"] = entry.beats
        if "ptt" in words:
            own["ptt"] = own["ptt"] or entry.ptt
        jobs.append(_Job(Path(str(entry.recording or entry.beats)), folder / f"{entry.name}.csv", own))
    return jobs


def _write(job: _Job) -> str:
    table = feature_table(job.recording, **job.options)
    table.write(job.out)
    return (
        f"Wrote {job.out}: {len(table.onsets)} epochs, {len(table.names)} features, from {table.channel}.\n"
        f"Flagged epochs: {np.count_nonzero(table.flags)}. Epochs without any feature: {table.empty_epochs}."
    )
