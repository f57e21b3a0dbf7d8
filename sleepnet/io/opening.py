"""Opening a recording of any format, in its own unit or in one that the user states."""

from __future__ import annotations

import os
import re
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from sleepnet.core.errors import InputError
from sleepnet.core.zones import zone_named
from sleepnet.io.channels.montage import channel_kind
from sleepnet.io.edf.header import looks_like_edf, read_header
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.edf.records import opened
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.mne_recording import MneRecording, read_with_mne
from sleepnet.io.recording import Channel, Recording
from sleepnet.io.units import microvolts_per

if TYPE_CHECKING:
    from mne.io import BaseRaw

AnyRecording = TypeVar("AnyRecording", bound=Recording)
EDF_SUFFIXES = (".edf", ".bdf", ".rec")
MNE_SUFFIXES = (".vhdr", ".fif", ".fif.gz", ".set")
_NOT_RAW = ("annot.fif", "-epo.fif", "_epo.fif", "-eve.fif", "-ica.fif", "-ave.fif")


def stated_microvolts(unit: str) -> float:
    """Say how many µV a stored value of 1 stands for.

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
    """Whether a stated unit applies: to every EEG lead, and to others that have no valid unit of their own."""
    kind = channel_kind(channel)
    if kind in ("eog", "emg", "ecg"):
        return not channel.in_microvolts or (kind != "ecg" and (channel.unit in eeg_units or not eeg_units))
    return kind == "eeg" or (kind is None and (not channel.unit or channel.in_microvolts or not eeg_units))


def with_unit(recording: AnyRecording, unit: str | None) -> AnyRecording:
    """Give a copy of the recording that takes its stored values to be in ``unit``; itself if that is None."""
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


def open_recording(
    source: str | Path | BaseRaw | Recording,
    *,
    growing: bool = False,
    unit: str | None = None,
    timezone: str | None = None,
) -> Recording:
    """Open an EDF, BDF, BrainVision, FIF or EEGLAB file, or wrap an ``mne.io.Raw``. Samples are read on demand.

    Parameters
    ----------
    source : path, mne.io.Raw or Recording
    growing : bool
        An EDF may be unfinished or still without records; ``refresh()`` takes in what is appended.
    unit : str, optional
        What a stored value of 1 stands for (``uV``, ``mV``, ``100uV``), in place of what the header says.
    timezone : str, optional
        The zone of the recorder's clock, such as ``Europe/Amsterdam``.

    Returns
    -------
    Recording
    """
    recording = with_unit(source if isinstance(source, Recording) else _opened(source, growing), unit)
    if timezone:
        recording = copy(recording) if recording is source else recording
        recording.timezone = zone_named(timezone).key
    return recording


def _opened(source: str | Path | BaseRaw, growing: bool) -> Recording:
    if not isinstance(source, str | os.PathLike):
        return MneRecording(source)
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one recording in it, such as an EDF file.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Save the recording to a file first.")
    with opened(path) as file:
        head = file.read(256)
    if looks_like_edf(head) or path.name.lower().endswith(EDF_SUFFIXES):
        return EdfRecording(path, growing=growing)
    refuse_other_kind(path, "recording")
    if growing:
        raise InputError(f"{path} is not an EDF or BDF file. Only those can be followed while they are written.")
    if path.name.lower().endswith(MNE_SUFFIXES):
        return read_with_mne(path)
    for suffix in (".vhdr", ".set"):
        if path.with_suffix(suffix).is_file():
            raise InputError(f"{path} is only a part of a recording. Give {path.with_suffix(suffix).name} instead.")
    raise InputError(
        f"{path} is not a recording that sleepnet reads: EDF, BDF, BrainVision (.vhdr), FIF or EEGLAB (.set). "
        "Unpack it if it is compressed, or export it as EDF+."
    )


def is_recording(path: str | Path) -> bool:
    """Whether a file is meant to hold signals. A damaged EDF is, so that opening it tells what is wrong."""
    path = Path(path)
    name = path.name.lower()
    if name.startswith(".") or not path.is_file():  # such as the ._ files that macOS leaves on a shared disk
        return False
    if name.endswith(MNE_SUFFIXES):
        return not name.endswith(_NOT_RAW)
    try:
        with opened(path) as file:
            return any(signal.label.lower() != "hypnogram" for signal in read_header(file, path).signals)
    except InputError:
        return name.endswith(EDF_SUFFIXES)
