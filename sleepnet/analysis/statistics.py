"""A row of sleep statistics for each scoring, and for each of its days."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.core.ages import DAYS_PER_YEAR, age_group
from sleepnet.core.errors import InputError, warn, warn_do_not_trust
from sleepnet.core.flags import flag_bits
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import on_all_cores
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES, UNSCORED
from sleepnet.core.wording import counted, listed
from sleepnet.data.batch import is_cohort, manifest_of
from sleepnet.data.cohort import (
    files_under,
    safe_name,
    uniquely_named,
    unlisted_entries,
    with_numbered_codes,
    with_scorings,
)
from sleepnet.data.manifest import is_manifest, read_manifest
from sleepnet.data.night import Entry
from sleepnet.evaluation.statistics_rows import columns_of, daily_rows, statistics_row
from sleepnet.evaluation.trust import is_severe
from sleepnet.io.events import Event, read_events
from sleepnet.io.hypnogram_files import csv_header
from sleepnet.io.opening import is_recording, open_recording
from sleepnet.io.recording import Recording
from sleepnet.io.scoring import StageCodes, read_scoring
from sleepnet.io.scorings.annotations import is_edf
from sleepnet.io.scorings.listing import NoStages
from sleepnet.io.scorings.search import could_be_scoring, named_after
from sleepnet.io.tables.text import NotText
from sleepnet.io.tables.writing import original_text

# A quick way through a hypnogram CSV that is exactly as sleepnet writes it.
#
# The general reader weighs every cell, since it must cope with any laboratory's export, and so takes many times as
# long. Whatever departs from sleepnet's own layout, such as a file that has been through a spreadsheet, is left to it.

_SCHEME_OF_HEADER = {csv_header(Hypnogram.of([], scheme=scheme)).strip(): scheme for scheme in SCHEMES.values()}


def read_own_csv(path: Path) -> Hypnogram | None:
    """The stages, flags and probabilities, without any curves; None if anything is not as it was written."""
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
    if not regular or not set(columns["stage"]) <= {*scheme.classes, UNSCORED}:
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
    )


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


Row = dict[str, Any]
_SCORINGS_WORTH_PROCESSES = 150
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+|,[0-9]{1,2})?")
_WHOSE = ("recording", "subject", "age_years", "age_days", "age_group", "scored_by")


@dataclass(frozen=True)
class Summarised:
    """One scoring's statistics."""

    entry: Entry
    by_model: bool
    whole: Row
    days: list[Row]

    @property
    def whose(self) -> Row:
        entry, days = self.entry, self.entry.age_days
        ages = (None, None) if days is None else (round(days / DAYS_PER_YEAR, 4), round(days, 1))
        values = (entry.name, entry.subject, *ages, age_group(days), "model" if self.by_model else "scorer")
        return dict(zip(_WHOSE, values, strict=True))


@dataclass(frozen=True)
class StatisticsTable:
    nights: list[Summarised]
    failures: list[str]
    inputs: list[Path]  # the files that gave a row or a failure

    def rows(self, per_day: bool = False) -> tuple[list[str], list[list[Any]]]:
        """The header and the cells: whose row it is, the manifest's further columns, and the statistics."""
        pairs = [(night, row) for night in self.nights for row in (night.days if per_day else [night.whole])]
        figures = list(columns_of([row for _, row in pairs]))
        further = list(dict.fromkeys(name for night in self.nights for name in night.entry.groups))
        renamed = [f"manifest_{name}" if name in (*_WHOSE, *figures) else name for name in further]
        own = [_as_numbers([night.entry.groups.get(name) for night, _ in pairs]) for name in further]
        cells = [
            [*night.whose.values(), *(column[at] for column in own), *map(row.get, figures)]
            for at, (night, row) in enumerate(pairs)
        ]
        return [*_WHOSE, *renamed, *figures], cells

    def write_report(self, path: Path) -> None:
        from sleepnet.report.cohort import write_cohort_report

        rows = [night.whose | night.whole | {"recording": night.entry.label} for night in self.nights]
        unread = [f"{len(self.failures)} scorings could not be read, and are left out."] if self.failures else []
        write_cohort_report(path, rows, title="Sleep in the cohort", warnings=unread)

    def refuse_failures(self, given: Sequence[Path]) -> None:
        """Raise one error that lists every failure, or that says that nothing was found."""
        if len(self.failures) == 1 and not self.nights:
            raise InputError(self.failures[0])
        if self.failures:
            lines = "".join(f"\n  - {failure}" for failure in self.failures)
            total = len(self.failures) + len(self.nights)
            raise InputError(f"{len(self.failures)} of {total} scorings cannot be read, and have no row:{lines}")
        if not self.nights:
            raise InputError(
                f"No scoring was found in {', '.join(map(str, given[:3]))}. "
                "Give scorings, or the folder that `sleepnet stage` wrote its hypnograms to."
            )


def statistics_table(
    paths: Sequence[Path],
    *,
    manifest: Path | None = None,
    codes: StageCodes = None,
    column: str | None = None,
    name_by_subject: bool = False,
    ignore: Sequence[Path] = (),
) -> StatisticsTable:
    """Summarise scorings, folders of them and cohorts. ``ignore`` names files that a folder may hold in vain."""
    failures: list[str] = []
    entries, found = listed_scorings(paths, manifest, failures)
    ignored = {path.resolve() for path in ignore}
    jobs = [(entry, entry.scoring in found) for entry in entries]
    nights, others, inputs = [], [], []
    worthwhile = len(jobs) > _SCORINGS_WORTH_PROCESSES
    with progress_bar("Reading scorings", len(jobs)) as advance:
        outcomes = on_all_cores(partial(_summarised, codes, column), jobs, worthwhile=worthwhile)
        for (entry, only_found), outcome in zip(jobs, outcomes, strict=True):
            file = Path(str(entry.scoring))
            if outcome.result:
                nights.append(outcome.result)
                inputs.append(file)
            elif only_found and file.resolve() in ignored:
                pass
            elif outcome.refusal:
                failures.append(outcome.refusal)
                inputs.append(file)
            else:
                others.append(file.name)
            advance()
    if others:
        warn(f"Passed over {counted(len(others), 'file')} without sleep stages: {listed(others, most=3)}.")
    nights = _named(nights, name_by_subject)
    if doubted := [night.entry.name for night in nights if is_severe(night.whole.get("warning") or "")]:
        warn_do_not_trust(
            f"Do not trust the figures of {len(doubted)} of {len(nights)} recordings ({listed(doubted, most=5)}). "
            "The column 'warning' says why."
        )
    return StatisticsTable(nights, failures, inputs)


def _named(nights: Sequence[Summarised], name_by_subject: bool) -> list[Summarised]:
    """Scorings of one name, such as each patient's hypnogram.csv, are told apart by their folders."""
    if name_by_subject and (nameless := [night.entry.scoring for night in nights if not night.entry.code]):
        raise InputError(f"No manifest gives {nameless[0]} a subject code. Name one that does, with --manifest.")
    counts, named = Counter(night.entry.name for night in nights), []
    for night in nights:
        entry = night.entry
        if name_by_subject:
            entry = replace(entry, name=entry.label)
        elif counts[entry.name] > 1 and entry.scoring:
            name = safe_name(f"{entry.scoring.absolute().parent.name}_{entry.scoring.name}")
            entry = replace(entry, name=name, subject=entry.subject if entry.code else name)
        named.append(replace(night, entry=entry))
    return named


def _summarised(codes: StageCodes, column: str | None, job: tuple[Entry, bool]) -> Summarised | None:
    entry, only_found = job
    recording = open_recording(entry.recording) if entry.recording and entry.recording.is_file() else None
    file = Path(str(entry.scoring))
    try:
        quick = read_own_csv(file) if column is None else None
        hypnogram = quick or read_scoring(file, recording, codes=codes, column=column, first_hours=True)
    except (NoStages, NotText):
        if only_found:
            return None
        raise
    events = _events(file, recording, hypnogram)
    whole, days = statistics_row(hypnogram, events), daily_rows(hypnogram, events)
    return Summarised(entry, hypnogram.scheme is not None, _rounded(whole), list(map(_rounded, days)))


def _events(scoring: Path, recording: Recording | None, hypnogram: Hypnogram) -> list[Event]:
    """The annotations of the recording and of the scoring, in which lights-off may be."""
    events = []
    with suppress(InputError):
        events += read_events(recording) if recording else []
        if hypnogram.scheme is None and is_edf(scoring) and not (recording and recording.path == scoring):
            events += read_events(scoring, recording or hypnogram)
    return events


def _as_numbers(cells: Sequence[str | None]) -> Sequence[Any]:
    """A column of numbers as numbers, decimal commas too. A code such as 007, or 1,250 in doubt, keeps it text."""
    if not all(cell is None or _NUMBER.fullmatch(cell) for cell in cells):
        return cells
    return [cell and (int(cell) if cell.lstrip("-").isdigit() else float(cell.replace(",", "."))) for cell in cells]


def _rounded(row: Mapping[str, Any]) -> Row:
    return {name: round(value, 4) if isinstance(value, float) else value for name, value in row.items()}
