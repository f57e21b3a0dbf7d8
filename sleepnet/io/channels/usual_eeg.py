"""Choosing an EEG derivation when the user names none."""

from collections.abc import Sequence

from sleepnet.io.channels.montage import channel_kind, derive, eeg_leads, only_eeg
from sleepnet.io.channels.names import COMMON, MASTOIDS, Lead
from sleepnet.io.recording import Recording

FOR_STAGING = ("F3-C3", "F4-C4", "C3-M2", "C4-M1", "F3-M2", "F4-M1", "Fpz-Cz")
FOR_AEEG = ("P3-P4", "C3-C4", "C3-P3", "C4-P4", *FOR_STAGING)  # the limits of the backgrounds are for P3-P4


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
