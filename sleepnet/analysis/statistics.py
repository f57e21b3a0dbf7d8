"""The tables of `sleepnet stats`: a row for each scoring, and for each of its days, periods and hours."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from sleepnet.analysis.scorings import listed_scorings, read_own_csv
from sleepnet.core.ages import DAYS_PER_YEAR, age_group
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import on_all_cores
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import counted, listed
from sleepnet.data.cohort import files_under, safe_name
from sleepnet.data.night import Entry
from sleepnet.evaluation.audit import read_checks
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.exposures import effect_rows, exposure_states, hour_rows, period_rows
from sleepnet.evaluation.sleep_statistics import DAY_HOURS, DayHours
from sleepnet.evaluation.statistics_rows import Row, columns_of, daily_rows, findings_of, statistics_row
from sleepnet.io.events import Event, EventTable, events_in_scoring, read_events
from sleepnet.io.exposures import BOLUS_MINUTES, bolus_findings, check_exposures, doses
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.io.scoring import StageCodes, read_scoring
from sleepnet.io.scorings.listing import NoStages
from sleepnet.io.scorings.search import could_be_scoring
from sleepnet.io.tables.text import NotText

_SCORINGS_WORTH_PROCESSES = 150
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+|,[0-9]{1,2})?")
_WHOSE = ("recording", "subject", "age_years", "age_days", "age_group", "scored_by")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclass(frozen=True)
class StatisticsSettings:
    """The options of `sleepnet stats`, under their names in `sleepnet.stats`."""

    manifest: Path | None = None
    codes: StageCodes = None
    column: str | None = None
    name_by_subject: bool = False
    checked: Path | None = None
    events: Path | None = None
    exposures: Sequence[str] = ()
    bolus_minutes: float = BOLUS_MINUTES
    day: DayHours = DAY_HOURS
    timezone: str | None = None
    tables: Sequence[str] = ()  # some of "per_day", "per_period" and "per_hour"


class _Job(NamedTuple):
    entry: Entry
    only_found: bool  # in a folder, so it may be no scoring at all
    checks: Path | None


@dataclass(frozen=True)
class Summarised:
    """One scoring's statistics."""

    entry: Entry
    by_model: bool
    whole: Row
    parts: Mapping[str, list[Row]]  # by the names in `StatisticsSettings.tables`
    findings: tuple[Finding, ...]
    states: list[Row]  # its `exposure_states`
    event_names: frozenset[str]
    exposed: frozenset[str]
    meets_events: bool | None  # whether a row of the event table overlaps it; None if none is its subject's

    @property
    def whose(self) -> Row:
        """The columns that say whose row it is."""
        entry, days = self.entry, self.entry.age_days
        ages = (None, None) if days is None else (round(days / DAYS_PER_YEAR, 4), round(days, 1))
        values = (entry.name, entry.subject, *ages, age_group(days), "model" if self.by_model else "scorer")
        return dict(zip(_WHOSE, values, strict=True))

    @property
    def for_page(self) -> Row:
        """Its row as `write_cohort_report` takes it."""
        return (
            self.whose
            | self.whole
            | {"label": self.entry.label, "distrusted": any(one.severe for one in self.findings)}
        )


@dataclass(frozen=True)
class StatisticsTable:
    """The statistics of all scorings, and what could not be read."""

    nights: list[Summarised]
    failures: list[str]
    inputs: list[Path]  # the files that gave a row or a failure, and their checks
    exposures: Sequence[str] = ()

    def rows(self, table: str | None = None) -> tuple[list[str], list[list[Any]]]:
        """Return the header and cells of the main table, of a further one such as ``per_day``, or of ``effects``."""
        if table == "effects":
            return list(self.effects[0]), [list(row.values()) for row in self.effects]
        pairs = [(night, row) for night in self.nights for row in (night.parts[table] if table else [night.whole])]
        figures = list(columns_of([row for _, row in pairs]))
        further = list(dict.fromkeys(name for night in self.nights for name in night.entry.groups))
        renamed = [f"manifest_{name}" if name in (*_WHOSE, *figures) else name for name in further]
        own = [_as_numbers([night.entry.groups.get(name) for night, _ in pairs]) for name in further]
        cells = [
            [*night.whose.values(), *(column[at] for column in own), *map(row.get, figures)]
            for at, (night, row) in enumerate(pairs)
        ]
        return [*_WHOSE, *renamed, *figures], cells

    @cached_property
    def effects(self) -> list[Row]:
        """The `effect_rows` of each exposure. A subject's recordings count together."""
        states: dict[str, list[Row]] = {}
        for night in self.nights:
            states.setdefault(night.entry.subject, []).extend(night.states)
        return list(map(_rounded, effect_rows(states, self.exposures)))

    def write_report(self, path: Path) -> None:
        """Write the page on the cohort."""
        from sleepnet.report.cohort import write_cohort_report

        rows = [night.for_page for night in self.nights]
        unread = (
            [f"{counted(len(self.failures), 'scoring')} could not be read, and got no row."] if self.failures else []
        )
        write_cohort_report(path, rows, title="Sleep in the cohort", warnings=unread, effects=self.effects)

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
    paths: Sequence[Path], settings: StatisticsSettings, ignore: Sequence[Path] = ()
) -> StatisticsTable:
    """Summarise scorings, folders of them and cohorts.

    Parameters
    ----------
    paths : sequence of Path
    settings : StatisticsSettings
    ignore : sequence of Path
        Files that a folder may hold, and that are passed over without a word if they are no scorings.

    Returns
    -------
    StatisticsTable
        A scoring that cannot be read is among its ``failures``.
    """
    if not 0 < settings.bolus_minutes < 1e6:
        raise InputError(f"A bolus cannot last {settings.bolus_minutes:g} minutes. Give a number above 0.")
    failures: list[str] = []
    entries, found = listed_scorings(paths, settings.manifest, failures)
    checks = _check_files(settings.checked)
    beside = {path.resolve() for path in (*checks, settings.events) if path}
    entries = [one for one in entries if not (one.scoring in found and Path(str(one.scoring)).resolve() in beside)]
    is_table = settings.events and settings.events.suffix.lower() in _TABLE_SUFFIXES
    events = EventTable.read(settings.events) if settings.events and is_table else None
    jobs = [
        _Job(_with_subject(entry, events), entry.scoring in found, _checks_for(entry, settings.checked, checks))
        for entry in entries
    ]
    _match_checks(jobs, settings.checked, checks)
    ignored = {path.resolve() for path in ignore}
    nights, others, inputs = [], [], list(checks)
    worthwhile = len(jobs) > _SCORINGS_WORTH_PROCESSES
    with progress_bar("Reading scorings", len(jobs)) as advance:
        outcomes = on_all_cores(partial(_summarised, settings, events), jobs, worthwhile=worthwhile)
        for job, outcome in zip(jobs, outcomes, strict=True):
            file = Path(str(job.entry.scoring))
            if outcome.result:
                nights.append(outcome.result)
                inputs.append(file)
            elif job.only_found and file.resolve() in ignored:
                pass
            elif outcome.refusal:
                failures.append(outcome.refusal)
                inputs.append(file)
            else:
                others.append(file.name)
            advance()
    if others:
        warn(f"Passed over {counted(len(others), 'file')} without sleep stages: {listed(others, most=3)}.")
    nights = _named(nights, settings.name_by_subject)
    if nights:
        _match_events(nights, settings, events)
    for night in nights:
        announce(night.findings, night.entry.name)
    return StatisticsTable(nights, failures, inputs, settings.exposures)


def _check_files(checked: Path | None) -> list[Path]:
    if checked is None:
        return []
    if not checked.exists():
        raise InputError(f"{checked} does not exist. Give the folder with the scorings of the checked epochs.")
    return list(filter(could_be_scoring, files_under(checked))) if checked.is_dir() else [checked]


def _checks_for(entry: Entry, checked: Path | None, files: Sequence[Path]) -> Path | None:
    """Find the scoring of the same name, in a folder of the same name if there are several.

    Where there is none, name a file that does not exist, which stands for no checks.
    """
    if checked is None or not checked.is_dir():
        return checked
    scoring = Path(str(entry.scoring))
    for name in (scoring.stem, entry.name, entry.label):
        named = [file for file in files if file.stem.casefold() == name.casefold()]
        named = [file for file in named if file.suffix.lower() != ".json"] or named  # the sidecar of a .tsv
        named = [file for file in named if file.parent.name == scoring.parent.name] or named
        if len(named) > 1:
            raise InputError(
                f"{listed(list(map(str, named)), most=3)} could each be the checks of {scoring}. Keep one."
            )
        if named:
            return named[0]
    return checked / f"{scoring.stem}.csv"


def _match_checks(jobs: Sequence[_Job], checked: Path | None, files: Sequence[Path]) -> None:
    """Raise if checks fit no recording at all, or several at once, and warn of those that are left over."""
    used = Counter(job.checks for job in jobs if job.checks in files)
    if checked is None or not jobs:
        return
    if not used:
        raise InputError(
            f"{checked} holds no scoring that is named like a staged file, such as {jobs[0].entry.name}.csv. "
            f"It holds {listed([file.name for file in files], most=3) or 'no scoring'}. Give each the same name."
        )
    if shared := [file for file, count in used.items() if count > 1]:
        raise InputError(f"{shared[0]} would check several recordings. Give a folder with a scoring named after each.")
    if spare := [file.name for file in files if file not in used and file.suffix.lower() != ".json"]:
        warn(f"These checks are named after no staged file, and are not used: {listed(spare, most=5)}.")


def _with_subject(entry: Entry, events: EventTable | None) -> Entry:
    """Take the subject from the event table, where no manifest gives one and the file's name begins with a code."""
    named = events and not entry.code and events.subject_named(Path(entry.name))
    return replace(entry, subject=named) if named else entry


def _match_events(nights: Sequence[Summarised], settings: StatisticsSettings, events: EventTable | None) -> None:
    """Raise if the event table or an exposure concerns no recording, and warn of the subjects that it misses."""
    subjects = list(dict.fromkeys(night.entry.subject for night in nights))
    if events is not None:
        unlisted = [subject for subject in subjects if events.subjects and not events.subject_named(subject)]
        if unlisted == subjects:
            raise InputError(
                f"The subjects of {settings.events} ({listed(events.subjects, most=3)}) match no recording "
                f"({listed(subjects, most=3)}). Give the codes with --manifest, or begin each file's name with one."
            )
        met = {night.entry.subject for night in nights if night.meets_events}
        missed = list(dict.fromkeys(one.entry.subject for one in nights if one.meets_events is False))
        if missed and not met:
            raise InputError(f"No event of {settings.events} falls within a recording. Check its dates and subjects.")
        if missed := [subject for subject in missed if subject not in met]:
            warn(f"No event of {settings.events} falls within a recording of {listed(missed)}. Check the dates.")
        if unlisted:
            warn(f"{settings.events} has no row for {listed(unlisted)}, who then had no exposure. Check the codes.")
        if not events.subjects and len(subjects) > 1:
            warn(f"{settings.events} has no column 'subject', so every row counts for all {len(subjects)} subjects.")
    names = frozenset(events.names if events else ()).union(*(night.event_names for night in nights))
    for remark in check_exposures(settings.exposures, names):
        warn(remark)
    for name in settings.exposures:
        if not any(name in night.exposed for night in nights):
            raise InputError(f"No event called '{name}' falls within a recording. Check its dates and subjects.")


def _named(nights: Sequence[Summarised], name_by_subject: bool) -> list[Summarised]:
    """Name the rows. Scorings of one name, such as each patient's hypnogram.csv, are told apart by their folders."""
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


def _summarised(settings: StatisticsSettings, table: EventTable | None, job: _Job) -> Summarised | None:
    entry, file, day = job.entry, Path(str(job.entry.scoring)), settings.day
    recording = open_recording(entry.recording) if entry.recording and entry.recording.is_file() else None
    try:
        hypnogram = (None if settings.column else read_own_csv(file)) or read_scoring(
            file, recording, codes=settings.codes, column=settings.column, first_hours=True
        )
    except (NoStages, NotText):
        if job.only_found:
            return None
        raise
    if settings.timezone and not hypnogram.timezone:
        hypnogram = replace(hypnogram, timezone=settings.timezone)
    given = table.events(hypnogram, entry.subject, check=False) if table else []
    if settings.events and not table:
        given = read_events(settings.events, hypnogram)
    events = list(dict.fromkeys([*given, *_own_events(file, recording, hypnogram)]))
    checked = Checked.of(hypnogram, read_checks(job.checks, hypnogram, settings.codes)) if job.checks else None
    dosed = doses(hypnogram.onsets, events, settings.exposures, settings.bolus_minutes)
    makers = {
        "per_day": partial(daily_rows, hypnogram, events),
        "per_period": partial(period_rows, hypnogram, dosed, day=day),
        "per_hour": partial(hour_rows, hypnogram, dosed, day=day),
    }
    # What was noted at staging has been said there.
    findings = [one for one in findings_of(hypnogram) if one.severity is not Severity.NOTE]
    findings += [*(checked.findings if checked else ()), *bolus_findings(events, dosed, settings.bolus_minutes)]
    exposed = frozenset(name for name, dose in dosed.items() if dose.any())
    first, last = hypnogram.first_onset - 3600, hypnogram.first_onset + len(hypnogram) * EPOCH_SECONDS
    return Summarised(
        entry,
        hypnogram.scheme is not None,
        _rounded(statistics_row(hypnogram, events, day=day, checked=checked)),
        {name: list(map(_rounded, makers[name](checked=checked))) for name in settings.tables},
        tuple(findings),
        exposure_states(hypnogram, dosed, day=day, checked=checked),
        frozenset(event.text for event in events) if dosed else frozenset(),
        exposed,
        bool(exposed) or any(first - one.duration <= one.onset < last for one in given) if given else None,
    )


def _own_events(scoring: Path, recording: Recording | None, hypnogram: Hypnogram) -> list[Event]:
    """Read the annotations of the recording, and the lights in the scoring."""
    events = []
    with suppress(InputError):
        events += read_events(recording) if recording else []
    if hypnogram.scheme is None and not (recording and recording.path == scoring):
        events += events_in_scoring(scoring, recording or hypnogram)
    return events


def _as_numbers(cells: Sequence[str | None]) -> Sequence[Any]:
    """Convert a column of numbers, decimal commas too. A code such as 007, or 1,250 in doubt, keeps it text."""
    if not all(cell is None or _NUMBER.fullmatch(cell) for cell in cells):
        return cells
    return [cell and (int(cell) if cell.lstrip("-").isdigit() else float(cell.replace(",", "."))) for cell in cells]


def _rounded(row: Mapping[str, Any]) -> Row:
    return {
        name: round(value, 4 if abs(value) > 0.1 else 8) if isinstance(value, float) else value
        for name, value in row.items()
    }
