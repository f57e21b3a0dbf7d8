"""Features of pulse transit time (PTT)."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.features.columns import Features, assemble, prefixed
from sleepnet.features.windows import CONTEXT_SECONDS, Windows, twelve_statistics
from sleepnet.io.recording import Derivation, Recording

PLAUSIBLE_MS = (20.0, 1000.0)  # monitors write 0 or a full-scale value while they have no pulse
KEPT_RATE = 4.0  # Hz; there is one new value per beat at most
BATCH = 256
_MILLISECONDS_IN = {"ms": 1.0, "msec": 1.0, "millisec": 1.0, "s": 1000.0, "sec": 1000.0, "second": 1000.0}


def ptt_features(
    seconds: NDArray[np.float64], milliseconds: NDArray[np.float64], onsets: NDArray[np.float64]
) -> Features:
    """Compute twelve statistics of the 270 s centred on each epoch; NaN where it holds no plausible value."""
    seconds, milliseconds, onsets = (np.asarray(each, dtype=np.float64) for each in (seconds, milliseconds, onsets))
    kept = np.flatnonzero(np.isfinite(seconds) & _plausible(milliseconds))
    kept = kept[np.argsort(seconds[kept], kind="stable")]
    seconds, milliseconds = seconds[kept], milliseconds[kept]
    batches = []
    with np.errstate(all="ignore"):
        for first in range(0, max(len(onsets), 1), BATCH):
            windows = Windows.around(seconds, onsets[first : first + BATCH], CONTEXT_SECONDS)
            batches.append(prefixed("ptt", twelve_statistics(windows.gather(milliseconds), "ms")))
    return assemble(batches)


def read_ptt_channel(recording: Recording, derivation: Derivation) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read the times (s) and values (ms) of a PTT channel, thinned to about 4 Hz, without its dropouts."""
    index = derivation.leads[0][0]
    channel = recording.channels[index]
    stride = max(int(channel.rate / KEPT_RATE), 1)
    times, parts = [np.empty(0)], [np.empty(0)]
    for block in recording.blocks([index]):
        times.append(block.onset + np.arange(0, len(block.samples[0]), stride) / channel.rate)
        parts.append(block.samples[0][::stride].astype(np.float64))
    values = np.concatenate(parts)
    unit = channel.unit.strip().lower()
    if unit in _MILLISECONDS_IN:
        values *= _MILLISECONDS_IN[unit]
    elif _plausible(values * 1000).sum() > _plausible(values).sum():
        values *= 1000  # no transit time is plausible in both units
    kept = _plausible(values)
    if channel.in_microvolts or not kept.any():
        raise InputError(
            f"{recording.name}: channel '{channel.label}' (unit '{channel.unit}') holds no pulse transit times between "
            f"{PLAUSIBLE_MS[0]:g} and {PLAUSIBLE_MS[1]:g} ms. Name another channel, or give the times as a table."
        )
    return np.concatenate(times)[kept], values[kept]


def _plausible(milliseconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (milliseconds > PLAUSIBLE_MS[0]) & (milliseconds < PLAUSIBLE_MS[1])
