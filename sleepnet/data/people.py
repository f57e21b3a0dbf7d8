"""Signs that recordings which count as different subjects are of one person, which would flatter every score."""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

from sleepnet.core.errors import warn
from sleepnet.core.progress import say
from sleepnet.data.night import Entry, Night
from sleepnet.io.joining import patient_in

_MOST_NIGHTS = 14  # a folder with more is a site or a group
_GROUP_FOLDER = re.compile(
    r"(?:data|raw|edfs?|psgs?|eegs?|recordings|signals|exports?|train(?:ing)?|test|val(?:idation)?|controls?|patients"
    r"|cases|healthy|adults|children|site|cent(?:er|re)|batch|group|cohort|visit|night|baseline|follow.?up|(?:19|20)\d\d)"
    r"(?:[-_ ]?(?:\d+|[a-z]))?",
    re.IGNORECASE,
)
_REPEAT = re.compile(
    r"(.*?[^\W_])[-_ .]+(?:night|nacht|nuit|day|dag|visit|ses(?:sion)?|run|part|deel|n|v)[-_ ]?\d{1,2}(?:[-_ .].*)?"
    r"|((?:SC4|ST7)\d\d)\d\w\w-PSG",
    re.IGNORECASE,
)
_NO_PERSON = re.compile(r"psg|eeg|sleep|rec(?:ording)?|export|study|data", re.IGNORECASE)


def _shared(keyed: Iterable[tuple[Hashable, Entry]]) -> list[list[Entry]]:
    groups = defaultdict(list)
    for key, entry in keyed:
        if key:
            groups[key].append(entry)
    return [group for group in groups.values() if len({entry.subject for entry in group}) > 1]


def _by_header(entries: Sequence[Entry]) -> list[list[Entry]]:
    patients = [(patient_in(entry.recording), entry) for entry in entries if entry.recording]
    return _shared((one.code or (one.name and (one.name, one.birth)), entry) for one, entry in patients)


def _by_folder(entries: Sequence[Entry]) -> list[list[Entry]]:
    sources = [(source, entry) for entry in entries if (source := entry.recording or entry.beats)]
    try:
        top = Path(os.path.commonpath([source.parent for source, _ in sources]))
    except ValueError:  # on several drives
        return []
    keyed = []
    for source, entry in sources:
        parts = source.parent.relative_to(top).parts
        own = next((depth for depth, part in enumerate(parts, 1) if not _GROUP_FOLDER.fullmatch(part)), 0)
        keyed.append((parts[:own], entry))
    return [group for group in _shared(keyed) if len(group) <= _MOST_NIGHTS]


def _by_name(entries: Sequence[Entry]) -> list[list[Entry]]:
    matches = [(_REPEAT.fullmatch(entry.name), entry) for entry in entries]
    keyed = [((match[1] or match[2]).casefold(), entry) for match, entry in matches if match]
    return _shared((key, entry) for key, entry in keyed if not _NO_PERSON.fullmatch(key))


def _named_after_file(entry: Entry) -> bool:
    """Whether the subject is just the file's name, as in a drafted manifest that nobody has filled in."""
    return entry.recording is not None and entry.subject.endswith(entry.recording.stem)


def likely_one_person(entries: Sequence[Entry]) -> dict[str, list[list[Entry]]]:
    """Find recordings that count as several subjects but seem to be one person's, by the sign that shows it."""
    unnamed = [entry for entry in entries if not entry.code or _named_after_file(entry)]
    signs = {
        "their headers name one patient": _by_header(entries),
        "they lie in a folder of their own": _by_folder(unnamed) if unnamed else [],
        "their names differ only in the night": _by_name(unnamed),
    }
    return {sign: groups for sign, groups in signs.items() if groups}


def check_people(nights: Sequence[Night]) -> None:
    """Say who counts as a person, and warn where that seems wrong. No patient code is shown."""
    entries = [night.entry for night in nights]
    if len(entries) > 1 and not any(entry.code for entry in entries):
        say(
            f"No manifest names the subjects, so each recording counts as a person ({len(entries)} in all). "
            "If anybody has several, draft one with `sleepnet manifest` and give them one subject."
        )
    signs = likely_one_person(entries)
    if copies := _shared((night.epochs.usable.any() and night.fingerprint, night.entry) for night in nights):
        signs = {"they begin with the same signal": copies} | signs
    warn_of_one_person(signs)


def warn_of_one_person(signs: dict[str, list[list[Entry]]]) -> None:
    told: set[frozenset[str]] = set()
    for sign, groups in signs.items():
        groups = [group for group in groups if frozenset(entry.name for entry in group) not in told]
        told.update(frozenset(entry.name for entry in group) for group in groups)
        if groups:
            listed = "; ".join(
                " and ".join(entry.name for entry in group[:3]) + (f" and {len(group) - 3} more" if group[3:] else "")
                for group in groups[:3]
            )
            more = f"; and {len(groups) - 3} more such groups" if groups[3:] else ""
            warn(
                f"Some recordings seem to be of the same person, as {sign}: {listed}{more}. They count as different "
                "subjects, so a model may be trained on one and tested on another, which flatters it. "
                "If they are one person's, give them one subject in manifest.csv."
            )
