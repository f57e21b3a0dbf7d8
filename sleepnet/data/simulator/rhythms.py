"""Simulated EEG, EOG and chin EMG: noise whose spectrum follows the stage, and the waves that a scorer looks for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.subjects import Subject, W

Wave = NDArray[np.float64]

RATE = 256
EPOCH = 30 * RATE
LEADS = ("F3", "F4", "C3", "C4", "A1", "A2", "ROC", "LOC", "Chin")

FRAME = 32 * RATE  # an epoch, and 2 s in which it fades into the next
FADE = np.sin(np.linspace(0, np.pi / 2, FRAME - EPOCH, dtype=np.float32))
HZ = np.fft.rfftfreq(FRAME, 1 / RATE)

# Root mean square in µV at a young adult's central lead. Only the last column reaches the chin.
_LEVELS = np.array(
    [  # slow, 1/f, theta, alpha, sigma, beta, scalp muscle, chin
        [5.0, 7.5, 3.0, 8.0, 1.5, 4.0, 5.0, 16.0],  # W
        [5.5, 8.5, 4.6, 3.2, 1.4, 2.8, 1.8, 7.0],  # N1
        [11.0, 12.5, 5.5, 2.8, 2.2, 1.8, 0.9, 4.5],  # N2
        [34.0, 18.0, 6.5, 2.8, 1.8, 1.1, 0.7, 4.0],  # N3
        [5.5, 8.5, 4.8, 2.2, 0.8, 2.0, 0.5, 1.4],  # REM
        [22.0, 15.0, 6.0, 2.2, 1.4, 1.3, 0.8, 4.5],  # N
    ]
)
_PERSONAL = np.array([0.12, 0.08, 0.15, 0.3, 0.2, 0.2, 0.25, 0.25])  # spread between people, in log units
_RESTLESS = np.array([0.2, 0.08, 0.13, 0.22, 0.15, 0.1, 0.25, 0.22])  # and between epochs
_CEREBRAL = np.array([1, 1, 1, 1, 0.5, 0.5, 0, 0])  # how far each grows with the subject's gain

# For each region: its leads, how alike they are, and the weight of each rhythm (the sedatives' two come last).
_REGIONS = (
    (slice(0, 2), 0.75, [1.2, 1.0, 1.0, 0.65, 0.9, 1.0, 1.1, 0, 1.1, 1.1]),
    (slice(2, 4), 0.75, [0.95, 0.95, 0.95, 1.0, 1.0, 0.95, 0.8, 0, 0.95, 0.9]),
    (slice(4, 6), 0.0, [0.3, 0.35, 0.3, 0.35, 0.25, 0.3, 0.7, 0, 0.3, 0.3]),
    (slice(6, 8), 0.85, [0.6, 0.55, 0.45, 0.3, 0.3, 0.45, 1.0, 0, 0.5, 0.4]),
    (slice(8, 9), 0.0, [0, 0.08, 0, 0, 0, 0, 0, 1.0, 0, 0]),
)


def wander(shape: tuple[int, ...], memory: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw unit noise that changes along its first axis over about ``memory`` steps."""
    from scipy.signal import lfilter

    keep = np.exp(-1 / memory)
    fresh = np.sqrt(1 - keep**2)
    before = keep * rng.standard_normal((1, *shape[1:]))
    return lfilter([fresh], [1, -keep], rng.standard_normal(shape), axis=0, zi=before)[0]


def shaped_noise(power: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    """Make an unbroken signal at `RATE` from a power spectrum for each epoch, (epochs, frequencies of `HZ`)."""
    from scipy.fft import irfft

    phases = (rng.random((len(power), 2 * len(HZ)), dtype=np.float32) - np.float32(0.5)).view(np.complex64)
    frames = irfft(phases * np.sqrt(power), overwrite_x=True)
    frames[:, : len(FADE)] *= FADE
    frames[1:, : len(FADE)] += frames[:-1, EPOCH:] * FADE[::-1]
    return np.asarray(frames[:, :EPOCH].ravel())


def rhythm_levels(subject: Subject, stages: NDArray[np.int64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw each rhythm's amplitude in µV, as (epochs, rhythms). Stages shade into their neighbours."""
    table = np.log(_LEVELS)
    if illness := subject.illness:
        middle = table.mean(axis=0)
        table = middle + illness.contrast * (table - middle) + rng.normal(0, 0.15, table.shape)
    levels = table[stages]
    padded = np.pad(levels, ((1, 1), (0, 0)), mode="edge")
    before, after = rng.uniform(0, 0.3, (2, len(stages), 1))
    levels = levels + before * (padded[:-2] - levels) + after * (padded[2:] - levels)
    levels += _PERSONAL * rng.standard_normal(len(_PERSONAL)) * (1.8 if illness else 1)
    levels += _RESTLESS * (0.75 * wander(levels.shape, 12, rng) + 0.65 * rng.standard_normal(levels.shape))
    levels += _CEREBRAL * np.log(subject.gain)

    sedatives = np.zeros((len(stages), 2))
    if illness:
        dose = np.exp(0.2 * wander((len(stages),), 240, rng))
        sedatives[:, 0] = illness.slowing * subject.gain * dose
        sedatives[:, 1] = illness.drug_beta * dose * np.where(stages == W, 0.5, 1)
    return np.column_stack([np.exp(levels), sedatives])


class Rhythms:
    """Makes the leads' signals for consecutive epochs, joining each call smoothly to the one before."""

    def __init__(self, subject: Subject, rng: np.random.Generator) -> None:
        self._rng = rng
        self._shapes = power_spectra(subject, rng)
        self._contact = np.exp(rng.normal(0, 0.05, len(LEADS)))
        self._tail = np.zeros((len(LEADS), len(FADE)), dtype=np.float32)

    def following(self, levels: NDArray[np.float64], out: NDArray[np.float32]) -> None:
        """Fill ``out`` (leads, samples) with the epochs that have these levels."""
        from scipy.fft import irfft

        shared = self._noise(len(levels))
        for leads, alike, weights in _REGIONS:
            amplitude = np.sqrt(np.square(levels * weights).astype(np.float32) @ self._shapes)
            common = np.float32(alike / np.sqrt(1 - alike**2)) * shared
            for lead in range(leads.start, leads.stop):
                spectrum = self._noise(len(levels))
                spectrum += common
                spectrum *= amplitude * np.float32(np.sqrt(1 - alike**2) * self._contact[lead])
                frames = irfft(spectrum, overwrite_x=True)
                tails = np.vstack([self._tail[lead], frames[:, EPOCH:] * FADE[::-1]])
                frames[:, : len(FADE)] *= FADE
                frames[:, : len(FADE)] += tails[:-1]
                self._tail[lead] = tails[-1]
                out[lead].reshape(-1, EPOCH)[:] = frames[:, :EPOCH]

    def _noise(self, epochs: int) -> NDArray[np.complex64]:
        """Draw white spectra. Uniform numbers are the quickest, and the transform's sum makes them Gaussian."""
        values = self._rng.random((epochs, 2 * len(HZ)), dtype=np.float32)
        values -= 0.5
        return values.view(np.complex64)


def power_spectra(subject: Subject, rng: np.random.Generator) -> NDArray[np.float32]:
    """Give the spectrum of each of a subject's rhythms, (rhythms, frequencies), scaled to make a signal of 1 µV."""

    def peak(centre: float, width: float) -> NDArray[np.float64]:
        return np.exp(-0.5 * (np.log((HZ + 1e-6) / centre) / width) ** 2)

    def high_pass(edge: float) -> NDArray[np.float64]:
        return HZ**4 / (HZ**4 + edge**4)

    illness = subject.illness
    slope = np.interp(subject.age_years, (0, 15), (2.5, 2.1)) + rng.normal(0, 0.08)
    muscle = high_pass(18) / (1 + (HZ / 75) ** 6)
    shapes = np.array(
        [
            peak(rng.uniform(0.75, 0.95), 0.55),
            high_pass(0.3) / (1 + (HZ / 2) ** slope),
            peak(subject.theta_hz * 0.9, 0.3),
            peak(subject.alpha_hz, 0.09),
            peak(subject.spindle_hz, 0.08),
            peak(18, 0.3),
            muscle,
            muscle,
            peak(illness.slowing_hz if illness else 2, 0.4),
            peak(illness.drug_hz if illness else 18, 0.12),
        ]
    )
    return (shapes / shapes.sum(axis=1, keepdims=True) * 3 * FRAME**2).astype(np.float32)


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
    signals: NDArray[np.float32],
    stages: NDArray[np.int64],
    subject: Subject,
    rng: np.random.Generator,
    names: tuple[str, ...] = LEADS,
) -> None:
    """Add each stage's own waves to ``signals`` (leads, samples), whose first rows are the leads in ``names``."""
    for wave, per_epoch, field in TRANSIENTS:
        if not (reached := [lead for lead in field if lead in names]):
            continue
        leads = [names.index(lead) for lead in reached]
        sizes = np.array([field[lead] for lead in reached])[:, None]
        # They come in clusters, so that some epochs have none and others many.
        counts = rng.poisson(np.take(per_epoch, stages) * rng.gamma(3, 1 / 3, len(stages)))
        for epoch in np.repeat(np.arange(len(stages)), counts).tolist():
            shape = wave(subject, rng) * rng.uniform(0.6, 1.3)
            first = epoch * EPOCH + int(rng.integers(EPOCH - len(shape)))
            signals[leads, first : first + len(shape)] += sizes * shape


def add_trace_alternant(signals: NDArray[np.float32], quiet: NDArray[np.bool_], rng: np.random.Generator) -> None:
    """In the ``quiet`` epochs, make ``signals`` (leads, samples) alternate between bursts and lower stretches."""
    time = np.arange(EPOCH) / RATE
    for epoch in np.flatnonzero(quiet):
        cycles = rng.integers(2, 5)  # whole ones, so that the amplitude is unchanged at the epoch's edges
        signals[:, epoch * EPOCH : (epoch + 1) * EPOCH] *= 1 + 0.45 * np.sin(2 * np.pi * cycles * time / 30)
