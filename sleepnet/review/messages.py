"""What the server tells the page, as JSON. Arrays over all epochs go as base64, and stages as a letter each."""

import base64
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.stages import LABELS, UNSCORED, Scheme
from sleepnet.evaluation.trust import FLAG_LABELS
from sleepnet.io.channels.montage import Recipe, channel_kind, derive, eeg_leads, single
from sleepnet.io.channels.names import COMMON, Lead, eyes_of, words_of
from sleepnet.io.channels.selection import usual_channel
from sleepnet.io.recording import Channel, Derivation
from sleepnet.report.plots import STAGE_COLOURS
from sleepnet.review.session import Session
from sleepnet.review.traces import TRACE_RATE

# The leads that the page offers: a scorer's usual montage first, then every channel as it was recorded.

KINDS = ("eog", "eeg", "emg", "ecg", "other")  # from the top of the page down
_AASM = (("F4-M1", "F3-M2"), ("C4-M1", "C3-M2"), ("O2-M1", "O1-M2"))  # each with its stand-in
_BIPOLAR = ("F3-C3", "F4-C4", "C3-C4", "C3-P3", "C4-P4", "P3-P4", "C3-O1", "C4-O2", "Fpz-Cz", "Pz-Oz")


def display_kind(channel: Channel) -> str:
    kind = channel_kind(channel) or ("eeg" if channel.in_microvolts else "other")
    return kind if kind in KINDS else "other"


def _eyes(channels: Sequence[Channel]) -> list[Recipe]:
    """Each eye by itself, left above right, so that eye movements show as deflections out of phase."""
    mastoids = [i for i, lead in eeg_leads(channels).items() if lead.places == ("M2", COMMON)]
    eyes = {i: eyes_of(" ".join(words_of(one.label))) for i, one in enumerate(channels) if display_kind(one) == "eog"}
    recipes = []
    for index in sorted(eyes, key=lambda index: eyes[index][0]):
        sides, reference = eyes[index]
        recipe = single(channels, index)
        if len(sides) == 1 and not reference and mastoids and channels[index].unit == channels[mastoids[0]].unit:
            recipe = Recipe(f"{recipe.name}-{single(channels, mastoids[0]).name}", ((index, 1.0), (mastoids[0], -1.0)))
        recipes.append(recipe)
    return recipes


def offered_leads(channels: Sequence[Channel], staged: Sequence[Derivation]) -> list[dict[str, Any]]:
    """Each has a ``name``, a ``kind``, ``terms`` of (channel, sign), and whether it is ``shown`` at first.

    ``staged`` are the EEG derivations of the overview.
    """
    found: dict[frozenset[tuple[int, float]], dict[str, Any]] = {}

    def offer(recipe: Recipe | Derivation | None, kind: str, shown: bool) -> bool:
        if recipe is None or len({channels[index].in_microvolts for index, _ in recipe.leads}) > 1:
            return False
        lead = {"name": recipe.name or "(blank)", "kind": kind, "terms": recipe.leads, "shown": False}
        found.setdefault(frozenset(recipe.leads), lead)["shown"] |= shown
        return True

    for first, stand_in in _AASM:
        exists = offer(derive(channels, Lead(*first.split("-"))), "eeg", True)
        offer(derive(channels, Lead(*stand_in.split("-"))), "eeg", not exists)
    for place, derivation in enumerate(staged):
        offer(derivation, "eeg", place < 2)
    for name in _BIPOLAR:
        offer(derive(channels, Lead(*name.split("-"))), "eeg", name in ("Fpz-Cz", "Pz-Oz") and len(found) < 3)
    for place, recipe in enumerate(_eyes(channels)):
        offer(recipe, "eog", place < 2)
    offer(usual_channel(channels, "emg"), "emg", True)
    nothing_known = not found
    for index, channel in enumerate(channels):
        offer(Recipe(channel.label, ((index, 1.0),)), display_kind(channel), nothing_known and index < 4)
    return sorted(found.values(), key=lambda lead: KINDS.index(lead["kind"]))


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
