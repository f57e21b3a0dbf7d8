"""Covariates: what a model is told of a patient besides the signals, such as the age or a drug's dose."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import Covariate, Epochs, Inputs
from sleepnet.core.errors import InputError, SleepnetWarning, warn
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.validation import build
from sleepnet.core.wording import listed
from sleepnet.data.night import Entry, Night

if TYPE_CHECKING:
    from sleepnet.data.dataset import Dataset
    from sleepnet.io.events import Event, EventTable

_AGE_NAMES = ("age_years", "age_days", "age")
_EVENTS_FILE = "events.csv"
_UNKNOWN = {"", "?", "-", ".", "na", "n/a", "nan", "null", "unknown"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d{1,2})?")
_GESTATION_YEARS = 0.75  # sleep changes with the logarithm of the age since conception
_FEWEST_SUBJECTS = 2  # to a category; one that is a single patient's teaches nothing, and could name them
_MOST_CATEGORIES = 20
_LIMIT = 4.0  # standard deviations

Values = dict[str, NDArray[Any]]


def _folded(text: object) -> str:
    return " ".join(str(text).casefold().replace("_", " ").split())


def _cell(columns: Mapping[str, object], name: str) -> str:
    """A column's value in lower case; empty if it is absent or unknown."""
    value = next((value for key, value in columns.items() if _folded(key) == _folded(name)), None)
    return "" if value is None or _folded(value) in _UNKNOWN else _folded(value)


def covariate_values(
    covariates: Sequence[Covariate],
    onsets: NDArray[np.float64],
    age_days: float | None,
    columns: Mapping[str, object],
    events: Sequence[Event] | None,
) -> Values:
    """Find each covariate's value in every epoch.

    Parameters
    ----------
    covariates : sequence of Covariate
    onsets : array (epochs,)
        In seconds from the start of the recording.
    age_days : float or None
    columns : mapping
        The patient's cells in a manifest, by column.
    events : sequence of Event, or None
        The patient's. With None, exposures are unknown; with an empty list, they are off.

    Returns
    -------
    dict of str to array (epochs,)
        Years of age, doses and numbers, with NaN where unknown; and a category's text, empty where unknown.
    """
    values: Values = {}
    for name, kind in ((covariate.name, covariate.kind) for covariate in covariates):
        cell = _cell(columns, name)
        if kind == "exposure" and events is not None:
            from sleepnet.io.exposures import doses

            values |= doses(onsets, events, [name])
        elif kind == "category":
            values[name] = np.full(len(onsets), cell)
        elif kind == "age":
            values[name] = np.full(len(onsets), np.nan if age_days is None else age_days / DAYS_PER_YEAR)
        elif not cell or _NUMBER.fullmatch(cell):
            values[name] = np.full(len(onsets), float(cell.replace(",", ".") or "nan"))
        else:
            raise InputError(f"The covariate {name} is '{cell[:40]}'. Give a number, or leave it empty if unknown.")
    return values


def _unknown(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(values == "" if values.dtype.kind == "U" else np.isnan(values))


def exposure_finding(covariates: Sequence[Covariate]) -> Finding | None:
    """Say that a model which is told of a drug cannot measure that drug's effect."""
    if not (drugs := [covariate.name for covariate in covariates if covariate.kind == "exposure"]):
        return None
    return Finding(
        "exposure_given",
        Severity.CAUTION,
        f"The model is told of {listed(drugs)}, so its stages depend on that whatever the signals show. They cannot "
        "be used to study its effect on sleep, unless a scorer checks a random sample (`sleepnet review --audit`).",
    )


def covariate_findings(covariates: Sequence[Covariate], values: Mapping[str, NDArray[Any]]) -> list[Finding]:
    """List what a reader of one recording's stages should know about the model's covariates."""
    findings = list(filter(None, [exposure_finding(covariates)]))
    ways = {"age": "--age-years", "exposure": "--events"}
    if lacking := [covariate for covariate in covariates if _unknown(values[covariate.name]).all()]:
        flags = dict.fromkeys(ways.get(one.kind, f"--covariate {one.name}=VALUE") for one in lacking)
        text = (
            f"The model uses {listed([one.name for one in lacking])}, and went without. "
            f"If you know it, give {listed(list(flags))}, or fill in a cohort's manifest."
        )
        findings.append(Finding("covariate_missing", Severity.CAUTION, text))
    return findings


def check_given(inputs: Inputs, names: Iterable[str]) -> None:
    """Refuse a covariate's name that a model does not take a fixed value for."""
    known = [covariate.name for covariate in inputs.covariates if covariate.kind != "age"]
    for name in names:
        if _folded(name) not in map(_folded, known):
            takes = f"It takes {listed(known)}." if known else "It takes none."
            age = " The age is given with --age-years." if name in _AGE_NAMES else ""
            raise InputError(f"This model has no covariate '{name}'. {takes}{age}")


def _event_tables(dataset: Dataset, events: Path | None) -> dict[str, EventTable]:
    """The named table, else each cohort's own, by the cohort's name. A single cohort has the empty name."""
    from sleepnet.io.events import EventTable

    if events is not None:
        return {"": EventTable.read(events)}
    roots = dataset.cohorts or ({"": dataset.root} if dataset.root else {})
    return {
        name: EventTable.read(root / _EVENTS_FILE) for name, root in roots.items() if (root / _EVENTS_FILE).is_file()
    }


def cohort_covariates(names: Sequence[str], dataset: Dataset, events: Path | None) -> tuple[Covariate, ...]:
    """Find what each name in ``covariates=[…]`` stands for: the age, a manifest's column, or an exposure.

    ``events`` is the event table; by default, ``events.csv`` in the cohort's folder. An unknown name is refused.
    """
    if not names:
        return ()
    from sleepnet.io.events import Event
    from sleepnet.io.exposures import events_named

    entries, found = dataset.entries(), []
    columns = list(dict.fromkeys(column for entry in entries for column in entry.groups))
    for name in {_folded(name): name for name in names}.values():
        cells = {_cell(entry.groups, name) for entry in entries} - {""}
        if name.casefold() in _AGE_NAMES and not cells:
            if all(entry.age_days is None for entry in entries):
                raise InputError(f"covariates has {name}, and no recording has an age. Add age_years to manifest.csv.")
            found.append(Covariate(name, "age"))
        elif cells:
            words = sorted(cell for cell in cells if not _NUMBER.fullmatch(cell))
            if words and len(words) < len(cells) / 2:
                raise InputError(
                    f"The column {name} of manifest.csv holds numbers, and also '{words[0][:40]}'. "
                    "Give a number there, or leave the cell empty."
                )
            found.append(Covariate(name, "category" if words else "number"))
        else:
            texts = [text for table in _event_tables(dataset, events).values() for text in table.names]
            if not events_named([Event(0, 0, text) for text in texts], name):
                filled = [column for column in columns if any(_cell(entry.groups, column) for entry in entries)]
                happened = f"the events {listed(texts)}" if texts else "no event table (name one with events=FILE)"
                raise InputError(
                    f"There is no covariate '{name}'. The cohort has {listed(['age_years', *filled])}, and {happened}."
                )
            found.append(Covariate(name, "exposure"))
    return tuple(found)


def with_covariates(
    nights: Sequence[Night], covariates: Sequence[Covariate], dataset: Dataset, events: Path | None = None
) -> list[Night]:
    """Give each night's epochs their covariates. They are not in the store, so a changed manifest costs nothing."""
    if not covariates:
        return list(nights)
    exposed = any(covariate.kind == "exposure" for covariate in covariates)
    tables = _event_tables(dataset, events) if exposed else {}

    def table_of(entry: Entry) -> tuple[EventTable | None, str]:
        cohort = entry.groups.get("cohort", "")
        if cohort and cohort in tables:
            return tables[cohort], entry.subject.removeprefix(f"{cohort}-")
        return tables.get(""), entry.subject

    for listing in tables.values():
        subjects = {subject for own, subject in (table_of(night.entry) for night in nights) if own is listing}
        if len(subjects) > 1 and not listing.subjects:
            raise InputError("The event table does not say whose each event is. Add a column `subject`.")
        if listing.subjects and subjects and not any(map(listing.subject_named, subjects)):
            warn(f"The event table names none of the cohort's subjects, but {listed(listing.subjects, most=5)}.")
    given = []
    for night in nights:
        entry, (table, subject) = night.entry, table_of(night.entry)
        own = None if table is None else table.events(_clock(night), subject, check=False)
        values = covariate_values(covariates, night.epochs.onsets, entry.age_days, entry.groups, own)
        given.append(replace(night, epochs=replace(night.epochs, covariates=values)))
    return given


def _clock(night: Night) -> Any:
    """The recording itself, since an anonymised one knows its time of day and its scoring does not."""
    from sleepnet.io.opening import open_recording

    if night.entry.recording is None:
        return night.scoring
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SleepnetWarning)  # preparing it gave them
        return open_recording(night.entry.recording)


@dataclass(frozen=True)
class Column:
    """One covariate as a model's inputs: a standard score, or a 1 for its category."""

    name: str
    logarithm: bool = False
    mean: float = 0.0
    spread: float = 1.0
    categories: tuple[str, ...] = ()
    may_be_unknown: bool = False  # so a further input says when it is; otherwise the mean stands in

    @property
    def width(self) -> int:
        return len(self.categories) or 1 + self.may_be_unknown

    def __call__(self, values: NDArray[Any]) -> NDArray[np.float64]:
        if self.categories:
            return np.asarray(values[:, None] == np.array(self.categories), dtype=float)
        numbers = np.log(values + _GESTATION_YEARS) if self.logarithm else values
        standard = np.nan_to_num((numbers - self.mean) / self.spread).clip(-_LIMIT, _LIMIT)
        return np.column_stack([standard, np.isnan(values)] if self.may_be_unknown else [standard])


@dataclass(frozen=True)
class CovariateCoding:
    """Turns a model's covariates into numbers of about unit size. It is fitted on training subjects alone."""

    columns: tuple[Column, ...] = ()

    @classmethod
    def fitted(cls, covariates: Collection[Covariate], nights: Sequence[Night]) -> CovariateCoding:
        """Leave out, with a warning, a covariate from which nothing can be learnt."""
        columns = []
        for covariate in covariates:
            if (column := _fitted_column(covariate, nights)) is None:
                warn(f"The covariate {covariate.name} tells no training subjects or epochs apart, so it is not used.")
            else:
                columns.append(column)
        return cls(tuple(columns))

    @property
    def width(self) -> int:
        """How many numbers an epoch gets."""
        return sum(column.width for column in self.columns)

    def __call__(self, epochs: Epochs) -> NDArray[np.float32]:
        """Code the epochs' covariates, as (epochs, width). Those that they lack count as unknown."""
        parts = [np.zeros((len(epochs), 0))]
        for column in self.columns:
            unknown = np.full(len(epochs), "" if column.categories else np.nan)
            parts.append(column(epochs.covariates.get(column.name, unknown)))
        return np.hstack(parts, dtype=np.float32)

    def to_json(self) -> list[dict[str, Any]]:
        """As a model file keeps it."""
        return [asdict(column) for column in self.columns]

    @classmethod
    def from_json(cls, stored: Iterable[Mapping[str, Any]]) -> CovariateCoding:
        """Read what `to_json` wrote."""
        return cls(tuple(build(Column, column, "covariates") for column in stored))


def _fitted_column(covariate: Covariate, nights: Sequence[Night]) -> Column | None:
    name = covariate.name
    if covariate.kind == "category":
        pairs = {(night.entry.subject, str(night.epochs.covariates[name][0])) for night in nights}
        counts = Counter(sorted(text for _, text in pairs if text))
        shared = [text for text, count in counts.most_common(_MOST_CATEGORIES) if count >= _FEWEST_SUBJECTS]
        varies = len({text for _, text in pairs}) > 1
        return Column(name, categories=tuple(shared)) if shared and varies else None
    values = np.concatenate([night.epochs.covariates[name][night.epochs.usable] for night in nights])
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        return None
    known = np.log(known + _GESTATION_YEARS) if covariate.kind == "age" else known
    # Rounded, so that the model file of a small cohort gives away nobody's value.
    spread = float(f"{known.std():.2g}")
    mean = float(f"{round(known.mean() / spread, 1) * spread:.6g}")
    return Column(name, covariate.kind == "age", mean, spread, may_be_unknown=len(known) < len(values))
