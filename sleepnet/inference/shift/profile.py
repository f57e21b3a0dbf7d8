"""A few numbers on each training recording, which a model file keeps. They name nobody and hold no signal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.night import Night
from sleepnet.epochs import EPOCH_SAMPLES, Epochs
from sleepnet.flags import NOT_SLEEP, Flag
from sleepnet.stages import EPOCH_SECONDS, Scheme

Floats = NDArray[np.float64]

VERSION = 1
EDGES_HZ = (0.5, 2, 4, 8, 13, 16, 24, 30, 36, 42, 47)
FEWEST_EPOCHS = 5
_EPOCHS_PER_NIGHT = 120
_MOST_NIGHTS = 300
_SPOILT = int(NOT_SLEEP | Flag.FLAT | Flag.MISSING)  # a wrong gain may make every epoch one of high amplitude
_EDGES = (np.array(EDGES_HZ) * EPOCH_SECONDS).astype(int)
_TAPER = (np.hanning(EPOCH_SAMPLES) * np.sqrt(8 / 3)).astype(np.float32)


def measurable(epochs: Epochs) -> NDArray[np.bool_]:
    return np.asarray(epochs.usable & (epochs.flags & _SPOILT == 0))


def band_decibels(eeg: NDArray[np.float32]) -> Floats:
    """Each epoch's power between neighbouring `EDGES_HZ`, in dB over one squared unit."""
    spectrum = np.fft.rfft(eeg * _TAPER, norm="forward")[:, : _EDGES[-1]]
    power = np.add.reduceat(np.abs(spectrum).astype(np.float64) ** 2, _EDGES[:-1], axis=1)
    return np.asarray(10 * np.log10(np.maximum(2 * power, 1e-300)))


def _spread(values: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)]


def _rows(rows: Sequence[Floats], decimals: int) -> list[list[float]]:
    """Sorted by value, so that a row cannot be matched to a name or to a row of another list."""
    return sorted(np.round(row, decimals).tolist() for row in rows)


def training_profile(nights: Sequence[Night], scheme: Scheme) -> dict[str, Any]:
    """What `ShiftCheck` compares a recording with. It belongs in ``Model.training["profile"]``.

    Returns
    -------
    dict
        JSON-like, and empty if there is no EEG. ``spectra`` has a row of band powers in dB per recording, and
        ``stage_spectra`` one per stage. ``stage_mixes`` has a row of class shares per recording; partly
        labelled epochs make it sum to less than one. ``low_pass_hz`` lists the headers' filters, 0 for none.
    """
    nights = [nights[at] for at in _spread(np.arange(len(nights)), _MOST_NIGHTS) if nights[at].epochs.signals.shape[1]]
    spectra, mixes, hours, sampled, labels = [], [], [], [], []
    for night in nights:
        own, scored = night.labels(scheme), int(night.candidates(scheme).any(axis=1).sum())
        if scored:
            mixes.append(np.bincount(own[own >= 0], minlength=len(scheme.classes)) / scored)
            hours.append(scored * EPOCH_SECONDS / 3600)
        if len(rows := _spread(np.flatnonzero(measurable(night.epochs)), _EPOCHS_PER_NIGHT)) >= FEWEST_EPOCHS:
            sampled.append(band_decibels(night.epochs.signals[rows, 0]))
            spectra.append(sampled[-1].mean(axis=0))
            labels.append(own[rows])
    if not spectra:
        return {}
    pooled, stages = np.concatenate(sampled), np.concatenate(labels)
    common = [label for label in range(len(scheme.classes)) if (stages == label).sum() >= FEWEST_EPOCHS]
    return {
        "version": VERSION,
        "edges_hz": list(EDGES_HZ),
        "in_microvolts": all(night.in_microvolts for night in nights),
        "low_pass_hz": sorted({float(night.low_pass or 0) for night in nights}),
        "spectra": _rows(spectra, 1),
        "stage_spectra": _rows([pooled[stages == label].mean(axis=0) for label in common], 1),
        "stage_mixes": _rows(mixes, 2),
        "usual_hours": round(float(np.median(hours)), 1) if hours else 0.0,
    }
