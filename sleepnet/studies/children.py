"""The children of a study: which files are whose, and the codes that stand for them in every output."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, count
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.progress import command_line
from sleepnet.core.wording import counted, listed
from sleepnet.data.batch import manifest_of
from sleepnet.data.cohort import files_under, safe_name, unlisted_entries
from sleepnet.data.manifest import read_manifest
from sleepnet.data.night import Entry
from sleepnet.data.people import likely_one_person
from sleepnet.io.events import EventTable
from sleepnet.io.joining import Patient, patient_in, same_patient
from sleepnet.io.opening import is_recording
from sleepnet.studies.folder import KEY_FILE, KeyRow, StudyFolder, key_text


@dataclass(frozen=True)
class Child:
    """One child and their recordings.

    Attributes
    ----------
    code : str
        Safe as a file's name.
    subject : str
        As the manifest spells it; empty if the code was assigned.
    files : mapping of str to Path or None
        Each file by its code, such as ``P01_2``. None stands for one that the manifest lists and that is not there.
    age_days : float or None
    groups : mapping of str to str
        The manifest's further columns.
    """

    code: str
    subject: str
    files: Mapping[str, Path | None]
    age_days: float | None
    groups: Mapping[str, str]

    def without_names(self, text: str) -> str:
        """Put each file's code in place of its path and its name."""
        codes = {name: code for code, path in self.files.items() if path for name in (str(path), path.name)}
        for code, path in self.files.items():  # also the samples and markers that lie beside a header
            if path:
                codes |= {str(path.with_suffix("")): code, f"{path.stem}.": f"{code}.", str(path.parent): "its folder"}
        pattern = "|".join(map(re.escape, sorted(codes, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.])(?:{pattern})", lambda found: codes[found[0]], text) if codes else text


def list_children(cohort: Path, folder: StudyFolder) -> tuple[list[Child], list[Finding]]:
    """List a cohort's children, and bring the study's key up to date. A code, once given, stays.

    Parameters
    ----------
    cohort : Path
        A folder of recordings, with or without a manifest, or a manifest.
    folder : StudyFolder

    Returns
    -------
    children : list of Child
    findings : list of Finding
        What is in doubt about who is who.
    """
    root = Path(os.path.normpath((cohort if cohort.is_dir() else cohort.parent).absolute()))
    entries, findings = _entries(cohort, root)
    if all(entry.code for entry in entries):
        subjects: dict[str, list[Entry]] = {}
        for entry in entries:
            subjects.setdefault(entry.subject, []).append(entry)
        groups = list(subjects.values())
    else:
        groups, signs = _by_person(entries)
        findings.append(_assigned_codes(signs))

    key, children = folder.key(), list[Child]()
    before = list(key)
    for group in groups:
        children.append(_coded(group, root, key, {child.code.casefold() for child in children}))
    if key != before:
        folder.save_key(key)
    return sorted(children, key=lambda child: _natural(child.code)), findings


def _entries(cohort: Path, root: Path) -> tuple[list[Entry], list[Finding]]:
    problems, findings = list[str](), []
    if manifest := manifest_of(cohort):
        entries = read_manifest(manifest.absolute(), problems)
        paths = [entry.recording.resolve() for entry in entries if entry.recording]
        if len(set(paths)) < len(paths) or not all(entry.subject for entry in entries if entry.recording):
            raise InputError("\n".join(problems))  # any guess could give one child's sleep to another
        entries = [entry for entry in entries if entry.subject]
        others = [file for file in files_under(root) if file.resolve() not in paths] if cohort.is_dir() else []
        if left_out := sum(map(is_recording, others)):
            text = f"The manifest leaves out {counted(left_out, 'recording')} of its folder. Add a row to study one."
            findings.append(Finding("recordings_not_in_manifest", Severity.CAUTION, text))
    elif cohort.is_dir():
        entries = unlisted_entries(root, files_under(root), "folder", problems)
    else:
        raise InputError(f"{cohort} is neither a folder nor a manifest. Give the folder that holds the recordings.")
    for problem in problems:
        warn(problem)
    if not any(entry.recording for entry in entries):
        raise InputError(f"{cohort} holds no recordings (EDF, BDF, BrainVision, FIF or EEGLAB). Check the path.")
    return entries, findings


def _by_person(entries: Sequence[Entry]) -> tuple[list[list[Entry]], list[str]]:
    """Group files by the signs that they are one person's, unless their headers say otherwise. Return those signs."""
    entries = [replace(entry, subject=str(number), code="") for number, entry in enumerate(entries)]
    person, used = {entry.subject: entry.subject for entry in entries}, []
    for sign, groups in likely_one_person(entries).items():
        for group in groups:
            people = {person[entry.subject] for entry in group}
            joined = [entry for entry in entries if person[entry.subject] in people]
            pairs = combinations([entry.recording for entry in joined if entry.recording], 2)
            if len(people) > 1 and all(same_patient(*pair) is not False for pair in pairs):
                person |= {entry.subject: min(people) for entry in joined}
                used.append(sign)
    grouped = [[entry for entry in entries if person[entry.subject] == one] for one in dict.fromkeys(person.values())]
    return grouped, list(dict.fromkeys(used))


def _assigned_codes(signs: Sequence[str]) -> Finding:
    rule = f"Files count as one child's where {listed(signs, 'or')}." if signs else "Each file counts as a child."
    text = (
        f"No manifest names the children, so they were given codes. {rule} Check that in {KEY_FILE}. "
        f"To correct it, or to add ages, draft a manifest with `{command_line('manifest', 'COHORT')}`."
    )
    return Finding("codes_assigned", Severity.CAUTION, text)


def _coded(group: Sequence[Entry], root: Path, key: list[KeyRow], taken: set[str]) -> Child:
    """Give a child and their files the codes that ``key`` has for them, and add new ones to it."""
    paths = [entry.recording and Path(os.path.normpath(entry.recording)) for entry in group]
    names = {path: key_text(path.relative_to(root) if path.is_relative_to(root) else path) for path in paths if path}
    subject = group[0].subject if group[0].code else ""
    if subject:
        code = safe_name(subject)
        if code.casefold() in taken:
            raise InputError(f"Two subjects would share the file name {code}. Give them codes of letters and digits.")
    else:
        known = [row.subject for row in key if row.name in names.values() and row.subject.casefold() not in taken]
        used = taken | {row.subject.casefold() for row in key}
        code = known[0] if known else next(new for n in count(1) if (new := f"child{n:02}") not in used)

    files: dict[str, Path | None] = {}
    own = {row.name: place for place, row in enumerate(key) if row.subject == code}
    for path in paths:
        if path and names[path] in own:
            place = own[names[path]]
            key[place] = key[place]._replace(path=key_text(path))  # the cohort may have moved
            files[key[place].file] = path
            continue
        numbered = {*files, *(row.file for row in key)}
        label = next(new for n in count(1) if (new := f"{code}_{n}") not in numbered)
        files[label] = path
        if path:
            key.append(KeyRow(code, label, names[path], key_text(path)))
    age_days = next((entry.age_days for entry in group if entry.age_days is not None), None)
    return Child(code, subject, files, age_days, group[0].groups)


def _natural(code: str) -> list[str]:
    return [part.zfill(12) if part.isdigit() else part.casefold() for part in re.split(r"(\d+)", code)]


def event_subjects(table: EventTable, path: Path, children: Sequence[Child]) -> dict[str, str | None]:
    """Find each child's name in an event table; None for a child without rows. Raise if no child is there.

    A child whose code was assigned is known by their files' names, folders or headers, or else by that code.
    """

    def by_files(child: Child) -> str | None:
        for file in filter(None, child.files.values()):
            code = patient_in(file).code
            in_header = next((one for one in table.subjects if code and Patient.of(one).code == code), None)
            if found := in_header or table.subject_named(file) or table.subject_named(file.parent.name):
                return found
        return None

    found = {child.code: table.subject_named(child.subject) if child.subject else by_files(child) for child in children}
    if not any(found.values()):
        found = {child.code: table.subject_named(child.code) for child in children}
    if not any(found.values()):
        raise InputError(
            f"None of the {counted(len(table.subjects), 'subject')} in {path} is a child of this study "
            f"({listed([child.code for child in children], most=4)}). Use the same codes in both."
        )
    return found
