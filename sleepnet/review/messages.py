"""What the server tells the page, as JSON. Arrays over all epochs go as base64, and stages as a letter each.

Nothing else reaches the page, so this is where a blind session withholds all that the model said.
"""

import base64
from dataclasses import asdict, replace
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.stages import LABELS, UNSCORED, Scheme
from sleepnet.core.zones import clock_time
from sleepnet.evaluation.trust import FLAG_LABELS
from sleepnet.io.recording import Recording
from sleepnet.report.plots import STAGE_COLOURS
from sleepnet.review.montage import display_kind, offered_leads, saved_display
from sleepnet.review.session import Session
from sleepnet.review.traces import TRACE_RATE

Json = dict[str, Any]
_LETTERS = {label: chr(ord("a") + place) for place, label in enumerate(LABELS)}
_NO_LETTER = "."


def _packed(values: NDArray[Any], kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode("ascii")


def scoring(session: Session) -> Json:
    """Give the user's stages, and their revision."""
    revision = session.scoring.revision  # first: stages newer than their revision are merely sent again
    letters = [_NO_LETTER] * session.overview.count
    for epoch, stage in session.stages.items():
        if 0 <= epoch < len(letters):
            letters[epoch] = _LETTERS[stage]
    return {"revision": revision, "scoring": "".join(letters)}


def state(session: Session, revision: int | None = None) -> Json:
    """Give all that changes while the page is open, with the scoring unless the page has this ``revision`` of it."""
    blind, finetuning = session.blind, session.finetuning  # before the edition, which is there once this says "done"
    if blind and finetuning.state == "done":
        finetuning = replace(finetuning, lines=["Show the model to see how it did."], agreement=None)
    return (scoring(session) if revision != session.scoring.revision else {}) | {
        "blind": blind,
        "finetuning": asdict(finetuning),
        "read": session.overview.read,
        "edition": session.edition,
        "problem": session.problem,
        "news": session.scoring.news,
        "sample": session.sample,
        "result": session.result(),
        "notes": [one | {"text": one["text"].replace(session.recording.name, session.title)} for one in session.notes],
    }


def spectra(session: Session, first: int) -> Json:
    """Give the spectra and the signal's own flags, from one epoch on and as far as they are read."""
    span = slice(max(first, 0), session.overview.read)
    return {
        "spectra": _packed(session.overview.spectra[span], "u1"),
        "flags": _packed(session.overview.flags[span], "<u4"),
    }


def stages(session: Session) -> Json | None:
    """Give the suggested epochs and, unless the session is blind, the model's stages, probabilities and flags."""
    edition, hypnogram, blind = session.edition, session.hypnogram, session.blind
    if hypnogram is None or not edition:
        return None
    found = {"edition": edition, "blind": blind, "suggested": session.suggested}
    if hypnogram.probabilities is not None and not blind:
        found["stages"] = "".join(map((_LETTERS | {UNSCORED: _NO_LETTER}).__getitem__, hypnogram.stages.tolist()))
        found["probabilities"] = _packed(np.round(255 * np.nan_to_num(hypnogram.probabilities)), "u1")
        found["flags"] = _packed(hypnogram.flags, "<u4")
    return found


def _model(scheme: Scheme) -> Json:
    """Describe the classes: which are ``allowed`` by each label, and the label with which each is ``confirmed``."""
    allowed = {
        label: [name for name, fits in zip(scheme.classes, row, strict=True) if fits]
        for label, row in zip(LABELS, scheme.candidates(LABELS), strict=True)
    }
    confirmed = {"ACTIVE": "REM", "QUIET": "NREM"}
    if scheme.stages_in("NSWS") == LABELS["LIGHT"]:
        confirmed["NSWS"] = "LIGHT"
    return {"classes": scheme.classes, "allowed": allowed, "confirmed": confirmed}


def _clock_changes(recording: Recording) -> list[tuple[float, float]]:
    """List when the clock changes for summer time, and by how much, both in seconds."""
    if recording.start is None or not recording.timezone:
        return []
    start = recording.start
    onsets = np.arange(-(60 * start.minute + start.second) % 900, recording.duration, 900.0).tolist()
    ahead = [clock_time(start, onset, recording.timezone).utcoffset() or timedelta() for onset in [0.0, *onsets]]
    return [
        (at, (new - old).total_seconds()) for at, (old, new) in zip(onsets, pairwise(ahead), strict=True) if new != old
    ]


def setup(session: Session) -> Json:
    """Give all that the page needs to show its first epoch."""
    recording, source = session.recording, session.source
    start = recording.start
    if start is None and recording.start_time is not None:
        start = datetime.combine(date(1970, 1, 1), recording.start_time)
    eeg = source.eeg_leads if source else ()
    doubted = {index for derivation in eeg if not derivation.in_microvolts for index, _ in derivation.leads}
    channels = [
        {"label": one.label, "kind": display_kind(one), "inMicrovolts": one.in_microvolts and index not in doubted}
        for index, one in enumerate(recording.channels)
    ]
    return {
        "title": session.title,
        "out": str(session.scoring.path),
        "count": session.overview.count,
        "offset": session.scoring.offset,
        "clock": None if start is None else start.replace(tzinfo=UTC).timestamp(),
        "clockChanges": _clock_changes(recording),
        "dated": recording.start is not None,
        "segments": recording.segments,
        "channel": eeg[0].name if eeg else "",
        "channels": channels,
        "leads": offered_leads(recording.channels, eeg),
        "display": saved_display(recording.channels),
        "rate": TRACE_RATE,
        "bins": session.overview.spectra.shape[1],
        "labels": list(LABELS),
        "colours": STAGE_COLOURS,
        "flags": [
            {"bit": int(bit), "label": name, "grave": bool(bit & NOT_SLEEP)} for bit, name in FLAG_LABELS.items()
        ],
        "model": _model(session.staging.model.scheme) if session.staging and not session.auditing else None,
        "audit": session.auditing is not None,
        "guided": session.epochs is not None,
        "staged": stages(session),
        "state": state(session),
    }
