"""Sleep-EDF Expanded: who is who in its file names, which part of a night counts, and fetching it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import progress_bar, say
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.night import Entry

_RECORDING = re.compile(r"(?P<subject>(?:SC4|ST7)\d\d)\d\w\w-PSG\.edf", re.IGNORECASE)
_NEVER_PUBLISHED = (39, 68, 69, 78, 79)
SUBJECTS = {20: list(range(20)), 78: [number for number in range(83) if number not in _NEVER_PUBLISHED]}


def sleep_edf_entries(files: Sequence[Path]) -> list[Entry]:
    """List the nights, with one subject for a person's two. ``SC4`` and ``ST7`` number different people alike."""
    named = [(file, match) for file in files if (match := _RECORDING.fullmatch(file.name))]
    return [Entry(file.stem, match["subject"].upper(), file, code=file.stem) for file, match in named]


def of_study(entries: Sequence[Entry], study: str | None) -> list[Entry]:
    """Keep the cassette study (healthy people at home), the telemetry study (a drug trial), or both.

    Without a choice it is the cassette study, as in the published results, unless only the other is there.
    """
    telemetry = [entry for entry in entries if entry.name.upper().startswith("ST7")]
    cassette = [entry for entry in entries if not entry.name.upper().startswith("ST7")]
    if study is None and cassette and telemetry:
        say(f"Leaving out the {len(telemetry)} nights of the telemetry study. To use them, set dataset.study=both.")
    chosen = {"both": list(entries), "telemetry": telemetry, "cassette": cassette, None: cassette or telemetry}[study]
    if not chosen:
        raise InputError(f"dataset.root holds no night of Sleep-EDF's {study} study. Check it, or dataset.study.")
    return chosen


def among_first(entries: Sequence[Entry], subjects: int) -> list[Entry]:
    """Keep the nights of the 20 or 78 subjects asked for. MNE keeps all that it ever fetched in one folder."""
    wanted = {f"SC4{number:02}" for number in SUBJECTS[subjects]}
    return [entry for entry in entries if entry.subject in wanted]


def sleep_period(scoring: Hypnogram, wake_minutes: float = 30) -> slice:
    """Find the epochs from a little before the first sleep to a little after the last; all, without sleep."""
    asleep = np.flatnonzero(~np.isin(scoring.stages, ("W", UNSCORED)))
    if not len(asleep):
        return slice(0, len(scoring))
    margin = round(wake_minutes * 60 / EPOCH_SECONDS)
    return slice(max(int(asleep[0]) - margin, 0), min(int(asleep[-1]) + 1 + margin, len(scoring)))


def fetch_sleep_edf(subjects: int = 20, folder: Path | None = None) -> Path:
    """Download the sleep-cassette nights that are not there yet through MNE, and give their folder.

    The folder may hold more subjects from an earlier call.
    """
    if subjects not in SUBJECTS:
        raise InputError(f"Sleep-EDF comes with 20 or 78 subjects, not {subjects}. Choose one of those.")
    from mne.datasets.sleep_physionet.age import fetch_data

    nights = []
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        with progress_bar("Fetching Sleep-EDF", subjects) as advance:
            for subject in SUBJECTS[subjects]:
                nights += fetch_data([subject], path=folder, on_missing="ignore", verbose="error")
                advance()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"Sleep-EDF could not be fetched from PhysioNet ({type(error).__name__}: {error}). Check the connection "
            "and run again, which keeps what has arrived, or give a local copy as dataset.root."
        ) from None
    return Path(nights[0][0]).parent
