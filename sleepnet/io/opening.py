"""Opening a recording of any format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.errors import InputError
from sleepnet.io.edf.header import looks_like_edf, read_header
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.edf.records import opened
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.mne_recording import MneRecording, read_with_mne
from sleepnet.io.recording import Recording
from sleepnet.io.stated_unit import with_unit

if TYPE_CHECKING:
    from mne.io import BaseRaw

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
MNE_SUFFIXES = (".vhdr", ".fif", ".fif.gz", ".set")
_NOT_RAW = ("annot.fif", "-epo.fif", "_epo.fif", "-eve.fif", "-ica.fif", "-ave.fif")


def open_recording(
    source: str | Path | BaseRaw | Recording, *, growing: bool = False, unit: str | None = None
) -> Recording:
    """Open an EDF, BDF, BrainVision, FIF or EEGLAB file, or wrap an ``mne.io.Raw``. Samples are read on demand.

    With ``growing``, an EDF may be unfinished or still without records; ``refresh()`` takes in what is appended.
    ``unit`` says what a stored value of 1 stands for (``uV``, ``mV``, ``100uV``), in place of what the header says.
    """
    return with_unit(source if isinstance(source, Recording) else _opened(source, growing), unit)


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
