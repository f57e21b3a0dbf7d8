"""Telling what kind of file was given, so that the wrong kind gets a message that says so."""

import re
import warnings
import zipfile
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Literal

from sleepnet.core.errors import InputError
from sleepnet.io.edf.header import looks_like_edf
from sleepnet.io.outputs import holds_recording
from sleepnet.io.tables.reading import sheets_of
from sleepnet.io.tables.text import plain_words, read_bytes

Kind = Literal["model", "recording", "manifest", "annotations"]

_NAMES = {"model": "a model file", "recording": "a recording", "manifest": "a cohort's manifest"}
_NAMES |= {"annotations": "a file of annotations without signals", "scoring": "a scoring"}
_FILE_COLUMN = re.compile(r"recordings?(?: file| path)?|edf(?: file)?|psg file|file ?(?:name)?|path|beats(?: file)?")
_STAGE_COLUMN = re.compile(r"\b(?:onset|epoch|stages?|stadium|event|total sleep)\b")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


def is_model_file(path: Path) -> bool:
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {"manifest.json", "arrays.safetensors"} <= set(archive.namelist())
    return False


def lists_files(path: Path) -> bool:
    """Whether a file is a table whose rows name files, as a manifest's do."""
    if path.suffix.lower() not in _TABLES:
        return False
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in sheets_of(path, read_bytes(path, megabytes=5)):
            sheet = list(islice(rows, 60))
            for row in sheet[:20]:
                names = [plain_words(cell) for cell in row.cells]
                if any(map(_FILE_COLUMN.fullmatch, names)) and not any(map(_STAGE_COLUMN.search, names)):
                    listed = [cell for later in sheet if later.line > row.line for cell in later.cells][:1000]
                    return "manifest" in path.name.lower() or any(re.search(r"\w\.[a-zA-Z]{3}", c) for c in listed)
    return False


def kind_of_file(path: Path) -> Kind | None:
    """Tell what kind of file this is. None for any other, such as a table of stages."""
    if not path.is_file():
        return None
    if is_model_file(path):
        return "model"
    if holds_recording(path):
        return "recording"
    with suppress(OSError), path.open("rb") as file:
        if looks_like_edf(file.read(256)) and path.suffix.lower() not in _TABLES:
            return "annotations"
    return "manifest" if lists_files(path) else None


def refuse_other_kind(path: Path, wanted: Literal["model", "recording", "scoring"]) -> None:
    """Raise if the file is known to be something else than ``wanted``."""
    found = kind_of_file(path)
    if found in (None, wanted) or (wanted == "scoring" and found in ("recording", "annotations")):
        return
    if {found, wanted} == {"model", "recording"}:
        way_out = "Are the two swapped? The model comes first, then the recording."
    elif found == "manifest":
        way_out = "Give one of the files that it lists, or give its folder as dataset.root."
    else:
        way_out = "Check the path; `sleepnet inspect` tells what a file holds."
    raise InputError(f"{path} is {_NAMES[str(found)]}, not {_NAMES[wanted]}. {way_out}")
