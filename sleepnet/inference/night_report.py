"""Gathering what a night's report shows: the signal's pictures, the events, and what is known of the model."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.extraction import Source
from sleepnet.inference.cautions import model_facts, model_findings
from sleepnet.inference.model import Model
from sleepnet.io.channels.selection import FOR_STAGING, usual_eeg
from sleepnet.io.events import Event, read_events
from sleepnet.io.recording import Recording
from sleepnet.report.spectrogram import epoch_spectra


def events_for(recording: Recording | None, file: Path | None) -> list[Event]:
    """Read the events in a file, or else the recording's annotations. Unreadable annotations only warn."""
    if file is not None:
        return list(read_events(file, recording))
    try:
        return list(read_events(recording)) if recording else []
    except InputError as error:
        warn(f"The report shows no events: {error}")
        return []


def without_file_names(messages: Iterable[str], source: str, files: Iterable[Path | None]) -> list[str]:
    """Take the files' names out of warnings for a page, since a file may be named after its patient."""
    given = [name for file in filter(None, files) for name in (str(file), file.name)]
    names = sorted({source, *given}, key=len, reverse=True)
    cleaned = []
    for message in messages:
        text = message.removeprefix(f"{source}: ")
        for name in names:
            text = text.replace(name, "the file")
        cleaned.append(text[:1].upper() + text[1:])
    return cleaned


def eeg_to_draw(recording: Recording, wanted: str | None, staged: str) -> Source | None:
    """Choose the derivation that was asked for, else the first that was staged, else the usual one."""
    if wanted is not None:
        return Source(recording, Inputs.of(eeg=wanted))
    for name in filter(None, (re.split(r", ?| \+ ", staged)[0], usual_eeg(recording, FOR_STAGING))):
        with suppress(InputError):
            return Source(recording, Inputs.of(eeg=name))
    return None


def spectra_of(source: Source, hypnogram: Hypnogram) -> NDArray[np.float32]:
    """Compute a spectrum for each epoch of a hypnogram; NaN where it has no signal."""
    parts = [epoch_spectra(epochs.channels[0].samples) for epochs in source.chunks(hypnogram.grid_offset)]
    whole = np.concatenate(parts)
    rows = np.rint((hypnogram.onsets - hypnogram.grid_offset) / EPOCH_SECONDS).astype(int)
    inside = (rows >= 0) & (rows < len(whole))
    return np.where(inside[:, None], whole[rows.clip(0, len(whole) - 1)], np.float32("nan"))


def write_report(
    path: Path,
    hypnogram: Hypnogram,
    title: str,
    *,
    source: Source | None = None,
    spectra: NDArray[np.float32] | None = None,
    model: Model | None = None,
    variant: str | None = None,
    scored: Hypnogram | None = None,
    events: Sequence[Event] = (),
    cautions: Sequence[str] = (),
) -> None:
    """Write a night's report, with the aEEG of the ``source`` and what is known of the ``model``."""
    from sleepnet.dsp.aeeg import aeeg_trace
    from sleepnet.report.night.page import write_night_report

    aeeg = None
    if source and source.recording and source.eeg_leads:
        with suppress(InputError):  # it needs µV, and a warning has said that there are none
            aeeg = aeeg_trace(source.recording, source.eeg_leads[0])
    facts = (model_facts(model) if model else {}) | ({"Variant": variant} if variant else {})
    write_night_report(
        path,
        hypnogram,
        title=title,
        spectra=spectra,
        lead=source.eeg_leads[0].name if source and source.eeg_leads else "",
        scored=scored,
        aeeg=aeeg,
        events=events,
        model_facts=facts,
        warnings=[*(model_findings(model) if model else []), *cautions],
    )
