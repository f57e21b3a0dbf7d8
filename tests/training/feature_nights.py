"""Nights of made-up features whose stages are known, for the feature-based methods."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from safetensors import numpy as safetensors

from sleepnet.core.epochs import Epochs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.data.night import Entry, Night
from sleepnet.stagers.protocol import Parts
from sleepnet.training.method import Fold, Hardware

FIVE = SCHEMES["five"]
NAMES = (
    "eeg_delta_power_uv2",
    "eeg_theta_power_uv2",
    "eeg_gamma_power_uv2",
    "eeg_sigma_power_uv2",
    "eeg_noise",
    "eeg_constant",
    "heart_rate_bpm",
    "heart_noise",
)
MEANS = {  # natural logarithms
    "W": (0, 0, 3, 0, 0, 0, 2, 0),
    "N1": (1, 2, 1, 0, 0, 0, 1, 0),
    "N2": (2, 1, 0, 2, 0, 0, 0, 0),
    "N3": (4, 2, 0, 1, 0, 0, -1, 0),
    "REM": (0.5, 0, 1.5, -1, 0, 0, 3, 0),
}


def make_night(seed, stages=FIVE.classes, *, rounds=4, shift=0.0, noise=0.3, rename=None, age_days=None):
    """Runs of ten epochs through the stages. Epochs 15 and 16 are unusable, and one value is missing."""
    true = np.tile(np.repeat(stages, 10), rounds)
    count = len(true)
    logs = np.array([MEANS[stage] for stage in true]) + shift
    features = np.exp(logs + noise * np.random.default_rng(seed).standard_normal(logs.shape)).astype(np.float32)
    features[:, NAMES.index("eeg_constant")] = 1
    features[3, NAMES.index("eeg_noise")] = np.nan
    usable = ~np.isin(np.arange(count), [15, 16])
    features[~usable] = np.nan
    onsets, flags = 30.0 * np.arange(count), np.zeros(count, dtype=np.uint32)
    epochs = Epochs(onsets, flags, usable, {}, features, NAMES, age_days)
    scoring = Hypnogram.of([(rename or {}).get(stage, stage) for stage in true])
    return Night(Entry(f"night{seed}", f"subject{seed}", age_days=age_days), epochs, scoring, "F3-C3", True)


def scattered(night, every, coarse=False):
    """Only one epoch in so many stays scored; if ``coarse``, as W, NREM or REM."""
    stages = np.where(np.isin(night.scoring.stages, ["N1", "N2", "N3"]) & coarse, "NREM", night.scoring.stages)
    return replace(night, scoring=Hypnogram.of(np.where(np.arange(len(stages)) % every == 4, stages, "?")))


def make_fold(train=None, validation=None, scheme=FIVE):
    train = [make_night(seed) for seed in range(3)] if train is None else train
    validation = [make_night(9)] if validation is None else validation
    return Fold(train, validation, scheme, 0, Path("unused"), hardware=Hardware(threads=1))


def staged(fitted, night, variant=None):
    chosen = fitted.variants[variant or fitted.default]
    return chosen.decode(fitted.stager.evidence(night.epochs, {})[chosen.source], night.epochs.usable)[0]


def recalls(fitted, night, scheme=FIVE, variant=None):
    labels, classes = night.labels(scheme), staged(fitted, night, variant)
    return {scheme.classes[label]: np.mean(classes[labels == label] == label) for label in set(labels) - {-1}}


def reloaded(stager, scheme=FIVE):
    """Through JSON and safetensors, neither of which can hold code."""
    parts = stager.save()
    settings = json.loads(json.dumps(parts.settings, allow_nan=False))
    return type(stager).load(Parts(settings, safetensors.load(safetensors.save(parts.arrays)), parts.files), scheme)


def in_pieces(stager, epochs, cuts=(1, 2, 15, 16, 17, 17, 40)):
    memory, edges = {}, [0, *cuts, len(epochs)]
    pieces = [stager.evidence(epochs[edges[at] : edges[at + 1]], memory) for at in range(len(edges) - 1)]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
