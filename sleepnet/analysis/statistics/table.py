"""A row of sleep statistics for each scoring, and for each of its days."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from sleepnet.ages import DAYS_PER_YEAR, age_group
from sleepnet.analysis.statistics.own_tables import read_own_csv
from sleepnet.analysis.statistics.scorings import listed_scorings
from sleepnet.data.cohort import safe_name
from sleepnet.data.night import Entry
from sleepnet.errors import InputError, warn, warn_do_not_trust
from sleepnet.evaluation.statistics_rows import columns_of, daily_rows, statistics_row
from sleepnet.evaluation.trust import is_severe
from sleepnet.evaluation.wording import counted, listed
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.events import Event, read_events
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.io.scoring import StageCodes, read_scoring
from sleepnet.io.scorings.annotations import is_edf
from sleepnet.io.scorings.listing import NoStages
from sleepnet.io.tables.text import NotText
from sleepnet.parallel import on_all_cores
from sleepnet.progress import progress_bar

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
