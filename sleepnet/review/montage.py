"""The leads that the scoring page offers, and the user's choice of leads, gain and filters."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sleepnet.io.cache import cache_folder
from sleepnet.io.channels.montage import Combination, channel_kind, derive, eeg_leads, single
from sleepnet.io.channels.names import COMMON, Lead, eyes_of, words_of
from sleepnet.io.channels.selection import INFANT_MONTAGE, usual_channel
from sleepnet.io.outputs import write_json
from sleepnet.io.recording import Channel, Derivation

KINDS = ("eog", "eeg", "emg", "ecg", "other")  # from the top of the page down
_AASM = (("F4-M1", "F3-M2"), ("C4-M1", "C3-M2"), ("O2-M1", "O1-M2"))  # each with its stand-in
_BIPOLAR = ("F3-C3", "F4-C4", "C3-C4", "C3-P3", "C4-P4", "P3-P4", "C3-O1", "C4-O2", "Fpz-Cz", "Pz-Oz")
_DISPLAY_VERSION = 1


def display_kind(channel: Channel) -> str:
    """Say in which of `KINDS` the page lists a channel."""
    kind = channel_kind(channel) or ("eeg" if channel.in_microvolts else "other")
    return kind if kind in KINDS else "other"


def _eyes(channels: Sequence[Channel]) -> list[Combination]:
    """List each eye by itself, left above right, so that eye movements show as deflections out of phase."""
    mastoids = [i for i, lead in eeg_leads(channels).items() if lead.places == ("M2", COMMON)]
    eyes = {i: eyes_of(" ".join(words_of(one.label))) for i, one in enumerate(channels) if display_kind(one) == "eog"}
    found = []
    for index in sorted(eyes, key=lambda index: eyes[index][0]):
        sides, reference = eyes[index]
        combination = single(channels, index)
        if len(sides) == 1 and not reference and mastoids and channels[index].unit == channels[mastoids[0]].unit:
            combination = Combination(
                f"{combination.name}-{single(channels, mastoids[0]).name}", ((index, 1.0), (mastoids[0], -1.0))
            )
        found.append(combination)
    return found


def offered_leads(channels: Sequence[Channel], staged: Sequence[Derivation]) -> list[dict[str, Any]]:
    """List a scorer's usual leads, and then every channel as it was recorded.

    Each has a ``name``, a ``kind``, ``terms`` of (channel, sign), and whether it is ``shown`` at first.
    ``staged`` are the EEG derivations of the overview.
    """
    found: dict[frozenset[tuple[int, float]], dict[str, Any]] = {}

    def offer(combination: Combination | Derivation | None, kind: str, shown: bool) -> bool:
        if combination is None or len({channels[index].in_microvolts for index, _ in combination.leads}) > 1:
            return False
        lead = {"name": combination.name or "(blank)", "kind": kind, "terms": combination.leads, "shown": False}
        found.setdefault(frozenset(combination.leads), lead)["shown"] |= shown
        return True

    for first, stand_in in _AASM:
        exists = offer(derive(channels, Lead(*first.split("-"))), "eeg", True)
        offer(derive(channels, Lead(*stand_in.split("-"))), "eeg", not exists)
    for place, derivation in enumerate(staged):
        offer(derivation, "eeg", place < 2)
    for name in (*INFANT_MONTAGE, *_BIPOLAR):
        offer(derive(channels, Lead(*name.split("-"))), "eeg", name in ("Fpz-Cz", "Pz-Oz") and len(found) < 3)
    for place, combination in enumerate(_eyes(channels)):
        offer(combination, "eog", place < 2)
    offer(usual_channel(channels, "emg"), "emg", True)
    for index, channel in enumerate(channels):
        offer(Combination(channel.label, ((index, 1.0),)), display_kind(channel), False)
    eeg = [lead for lead in found.values() if lead["kind"] == "eeg"] or list(found.values())
    if not any(lead["shown"] for lead in eeg):
        for lead in eeg[:4]:
            lead["shown"] = True
    return sorted(found.values(), key=lambda lead: KINDS.index(lead["kind"]))


def _display_path(channels: Sequence[Channel]) -> Path:
    described = json.dumps([(one.label, one.in_microvolts) for one in channels])
    return cache_folder() / "display" / f"{hashlib.sha256(described.encode()).hexdigest()[:16]}.json"


def saved_display(channels: Sequence[Channel]) -> dict[str, Any] | None:
    """Read the leads, gain and filters that were last chosen for a recording with these channels."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(_display_path(channels).read_text(encoding="utf-8"))
        if stored["version"] == _DISPLAY_VERSION:
            return dict(stored["display"])
    return None


def save_display(channels: Sequence[Channel], display: dict[str, Any]) -> None:
    """Keep them in the user's cache folder. A browser's own storage is lost whenever the port changes."""
    with suppress(OSError):  # they then last as long as the page
        write_json(_display_path(channels), {"version": _DISPLAY_VERSION, "display": display}, guarded=False)
