"""File names in a manifest, as they are typed or pasted on any system."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from sleepnet.errors import InputError
from sleepnet.io.opening import is_recording
from sleepnet.io.scorings.search import files_in


def listed_file(root: Path, written: str, column: str) -> Path:
    """The file that a cell names: with either slash, in any letter case, or by its path on another computer."""
    text = written.strip("\"' ")
    windows = PureWindowsPath(text)
    parts = windows.parts[1:] if windows.anchor else windows.parts
    try:
        for path in (root / text, Path(text).expanduser() if text.startswith("~/") else root / text):
            if path.is_file():
                return path
        # Of a path from elsewhere, the longest end that exists here is the same file after a move.
        for first in range(len(parts)) if windows.anchor else [0]:
            if found := _found(root, parts[first:], column):
                return found
    except (OSError, ValueError):
        pass
    shown = "".join(filter(str.isprintable, text[:300]))
    raise InputError(f"the {column} file '{shown}' is not there. Give its path from {root}.")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()  # macOS stores é as two characters


def _found(root: Path, parts: Sequence[str], column: str) -> Path | None:
    path = root
    for part in parts:
        if (path / part).exists():
            path = path / part
            continue
        matches = [file for file in files_in(path) if _folded(file.name) == _folded(part)]
        if not matches and column == "recording":  # Windows hides extensions
            matches = [file for file in files_in(path) if _folded(file.stem) == _folded(part) and is_recording(file)]
        if len(matches) != 1:
            return None
        path = matches[0]
    return path if path.is_file() else None
