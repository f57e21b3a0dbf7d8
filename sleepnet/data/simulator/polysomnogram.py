"""One subject's recording, put together and written as a hospital would export it."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.architecture import ANNOTATIONS, draw_stages
from sleepnet.data.simulator.edf_writer import write_edf
from sleepnet.data.simulator.heart import draw_beats, ecg_samples
from sleepnet.data.simulator.rhythms import EPOCH, LEADS, Rhythms, rhythm_levels
from sleepnet.data.simulator.subjects import Subject
from sleepnet.data.simulator.transients import add_transients
from sleepnet.data.simulator.troubles import Troubles

_LABELS = (*(f"EEG {lead}" for lead in LEADS[:6]), "EOG ROC", "EOG LOC", "EMG Chin", "ECG")
_NOT_APPLIED = {"both": (), "left": ("EEG F4", "EEG C4"), "right": ("EEG F3", "EEG C3")}
_EPOCHS_AT_ONCE = 20


def write_recording(path: Path, subject: Subject, epochs: int, rng: np.random.Generator) -> None:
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
            add_transients(signals, stages[span], subject, rng)
            signals[-1] = ecg_samples(beats, subject, first * EPOCH, signals.shape[1], rng)
            if troubles:
                troubles.add(signals, first)
            yield signals[applied] if absent else signals

    events = [(30 * epoch, 30, ANNOTATIONS[stage]) for epoch, stage in enumerate(stages)]
    if troubles:
        events += [(onset, duration, "Impedance check") for onset, duration in troubles.impedance_checks]
    write_edf(path, [_LABELS[index] for index in applied], start, 30 * epochs, stretches(), events)
