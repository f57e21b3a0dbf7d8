"""Finding the scorings to summarise, and the manifest's row for each."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sleepnet.data.batch import is_cohort, manifest_of
from sleepnet.data.cohort import (
    files_under,
    uniquely_named,
    unlisted_entries,
    with_numbered_codes,
    with_scorings,
)
from sleepnet.data.manifest import is_manifest, read_manifest
from sleepnet.data.night import Entry
from sleepnet.errors import InputError, warn
from sleepnet.evaluation.wording import listed
from sleepnet.io.opening import is_recording
from sleepnet.io.scorings.search import could_be_scoring, named_after


def listed_scorings(paths: Sequence[Path], manifest: Path | None, problems: list[str]) -> tuple[list[Entry], set[Path]]:
    """An entry for each scoring, and those files among them that were only found, and may be something else."""
    entries: list[Entry] = []
    found: set[Path] = set()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* was written by a model")  # the table has a column that says so
        for path in paths:
            if not path.exists():
                problems.append(f"{path} does not exist. Give a scoring, or a folder of them.")
            elif not is_cohort(path):
                entries += _of_file(path, problems)
            elif own := manifest_of(path):
                entries += _scored(_rows(own, problems), files_under(own.parent), problems)
            else:
                of_recordings, loose = _of_folder(path, problems)
                entries += of_recordings + [Entry(file.stem, file.stem, scoring=file) for file in loose]
                found.update(loose)
    once = {entry.scoring.resolve(): entry for entry in entries if entry.scoring}
    entries = list(once.values())
    if manifest is not None:
        entries = _matched(entries, manifest, problems)
    return entries, found


def _rows(manifest: Path, problems: list[str]) -> list[Entry]:
    rows = read_manifest(manifest.absolute(), problems, lenient=True)
    return with_numbered_codes(uniquely_named(rows, manifest.absolute().parent))


def _scored(entries: Sequence[Entry], files: Sequence[Path], problems: list[str]) -> list[Entry]:
    known = len(problems)
    entries = with_scorings(entries, files, problems)
    faults = " ".join(problems[known:])
    lacking = [one.name for one in entries if one.scoring is None and str(one.recording) not in faults]
    if lacking:
        warn(f"Left out for want of a scoring: {listed(lacking, most=5)}. `sleepnet stage` can give them a hypnogram.")
    return [entry for entry in entries if entry.scoring]


def _of_file(path: Path, problems: list[str]) -> list[Entry]:
    if not is_recording(path):
        return [Entry(path.stem, path.stem, scoring=path)]
    return _scored([Entry(path.stem, path.stem, path)], [], problems)


def _of_folder(root: Path, problems: list[str]) -> tuple[list[Entry], list[Path]]:
    """The scored recordings, and the files that belong to none of them."""
    files = files_under(root)
    recordings = unlisted_entries(root, files, "folder", problems)
    signals = {entry.recording for entry in recordings}
    loose = [file for file in files if could_be_scoring(file) and file not in signals and not is_manifest(file)]
    sidecars = {file.with_suffix(".json") for file in files if file.suffix.lower() == ".tsv" or file in signals}
    loose = [file for file in loose if file not in sidecars]
    known = len(problems)
    recordings = with_scorings(recordings, files, problems)
    faults = " ".join(problems[known:])
    taken: set[Path | None] = set()
    for entry in recordings:
        if entry.recording and (entry.scoring or str(entry.recording) in faults):
            taken.update([entry.scoring, *named_after(entry.recording, loose)])
    return [entry for entry in recordings if entry.scoring], [file for file in loose if file not in taken]


def _matched(entries: Sequence[Entry], manifest: Path, problems: list[str]) -> list[Entry]:
    """Give each scoring the row that names it, or whose recording `stage` would have named it after."""
    if not manifest.exists():
        raise InputError(f"The manifest {manifest} does not exist. Check its name.")
    rows = _rows(manifest_of(manifest) or manifest, problems)
    by_name = {row.subject.casefold(): replace(row, recording=None, code=row.subject) for row in rows if row.code}
    by_name |= {row.label.casefold(): row for row in rows} | {row.name.casefold(): row for row in rows}
    by_file = {file.resolve(): row for row in rows for file in (row.recording, row.scoring) if file}
    matched, strangers = [], []
    for entry in entries:
        row = (entry.scoring and by_file.get(entry.scoring.resolve())) or by_name.get(entry.name.casefold())
        matched.append(replace(row, name=entry.name, scoring=entry.scoring) if row else entry)
        strangers += [] if row else [entry.name]
    if strangers:
        warn(f"{manifest} has no row for {listed(strangers, most=5)}, so its columns are empty there.")
    return matched
