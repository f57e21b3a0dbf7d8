"""Where a person should look, and when a whole recording should not be trusted."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.flags import Flag
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_STRETCH_EPOCHS = 10  # five minutes: enough context to score by eye
_STUCK_EPOCHS, _STUCK_SHARE = 720, 0.95  # six hours
FLAG_LABELS = {
    Flag.MISSING: "Missing signal",
    Flag.FLAT: "Flat signal",
    Flag.HIGH_AMPLITUDE: "High amplitude",
    Flag.MAINS_HUM: "Mains hum",
    Flag.BEAT_ARTEFACT: "Beat artefact",
    Flag.LOW_VOLTAGE: "Low voltage",
    Flag.SUPPRESSION: "Suppression",
    Flag.RHYTHMIC_DISCHARGE: "Rhythmic discharge",
    Flag.NOT_EEG: "Not EEG",
    Flag.LOW_CONFIDENCE: "Low confidence",
    Flag.UNFAMILIAR: "Unlike training data",
}


class Stretch(NamedTuple):
    onset: float  # seconds from the start of the recording
    duration: float
    time: datetime | None
    confidence: float  # the mean over its staged epochs
    stages: tuple[str, ...]  # those given, in order of appearance


def least_certain(hypnogram: Hypnogram, count: int) -> list[Stretch]:
    """Up to ``count`` separate stretches of at most five minutes, the least certain first."""
    confidence = hypnogram.confidence
    staged = np.isfinite(confidence)
    if not staged.any():
        return []
    width = min(_STRETCH_EPOCHS, len(hypnogram))
    doubt = np.convolve(np.where(staged, 1 - confidence, 0), np.ones(width), "valid")
    found: list[Stretch] = []
    while len(found) < count and doubt.max() > 0:
        first = int(doubt.argmax())
        doubt[max(0, first - width + 1) : first + width] = 0
        epochs = first + np.flatnonzero(staged[first : first + width])
        onset, duration = float(hypnogram.onsets[epochs[0]]), float(epochs[-1] - epochs[0] + 1) * EPOCH_SECONDS
        time = hypnogram.start and hypnogram.start + timedelta(seconds=onset)
        stages = tuple(dict.fromkeys(hypnogram.stages[epochs].tolist()))
        found.append(Stretch(onset, duration, time, float(confidence[epochs].mean()), stages))
    return sorted(found, key=lambda stretch: stretch.confidence)


def doubtful(hypnogram: Hypnogram) -> NDArray[np.bool_]:
    """The epochs that are flagged or have no stage."""
    return np.asarray((hypnogram.flags & sum(FLAG_LABELS) != 0) | (hypnogram.stages == UNSCORED))


def flagged(hypnogram: Hypnogram) -> dict[Flag, NDArray[np.bool_]]:
    """The epochs of each fault that occurs."""
    masks = {flag: (hypnogram.flags & int(flag)) != 0 for flag in FLAG_LABELS}
    return {flag: mask for flag, mask in masks.items() if mask.any()}


def _stuck_warning(hypnogram: Hypnogram) -> str | None:
    """A slowed EEG can look just like familiar deep sleep, so that no single epoch is flagged."""
    stages, counts = np.unique(hypnogram.stages[hypnogram.stages != UNSCORED], return_counts=True)
    if counts.sum() < _STUCK_EPOCHS or (share := counts.max() / counts.sum()) < _STUCK_SHARE:
        return None
    return (
        f"Doubt these stages: {share:.0%} of the staged time is {stages[counts.argmax()]}. A model does this when "
        "sedation or illness has changed the EEG. Have a part of it scored by eye, and fine-tune on that."
    )


def trust_warning(hypnogram: Hypnogram) -> str | None:
    """A plain warning if more than half of the epochs are flagged or have no stage, or one stage takes nearly all."""
    if not len(hypnogram) or (share := doubtful(hypnogram).mean()) <= 0.5:
        return _stuck_warning(hypnogram) if hypnogram.scheme and len(hypnogram.scheme.classes) > 2 else None
    shares = sorted(((mask.mean(), flag) for flag, mask in flagged(hypnogram).items()), reverse=True)
    reasons = ", ".join(f"{FLAG_LABELS[flag].lower()} {part:.0%}" for part, flag in shares if part >= 0.01)
    return (
        f"Do not trust these stages: {share:.0%} of the recording is flagged or unusable"
        f"{f' ({reasons})' if reasons else ''}. Check the signal, and have a part of it scored by eye."
    )
