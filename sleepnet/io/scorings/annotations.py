"""Stages as EDF+ or BDF+ annotations, or as markers inside a recording that MNE reads."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.flags import flag_bits, flag_text
from sleepnet.core.stages import SCHEMES, Scheme
from sleepnet.core.zones import zone_named
from sleepnet.io.clock import Origin
from sleepnet.io.edf.header import looks_like_edf
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.mne_recording import annotations_of, clock_of, read_annotation_file, read_raw
from sleepnet.io.opening import MNE_SUFFIXES
from sleepnet.io.recording import Annotation
from sleepnet.io.scorings.listing import Listing, Mark

if TYPE_CHECKING:
    from mne import Annotations

MNE_FORMAT = "MNE annotations"
TRAINED_ON_NOTE = "Staged by sleepnet with a model that was trained on this recording"
_FLAG_NOTE = "Flagged by sleepnet: "
ZONE_NOTE = "Staged by sleepnet, time zone "
FINDING_NOTE = "Staged by sleepnet, finding "
_FINDING_TAG = re.compile(rf"\[({'|'.join(Severity)}) ([^\s\]]+)(?: (-?\d+(?:\.\d+)?)(?:\+(\d+(?:\.\d+)?))?)?\]")
_MODEL_NOTE = re.compile(r"Staged by sleepnet, scheme (\w+), channel ?(.*)")


def model_note(scheme: Scheme, channel: str) -> str:
    """Spell the annotation that tells a model's stages from a scorer's, and says what its classes mean."""
    return f"Staged by sleepnet, scheme {scheme.name}, channel {''.join(filter(str.isprintable, channel))}"


def flag_note(bits: int) -> str:
    return _FLAG_NOTE + flag_text(bits)


def finding_tag(finding: Finding) -> str:
    """Spell a finding's severity, code and stretch in seconds, as in ``[caution clipping 60+300]``."""
    numbers = [f"{one:.6f}".rstrip("0").rstrip(".") for one in (finding.onset, finding.duration) if one is not None]
    stretch = "" if finding.onset is None else " " + "+".join(numbers)
    return f"[{finding.severity} {finding.code}{stretch}]"


def finding_text(finding: Finding) -> str:
    """Spell a whole finding on one line: its tag, and then its text."""
    return f"{finding_tag(finding)} {''.join(sign if sign.isprintable() else ' ' for sign in finding.text)}"


def findings_in(cells: Iterable[str]) -> tuple[Finding, ...]:
    """Read the findings that `finding_text` spelt. A tag counts even if the row with its text has been deleted.

    Examples
    --------
    >>> findings_in(["", "[caution clipping 60+300] The signal is clipping."])[0].duration
    300.0
    """
    texts: dict[tuple[str, ...], list[str]] = {}
    for cell in dict.fromkeys(cells):
        parts = _FINDING_TAG.split(cell)[1:]
        for at in range(0, len(parts), 5):
            texts.setdefault(tuple(parts[at : at + 4]), []).extend(filter(None, [parts[at + 4].strip()]))
    return by_severity(
        Finding.from_json({"severity": severity, "code": code, "onset": onset, "duration": duration, "text": text})
        for (severity, code, onset, duration), found in texts.items()
        for text in found or [f"Do not trust these stages: see '{code}' in the manual's list of findings."]
    )


def is_own_note(text: str) -> bool:
    return text.startswith(("Staged by sleepnet", _FLAG_NOTE))


def is_edf(path: Path) -> bool:
    """Whether a file begins as an EDF does. A list of codes may begin with a 0 too, but has line ends."""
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
    zones = [zone_named(mark.text.removeprefix(ZONE_NOTE)).key for mark in marks if mark.text.startswith(ZONE_NOTE)]
    note = next(filter(None, (_MODEL_NOTE.match(mark.text) for mark in marks)), None)
    return Listing(
        path,
        "EDF+ annotations",
        [mark for mark in marks if not is_own_note(mark.text)],
        Origin.of_header(annotations.start, annotations.start_time, zones[0] if zones else ""),
        among_events=True,
        scheme=SCHEMES.get(note[1]) if note else None,
        channel=note[2] if note else "",
        flagged=[
            (mark.onset, mark.duration or 0.0, flag_bits(mark.text.removeprefix(_FLAG_NOTE)))
            for mark in marks
            if mark.text.startswith(_FLAG_NOTE)
        ],
        findings=findings_in(mark.text for mark in marks if mark.text.startswith(FINDING_NOTE)),
        trained_on=any(mark.text == TRAINED_ON_NOTE for mark in marks),
    )


def has_markers(path: Path) -> bool:
    return path.name.lower().endswith(MNE_SUFFIXES) and path.is_file()


def list_markers(path: Path) -> Listing:
    """List the markers inside a recording, or MNE's own annotation file (``-annot.fif``)."""
    if path.name.lower().endswith(("annot.fif", "annot.fif.gz")):
        return list_mne_annotations(read_annotation_file(path), path)
    raw = read_raw(path)
    return list_inside(annotations_of(raw), path, Origin.of_header(*clock_of(raw)))


def list_inside(annotations: Iterable[Annotation], path: Path, origin: Origin) -> Listing:
    return Listing(path, "markers", [Mark(*annotation) for annotation in annotations], origin, among_events=True)


def list_mne_annotations(annotations: Annotations, path: Path) -> Listing:
    """List MNE's annotations. They count from ``orig_time``, which lies before a cropped recording's start."""
    notes = zip(annotations.onset.tolist(), annotations.duration.tolist(), annotations.description, strict=True)
    marks = [Mark(onset, length, str(text).removeprefix("Comment/").strip()) for onset, length, text in notes]
    start = annotations.orig_time and annotations.orig_time.replace(tzinfo=None)
    return Listing(
        path,
        MNE_FORMAT,
        [mark for mark in marks if mark.text],
        mne_origin(start),
        among_events=True,
        from_first_sample=True,
    )


def mne_origin(start: datetime | None) -> Origin:
    """Interpret MNE's start: local time labelled as UTC, with 1970 or 1 January 1985 for an unknown date."""
    if start is None or start.year <= 1970:
        return Origin()
    return Origin.of_header(None if start.date() == date(1985, 1, 1) else start, start.time())
