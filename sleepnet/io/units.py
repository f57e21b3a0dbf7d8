"""Units of voltage as devices spell them, and whether a signal's size agrees with its unit."""

import re
from collections.abc import Sequence

import numpy as np

from sleepnet.io.recording import Recording

# The micro sign also arrives as Greek mu, through a DOS or Japanese code page, doubly encoded, or lost.
_MICRO = "u|µ|μ|æ|\x83ê|ê|âµ|î¼|\\?+|\ufffd+|mi[ck]ro|mc|mk|mu"
_PREFIXES = ((_MICRO, 1.0), ("m|mill?i", 1e3), ("n|nano", 1e-3), ("", 1e6))

# Root mean square in µV. A wrong prefix is a factor of 1,000, so these can leave room for any real patient.
_PLAUSIBLE = {"eeg": (0.15, 3000.0), "eog": (0.15, 5000.0), "emg": (0.05, 3000.0), "ecg": (2.0, 30000.0)}
_PROBES = 9
_PROBE_SECONDS = 8.0


def microvolts_per(unit: str) -> float | None:
    """Say how many µV one of ``unit`` is; None if it is no known unit of voltage."""
    word = re.sub(r"[\s\[\]()._-]", "", unit).lower()
    for prefix, factor in _PREFIXES:
        if re.fullmatch(f"(?:{prefix})(?:v|volts?)", word):
            return factor
    return None


def implausible_amplitude(recording: Recording, channels: Sequence[int], kind: str) -> float | None:
    """Give the leads' amplitude in µV if no real ``kind`` of signal has it, judged on a few short stretches."""
    if kind not in _PLAUSIBLE or min(recording.channels[index].rate for index in channels) < 20:
        return None  # a slow channel is an envelope, of any size
    amplitudes = _amplitudes(recording, channels)
    if not amplitudes:
        return None
    low, high = _PLAUSIBLE[kind]
    # Quartiles, so that neither artefact nor suppression in most of the recording raises the alarm.
    quiet, loud = np.percentile(amplitudes, [25, 75])
    return float(np.median(amplitudes)) if loud < low or quiet > high else None


def _amplitudes(recording: Recording, channels: Sequence[int]) -> list[float]:
    """Measure the largest lead's amplitude in each stretch that is not flat. A reference may be near zero."""
    found = []
    for share in (np.arange(_PROBES) + 0.5) / _PROBES:
        block = next(recording.blocks(channels, _PROBE_SECONDS, share * recording.duration), None)
        if block is None:
            continue
        leads = []
        for index, samples in zip(channels, block.samples, strict=True):
            second = min(round(recording.channels[index].rate), len(samples))
            seconds = samples[: min(len(samples) // second, 30) * second].reshape(-1, second).astype(np.float64)
            leads.append(float(np.median((seconds - seconds[:, :1]).std(axis=1))))  # per second: blind to drift
        if max(leads) > 0:
            found.append(max(leads))
    return found
