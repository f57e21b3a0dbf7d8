"""What a scorer looks for: spindles, K-complexes, vertex and sawtooth waves, eye movements, blinks and twitches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.rhythms import EPOCH, LEADS, RATE
from sleepnet.data.simulator.subjects import Subject

Wave = NDArray[np.float64]


def _seconds(length: float) -> Wave:
    return np.arange(round(length * RATE)) / RATE


def _bump(time: Wave, centre: float, width: float) -> Wave:
    return np.exp(-0.5 * ((time - centre) / width) ** 2)


def _spindle(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(rng.uniform(0.9, 2.2))
    carrier = np.sin(2 * np.pi * (subject.spindle_hz + rng.normal(0, 0.35)) * time)
    return 24 * subject.spindle_gain * np.sqrt(subject.gain) * np.hanning(len(time)) * carrier


def _k_complex(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(2.4) * rng.uniform(0.9, 1.25)
    shape = 0.15 * _bump(time, 0.35, 0.08) - _bump(time, 0.65, 0.12) + 0.6 * _bump(time, 1.1, 0.2)
    return 85 * subject.gain * (subject.age_years >= 0.4) * (0.5 if subject.illness else 1) * shape


def _vertex_wave(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(0.6)
    return 45 * subject.gain * (0.35 * _bump(time, 0.36, 0.06) - _bump(time, 0.22, 0.04))


def _sawtooth(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(rng.uniform(1.5, 3.5))
    phase = 2 * np.pi * rng.uniform(2.3, 4) * time
    return 16 * subject.gain * np.hanning(len(time)) * (np.sin(phase) + 0.35 * np.sin(2 * phase))


def _rapid_eyes(subject: Subject, rng: np.random.Generator) -> Wave:
    """A jump in gaze, which the amplifier's high-pass filter lets sink back."""
    time = _seconds(3.0)
    return rng.choice((-110, 110)) * (1 - np.exp(-((time / 0.07) ** 2))) * np.exp(-time / 0.5)


def _slow_eyes(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(rng.uniform(6, 12))
    return 50 * np.hanning(len(time)) * np.sin(2 * np.pi * rng.uniform(0.15, 0.35) * time + rng.uniform(0, 7))


def _blink(subject: Subject, rng: np.random.Generator) -> Wave:
    return 110 * _bump(_seconds(0.7), 0.35, rng.uniform(0.06, 0.1))


def _twitch(subject: Subject, rng: np.random.Generator) -> Wave:
    samples = round(rng.uniform(0.1, 0.3) * RATE)
    return 12 * np.hanning(samples) * np.diff(rng.standard_normal(samples + 1))


def _movement(subject: Subject, rng: np.random.Generator) -> Wave:
    time = _seconds(rng.uniform(2, 7))
    sway = 45 * np.sin(2 * np.pi * rng.uniform(0.3, 1.2) * time)
    return np.hanning(len(time)) * (sway + 16 * np.diff(rng.standard_normal(len(time) + 1)))


class _Transient(NamedTuple):
    wave: Callable[[Subject, np.random.Generator], Wave]
    per_epoch: tuple[float, ...]  # in W, N1, N2, N3, REM and N
    field: dict[str, float]  # its size at each lead


_EYES = {"ROC": 1, "LOC": -1, "F4": 0.1, "F3": -0.1, "A2": 0.04, "A1": -0.04}
TRANSIENTS = (
    _Transient(_spindle, (0, 0.03, 2.4, 0.8, 0, 0.6), {"C3": 1, "C4": 1, "F3": 0.5, "F4": 0.5}),
    _Transient(
        _k_complex, (0, 0, 0.8, 0.6, 0, 0.2), {"F3": 1.3, "F4": 1.3, "C3": 0.85, "C4": 0.85, "ROC": 0.4, "LOC": 0.4}
    ),
    _Transient(_vertex_wave, (0, 0.6, 0.3, 0, 0, 0), {"C3": 1, "C4": 1, "F3": 0.4, "F4": 0.4}),
    _Transient(_sawtooth, (0, 0, 0, 0, 0.9, 0), {"C3": 1, "C4": 1, "F3": 0.6, "F4": 0.6}),
    _Transient(_rapid_eyes, (2.5, 0.05, 0, 0, 4.5, 0), _EYES),
    _Transient(_slow_eyes, (0.3, 1.6, 0.05, 0, 0.1, 0.05), _EYES),
    _Transient(
        _blink, (3.5, 0.1, 0, 0, 0, 0), {"ROC": 0.9, "LOC": -0.6, "F3": 0.45, "F4": 0.45, "C3": 0.14, "C4": 0.14}
    ),
    _Transient(_twitch, (0.5, 0.1, 0, 0, 0.8, 0), {"Chin": 1}),
    _Transient(
        _movement,
        (0.3, 0.08, 0.01, 0.003, 0.01, 0.01),
        {"Chin": 1.5, "F3": 1, "F4": 0.8, "C3": 0.5, "C4": 0.4, "A1": -0.3, "A2": -0.3, "ROC": 1, "LOC": 0.7},
    ),
)


def add_transients(
    signals: NDArray[np.float32], stages: NDArray[np.int64], subject: Subject, rng: np.random.Generator
) -> None:
    """Add each stage's own waves to ``signals`` (leads, samples)."""
    for wave, per_epoch, field in TRANSIENTS:
        leads = [LEADS.index(lead) for lead in field]
        sizes = np.array(list(field.values()))[:, None]
        # They come in clusters, so that some epochs have none and others many.
        counts = rng.poisson(np.take(per_epoch, stages) * rng.gamma(3, 1 / 3, len(stages)))
        for epoch in np.repeat(np.arange(len(stages)), counts).tolist():
            shape = wave(subject, rng) * rng.uniform(0.6, 1.3)
            first = epoch * EPOCH + int(rng.integers(EPOCH - len(shape)))
            signals[leads, first : first + len(shape)] += sizes * shape
