"""Where a cohort is and how to read it: the ``dataset`` config group."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock

from sleepnet import __version__
from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.epochs import RATE, Inputs
from sleepnet.core.errors import InputError, concerning, warn
from sleepnet.core.progress import say
from sleepnet.core.validation import require
from sleepnet.data.night import Entry
from sleepnet.io.cache import cache_folder, writable_folder
from sleepnet.io.opening import stated_microvolts
from sleepnet.io.scorings.listing import Reading

_UNRECORDED = ("store", "skip_unreadable", "roots", "weights")  # a run records the last two only if they are used


def _listed(value: str | Sequence[str]) -> list[str]:
    return [value] if isinstance(value, str) else list(map(str, value))


@dataclass(frozen=True)
class Dataset:
    """See conf/dataset for the meaning of each setting."""

    name: str = "psg"
    root: Path | None = None
    eeg: str | tuple[str, ...] = "F3-C3"
    eog: bool = False
    emg: bool = False
    ecg: str | None = None
    ptt: str | None = None
    band: tuple[float, float] | None = (0.5, 48.0)
    heart_bands: tuple[float, float, float, float] = (0.003, 0.04, 0.15, 0.4)
    cleaner_side: bool = False
    codes: str | dict[str, str] | None = None
    column: str | None = None
    age_group: str | tuple[str, ...] | None = None
    wake_minutes: float | None = None
    skip_unreadable: bool = False
    store: Path | None = None
    subjects: int | None = None
    profile: Literal["adult", "child", "picu"] = "adult"
    hours: float = 8.0
    seed: int = 0
    unit: str | None = None
    exclude: tuple[str, ...] = ()
    drop_artefacts: bool = False
    name_by_subject: bool = False
    study: Literal["cassette", "telemetry", "both"] | None = None
    epoch_seconds: float | None = None
    times: Literal["start", "end"] | None = None
    pauses: Literal["recorded", "skipped"] | None = None
    clean: bool = True
    roots: dict[str, Path | None] = field(default_factory=dict, hash=False)
    weights: dict[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        require(
            "dataset", self, positive=("subjects", "hours", "epoch_seconds"), at_least={"wake_minutes": 0, "seed": 0}
        )
        if self.band is not None and not 0 <= self.band[0] < self.band[1] <= RATE / 2:
            raise InputError(f"dataset.band is {list(self.band)}. Give a low and a high edge between 0 and 50 Hz.")
        if self.eeg is not None and not _listed(self.eeg):
            raise InputError("dataset.eeg is an empty list. Name a derivation, or several, as in [C3-A2,C4-A1].")
        for name, weight in self.weights.items():
            if name not in self.roots:
                raise InputError(f"dataset.weights names '{name}', which is not in dataset.roots. Check its spelling.")
            if not 0 < weight < float("inf"):
                raise InputError(f"dataset.weights.{name} is {weight:g}. Give a number above 0.")
        if self.unit is not None:
            with concerning("dataset.unit"):
                stated_microvolts(self.unit)

    @property
    def inputs(self) -> Inputs:
        names = ("eog", "emg", "ecg", "ptt", "band", "heart_bands", "cleaner_side", "clean")
        eeg = None if self.eeg is None else ",".join(_listed(self.eeg))
        return Inputs.of(eeg=eeg, **{name: getattr(self, name) for name in names})

    @property
    def cohorts(self) -> dict[str, Path]:
        """The folder of each cohort that ``dataset=several`` joins."""
        return {name: root for name, root in self.roots.items() if root is not None}

    @property
    def reading(self) -> Reading:
        return Reading(self.epoch_seconds, self.times, self.pauses)

    @property
    def simulated(self) -> bool:
        from sleepnet.data.simulator.edf_writer import is_simulated

        roots = [self.root] if self.root else self.cohorts.values()
        if not roots:
            return self.name == "simulated"
        return any(is_simulated(path) for root in roots for path in islice(root.glob("*.edf"), 3))

    def settings(self) -> dict[str, Any]:
        """Give all that shapes results, as JSON."""
        values = {name: value for name, value in asdict(self).items() if name not in _UNRECORDED}
        if self.cohorts:
            values["roots"] = {name: str(root.resolve()) for name, root in self.cohorts.items()}
            values["weights"] = {name: self.weights.get(name, 1.0) for name in self.cohorts}
        return values | {"root": self.root and str(self.root.resolve())}

    def check_outside(self, folder: Path) -> None:
        if any(root and folder.resolve().is_relative_to(root.resolve()) for root in (self.root, *self.roots.values())):
            raise InputError(
                f"{folder} lies inside the cohort's folder, where sleepnet never writes. "
                "Set out= and dataset.store= to places outside it."
            )

    def store_folder(self) -> Path:
        """Give the epoch store's folder. It holds patients' signals, so it is made for its owner alone."""
        folder = (self.store or cache_folder() / "store").resolve()
        self.check_outside(folder)
        return folder if folder.is_dir() else writable_folder(folder)

    def _simulated_folder(self) -> Path:
        from sleepnet.data.simulator.cohort import simulate_cohort

        subjects = self.subjects or 6
        folder = self.store_folder() / f"simulated-{__version__}-{self.profile}-{subjects}-{self.hours:g}-{self.seed}"
        if folder.exists():
            return folder
        with FileLock(writable_folder(folder.parent) / f"{folder.name}.lock"):
            if not folder.exists():
                say(f"Simulating {subjects} {self.profile} recordings of {self.hours:g} h.")
                scratch = Path(f"{folder}.part")
                shutil.rmtree(scratch, ignore_errors=True)
                simulate_cohort(scratch, self.profile, subjects, self.hours, self.seed)
                scratch.rename(folder)
        return folder

    def entries(self) -> list[Entry]:
        """List the cohort's recordings, scored or not. Without a root, they are simulated or fetched first."""
        from sleepnet.data.cohort import LAYOUTS, list_cohort
        from sleepnet.data.sleep_edf import among_first, fetch_sleep_edf, of_study

        if self.roots:
            return self._of_several()
        if self.root is not None:
            root = self.root
        elif self.name == "simulated":
            root = self._simulated_folder()
        elif self.name == "sleep_edf":
            root = fetch_sleep_edf(self.subjects or 20)
        else:
            raise InputError(f"dataset={self.name} needs the folder of its recordings. Add dataset.root=DIR.")
        layout = self.name if self.name in LAYOUTS else "folder"
        entries = list_cohort(root, layout, name_by_subject=self.name_by_subject)
        if layout == "sleep_edf":
            entries = of_study(entries, self.study)
            entries = entries if self.root else among_first(entries, self.subjects or 20)
        known = {entry.subject for entry in entries}
        if self.root is not None and self.subjects is not None:
            first = sorted({entry.subject for entry in entries})[: self.subjects]
            entries = [entry for entry in entries if entry.subject in first]
        return self._of_age(self._without_excluded(entries, known, root), root)

    def _of_several(self) -> list[Entry]:
        """List each cohort, with its name before every subject and recording, since cohorts reuse numbers."""
        from sleepnet.data.cohort import safe_name

        if self.root is not None or not self.cohorts:
            raise InputError(
                "dataset=several takes a folder for each cohort, as in dataset.roots.nch=DIR, and no dataset.root."
            )
        entries: list[Entry] = []
        owners: dict[Path, str] = {}
        for name, root in self.cohorts.items():
            one = replace(self, name=name, root=root, roots={}, weights={}, exclude=(), age_group=None)
            with concerning(f"dataset.roots.{name}"):
                listed = one.entries()
            for entry in listed:
                file = Path(str(entry.recording or entry.beats)).resolve()
                if owners.setdefault(file, name) != name:
                    raise InputError(
                        f"{file} is in both {owners[file]} and {name}. Give each cohort a folder of its own."
                    )
                prefixed: dict[str, Any] = {
                    key: f"{safe_name(name)}-{text}"
                    for key in ("name", "subject", "code")
                    if (text := getattr(entry, key))
                }
                groups = {**entry.groups, "cohort": name}
                entries.append(replace(entry, groups=groups, weight=self.weights.get(name, 1.0), **prefixed))
        whole = " and ".join(self.cohorts)
        return self._of_age(self._without_excluded(entries, {entry.subject for entry in entries}, whole), whole)

    def _without_excluded(self, entries: list[Entry], known: set[str], root: Path | str) -> list[Entry]:
        if unknown := [subject for subject in self.exclude if subject not in known]:
            some = ", ".join(sorted(known)[:10]) + (", …" if len(known) > 10 else "")
            raise InputError(f"dataset.exclude names '{unknown[0]}', who is not in {root}. Its subjects: {some}.")
        kept = [entry for entry in entries if entry.subject not in self.exclude]
        if not kept:
            raise InputError(f"No subject of {root} is left. Check dataset.exclude and dataset.subjects.")
        return kept

    def _of_age(self, entries: list[Entry], root: Path | str) -> list[Entry]:
        if not self.age_group:
            return entries
        wanted, present = _listed(self.age_group), {age_group(entry.age_days) for entry in entries}
        absent = [name for name in wanted if name not in present]
        if absent:
            groups = ", ".join(name for name in AGE_GROUPS if name in present) or "none, as it gives no ages"
            fault = [name for name in absent if name not in AGE_GROUPS] or absent
            message = f"{root} has nobody of dataset.age_group '{fault[0]}'. Its groups: {groups}."
            if len(absent) == len(wanted) or fault[0] not in AGE_GROUPS:
                raise InputError(message)
            warn(message)
        return [entry for entry in entries if age_group(entry.age_days) in wanted]
