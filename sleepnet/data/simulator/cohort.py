"""A simulated cohort: a folder of scored EDF+ files with a manifest."""

import re
import shutil
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.progress import progress_bar
from sleepnet.data.simulator.edf_writer import is_simulated
from sleepnet.data.simulator.polysomnogram import write_recording
from sleepnet.data.simulator.subjects import PROFILES, draw_subject
from sleepnet.data.simulator.ward import EVENT_COLUMNS, Drug, file_count, write_stay
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import check_output
from sleepnet.io.recording import MAX_DAYS
from sleepnet.io.tables.writing import write_table

MAX_SUBJECTS = 10_000
_BYTES_PER_EPOCH, _BYTES_PER_WARD_EPOCH = 156_000, 18_000
_COLUMNS = ("subject", "recording", "age_years")
_OWN_ROW = re.compile(rf"({'|'.join(PROFILES)})-\d+-(\d+),\1_\2\.edf,[\d.]+|P(\d+),ward_\3_\d+\.edf,[\d.]+")


def simulate_cohort(
    folder: str | Path,
    profile: str = "adult",
    subjects: int = 6,
    hours: float = 8.0,
    seed: int = 0,
    drug: Drug | None = None,
) -> list[Path]:
    """Write simulated recordings and their ``manifest.csv``.

    A subject depends on the profile, the seed and its place alone, so a larger cohort begins with a smaller one.

    Parameters
    ----------
    folder : path
        New, empty, or simulated before.
    profile : str
        One of `PROFILES`. A ``ward`` has several files a child, ``events.csv``, and its stages in ``truth/``.
    subjects, hours, seed
        How many sleepers, for how long each, and the seed of every random draw.
    drug : Drug, optional
        What a ward's sedative does.

    Returns
    -------
    list of Path
        The recordings.
    """
    folder = Path(folder).expanduser()
    _check_settings(profile, subjects, hours, seed)
    ward, epochs = profile == "ward", round(hours * 120)
    if drug is not None and not ward:
        raise InputError(f"The profile '{profile}' has no drug. Use --profile ward.")
    if ward and hours < 0.5:
        raise InputError(f"A stay of {hours:g} hours is too short for a ward. Choose 0.5 or more.")
    endings = [f"_{part + 1}" for part in range(file_count(epochs))] if ward else [""]
    files = [[folder / f"{profile}_{number + 1:02}{end}.edf" for end in endings] for number in range(subjects)]
    paths, manifest = [path for own in files for path in own], folder / "manifest.csv"
    _check_folder(manifest, paths, epochs * (_BYTES_PER_WARD_EPOCH if ward else _BYTES_PER_EPOCH) // len(endings))

    rows, events = [], []
    with progress_bar("Simulating", subjects) as advance:
        for number, own in enumerate(files):
            rng = np.random.default_rng([seed, PROFILES.index(profile), number])
            subject = draw_subject("picu" if ward else profile, number, rng)
            code = f"P{number + 1:02}" if ward else f"{profile}-{seed}-{number + 1:02}"
            if ward:
                events += write_stay(own, code, subject, epochs, drug or Drug(), rng)
            else:
                write_recording(own[0], subject, epochs, rng)
            rows += [(code, path.name, subject.age_years) for path in own]
            advance()
    if ward:
        write_table(folder / "events.csv", EVENT_COLUMNS, events)
    write_table(manifest, _COLUMNS, rows)
    return paths


def _check_settings(profile: str, subjects: int, hours: float, seed: int) -> None:
    if profile not in PROFILES:
        raise InputError(f"There is no profile '{profile}'. Choose one of: {', '.join(PROFILES)}.")
    if not 1 <= subjects <= MAX_SUBJECTS:
        raise InputError(f"Cannot simulate {subjects} subjects. Choose from 1 to {MAX_SUBJECTS:,}.")
    if not 1 / 120 <= hours <= MAX_DAYS * 24:
        raise InputError(f"Cannot simulate {hours:g} hours. Choose from 0.01 (one epoch) to {MAX_DAYS * 24}.")
    if seed < 0:
        raise InputError(f"The seed is {seed}. Choose 0 or more.")


def _check_folder(manifest: Path, paths: list[Path], bytes_each: int) -> None:
    """Refuse a folder that lacks room, or that holds recordings or a manifest that the simulator did not write."""
    folder = manifest.parent
    check_output(manifest)
    foreign = [path for path in paths if path.exists() and not is_simulated(path)]
    if folder.is_dir():
        foreign += [path for path in sorted(folder.iterdir()) if is_recording(path) and not is_simulated(path)]
    if manifest.exists() and not _is_own(manifest):
        foreign.append(manifest)
    if foreign:
        raise InputError(
            f"{folder} already holds {foreign[0].name}, which is not the simulator's own. Choose a new or empty folder."
        )
    needed = (sum(not path.exists() for path in paths) or 1) * bytes_each
    free = shutil.disk_usage(next(parent for parent in manifest.absolute().parents if parent.exists())).free
    if needed > free:
        raise InputError(
            f"{folder} has room for {free / 1e9:,.1f} GB, and this cohort takes {needed / 1e9:,.1f} GB. "
            "Simulate fewer subjects or hours."
        )


def _is_own(manifest: Path) -> bool:
    lines = manifest.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    return lines[:1] == [",".join(_COLUMNS)] and all(map(_OWN_ROW.fullmatch, lines[1:]))
