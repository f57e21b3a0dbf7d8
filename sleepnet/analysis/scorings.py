"""Finding the scorings that `stats` summarises, and reading sleepnet's own hypnograms quickly."""

import csv
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import flag_bits
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES, UNSCORED
from sleepnet.core.wording import listed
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
from sleepnet.io.hypnogram_files import csv_header
from sleepnet.io.opening import is_recording, open_recording
from sleepnet.io.scorings.annotations import findings_in
from sleepnet.io.scorings.search import could_be_scoring, named_after
from sleepnet.io.tables.writing import original_text

_OWN_HEADER = b"onset,duration,time,stage,confidence,"
_SCHEME_OF_HEADER = {csv_header(Hypnogram.of([], scheme=scheme)).strip(): scheme for scheme in SCHEMES.values()}


def read_own_csv(path: Path) -> Hypnogram | None:
    """Read a hypnogram CSV, without its curves; None unless it is exactly as sleepnet writes it.

    The general reader must cope with any laboratory's export, and takes many times as long.
    """
    try:
        return _read(path) if path.suffix.lower() == ".csv" else None
    except (OSError, ValueError, TypeError, OverflowError, csv.Error):
        return None


def _read(path: Path) -> Hypnogram | None:
    with path.open(encoding="utf-8", newline="") as file:
        header = file.readline(1000).strip()
        scheme = next((one for start, one in _SCHEME_OF_HEADER.items() if f"{header},".startswith(f"{start},")), None)
        if scheme is None:
            return None
        columns = dict(zip(header.split(","), zip(*csv.reader(file), strict=True), strict=True))
    onsets, times = np.array(columns["onset"], dtype=np.float64), columns["time"]
    steps = EPOCH_SECONDS * np.arange(len(onsets))
    regular = np.allclose(onsets - onsets[0], steps, rtol=0, atol=1e-5) and set(columns["duration"]) == {"30"}
    if not regular or "timezone" in columns or not set(columns["stage"]) <= {*scheme.classes, UNSCORED}:
        return None
    start = None
    if any(times):
        clock = list(map(datetime.fromisoformat, times))
        if not np.allclose([(time - clock[0]).total_seconds() for time in clock], steps, rtol=0, atol=1e-3):
            return None
        start = clock[0] - timedelta(seconds=onsets[0])
    bits = {text: flag_bits(text) for text in set(columns["flag"])}
    shares = [[float(cell or "nan") for cell in columns[f"p_{name}"]] for name in scheme.classes]
    return Hypnogram.of(
        columns["stage"],
        flags=[bits[text] for text in columns["flag"]],
        first_onset=float(onsets[0]),
        start=start,
        scheme=scheme,
        probabilities=np.transpose(shares),
        channel=original_text(columns["channel"][0]),
        trained_on="true" in columns.get("trained_on", ()),
        findings=findings_in(columns.get("findings", ())),
    )


def listed_scorings(paths: Sequence[Path], manifest: Path | None, problems: list[str]) -> tuple[list[Entry], set[Path]]:
    """List an entry for each scoring. Also return the files that were only found in a folder, and may be no scoring."""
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
    _report_unscored([one for one in entries if one.scoring is None and str(one.recording) not in faults], problems)
    return [entry for entry in entries if entry.scoring]


def _report_unscored(entries: Sequence[Entry], problems: list[str]) -> None:
    """Name the recordings that get no row. One that cannot be opened is a problem: it may have held stages."""
    lacking = []
    for entry in entries:
        try:
            if entry.recording and entry.recording.is_file():
                open_recording(entry.recording)
            lacking.append(entry.name)
        except InputError as error:
            problems.append(str(error))
    if lacking:
        warn(f"Left out for want of a scoring: {listed(lacking, most=5)}. `sleepnet stage` can give them a hypnogram.")


def _of_file(path: Path, problems: list[str]) -> list[Entry]:
    if not is_recording(path):
        return [Entry(path.stem, path.stem, scoring=path)]
    return _scored([Entry(path.stem, path.stem, path)], [], problems)


def _is_manifest(file: Path) -> bool:
    """Tell whether a file is a manifest, without parsing one that begins as sleepnet's hypnograms do."""
    with suppress(OSError), file.open("rb") as opened:
        if opened.read(len(_OWN_HEADER)) == _OWN_HEADER:
            return False
    return is_manifest(file)


def _of_folder(root: Path, problems: list[str]) -> tuple[list[Entry], list[Path]]:
    """List a folder's scored recordings, and the files that belong to none of them."""
    files = files_under(root)
    recordings = unlisted_entries(root, files, "folder", problems)
    signals = {entry.recording for entry in recordings}
    loose = [file for file in files if could_be_scoring(file) and file not in signals and not _is_manifest(file)]
    sidecars = {file.with_suffix(".json") for file in files if file.suffix.lower() == ".tsv" or file in signals}
    loose = [file for file in loose if file not in sidecars]
    known = len(problems)
    recordings = with_scorings(recordings, files, problems)
    faults = " ".join(problems[known:])
    _report_unscored([one for one in recordings if not one.scoring and str(one.recording) not in faults], problems)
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
