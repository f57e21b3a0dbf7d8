"""Public cohorts as they are downloaded: whose each recording is, where its scoring lies, and the sleeper's age."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.errors import InputError, warn
from sleepnet.data.night import Entry
from sleepnet.io.scorings.search import files_in
from sleepnet.io.tables.reading import parse_number

_NSRR_SCORINGS = ("{stem}-nsrr.xml", "{stem}-profusion.xml")
_TABLE_FOLDERS = ("datasets", "health_data", "demographics")

Visit = tuple[str, str]  # a subject and one of their visits, in lower case


@dataclass(frozen=True)
class PublicCohort:
    """How one cohort names its files and columns. Names are matched in any letter case.

    Attributes
    ----------
    title, example : str
        For messages: its name, and the path of a recording.
    recording : str
        A pattern for the end of a recording's path, with the group ``subject`` and perhaps ``visit``.
    scorings : tuple of str
        The scoring's file name, in order of preference. ``{stem}`` is the recording's, and ``*`` is anything.
    tables : str
        A pattern for the names of the tables with ages. Its group ``visit`` applies to all rows.
    subject_columns, visit_columns : tuple of str
    visits : mapping of str to str
        The visit in a file's name, by its number in a table, where they differ.
    age_columns : mapping of str to float
        The days in each column's unit, in order of preference.
    mark : str
        A pattern that some path must match, where any hospital might name its recordings this way.
    """

    title: str
    example: str
    recording: str
    scorings: tuple[str, ...]
    tables: str
    subject_columns: tuple[str, ...]
    visit_columns: tuple[str, ...]
    visits: Mapping[str, str]
    age_columns: Mapping[str, float]
    mark: str = ""


def _years(*columns: str) -> dict[str, float]:
    return dict.fromkeys(("nsrr_age", *columns), DAYS_PER_YEAR)


PUBLIC_COHORTS = {
    "nch": PublicCohort(
        "the NCH Sleep DataBank",
        "Sleep_Data/10000_17728.edf",
        r"/(?P<subject>\d+)_(?P<visit>\d+)\.edf",
        ("{stem}.tsv", "{stem}.annot"),
        r"sleep_study\.csv|nchsdb-.*dataset.*\.csv",
        ("study_pat_id",),
        ("sleep_study_id",),
        {},
        {"age_at_sleep_study_days": 1.0} | _years(),
        r"/sleep_data/|\d_\d+\.(tsv|annot)$",
    ),
    "chat": PublicCohort(
        "CHAT",
        "edfs/baseline/chat-baseline-300001.edf",
        r"/chat-(?P<visit>baseline|followup|nonrandomized)(?:-nonrandomized)?-(?P<subject>\d+)\.edf",
        _NSRR_SCORINGS,
        r"chat-(?:(?P<visit>baseline|followup|nonrandomized)-)?.*dataset.*\.csv",
        ("nsrrid",),
        ("vnum",),
        {"3": "baseline", "10": "followup"},
        _years("ageyear_at_meas"),
    ),
    "ccshs": PublicCohort(
        "CCSHS",
        "edfs/ccshs-trec-1800001.edf",
        r"/ccshs-(?:\w+-)?(?P<subject>\d+)\.edf",
        _NSRR_SCORINGS,
        r"ccshs-.*dataset.*\.csv",
        ("nsrrid",),
        (),
        {},
        _years("age"),
    ),
    "shhs": PublicCohort(
        "SHHS",
        "edfs/shhs1/shhs1-200001.edf",
        r"/shhs(?:-\w*?)?(?P<visit>[12])-(?P<subject>\d+)\.edf",
        _NSRR_SCORINGS,
        r"shhs(?:(?P<visit>[12])|-harmonized)-dataset.*\.csv",
        ("nsrrid",),
        ("visitnumber",),
        {},
        _years("age_s2", "age_s1"),
    ),
    "mesa": PublicCohort(
        "MESA",
        "edfs/mesa-sleep-0001.edf",
        r"/mesa-(?:\w+-)?(?P<subject>\d+)\.edf",
        _NSRR_SCORINGS,
        r"mesa-.*dataset.*\.csv",
        ("mesaid", "nsrrid"),
        (),
        {},
        _years("sleepage5c"),
    ),
    "bch": PublicCohort(
        "the Boston Children's Hospital Sleep Corpus",
        "sub-I0003175000001/ses-1/eeg/….edf",
        r"/(?P<subject>[^/]+)/ses-(?P<visit>[^/]+)/eeg/[^/]+\.edf",
        ("*sleepannotations.csv",),
        r"demographics\.csv",
        ("bids", "bidsfolder", "subject", "subject_id", "participant_id", "id"),
        ("session", "sessionid", "session_id", "ses"),
        {},
        {"agedays": 1.0},
        r"sleepannotations\.csv$|/demographics\.csv$",
    ),
}


def public_entries(name: str, root: Path, files: Sequence[Path]) -> list[Entry]:
    """List a public cohort by the names of its files. No recording is opened.

    Parameters
    ----------
    name : str
        A key of `PUBLIC_COHORTS`.
    root : Path
        The download, or a folder in it.
    files : list of Path
        Every file under ``root``.

    Returns
    -------
    list of Entry
        All of a person's visits share a subject. One without a scoring has ``scoring`` None.
    """
    cohort = PUBLIC_COHORTS[name]
    recordings = _recordings(cohort, files)
    if not recordings or not _is_marked(cohort, files):
        raise InputError(_not_this_cohort(name, root, files))
    by_name = {file.name.casefold(): file for file in files}
    by_folder: dict[Path, list[Path]] = {}
    for file in files:
        by_folder.setdefault(file.parent, []).append(file)

    def scorings(recording: Path) -> Iterator[Path]:
        for pattern in cohort.scorings:
            if pattern.startswith("*"):
                yield from (one for one in by_folder[recording.parent] if one.name.casefold().endswith(pattern[1:]))
            elif found := by_name.get(pattern.format(stem=recording.stem.casefold())):
                yield found

    ages = _ages(cohort, root, files)
    entries = []
    for file, found in recordings.items():
        subject, visit = _key(found["subject"]), _key(found.groupdict().get("visit", ""))
        # CHAT's children who were not randomised have one visit, which its tables may call baseline.
        age = ages.get((subject, visit), ages.get((subject, "baseline" if visit == "nonrandomized" else "")))
        scoring = next(scorings(file), None)
        entries.append(Entry(file.stem, found["subject"], file, scoring, age_days=age, code=found["subject"]))
    if ages and (unknown := sum(entry.age_days is None for entry in entries)):
        warn(f"The tables of {root} give no age for {unknown:,} of its {len(entries):,} recordings.")
    return entries


def _recordings(cohort: PublicCohort, files: Sequence[Path]) -> dict[Path, re.Match[str]]:
    pattern = re.compile(f"{cohort.recording}$", re.IGNORECASE)
    return {file: found for file in files if (found := pattern.search(file.as_posix()))}


def public_cohort_in(files: Sequence[Path]) -> str | None:
    """Name the public cohort that most of these EDF files belong to, by their names, if any."""
    count = sum(file.suffix.lower() == ".edf" for file in files)
    marked = (name for name, one in PUBLIC_COHORTS.items() if _is_marked(one, files))
    return next((name for name in marked if 2 * len(_recordings(PUBLIC_COHORTS[name], files)) > count), None)


def _is_marked(cohort: PublicCohort, files: Sequence[Path]) -> bool:
    pattern = re.compile(cohort.mark, re.IGNORECASE)
    return any(pattern.search(file.as_posix()) for file in files)


def _not_this_cohort(name: str, root: Path, files: Sequence[Path]) -> str:
    cohort, edfs = PUBLIC_COHORTS[name], [file for file in files if file.suffix.lower() == ".edf"]
    shown = edfs or files
    found = (
        f"{len(shown):,} {'EDF' if edfs else 'other'} files, such as {shown[0].relative_to(root)}"
        if shown
        else "no files"
    )
    other = public_cohort_in(files)
    way_out = "Check dataset.root, or use dataset=psg for a folder of your own."
    if other is not None:
        way_out = f"That looks like {PUBLIC_COHORTS[other].title}: use dataset={other}."
    wanted = f"a download of {cohort.title}, which has files such as {cohort.example}"
    return f"{root} is not {wanted}. It holds {found}. {way_out}"


def _key(text: str) -> str:
    """Give one spelling to ``0001`` and ``1.0``, and to ``sub-A`` and ``a``."""
    text = re.sub(r"^(sub|ses)-", "", text.strip().casefold())
    return str(int(number[1])) if (number := re.fullmatch(r"(\d+)(\.0+)?", text)) else text


def _ages(cohort: PublicCohort, root: Path, files: Sequence[Path]) -> dict[Visit, float]:
    """Read ages in days from the cohort's tables, which may also lie beside ``root`` or a level above it."""
    nearby = [one for parent in root.parents[:2] for one in files_in(parent)]
    nearby += [file for folder in nearby if folder.name.casefold() in _TABLE_FOLDERS for file in files_in(folder)]
    ages: dict[Visit, float] = {}
    for file in [*files, *nearby]:
        if named := re.fullmatch(cohort.tables, file.name, re.IGNORECASE):
            ages = _ages_in(cohort, file, _key(named.groupdict().get("visit") or "")) | ages
    return ages


def _ages_in(cohort: PublicCohort, table: Path, visit: str) -> dict[Visit, float]:
    """Read one table a row at a time, since some have thousands of columns."""
    ages = {}
    try:
        with table.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            rows = csv.reader(file)
            names = [name.strip().casefold() for name in next(rows, [])]
            groups = (cohort.subject_columns, cohort.visit_columns, cohort.age_columns)
            subjects, visits, amounts = ([names.index(one) for one in group if one in names] for group in groups)
            for row in (row for row in rows if subjects and len(row) == len(names)):
                own = _key(row[visits[0]]) if visits and not visit else visit
                # In SHHS, a row of the second visit repeats the age at the first.
                columns = [n for n in amounts if not re.fullmatch(rf"age_s(?!{re.escape(own)})\d", names[n])]
                days = (
                    age * cohort.age_columns[names[n]] for n in columns if (age := parse_number(row[n])) is not None
                )
                if (first := next(days, -1.0)) >= 0:
                    ages[_key(row[subjects[0]]), cohort.visits.get(own, own)] = first
    except (OSError, csv.Error) as error:
        warn(f"{table} cannot be read ({error}), so its ages are not used.")
    return ages
