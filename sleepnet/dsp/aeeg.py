"""Amplitude-integrated EEG (aEEG): the trace and its margins."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.dsp.overlap import overlapping_pieces, resampled
from sleepnet.io.recording import Derivation, Recording, Span

FILTER_RATE = 64
LOWEST_RATE = 40.0
TRACE_RATE = 4
SMOOTHING_SECONDS = 1.5
MARGIN_SECONDS = 10
MARGIN_POINTS = 10  # of the moving mean
CONSTANT_SECONDS = 60  # no living signal holds one value for so long
CONTEXT_SECONDS = 8.0


class Margins(NamedTuple):
    """The trace's lower and upper margin in µV, for each 10 s from the recording's start; NaN without a trace."""

    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    @property
    def onsets(self) -> NDArray[np.float64]:
        return MARGIN_SECONDS * np.arange(len(self.lower), dtype=np.float64)


@dataclass(frozen=True, eq=False)
class AeegTrace:
    """The amplitude-integrated EEG of one derivation."""

    channel: str
    microvolts: NDArray[np.float32]  # peak to peak, four a second from the recording's start; NaN in gaps
    constant: tuple[Span, ...] = ()  # where the raw signal did not move at all, as when a lead is off

    @property
    def duration(self) -> float:
        return len(self.microvolts) / TRACE_RATE

    def between(self, first: float, last: float) -> NDArray[np.float32]:
        """Give a view of the trace from ``first`` to ``last`` seconds."""
        return self.microvolts[max(round(first * TRACE_RATE), 0) : max(round(last * TRACE_RATE), 0)]

    def without(self, spans: Iterable[Span]) -> Self:
        """Copy the trace, with NaN in these spans."""
        trace = replace(self, microvolts=self.microvolts.copy())
        for span in spans:
            trace.between(span.onset, span.end)[:] = np.nan
        return trace

    @cached_property
    def margins(self) -> Margins:
        """The margins, smoothed over 100 s."""
        return Margins(*map(moving_mean, self.percentiles))

    @cached_property
    def percentiles(self) -> Margins:
        """The margins before smoothing: the 5th and 95th percentiles of each 10 s that is at least half there."""
        size = MARGIN_SECONDS * TRACE_RATE
        rows = np.pad(self.microvolts, (0, -len(self.microvolts) % size), constant_values=np.nan).reshape(-1, size)
        counts = np.isfinite(rows).sum(axis=1)
        ordered = np.sort(rows, axis=1)
        percentiles = np.full((2, len(rows)), np.nan)
        for count in np.unique(counts[counts >= min(size / 2, max(len(self.microvolts), 1))]):
            percentiles[:, counts == count] = np.percentile(ordered[counts == count, :count], (5, 95), axis=1)
        return Margins(*percentiles)


def aeeg_trace(recording: Recording, derivation: Derivation, gain: float = 1.0, offset: float = 0.0) -> AeegTrace:
    """Compute a derivation's aEEG, in which a 10 Hz sine reads ``gain`` × its peak-to-peak µV + ``offset``."""
    _check(recording, derivation)
    microvolts = np.full(round(recording.duration * TRACE_RATE), np.nan, dtype=np.float32)
    still = np.zeros(int(recording.duration) + 1, dtype=np.bool_)
    for piece in overlapping_pieces(recording, derivation, CONTEXT_SECONDS):
        if len(piece.samples) < derivation.rate:
            continue
        envelope, rate = _envelope(piece.samples, derivation.rate)
        places = np.arange(round(piece.first * TRACE_RATE), min(round(piece.last * TRACE_RATE), len(microvolts)))
        nearest = np.rint(((places + 0.5) / TRACE_RATE - piece.onset) * rate).astype(np.intp)
        microvolts[places] = np.maximum(gain * envelope.take(nearest, mode="clip") + offset, 0)
        seconds = np.arange(round(piece.first), min(round(piece.last), len(still)))
        edges = np.clip(np.rint((seconds - piece.onset) * derivation.rate), 0, len(piece.samples) - 2).astype(np.intp)
        if len(seconds):
            moved = (piece.samples[1:] != piece.samples[:-1])[: edges[-1] + int(derivation.rate)]
            still[seconds] = ~np.logical_or.reduceat(moved, edges)
    constant = (Span(run.start, run.stop - run.start) for run in stretches(still))
    return AeegTrace(derivation.name, microvolts, tuple(span for span in constant if span.duration >= CONSTANT_SECONDS))


def _check(recording: Recording, derivation: Derivation) -> None:
    if not derivation.in_microvolts:
        leads = [recording.channels[index] for index, _ in derivation.leads]
        unit = next((lead for lead in leads if not lead.in_microvolts), leads[0]).unit.strip()
        stated = f"has values in '{unit}'" if unit else "states no unit"
        raise InputError(
            f"{recording.name}: '{derivation.name}' {stated}, so its true amplitude in µV is unknown, and an aEEG "
            "is read by that amplitude. Export the recording again with its correct unit (uV, mV or V) and range."
        )
    if derivation.rate < LOWEST_RATE:
        raise InputError(
            f"{recording.name}: '{derivation.name}' is sampled at {derivation.rate:g} Hz, too slowly for the "
            f"2-15 Hz band of an aEEG. Name a raw EEG channel of at least {LOWEST_RATE:g} Hz."
        )


def _envelope(samples: NDArray[Any], rate: float) -> tuple[NDArray[np.float64], float]:
    from scipy.signal import oaconvolve

    eeg, rate = resampled(samples, rate, FILTER_RATE)
    taps = _band_pass()
    # An odd reflection continues offset and drift, which would otherwise ring at each end.
    padded = np.pad(eeg.astype(np.float64), len(taps) // 2, mode="reflect", reflect_type="odd")
    rectified = np.abs(oaconvolve(padded, taps, mode="valid"))
    window = np.hanning(int(SMOOTHING_SECONDS * FILTER_RATE) + 1)  # no negative lobes, so bursts leave no undershoot
    smooth = oaconvolve(np.pad(rectified, len(window) // 2, mode="reflect"), window / window.sum(), mode="valid")
    return np.pi * smooth, rate  # a rectified sine averages 1/π of its peak-to-peak amplitude


@cache
def _band_pass() -> NDArray[np.float64]:
    """Design the filter. Its gain rises fourfold from 2 to 15 Hz, straight on log axes, and is 1 at 10 Hz."""
    from scipy.signal import firwin2

    hertz = np.linspace(0, FILTER_RATE / 2, 1025)
    slope = np.log(4) / np.log(15 / 2)
    edges = np.sin(np.pi / 2 * np.interp(hertz, (1.0, 1.8, 15.2, 20.5), (0, 1, 1, 0))) ** 2
    taps = firwin2(6 * FILTER_RATE + 1, hertz, edges * (hertz / 10) ** slope, nfreqs=2049, fs=FILTER_RATE)
    return taps - taps.mean()  # electrode offsets can be a thousand times the EEG


def moving_mean(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Take a centred mean over the values that exist. It fills no hole."""
    if not len(values):
        return values
    there = np.isfinite(values)
    centred = slice((MARGIN_POINTS - 1) // 2, (MARGIN_POINTS - 1) // 2 + len(values))
    sums, counts = (np.convolve(part, np.ones(MARGIN_POINTS))[centred] for part in (np.where(there, values, 0), there))
    return np.where(there, sums / np.maximum(counts, 1), np.nan)
