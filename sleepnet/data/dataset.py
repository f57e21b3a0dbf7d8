"""Where a cohort is and how to read it: the ``dataset`` config group."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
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
from sleepnet.io.cache import cache_folder
from sleepnet.io.opening import stated_microvolts
from sleepnet.io.scorings.listing import Reading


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

    def __post_init__(self) -> None:
        require(
            "dataset", self, positive=("subjects", "hours", "epoch_seconds"), at_least={"wake_minutes": 0, "seed": 0}
        )
        if self.band is not None and not 0 <= self.band[0] < self.band[1] <= RATE / 2:
            raise InputError(f"dataset.band is {list(self.band)}. Give a low and a high edge between 0 and 50 Hz.")
        if self.eeg is not None and not _listed(self.eeg):
            raise InputError("dataset.eeg is an empty list. Name a derivation, or several, as in [C3-A2,C4-A1].")
        if self.unit is not None:
            with concerning("dataset.unit"):
                stated_microvolts(self.unit)

    @property
    def inputs(self) -> Inputs:
        names = ("eog", "emg", "ecg", "ptt", "band", "heart_bands", "cleaner_side")
        eeg = None if self.eeg is None else ",".join(_listed(self.eeg))
        return Inputs(eeg=eeg, **{name: getattr(self, name) for name in names})

    @property
    def reading(self) -> Reading:
        return Reading(self.epoch_seconds, self.times, self.pauses)

    @property
    def simulated(self) -> bool:
        from sleepnet.data.simulator.edf_writer import is_simulated

        if self.root is None:
            return self.name == "simulated"
        return any(is_simulated(path) for path in islice(self.root.glob("*.edf"), 3))

    def settings(self) -> dict[str, Any]:
        """All that shapes results, as JSON."""
        values = {name: value for name, value in asdict(self).items() if name not in ("store", "skip_unreadable")}
        return values | {"root": self.root and str(self.root.resolve())}

    def check_outside(self, folder: Path) -> None:
        if self.root is not None and folder.resolve().is_relative_to(self.root.resolve()):
            raise InputError(
                f"{folder} lies inside the cohort's folder, where sleepnet never writes. "
                "Set out= and dataset.store= to places outside it."
            )

    def store_folder(self) -> Path:
        """It holds patients' signals, so only its owner may enter."""
        folder = (self.store or cache_folder() / "store").resolve()
        self.check_outside(folder)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"The epoch store {folder} cannot be made: {error.strerror}. Set dataset.store=DIR."
            ) from error
        return folder

    def _simulated_folder(self) -> Path:
        from sleepnet.data.simulator.cohort import simulate_cohort

        subjects = self.subjects or 6
        folder = self.store_folder() / f"simulated-{__version__}-{self.profile}-{subjects}-{self.hours:g}-{self.seed}"
        with FileLock(f"{folder}.lock"):
            if not folder.exists():
                say(f"Simulating {subjects} {self.profile} recordings of {self.hours:g} h.")
                scratch = Path(f"{folder}.part")
                shutil.rmtree(scratch, ignore_errors=True)
                simulate_cohort(scratch, self.profile, subjects, self.hours, self.seed)
                scratch.rename(folder)
        return folder

    def entries(self) -> list[Entry]:
        """The cohort's recordings, simulated or fetched first if the dataset has no root."""
        from sleepnet.data.cohort import list_cohort
        from sleepnet.data.sleep_edf import among_first, fetch_sleep_edf, of_study

        if self.root is not None:
            root = self.root
        elif self.name == "simulated":
            root = self._simulated_folder()
        elif self.name == "sleep_edf":
            root = fetch_sleep_edf(self.subjects or 20)
        else:
            raise InputError(f"dataset={self.name} needs the folder of its recordings. Add dataset.root=DIR.")
        layout = "sleep_edf" if self.name == "sleep_edf" else "folder"
        entries = list_cohort(root, layout, name_by_subject=self.name_by_subject)
        if layout == "sleep_edf":
            entries = of_study(entries, self.study)
            entries = entries if self.root else among_first(entries, self.subjects or 20)
        known = {entry.subject for entry in entries}
        if self.root is not None and self.subjects is not None:
            first = sorted({entry.subject for entry in entries})[: self.subjects]
            entries = [entry for entry in entries if entry.subject in first]
        return self._of_age(self._without_excluded(entries, known, root), root)

    def _without_excluded(self, entries: list[Entry], known: set[str], root: Path) -> list[Entry]:
        if unknown := [subject for subject in self.exclude if subject not in known]:
            some = ", ".join(sorted(known)[:10]) + ", …" * (len(known) > 10)
            raise InputError(f"dataset.exclude names '{unknown[0]}', who is not in {root}. Its subjects: {some}.")
        kept = [entry for entry in entries if entry.subject not in self.exclude]
        if not kept:
            raise InputError(f"No subject of {root} is left. Check dataset.exclude and dataset.subjects.")
        return kept

    def _of_age(self, entries: list[Entry], root: Path) -> list[Entry]:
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
