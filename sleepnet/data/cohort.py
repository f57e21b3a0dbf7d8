"""Listing a cohort: which recordings there are, whose they are, and where their scorings lie."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import command_line
from sleepnet.data.bids import bids_entries, is_bids
from sleepnet.data.manifest import find_manifest, read_manifest
from sleepnet.data.night import Entry
from sleepnet.data.public_cohorts import PUBLIC_COHORTS, public_cohort_in, public_entries
from sleepnet.data.sleep_edf import sleep_edf_entries
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import is_backup, legible
from sleepnet.io.scoring import find_scoring
from sleepnet.io.scorings.search import choose_scoring, could_be_scoring, named_after, named_generically, shared_name

LAYOUTS = ("folder", "sleep_edf", *PUBLIC_COHORTS)
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # no file may be called so on Windows


def list_cohort(root: str | Path, layout: str = "folder", *, name_by_subject: bool = False) -> list[Entry]:
    """List a cohort's recordings. Every problem is reported in one error.

    Parameters
    ----------
    root : path
        A folder with or without a manifest, a BIDS folder, or a manifest itself.
    layout : str
        One of `LAYOUTS`. A manifest overrules it.
    name_by_subject : bool
        Name each by its `Entry.label`, so that no file's name reaches any output.

    Returns
    -------
    list of Entry
        An unscored recording has ``scoring`` None.
    """
    return _listed(root, layout, name_by_subject, find_scorings=True)


def list_recordings(root: str | Path, name_by_subject: bool = False, problems: list[str] | None = None) -> list[Entry]:
    """List a cohort's recordings without looking for scorings. Only those that a manifest names are given.

    With a list for ``problems``, a manifest's faulty rows are told there and left out, in place of an error.
    """
    return _listed(root, "folder", name_by_subject, find_scorings=False, passed_over=problems)


def _listed(
    root: str | Path, layout: str, name_by_subject: bool, find_scorings: bool, passed_over: list[str] | None = None
) -> list[Entry]:
    root = Path(root).expanduser().absolute()
    if layout not in LAYOUTS:
        raise InputError(f"There is no cohort layout '{layout}'. Choose one of: {', '.join(LAYOUTS)}.")
    if not root.exists():
        raise InputError(f"The cohort folder {root} does not exist. Check dataset.root.")
    if root.is_file() and is_recording(root):
        raise InputError(f"{root} is one recording, not a cohort. Give its folder as dataset.root.")
    manifest = root if root.is_file() else find_manifest(root)
    root = root.parent if root.is_file() else root
    problems: list[str] = []
    files = files_under(root) if find_scorings or not manifest else []
    if manifest and passed_over is not None:
        entries = read_manifest(manifest, passed_over, needed="recording")
        if not entries:
            return []
    else:
        entries = read_manifest(manifest, problems) if manifest else unlisted_entries(root, files, layout, problems)
    if find_scorings and layout == "folder" and not manifest and (public := public_cohort_in(files)):
        title = PUBLIC_COHORTS[public].title
        warn(f"{root} looks like {title}. If it is, use dataset={public}, which keeps each person's visits together.")
    if find_scorings and (manifest or layout not in PUBLIC_COHORTS):
        entries = with_scorings(entries, files, problems)
    if problems:
        listed = "".join(f"\n  {problem}" for problem in problems)
        raise InputError(problems[0] if len(problems) == 1 else f"{root} has {len(problems)} problems:{listed}")
    if not entries:
        wanted = "SC4001E0-PSG.edf and the like" if layout == "sleep_edf" else "EDF, BDF, BrainVision, FIF or EEGLAB"
        raise InputError(f"{root} holds no recordings ({wanted}) and no manifest.csv. Check dataset.root.")
    entries = uniquely_named(entries, root)
    if layout != "sleep_edf" or manifest:
        entries = with_numbered_codes(entries)
    if name_by_subject and not all(entry.code for entry in entries):
        raise InputError(
            f"{root} gives no subject codes to name the outputs by. Draft a manifest with "
            f"`{command_line('manifest', root)}`, and fill in its column 'subject'."
        )
    return [replace(entry, name=entry.label) for entry in entries] if name_by_subject else entries


def with_numbered_codes(entries: Sequence[Entry]) -> list[Entry]:
    """Give each recording a code: ``P01`` for a subject's only one, ``P01_1`` and ``P01_2`` for several."""
    counts, seen = Counter(entry.subject for entry in entries), Counter[str]()
    taken = {safe_name(subject).casefold() for subject, count in counts.items() if count == 1}
    coded, used = [], set()
    for entry in entries:
        code = safe_name(entry.subject)
        while code.casefold() in used or (
            counts[entry.subject] > 1 and (code == safe_name(entry.subject) or code.casefold() in taken)
        ):
            seen[entry.subject] += 1
            code = f"{safe_name(entry.subject)}_{seen[entry.subject]}"
        used.add(code.casefold())
        coded.append(replace(entry, code=code) if entry.code else entry)
    return coded


def files_under(root: Path) -> list[Path]:
    """List every file in a folder and its subfolders, except hidden ones. Links to folders are followed once."""

    def refuse(error: OSError) -> None:
        if Path(error.filename).name not in ("lost+found", "System Volume Information"):
            raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.")

    files, seen = [], set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith((".", "$", "__MACOSX")))
        files += [Path(folder, name) for name in sorted(names) if not name.startswith((".", "~$"))]
    return [file for file in files if not is_backup(file)]


def unlisted_entries(root: Path, files: Sequence[Path], layout: str, problems: list[str]) -> list[Entry]:
    """List the recordings of a folder that has no manifest."""
    if layout == "sleep_edf":
        return sleep_edf_entries(files)
    if layout in PUBLIC_COHORTS:
        return public_entries(layout, root, files)
    if is_bids(root):
        return bids_entries(root, files, problems)
    recordings = [file for file in files if is_recording(file) or _is_broken_link(file)]
    entries = uniquely_named([Entry(file.stem, "", file) for file in recordings], root)
    return [replace(entry, subject=entry.name) for entry in entries]


def _is_broken_link(file: Path) -> bool:
    """Whether this links to a recording that is absent, as DataLad leaves them. It is listed, so reading says so."""
    return file.suffix.lower() in (".edf", ".bdf") and not file.exists()


def with_scorings(entries: Sequence[Entry], files: Sequence[Path], problems: list[str]) -> list[Entry]:
    """Find the scorings that are not named: inside or beside a recording, or else where only one can be meant."""
    sources = [source for entry in entries if (source := entry.recording or entry.beats)]
    stems = Counter(source.stem.casefold() for source in sources)
    folders = Counter(source.parent for source in sources)
    elsewhere = set(filter(could_be_scoring, files)).difference(sources)
    by_folder: dict[Path, list[Path]] = {}
    for file in files:
        by_folder.setdefault(file.parent, []).append(file)
    names = [file.name.casefold() for file in files]

    def search(source: Path) -> Path | None:
        shared = shared_name(source)
        near = [file for file, name in zip(files, names, strict=True) if shared in name]
        beside = [file for file in near if file.parent == source.parent] if source.parent in by_folder else None
        scoring = find_scoring(source, beside)
        if scoring is None and stems[source.stem.casefold()] == 1:  # NSRR keeps scorings in a folder of their own
            for loosely in (False, True):
                named = [file for file in named_after(source, near, loosely=loosely) if file in elsewhere]
                scoring = scoring or choose_scoring(source, named, by_model=False)
        if scoring is None and folders[source.parent] == 1 < len(folders):
            generic = named_generically(file for file in by_folder.get(source.parent, ()) if file in elsewhere)
            scoring = choose_scoring(source, generic, by_model=False)
        return scoring

    found = []
    for entry in entries:
        try:
            source = None if entry.scoring else entry.recording or entry.beats
            found.append(replace(entry, scoring=search(source)) if source else entry)
        except InputError as error:
            problems.append(str(error))
            found.append(entry)
    return found


def safe_name(name: str) -> str:
    """Turn a name into one that every system allows for a file."""
    name = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", legible(name)).strip(". ")
    name = name.encode(errors="replace")[-150:].decode(errors="ignore").replace("?", "_")
    return f"{name}_" if not name or _RESERVED.fullmatch(name) else name


def uniquely_named(entries: Sequence[Entry], root: Path) -> list[Entry]:
    """Tell apart files of one name by their folders, and failing that by a number."""
    counts = Counter(safe_name(entry.name).casefold() for entry in entries)
    taken: set[str] = set()
    named = []
    for entry in entries:
        name, source = safe_name(entry.name), entry.recording or entry.beats
        if counts[name.casefold()] > 1 and source is not None:
            folders = source.parent.relative_to(root).parts if source.is_relative_to(root) else [source.parent.name]
            name = safe_name("_".join([*folders, name]))
        unique, number = name, 1
        while unique.casefold() in taken:
            number += 1
            unique = f"{name}_{number}"
        taken.add(unique.casefold())
        named.append(replace(entry, name=unique))
    return named
