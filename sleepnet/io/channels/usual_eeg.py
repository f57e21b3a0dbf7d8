"""Choosing an EEG derivation when the user names none."""

from collections.abc import Sequence

from sleepnet.io.channels.montage import channel_kind, derive, eeg_leads, labelled, only_eeg
from sleepnet.io.channels.names import COMMON, MASTOIDS, Lead
from sleepnet.io.channels.selection import SLOWEST_EEG
from sleepnet.io.recording import Recording

FOR_STAGING = ("F3-C3", "F4-C4", "C3-M2", "C4-M1", "F3-M2", "F4-M1", "Fpz-Cz")
FOR_AEEG = ("P3-P4", "C3-C4", "C3-P3", "C4-P4", *FOR_STAGING)  # the limits of the backgrounds are for P3-P4
_REGIONS = "CFPOT"


def usual_eeg(recording: Recording, preferred: Sequence[str]) -> str | None:
    """A name for `find_eeg`: the first preferred derivation that can be built, else any EEG. None if there is none."""
    channels = recording.channels
    for name in preferred:
        if derive(channels, Lead(*name.split("-"))):
            return name
    if only_eeg(channels):
        return "EEG"
    scalp = {index: lead for index, lead in eeg_leads(channels).items() if lead.places[0] not in MASTOIDS}
    bipolar = [index for index, lead in scalp.items() if lead.reference != COMMON]
    named = [index for index, channel in enumerate(channels) if channel_kind(channel) == "eeg"]
    return next((channels[index].label for index in (*bipolar, *scalp, *named)), None)


def all_eeg(recording: Recording) -> list[str]:
    """A name for `find_eeg` for each scalp lead, central ones first, as ``--eeg all`` takes them.

    A lead against the amplifier's reference is taken against the opposite mastoid, where that was recorded too.
    """
    channels = recording.channels
    leads = eeg_leads(channels)
    names: dict[frozenset[str], str] = {}
    for index, lead in sorted(leads.items(), key=lambda item: _REGIONS.find(item[1].active[0]) % 9):
        if set(lead.places) <= {*MASTOIDS, COMMON} or channels[index].rate < SLOWEST_EEG:
            continue
        used, name = lead, channels[index].label
        if lead.reference == COMMON:
            order = MASTOIDS[::-1] if lead.active[-1] in "13579" else MASTOIDS
            for mastoid in order:
                if recipe := derive(channels, Lead(lead.active, mastoid)):
                    used, name = Lead(lead.active, mastoid), recipe.name
                    break
        names.setdefault(frozenset(used.places), name)
    unplaced = [
        one.label
        for index, one in enumerate(channels)
        if channel_kind(one) == "eeg" and index not in leads and one.rate >= SLOWEST_EEG
    ]
    numbered = [
        f"{label}#{unplaced[:at].count(label) + 1}" if unplaced.count(label) > 1 else label
        for at, label in enumerate(unplaced)
    ]
    return [*names.values(), *numbered] or (["EEG"] if only_eeg(channels) else [])


def eeg_names(recording: Recording, wanted: str) -> list[str]:
    """The derivations that ``--eeg`` names: one, several with commas between, or ``all``."""
    if labelled(recording.channels, wanted) is not None:  # a label may hold a comma
        return [wanted]
    if wanted.strip().lower() == "all":
        return all_eeg(recording) or ["EEG"]  # which `find_eeg` refuses, with the list of channels
    return list(dict.fromkeys(filter(None, map(str.strip, wanted.split(","))))) or [wanted]
