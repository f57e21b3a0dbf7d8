"""A unit that the user states, for a recording whose header gives none or a wrong one."""

import re
from copy import copy
from dataclasses import replace
from typing import TypeVar

from sleepnet.errors import InputError
from sleepnet.io.channels.montage import channel_kind
from sleepnet.io.recording import Channel, Recording
from sleepnet.io.units import microvolts_per

AnyRecording = TypeVar("AnyRecording", bound=Recording)


def stated_microvolts(unit: str) -> float:
    """How many µV a stored value of 1 stands for.

    Examples
    --------
    >>> stated_microvolts("100uV"), stated_microvolts("mV")
    (100.0, 1000.0)
    """
    parts = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?)?[\s*]*([^\d.,?-]+)", str(unit))
    factor = microvolts_per(parts[2]) if parts else None
    if parts is None or factor is None or not 1e-9 <= (factor := factor * float(parts[1] or 1)) <= 1e9:
        raise InputError(
            f"'{unit}' is not a unit of voltage. Say what a stored value of 1 stands for, such as uV, mV, V or 100uV."
        )
    return factor


def _concerned(channel: Channel, eeg_units: set[str]) -> bool:
    """Every EEG lead, and other leads unless the header gives them a valid unit of their own."""
    kind = channel_kind(channel)
    if kind in ("eog", "emg", "ecg"):
        return not channel.in_microvolts or (kind != "ecg" and (channel.unit in eeg_units or not eeg_units))
    return kind == "eeg" or (kind is None and (not channel.unit or channel.in_microvolts or not eeg_units))


def with_unit(recording: AnyRecording, unit: str | None) -> AnyRecording:
    """A copy of the recording that takes its stored values to be in ``unit``; itself if that is None."""
    if unit is None:
        return recording
    microvolts, stored = stated_microvolts(unit), recording.as_stored()
    eeg_units = {channel.unit for channel in stored.channels if channel_kind(channel) == "eeg"}
    chosen = [index for index, channel in enumerate(stored.channels) if _concerned(channel, eeg_units)]
    stated = copy(stored)
    stated.stated_unit, stated.stored_channels = unit, stored.channels
    stated.gains = {index: microvolts / stored.header_microvolts(index) for index in chosen}
    stated.channels = tuple(
        replace(channel, unit=unit.strip(), in_microvolts=True) if index in chosen else channel
        for index, channel in enumerate(stored.channels)
    )
    return stated
