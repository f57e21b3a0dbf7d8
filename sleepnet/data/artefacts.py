"""Leaving out artefact epochs, as Hiemstra and Oerlemans did. They are masked, so time is not spliced."""

from collections.abc import Sequence
from dataclasses import replace

from sleepnet.data.night import Night
from sleepnet.errors import InputError, warn
from sleepnet.flags import Flag
from sleepnet.progress import say

ARTEFACTS = int(Flag.FLAT | Flag.HIGH_AMPLITUDE | Flag.MAINS_HUM | Flag.BEAT_ARTEFACT | Flag.NOT_EEG)


def without_artefacts(nights: Sequence[Night]) -> list[Night]:
    """The nights with their artefact epochs unusable and unscored. A night that has no other epoch is left out."""
    kept, lost, dropped = [], [], 0
    for night in nights:
        artefact = night.epochs.flags & ARTEFACTS > 0
        dropped += int((artefact & night.epochs.usable).sum())
        epochs = replace(night.epochs, usable=night.epochs.usable & ~artefact)
        if epochs.usable.any():
            kept.append(replace(night, epochs=epochs, scoring=night.scoring.without(artefact)))
        else:
            lost.append(night.entry.name)
    if not kept:
        raise InputError("Every epoch is flagged as an artefact. Check the unit, or set dataset.drop_artefacts=false.")
    if lost:
        warn(f"Leaving out {', '.join(lost)}, in which every epoch is flagged as an artefact.")
    total = sum(int(night.epochs.usable.sum()) for night in nights)
    say(f"Dropping {dropped:,} artefact epochs of {total:,} ({dropped / total:.0%}), from training and scores.")
    return kept
