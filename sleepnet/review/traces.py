"""The samples that the page draws, filtered as on a polysomnograph's screen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.dsp.epoching import cleaned_samples
from sleepnet.io.recording import Derivation, Recording

TRACE_RATE = 250  # Hz; enough for the EMG's band, and several samples to a pixel
_SETTLING_SECONDS = 10.0
_SLOWEST_FILTERED = 20.0  # Hz; slower channels are trends, such as oxygen saturation
_NOTCH_WIDTH = 1.5  # Hz


@dataclass(frozen=True)
class DrawnTrace:
    """A sum of channels as (index, sign), and its filters in Hz, of which 0 is off."""

    terms: Sequence[tuple[int, float]]
    low: float = 0.0
    high: float = 0.0
    notch: float = 0.0
    cleaned: bool = False  # with the ward's machines taken out, as a model reads it


def _gain(hertz: NDArray[np.float64], trace: DrawnTrace) -> NDArray[np.float64]:
    """Give Butterworth magnitudes with no phase shift, so that waves keep their shape and their place."""
    gain = np.ones(len(hertz))
    if trace.low:
        gain *= hertz**2 / np.sqrt(hertz**4 + trace.low**4)
    if trace.high:
        gain /= np.sqrt(1 + (hertz / trace.high) ** 8)
    for harmonic in (trace.notch, 2 * trace.notch) if trace.notch else ():
        gain *= 1 - np.exp(-(((hertz - harmonic) / _NOTCH_WIDTH) ** 4))
    return gain


def _filtered(samples: NDArray[np.float32], rate: float, trace: DrawnTrace) -> tuple[NDArray[np.float64], float]:
    """Filter samples and bring them to about `TRACE_RATE`. Give them with their exact rate."""
    if rate < _SLOWEST_FILTERED or len(samples) < 2:
        return samples.astype(np.float64), rate
    mirrored = np.nan_to_num(np.concatenate([samples, samples[::-1]]), posinf=0, neginf=0)  # its ends meet
    size = 2 * max(round(len(samples) * TRACE_RATE / rate), 1)
    spectrum = np.fft.rfft(mirrored, norm="forward")[: size // 2 + 1]
    hertz = np.arange(len(spectrum)) * rate / len(mirrored)
    resampled = np.fft.irfft(spectrum * _gain(hertz, trace), size, norm="forward")
    return resampled[: size // 2], rate * size / len(mirrored)


def _unbroken(
    recording: Recording, channels: list[int], first: float, last: float
) -> list[tuple[float, list[NDArray[np.float32]]]]:
    """Read the onset and samples of each stretch without a gap that reaches into the span."""
    stretches: list[tuple[float, list[NDArray[np.float32]]]] = []
    end = -np.inf
    for block in recording.blocks(channels, last - first + 1, max(first, 0.0)):
        if block.onset >= last:
            break
        if abs(block.onset - end) < 1e-3:
            onset, earlier = stretches.pop()
            stretches.append((onset, [np.concatenate(pair) for pair in zip(earlier, block.samples, strict=True)]))
        else:
            stretches.append((block.onset, block.samples))
        end = block.onset + len(block.samples[0]) / recording.channels[channels[0]].rate
        if end >= last:
            break
    return stretches


def read_traces(
    recording: Recording, traces: Sequence[DrawnTrace], first: float, seconds: float
) -> NDArray[np.float32]:
    """Read samples from ``first`` seconds on, as (traces, samples) at `TRACE_RATE`, with NaN in gaps."""
    times = first + np.arange(round(seconds * TRACE_RATE)) / TRACE_RATE
    result = np.full((len(traces), len(times)), np.nan, dtype=np.float32)
    channels = sorted({index for trace in traces for index, _ in trace.terms})
    if not channels:
        return result
    span = (first - _SETTLING_SECONDS, first + seconds + _SETTLING_SECONDS)
    for onset, samples in _unbroken(recording, channels, *span):
        end = onset + len(samples[0]) / recording.channels[channels[0]].rate
        inside = slice(*np.searchsorted(times, [onset - 1e-6, end - 1e-6]))
        for row, trace in zip(result, traces, strict=True):
            by_rate: dict[float, NDArray[np.float32]] = {}  # channels of one rate are filtered once
            for index, sign in trace.terms:
                rate = recording.channels[index].rate
                by_rate[rate] = by_rate.get(rate, 0) + np.float32(sign) * samples[channels.index(index)]
            if trace.cleaned and len(by_rate) == 1:
                derivation = Derivation("", tuple(trace.terms), recording.channels[index].in_microvolts, rate)
                by_rate[rate] = cleaned_samples(recording, derivation, onset, end)
            row[inside] = 0
            for rate, summed in by_rate.items():
                values, new_rate = _filtered(summed, rate, trace)
                row[inside] += np.interp(times[inside], onset + np.arange(len(values)) / new_rate, values)
    return result
