"""Stages as EDF+ or BDF+ annotations, or as markers inside a recording that MNE reads."""

import re
import warnings
from pathlib import Path

from sleepnet.errors import InputError
from sleepnet.io.clock import Origin
from sleepnet.io.edf.header import looks_like_edf
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.opening import MNE_SUFFIXES
from sleepnet.io.scorings.listing import Listing, Mark
from sleepnet.stages import SCHEMES, Scheme

_MODEL_NOTE = re.compile(r"Staged by sleepnet, scheme (\w+), channel ?(.*)")


def model_note(scheme: Scheme, channel: str) -> str:
    """The annotation that tells a model's stages from a scorer's, and says what its classes mean."""
    return f"Staged by sleepnet, scheme {scheme.name}, channel {''.join(filter(str.isprintable, channel))}"


def is_edf(path: Path) -> bool:
    """By its first bytes; a list of codes may begin with a 0 too, but has line ends."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return False
    return looks_like_edf(head) and b"\n" not in head[:80]


def list_annotations(path: Path) -> Listing:
    annotations = read_annotations(path)
    marks = [Mark(onset, duration, text.strip()) for onset, duration, text in annotations.events if text.strip()]
    note = next(filter(None, (_MODEL_NOTE.match(mark.text) for mark in marks)), None)
    return Listing(
        path,
        "EDF+ annotations",
        marks,
        Origin.of_header(annotations.start, annotations.start_time),
        among_events=True,
        scheme=SCHEMES.get(note[1]) if note else None,
        channel=note[2] if note else "",
    )


def has_markers(path: Path) -> bool:
    return path.name.lower().endswith(MNE_SUFFIXES) and path.is_file()


def list_markers(path: Path) -> Listing:
    import mne

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            raw = mne.io.read_raw(path, verbose="critical")
    except Exception:  # MNE raises anything on a damaged file, and may quote its header
        raise InputError(f"MNE could not read {path}. Give a whole recording, or export the scoring as CSV.") from None
    found = raw.annotations
    notes = zip(found.onset - raw.first_time, found.duration, found.description, strict=True)
    marks = [Mark(float(onset), float(length), text.removeprefix("Comment/").strip()) for onset, length, text in notes]
    return Listing(path, "markers", [mark for mark in marks if mark.text], among_events=True)
