"""The recordings that a command is given: files, folders at any depth, and manifests."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import command_line
from sleepnet.data.cohort import list_recordings, safe_name, uniquely_named
from sleepnet.data.manifest import find_manifest, is_manifest
from sleepnet.data.night import Entry
from sleepnet.io.cache import file_state
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import legible
from sleepnet.io.scorings.search import files_in


def is_cohort(path: Path) -> bool:
    return path.is_dir() or is_manifest(path)


def manifest_of(path: Path) -> Path | None:
    """Find the manifest that a path is, or that its folder holds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are given when it is read
        return find_manifest(path) if path.is_dir() else path if is_manifest(path) else None


def renamed(entry: Entry, code: str) -> Entry:
    """Give an entry a code of the user's, which names it in every output."""
    if not code.strip() or not code.isprintable():
        raise InputError(f"The name {code!r} is empty or cannot be printed. Give a code such as P017.")
    return replace(entry, name=safe_name(code), subject=code, code=code)


@lru_cache(maxsize=8)
def _rows_of(manifest: Path, state: tuple[int, int, int]) -> dict[Path, Entry]:
    with suppress(InputError, OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nobody asked for this manifest, so its faults are not this command's
        rows = list_recordings(manifest, problems=[])
        return {file.resolve(): row for row in rows if (file := row.recording or row.beats)}
    return {}


def entry_for(
    path: Path, name: str | None = None, age_days: float | None = None, name_by_subject: bool = False
) -> Entry:
    """Make one file's entry, with the code and the age that a manifest in its folder, or just above, gives it."""
    entry = Entry(safe_name(path.stem), legible(path.stem), path)
    for manifest in filter(None, map(manifest_of, path.absolute().parents[:3])):
        if row := _rows_of(manifest, file_state(manifest)).get(path.resolve()):
            entry = replace(row, name=entry.name, recording=path, beats=None, ptt=None)  # the file alone was asked for
            break
    if name is not None:
        entry = renamed(entry, name)
    elif name_by_subject:
        if not entry.code:
            raise InputError(
                f"No manifest gives {path} a subject code. Give one with --name, or draft a manifest with "
                f"`{command_line('manifest', path.parent)}`."
            )
        entry = replace(entry, name=entry.label)
    return entry if age_days is None else replace(entry, age_days=age_days)


def listed_recordings(
    paths: Sequence[Path], name_by_subject: bool = False, problems: list[str] | None = None
) -> list[Entry]:
    """List each recording in these files, folders and manifests once, under a name of its own.

    Given ``problems``, a faulty row of a manifest is noted there and left out; otherwise it is refused.
    """
    entries: list[Entry] = []
    for path in paths:
        if is_cohort(path):
            entries += _of_cohort(path, name_by_subject, problems)
        else:
            entries.append(entry_for(path, name_by_subject=name_by_subject))
    once = {Path(str(entry.recording or entry.beats)).absolute(): entry for entry in entries}
    return uniquely_named(list(once.values()), Path(os.devnull))  # no common root, so twins take their folder's name


def _of_cohort(root: Path, name_by_subject: bool, problems: list[str] | None) -> list[Entry]:
    known = len(problems or ())
    try:
        entries = list_recordings(root, name_by_subject, problems)
    except InputError as error:
        raise InputError(str(error).replace("Check dataset.root.", "Give recordings, or their folder.")) from error
    if not root.is_dir() or not manifest_of(root):
        return entries
    listed = {file.resolve() for entry in entries for file in (entry.recording, entry.scoring) if file}
    faults = " ".join((problems or [])[known:])
    others = [one for one in files_in(root) if one.resolve() not in listed and is_recording(one)]
    if others and (name_by_subject or faults):  # they have no code, or may be those of the faulty rows
        warn(f"{len(others)} recordings in {root} have no usable row in its manifest, and are left out.")
    elif others:
        warn(
            f"{len(others)} recordings in {root} are not in its manifest ({others[0].name} is one), so they have no "
            "code or age. To leave them out, give the manifest in place of the folder."
        )
        entries += [Entry(file.stem, legible(file.stem), file) for file in others]
    return entries
