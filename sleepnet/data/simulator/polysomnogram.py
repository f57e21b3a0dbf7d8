"""One subject's recording, put together and written as a hospital would export it."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.edf_writer import write_edf
from sleepnet.data.simulator.heart import draw_beats, ecg_samples
from sleepnet.data.simulator.rhythms import (
    EPOCH,
    LEADS,
    RATE,
    Rhythms,
    add_trace_alternant,
    add_transients,
    rhythm_levels,
    wander,
)
from sleepnet.data.simulator.subjects import Illness, N, Subject, draw_stages, stage_annotations

_LABELS = (*(f"EEG {lead}" for lead in LEADS[:6]), "EOG ROC", "EOG LOC", "EMG Chin", "ECG")
_NOT_APPLIED = {"both": (), "left": ("EEG F4", "EEG C4"), "right": ("EEG F3", "EEG C3")}
_EPOCHS_AT_ONCE = 20
_MAINS = np.sin(2 * np.pi * 50 * np.arange(RATE) / RATE).astype(np.float32)
_RAMP = np.arange(RATE, dtype=np.float32) / RATE
_HEAD = LEADS.index("Chin")  # the leads before it are on the head


class Troubles:
    """Mains hum, drift, handling and impedance checks: drawn once for a recording, then added a stretch at a time."""

    def __init__(self, illness: Illness, epochs: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._hum_lead = illness.hum_lead
        self._hum = rng.uniform(60, 160) * np.exp(0.2 * wander((epochs,), 120, rng))
        # A value every 5 s for each lead: sweat and drying gel are slower than any brain wave.
        self._drift = wander((6 * epochs + 1, _HEAD), 12, rng) * rng.uniform(40, 160, _HEAD)
        self._handled = rng.random(epochs) < 0.012
        every = epochs * 30 / max(round(epochs / 240), 1)
        self.impedance_checks = [  # onset and duration in whole seconds, about every two hours
            (int(first + every * rng.uniform(0.1, 0.8)), int(min(rng.uniform(20, 75), every / 10)))
            for first in np.arange(0, epochs * 30 - 1, every)
        ]

    def add(self, signals: NDArray[np.float32], first_epoch: int) -> None:
        """Spoil ``signals`` (leads, samples), which begin at ``first_epoch``."""
        epochs = signals.shape[1] // EPOCH
        seconds = signals.reshape(len(signals), -1, RATE)
        knots = self._drift[6 * first_epoch : 6 * (first_epoch + epochs) + 1]
        for lead in range(_HEAD):
            drift = np.interp(np.arange(30 * epochs + 1) / 5, np.arange(len(knots)), knots[:, lead]).astype(np.float32)
            seconds[lead] += drift[:-1, None] + np.diff(drift)[:, None] * _RAMP
        if self._hum_lead:
            hum = np.repeat(self._hum[first_epoch : first_epoch + epochs], 30).astype(np.float32)
            seconds[LEADS.index(self._hum_lead)] += hum[:, None] * _MAINS
        for epoch in np.flatnonzero(self._handled[first_epoch : first_epoch + epochs]):
            time = np.arange(EPOCH) / RATE
            hz, size = self._rng.uniform(0.7, 2.5, (_HEAD, 1)), self._rng.uniform(250, 700, (_HEAD, 1))
            signals[:_HEAD, epoch * EPOCH : (epoch + 1) * EPOCH] += (
                size * np.hanning(EPOCH) * np.sin(2 * np.pi * hz * time)
            )
        for onset, duration in self.impedance_checks:
            first = onset - 30 * first_epoch
            seconds[: len(LEADS), max(first, 0) : max(first + duration, 0)] = 0


def write_recording(path: Path, subject: Subject, epochs: int, rng: np.random.Generator) -> None:
    """Simulate a polysomnogram and write it as EDF+, with its stages as annotations."""
    start = datetime(2024, 1, 1, 21) + timedelta(days=int(rng.integers(365)), minutes=int(rng.integers(120)))
    stages = draw_stages(subject, epochs, rng)
    levels = rhythm_levels(subject, stages, rng)
    beats = draw_beats(subject, stages, rng)
    rhythms = Rhythms(subject, rng)
    troubles = Troubles(subject.illness, epochs, rng) if subject.illness else None
    absent = _NOT_APPLIED[subject.illness.sides if subject.illness else "both"]
    applied = [index for index, label in enumerate(_LABELS) if label not in absent]

    def stretches() -> Iterator[NDArray[np.float32]]:
        for first in range(0, epochs, _EPOCHS_AT_ONCE):
            span = slice(first, first + _EPOCHS_AT_ONCE)
            signals = np.empty((len(_LABELS), len(stages[span]) * EPOCH), dtype=np.float32)
            rhythms.following(levels[span], signals)
            if subject.newborn:
                add_trace_alternant(signals[:_HEAD], stages[span] == N, rng)
            add_transients(signals, stages[span], subject, rng)
            signals[-1] = ecg_samples(beats, subject, first * EPOCH, signals.shape[1], rng)
            if troubles:
                troubles.add(signals, first)
            yield signals[applied] if absent else signals

    events = [(30 * epoch, 30, text) for epoch, text in enumerate(stage_annotations(subject, stages))]
    if troubles:
        events += [(onset, duration, "Impedance check") for onset, duration in troubles.impedance_checks]
    write_edf(path, [_LABELS[index] for index in applied], start, 30 * epochs, stretches(), events)
