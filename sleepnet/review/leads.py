"""The leads that the page offers: a scorer's usual montage first, then every channel as it was recorded."""

from collections.abc import Sequence
from typing import Any

from sleepnet.io.channels.montage import Recipe, channel_kind, derive, eeg_leads, single
from sleepnet.io.channels.names import COMMON, Lead, eyes_of, words_of
from sleepnet.io.channels.polygraphy import usual_channel
from sleepnet.io.recording import Channel, Derivation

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
