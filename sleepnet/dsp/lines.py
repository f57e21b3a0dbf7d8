"""Finding and subtracting the narrow spectral lines of oscillators, pumps and ventilators.

A machine holds its rate to a hundredth of a hertz; alpha, spindles and slow waves spread over half a hertz or more.
A line is subtracted as a tone whose size and phase may drift, so that the EEG beside it stays as it is.
"""

import math
from collections import deque
from functools import cache
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.dsp.discharges import FASTEST_RHYTHM_HZ
from sleepnet.dsp.filtering import WINDOW_SECONDS, Windows

SLOW_HZ = 4.5  # the brain has rhythmic patterns up to here, so a slower line must first prove to be a machine's
_LOWEST_HZ, _HIGHEST_HZ = 0.19, 48.5  # the filters deal with the rest, and so with mains hum
_WIDE_HZ = 17  # a faster line may be wider: its rate wanders by more hertz, and the EEG has no narrow peak there
_FLANKS, _WIDE_FLANKS = (3, 13), (14, 44)  # bins to either side of a line, which show the EEG under it
# Natural logarithms of a line's power over its flanks'. Noise passes 4 in fewer than one bin in a million.
_PLAIN, _LASTING, _PRESENT = 4.6, 2.7, 1.5
_LASTING_EPOCHS = 5
_MOST_LINES = 12
_MOST_HARMONICS = 5  # a machine's slow waveform is smooth; one with more harmonics is as sharp as a discharge
_MOST_JITTER_SECONDS = 0.015  # how far a machine strays from its beat; the most regular discharges stray twice as far
_MOST_SPREAD = 0.15  # the share of a slow line's power that one tone may leave unexplained
_HARMLESS = 0.5  # a line's amplitude over the EEG's usual root mean square at 4-16 Hz; a smaller one is left in
_JITTER_EPOCHS, _USUAL_EPOCHS = 31, 240
_ENVELOPE_RATE = 8
_NOISE_TERMS = 16


class Lines(NamedTuple):
    """Lines in some windows. Each field has a value for each line."""

    row: NDArray[np.intp]  # the window that it lies in
    hertz: NDArray[np.float64]

    def where(self, chosen: NDArray[np.bool_]) -> "Lines":
        """Keep the chosen lines."""
        return Lines(self.row[chosen], self.hertz[chosen])


NO_LINES = Lines(np.zeros(0, dtype=np.intp), np.zeros(0))


def _terms(hertz: NDArray[np.float64]) -> NDArray[np.int64]:
    """Give the most terms that a line's envelope may have. Each widens what is removed by 0.03 Hz."""
    return np.select([hertz < SLOW_HZ, hertz < _WIDE_HZ], [8, 16], 40)


@cache
def _envelope_basis(count: int) -> NDArray[np.float32]:
    """Orthonormal curves of rising frequency. The polynomials among them fit the ends of a window."""
    time = (np.arange(count) + 0.5) / count
    curves = [time**power for power in range(3)] + [np.cos(np.pi * k * time) for k in range(3, 40 + _NOISE_TERMS)]
    return np.linalg.qr(np.transpose(curves))[0].astype(np.float32)


class Tones:
    """The tones that fit some lines best, by complex demodulation.

    Parameters
    ----------
    samples : array (windows, samples)
    rate : float
        In Hz.
    lines : Lines
    """

    def __init__(self, samples: NDArray[np.float32], rate: float, lines: Lines) -> None:
        size = max(1, round(rate / _ENVELOPE_RATE))
        count, radians = samples.shape[1] // size, 2 * np.pi * lines.hertz[:, None] / rate
        # The carrier is the product of its course within a block and its value at each block's start.
        within = radians * np.arange(size)
        self._within = np.stack([np.cos(within), -np.sin(within)], axis=1).astype(np.float32)
        self._starts = np.exp(1j * radians * size * np.arange(count + 1)).astype(np.complex64)
        blocks = samples[lines.row, : count * size].reshape(-1, count, size)
        basis = _envelope_basis(count)
        blocks -= (blocks.mean(axis=2) @ basis[:, :3] @ basis[:, :3].T)[..., None]  # offset and drift
        sums = (blocks @ self._within.swapaxes(1, 2)).view(np.complex64)[..., 0]
        self._coefficients = (sums * self._starts[:, :-1].conj()) @ basis * np.float32(2 / size)
        # Keep the terms up to the last one that stands out from the EEG's share in those after it.
        power, order = np.abs(self._coefficients) ** 2, np.arange(basis.shape[1])
        most = _terms(lines.hertz)[:, None]
        noise = np.median(np.take_along_axis(power, most + np.arange(_NOISE_TERMS), axis=1), axis=1, keepdims=True)
        last = np.where((power > 7 * noise) & (order < most), order, 1).max(axis=1, keepdims=True)
        self._envelopes = (self._coefficients * (order <= last)) @ basis.T
        self._rows, self._hertz = lines
        self._spread = (power[:, 2:10] - 1.5 * noise).sum(axis=1) / (power[:, 0] + 1e-30)
        self.amplitudes = np.sqrt(np.mean(np.abs(self._envelopes) ** 2, axis=1))

    def jitter(self) -> NDArray[np.float32]:
        """Estimate the variance of each tone's timing, in s². The EEG's share, seen in its size, is taken off."""
        relative = self._coefficients[:, 2:10] / (self._coefficients[:, :1] + 1e-30)
        variance = (relative.imag**2 - 2 * relative.real**2).sum(axis=1) / (2 * np.pi * self._hertz) ** 2
        return np.where(self._spread < _MOST_SPREAD, variance, np.inf).astype(np.float32)

    def subtract_from(self, samples: NDArray[np.float32], chosen: NDArray[np.bool_]) -> None:
        """Subtract the chosen tones from their windows, in place."""
        phasors = np.pad(self._envelopes[chosen], ((0, 0), (0, 1)), mode="edge") * self._starts[chosen]
        tones = np.stack([phasors.real, phasors.imag], axis=2).astype(np.float32) @ self._within[chosen]
        for row, tone in zip(self._rows[chosen].tolist(), tones, strict=True):
            samples[row] -= tone.reshape(-1)[: samples.shape[1]]


def without_lines(windows: Windows, lines: Lines) -> Windows:
    """Subtract lines that were found in another lead."""
    lines = lines.where(lines.hertz < 0.49 * windows.rate)
    if not len(lines.row):
        return windows
    samples = windows.samples.copy()
    Tones(samples, windows.rate, lines).subtract_from(samples, np.ones(len(lines.row), dtype=bool))
    return Windows(samples, windows.rate, windows.mirrored)


def _prominences(spectrum: NDArray[np.complex64]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Give each bin's log power under a Hann window, and its excess over the mean of the higher of its flanks."""
    reach, bins = _WIDE_FLANKS[1], spectrum.shape[1]
    parts = spectrum.view(np.float32)
    tapered = parts[:, 2:-2] - parts[:, :-4]
    tapered += parts[:, 2:-2]
    tapered -= parts[:, 4:]
    np.square(tapered, out=tapered)
    levels = np.empty((len(spectrum), bins + 2 * reach), dtype=np.float32)
    inner = np.add(tapered[:, ::2], tapered[:, 1::2], out=levels[:, reach + 1 : -reach - 1])
    levels[:, : reach + 1], levels[:, -reach - 1 :] = inner[:, :1], inner[:, -1:]
    levels += np.float32(1e-36)
    np.log(levels, out=levels)
    sums, split = np.cumsum(levels, axis=1), min(_WIDE_HZ * WINDOW_SECONDS, bins)
    levels, excess = levels[:, reach:-reach], np.empty((len(spectrum), bins), dtype=np.float32)
    for first, stop, (near, far) in ((0, split, _FLANKS), (split, bins, _WIDE_FLANKS)):
        edges = [sums[:, reach + first + shift : reach + stop + shift] for shift in (-far, -near, near - 1, far - 1)]
        flank = np.maximum(edges[1] - edges[0], edges[3] - edges[2]) / np.float32(far - near)
        np.subtract(levels[:, first:stop], flank, out=excess[:, first:stop])
    return levels, excess


def _fundamental(hertz: NDArray[np.float64], amplitudes: NDArray[np.float32]) -> float:
    """Find the lowest line of which the strongest is a harmonic."""
    strongest = hertz[amplitudes.argmax()]
    ratios = strongest / hertz
    fitting = (np.abs(ratios - np.round(ratios)) < 0.03) & (ratios > 0.9) & (ratios < _MOST_HARMONICS + 0.5)
    fitting &= amplitudes > 0.3 * amplitudes.max()
    return float(strongest / np.round(ratios[fitting].max()))


def _comb(hertz: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark a long series of harmonics of a slow rhythm, which only a sharp waveform has."""
    for spacing in np.diff(np.sort(hertz)).tolist() if len(hertz) > _MOST_HARMONICS else ():
        family = np.abs(hertz - spacing * np.round(hertz / spacing)) < 0.02 + 0.004 * hertz
        neighbours = np.diff(np.sort(hertz[family])) < 2.5 * spacing  # a far line may fit by chance
        if spacing < SLOW_HZ and neighbours.sum() >= _MOST_HARMONICS:
            return np.asarray(family)
    return np.zeros(len(hertz), dtype=bool)


class Removed(NamedTuple):
    """What `LineRemover` took out of some windows."""

    lines: Lines
    hertz: NDArray[np.float32]  # (windows,): the fundamental of the strongest line; NaN where there is none
    amplitude: NDArray[np.float32]  # (windows,): of one tone with the power of them all


class LineRemover:
    """Takes machines' lines out of one signal's windows, in order. No window depends on a later one."""

    def __init__(self) -> None:
        self._earlier: NDArray[np.float32] | None = None
        self._jitters: deque[float] = deque(maxlen=_JITTER_EPOCHS)
        self._usual, self._seen = 0.0, 0  # the running mean of the EEG's log power, and the epochs in it

    def __call__(self, windows: Windows) -> tuple[Windows, Removed]:
        """Return the windows without their lines, and what was removed."""
        count, lines = len(windows.samples), self._find(windows.spectrum)
        removed = Removed(lines, np.full(count, np.nan, dtype=np.float32), np.zeros(count, dtype=np.float32))
        if not len(lines.row):
            return windows, removed
        tones = Tones(windows.samples, windows.rate, lines)
        jitter, chosen = tones.jitter(), np.ones(len(lines.row), dtype=bool)
        for row in np.unique(lines.row).tolist():
            own = np.flatnonzero(lines.row == row)
            chosen[own] = self._of_machines(lines.hertz[own], tones.amplitudes[own], jitter[own])
            if len(own := own[chosen[own]]):
                removed.hertz[row] = _fundamental(lines.hertz[own], tones.amplitudes[own])
                removed.amplitude[row] = np.linalg.norm(tones.amplitudes[own])
        samples = windows.samples.copy()
        tones.subtract_from(samples, chosen)
        return windows.replaced(samples, removed.amplitude > 0), removed._replace(lines=lines.where(chosen))

    def _of_machines(
        self, hertz: NDArray[np.float64], amplitudes: NDArray[np.float32], jitter: NDArray[np.float32]
    ) -> NDArray[np.bool_]:
        """Choose the lines of one window that cannot be those of regular discharges."""
        chosen = ~_comb(hertz)
        if not chosen.all():  # an oscillator may happen to lie among the harmonics
            chosen |= (hertz > FASTEST_RHYTHM_HZ) & (
                amplitudes > 2 * amplitudes[np.where(chosen, np.inf, hertz).argmin()]
            )
        if (slow := chosen & (hertz < SLOW_HZ)).any():
            strongest = int(np.where(slow, amplitudes, 0).argmax())
            self._jitters.append(float(jitter[strongest]))
            if median(self._jitters) >= _MOST_JITTER_SECONDS**2:
                chosen &= (amplitudes > amplitudes[strongest]) & ~slow  # a smaller line may be its harmonic
        return chosen

    def _harmless_power(self, spectrum: NDArray[np.complex64]) -> NDArray[np.float64]:
        """Give the power under which lines are left in, for each window."""
        parts = spectrum[:, 4 * WINDOW_SECONDS : 16 * WINDOW_SECONDS].view(np.float32).reshape(len(spectrum), 12, -1)
        bands = np.sort(2 * np.vecdot(parts, parts), axis=1)
        usual = []
        for power in np.minimum(bands, bands[:, -3:-2]).sum(axis=1).tolist():  # lines may fill the highest two
            if power > 0:
                self._seen = min(self._seen + 1, _USUAL_EPOCHS)
                self._usual += (math.log(power) - self._usual) / self._seen
            usual.append(self._usual)
        return np.asarray(np.exp(usual) * _HARMLESS**2 / 2)

    def _find(self, spectrum: NDArray[np.complex64]) -> Lines:
        levels, excess = _prominences(spectrum)
        lowest, slow = round(_LOWEST_HZ * WINDOW_SECONDS), round(SLOW_HZ * WINDOW_SECONDS)
        excess[:, :lowest] = excess[:, min(round(_HIGHEST_HZ * WINDOW_SECONDS), excess.shape[1] - 10) :] = 0
        before = _LASTING_EPOCHS - 1
        if self._earlier is None:
            self._earlier = np.zeros((before, excess.shape[1]), dtype=np.float32)
        history = np.vstack([self._earlier, np.minimum(excess, _PLAIN)])
        self._earlier = history[-before:]
        rows, bins = np.divmod(np.flatnonzero(excess > _PRESENT), excess.shape[1])
        lasting = history[rows[:, None] + np.arange(_LASTING_EPOCHS), bins[:, None]].mean(axis=1) > _LASTING
        # A plain line is removed at once, as after a change of rate. A slow one must follow two epochs with such.
        had_slow = np.asarray((history[:, :slow] >= _PLAIN).any(axis=1))
        allowed = (bins >= slow) | (had_slow[rows + before - 1] & had_slow[rows + before - 2])
        found = lasting | ((excess[rows, bins] > _PLAIN) & allowed)
        rows, bins = rows[found], bins[found]
        power = np.bincount(rows, 2 * np.abs(spectrum[rows, bins]) ** 2, len(spectrum))
        places, frequencies = [], []
        for row in np.flatnonzero(power > self._harmless_power(spectrum)).tolist():
            own, peaks = bins[rows == row], list[int]()
            own = own[np.argsort(-levels[row, own])]
            for peak, spacing in zip(own.tolist(), (_terms(own / WINDOW_SECONDS) - 1).tolist(), strict=True):
                if len(peaks) < _MOST_LINES and all(abs(peak - other) >= spacing for other in peaks):
                    peaks.append(peak)
            for peak in peaks:
                below, top, above = np.exp(levels[row, peak - 1 : peak + 2] / 2).tolist()
                places.append(row)
                frequencies.append((peak + 2 * (above - below) / (below + 2 * top + above)) / WINDOW_SECONDS)
        return Lines(np.array(places, dtype=np.intp), np.array(frequencies, dtype=np.float64))
