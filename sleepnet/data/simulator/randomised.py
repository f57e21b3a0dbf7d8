"""Short nights for a network to train on, in which all that differs between people and laboratories varies widely.

This is domain randomisation: age, rhythms, the lead's nearness to the eyes, heartbeat artefact and the noise floor
are drawn afresh for each sleeper, so that only what defines a stage stays put. The cohort simulator, in contrast,
imitates one laboratory.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, Inputs, Trace
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.data.night import Entry, Night
from sleepnet.data.simulator.rhythms import EPOCH, HZ, RATE, TRANSIENTS, power_spectra, shaped_noise, wander
from sleepnet.data.simulator.subjects import Subject, W, draw_stages, subject_of_age
from sleepnet.dsp.epoching import Lead, SignalPath
from sleepnet.dsp.filtering import Filter
from sleepnet.io.recording import Channel, Derivation

YOUNGEST_YEARS = 1.0  # an infant's sleep has other patterns than these
_SLEEP_EPOCHS = 100
_STAGES = np.array(["W", "N1", "N2", "N3", "REM"])
_ALPHA, _MUSCLE, _KNEE, _CHIN = 3, 6, 7, 8
# Root mean square in µV. The background falls off faster above the knee, in Hz, which sinks as sleep deepens.
_LEVELS = np.array(
    [  # slow, 1/f, theta, alpha, sigma, beta, scalp muscle, knee, chin
        [5.4, 7.9, 3.0, 6.0, 1.3, 2.6, 4.0, 50, 14.0],  # W
        [5.9, 8.9, 4.6, 2.6, 1.2, 1.9, 1.2, 30, 7.0],  # N1
        [13.0, 13.7, 5.2, 2.2, 1.7, 1.2, 0.6, 20, 4.5],  # N2
        [34.0, 20.0, 6.0, 2.2, 1.3, 0.7, 0.45, 12, 4.0],  # N3
        [5.9, 8.9, 4.8, 2.0, 0.7, 1.5, 0.35, 24, 1.5],  # REM
    ]
)
# Spreads in log units: between people, between one person's stages, and between epochs.
_PERSON = np.array([0.22, 0.12, 0.22, 0.45, 0.25, 0.35, 0.4, 0.25, 0.4])
_STAGE = np.array([0.12, 0.06, 0.12, 0.25, 0.15, 0.15, 0.25, 0.15, 0.3])
_EPOCH = np.array([0.2, 0.08, 0.13, 0.22, 0.15, 0.1, 0.3, 0.1, 0.25])
_LIGHT_SLEEPER = np.array([-0.45, -0.3, -0.2, 0.25, 0.1, 0.3, 0.15, 0.4, 0])  # fewer slow waves, more fast ones


def _levels(
    stages: NDArray[np.int64], active: NDArray[np.float64], frontal: float, rng: np.random.Generator
) -> NDArray[np.float64]:
    levels = (np.log(_LEVELS) + rng.normal(0, _STAGE, _LEVELS.shape))[stages]
    padded = np.pad(levels, ((1, 1), (0, 0)), mode="edge")
    before, after = rng.uniform(0, 0.25, (2, len(stages), 1))
    levels = levels + before * (padded[:-2] - levels) + after * (padded[2:] - levels)
    levels += rng.normal(0, _PERSON) + rng.uniform(-0.4, 1) * _LIGHT_SLEEPER
    levels += _EPOCH * (0.75 * wander(levels.shape, 12, rng) + 0.65 * rng.standard_normal(levels.shape))
    # With open eyes alpha goes, and eyes and muscles bring slow waves as large as those of deep sleep.
    levels += active[:, None] * np.array([0.7 + frontal, 0.3 + 0.4 * frontal, 0.1, -0.9, 0, 0.1, 0.6, 0, 0.4])
    levels[:, _ALPHA] -= 0.6 * frontal
    levels = np.exp(levels)
    levels[:, _MUSCLE] = np.hypot(levels[:, _MUSCLE], rng.uniform(0.1, 1.1))  # the amplifier's own noise
    return levels


def _add_heartbeat(eeg: NDArray[np.float32], subject: Subject, rng: np.random.Generator) -> None:
    interval, time = 60 / subject.heart_rate * RATE, np.arange(-8, 9) / 2.5
    beats = np.cumsum(interval * rng.normal(1, 0.04, int(len(eeg) / interval))).astype(int)
    wave = rng.uniform(3, 25) * (1 - 0.6 * time**2) * np.exp(-(time**2) / 2)
    eeg[beats[beats < len(eeg) - len(time), None] + np.arange(len(time))] += wave


def _signals(
    subject: Subject, stages: NDArray[np.int64], kinds: tuple[str, ...], rng: np.random.Generator
) -> list[NDArray[np.float32]]:
    frontal = rng.random() ** 2
    active = np.clip(wander(stages.shape, 6, rng) + rng.normal(0, 0.6), 0, 1.3) * (stages == W)
    levels, shapes = _levels(stages, active, frontal, rng).astype(np.float32), power_spectra(subject, rng)
    levels[:, :_MUSCLE] *= subject.gain
    squares, roll_off = levels**2, 1 / (1 + (HZ.astype(np.float32) / levels[:, _KNEE, None]) ** 2)
    power = squares[:, :_ALPHA] @ shapes[:_ALPHA] * roll_off + squares[:, _ALPHA:_KNEE] @ shapes[_ALPHA:_KNEE]
    spectra = {"eeg": power, "eog": power * np.float32(0.4), "emg": squares[:, _CHIN, None] * shapes[_MUSCLE]}
    signals = {kind: shaped_noise(spectra[kind], rng) for kind in kinds}
    for wave, per_epoch, field in TRANSIENTS:
        ocular = "LOC" in field and field["LOC"] < 0
        eeg = 0.05 + 0.6 * frontal if ocular else field.get("C3", 0) * (1 + 0.4 * frontal)
        sizes = {"eeg": eeg * rng.uniform(0.7, 1.2), "eog": field.get("ROC", 0), "emg": field.get("Chin", 0)}
        if not (reached := [kind for kind in kinds if sizes[kind]]):
            continue
        counts = rng.poisson(np.take(per_epoch, stages) * (1 + 2 * active) * rng.gamma(3, 1 / 3, len(stages)))
        for epoch in np.repeat(np.arange(len(stages)), counts).tolist():
            shape = wave(subject, rng) * rng.uniform(0.6, 1.3)
            first = epoch * EPOCH + int(rng.integers(EPOCH - len(shape)))
            for kind in reached:
                signals[kind][first : first + len(shape)] += sizes[kind] * shape
    if rng.random() < 0.4:
        _add_heartbeat(signals["eeg"], subject, rng)
    return list(signals.values())


def randomised_night(age_years: float | None, inputs: Inputs, rng: np.random.Generator) -> Night:
    """Simulate about an hour with all five stages, and prepare it like a recording. Without an age, use an adult."""
    subject = subject_of_age(rng.uniform(20, 65) if age_years is None else age_years, rng)
    subject = replace(
        subject,
        alpha_hz=subject.alpha_hz * rng.uniform(0.8, 1.08),
        spindle_hz=subject.spindle_hz * rng.uniform(0.9, 1.06),
        spindle_gain=subject.spindle_gain * rng.uniform(0.35, 1.2),
        cycle_minutes=60,
    )
    stages = np.concatenate([np.full(rng.integers(5, 25), W), draw_stages(subject, _SLEEP_EPOCHS, rng)])
    kinds = inputs.kinds
    channels = [Channel(kind, RATE, "uV", True) for kind in kinds]
    signals = [signal for signal in inputs.signals if signal.channel]
    leads = [
        Lead(signal.kind, Derivation(signal.kind, ((number, 1.0),), True, RATE), (Filter(*signal.band),))
        for number, signal in enumerate(signals)
    ]
    chunks = []
    for cut in SignalPath(channels, leads).push(_signals(subject, stages, kinds, rng), 0.0):
        traces = {
            signal.name: (
                Trace.of(signal, signal.kind, one.signals[0], scales=one.scale, flags=one.flags, present=one.usable),
            )
            for signal, one in zip(signals, cut, strict=True)
        }
        chunks.append(Epochs.of(cut[0].onsets, traces))
    return Night(
        Entry("simulated", "simulated"), Epochs.joined(chunks), Hypnogram.of(_STAGES[stages]), "simulated", True
    )
