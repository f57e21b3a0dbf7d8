"""What the server tells the page, as JSON. Arrays over all epochs go as base64, and stages as a letter each."""

import base64
from dataclasses import asdict
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.evaluation.trust import FLAG_LABELS
from sleepnet.flags import NOT_SLEEP, Flag
from sleepnet.report.plots import STAGE_COLOURS
from sleepnet.review.leads import display_kind, offered_leads
from sleepnet.review.session import Session
from sleepnet.review.traces import TRACE_RATE
from sleepnet.stages import LABELS, UNSCORED, Scheme

Json = dict[str, Any]
_LETTERS = {label: chr(ord("a") + place) for place, label in enumerate(LABELS)}
_NO_LETTER = "."
_OF_THE_MODEL = Flag.LOW_CONFIDENCE | Flag.UNFAMILIAR


def _packed(values: NDArray[Any], kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode("ascii")


def scoring(session: Session) -> Json:
    revision = session.scoring.revision  # first: stages newer than their revision are merely sent again
    letters = [_NO_LETTER] * session.overview.count
    for epoch, stage in session.scoring.stages.items():
        if 0 <= epoch < len(letters):
            letters[epoch] = _LETTERS[stage]
    return {"revision": revision, "scoring": "".join(letters)}


def state(session: Session, notes: list[Json], revision: int | None = None) -> Json:
    """With the scoring, unless the page has this ``revision`` of it."""
    return (scoring(session) if revision != session.scoring.revision else {}) | {
        "finetuning": asdict(session.finetuning),  # before the edition, which is there once this says "done"
        "read": session.overview.read,
        "edition": session.edition,
        "problem": session.problem,
        "notes": [note | {"text": note["text"].replace(session.recording.name, session.title)} for note in notes],
    }


def spectra(session: Session, first: int) -> Json:
    span = slice(max(first, 0), session.overview.read)
    return {
        "spectra": _packed(session.overview.spectra[span], "u1"),
        "flags": _packed(session.overview.flags[span], "<u2"),
    }


def stages(session: Session) -> Json | None:
    edition, hypnogram = session.edition, session.hypnogram
    if hypnogram is None or not edition:
        return None
    found = {"edition": edition, "suggested": session.suggested, "flags": _packed(hypnogram.flags, "<u2")}
    if hypnogram.probabilities is not None:
        found["stages"] = "".join(map((_LETTERS | {UNSCORED: _NO_LETTER}).__getitem__, hypnogram.stages.tolist()))
        found["probabilities"] = _packed(np.round(255 * np.nan_to_num(hypnogram.probabilities)), "u1")
    return found


def _model(scheme: Scheme) -> Json:
    """``allowed`` has the classes that agree with each label; ``confirmed`` the label for a class of another name."""
    allowed = {
        label: [name for name, fits in zip(scheme.classes, row, strict=True) if fits]
        for label, row in zip(LABELS, scheme.candidates(LABELS), strict=True)
    }
    confirmed = {"NSWS": "LIGHT"} if scheme.stages_in("NSWS") == LABELS["LIGHT"] else {}
    return {"classes": scheme.classes, "allowed": allowed, "confirmed": confirmed}


def setup(session: Session, notes: list[Json]) -> Json:
    """All that the page needs to show its first epoch."""
    recording, source = session.recording, session.source
    start = recording.start
    if start is None and recording.start_time is not None:
        start = datetime.combine(date(1970, 1, 1), recording.start_time)
    eeg = [one.derivations[0] for one in (source, *source.other_leads) if one.derivations] if source else []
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
        "dated": recording.start is not None,
        "segments": recording.segments,
        "channel": eeg[0].name if eeg else "",
        "channels": channels,
        "leads": offered_leads(recording.channels, eeg),
        "rate": TRACE_RATE,
        "bins": session.overview.spectra.shape[1],
        "labels": list(LABELS),
        "colours": STAGE_COLOURS,
        "flags": [
            {"bit": int(flag), "label": label, "grave": bool(flag & NOT_SLEEP), "ofModel": bool(flag & _OF_THE_MODEL)}
            for flag, label in FLAG_LABELS.items()
        ],
        "model": _model(session.staging.model.scheme) if session.staging else None,
        "blind": session.blind,
        "guided": session.epochs is not None,
        "staged": stages(session),
        "state": state(session, notes),
    }
