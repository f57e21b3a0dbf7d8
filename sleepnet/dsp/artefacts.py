"""Artefacts that cannot be taken out of a lead, and so are flagged.

Flat lines and high amplitude are tested as by Hiemstra 2021.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.core.signal_kinds import KINDS
from sleepnet.dsp.filtering import TRACE_RATE, WINDOW_SECONDS, band_power
from sleepnet.dsp.patterns import density

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

FLAT_MICROVOLTS = 0.2  # peak to peak; below any amplifier's own noise
FLAT_SECONDS = 2.0
FLAT_PIECE_SECONDS = 0.25
_SLOWEST_TESTED_HZ = 20  # a slower channel is an envelope, and may rightly stand still
HUM_SHARE = 0.25  # of the power in the pass band
_CLIPPED_SHARE = 0.1  # of the samples lie at the epoch's very top or bottom
_FEWEST_LEVELS = 24  # between those two; a coarsely stored signal reaches its extremes often without clipping
_LASTING_EPOCHS = 4  # sweat, sway and beta are judged on the median of so many
_SWEAT_HZ, _SWEAT_RATIO = (0.05, 0.3), 6.0  # its power over that at 0.5-4 Hz
_SWAY_BINS, _SWAY_RATIO = 7, 5.0  # a peak this wide (0.2 Hz) between 0.2 and 1 Hz, over the higher of its sides
_BETA_RATIO = 3.2  # power density at 16-24 Hz over what the bands on either side lead one to expect
_POP_RATIO = 12  # a jump over the mean slope


def flat_stretches(raw: Values, rate: float, in_microvolts: bool) -> tuple[Mask, Mask]:
    """Find the epochs that are flat for over 2 s at a stretch, and those that are flat for most of their length."""
    if rate < _SLOWEST_TESTED_HZ:
        never = np.zeros(len(raw), dtype=bool)
        return never, never
    size = round(FLAT_PIECE_SECONDS * rate)
    pieces = raw[:, : raw.shape[1] // size * size].reshape(len(raw), -1, size)
    limit = FLAT_MICROVOLTS if in_microvolts else 0.0
    # Two samples rule out nearly every piece, at a fraction of the cost of its range.
    flat = np.abs(pieces[:, :, 0] - pieces[:, :, size // 2]) <= limit
    flat[flat] = np.ptp(pieces[flat], axis=1) <= limit
    runs = sliding_window_view(flat, round(FLAT_SECONDS / FLAT_PIECE_SECONDS), axis=1)
    return np.asarray(runs.all(axis=2)).sum(axis=1) > 0, flat.mean(axis=1) > 0.5


def clipped(raw: Values, rate: float) -> Mask:
    """Find the epochs that keep running into the limit of the amplifier or of the file."""
    some = np.ascontiguousarray(raw[:, :: max(1, int(rate / 6))])
    bottom, top = some.min(axis=1, keepdims=True), some.max(axis=1, keepdims=True)
    found = np.asarray(((some == bottom) | (some == top)).mean(axis=1) > _CLIPPED_SHARE)
    found[found] = (np.diff(np.sort(some[found], axis=1), axis=1) > 0).sum(axis=1) > _FEWEST_LEVELS
    return found


def high_amplitude(signal: Values, kind: str) -> Mask:
    """Find the filtered epochs, in µV, whose mean absolute amplitude is over the limit for their kind."""
    return np.asarray(np.abs(signal).mean(axis=1) > KINDS[kind].high_microvolts)


def mains_hum(signal: Values, hum_power: Values) -> Mask:
    """Find the epochs whose hum, before it was filtered out, was large beside the filtered signal."""
    return np.asarray(hum_power > HUM_SHARE * np.vecdot(signal, signal) / signal.shape[1])


def electrode_pops(signal: Values) -> Mask:
    """Find the epochs whose steepest change is a jump: out of a calm signal, and with only a slow return.

    ``signal`` is (epochs, 1920), at 64 Hz.
    """
    reach = TRACE_RATE // 8
    slopes = np.abs(signal[:, reach + 2 : -reach] - signal[:, reach : -reach - 2])
    rows, places = np.arange(len(signal)), slopes.argmax(axis=1)
    around = sliding_window_view(signal, 2 * reach + 3, axis=1)[rows, places]
    before, after = around[:, :reach], around[:, reach + 3 :]
    jump = slopes[rows, places]
    calm = np.maximum(np.ptp(before, axis=1), 0.8 * np.ptp(after, axis=1)) < 0.5 * jump
    held = np.abs(after.mean(axis=1) - before.mean(axis=1)) > 0.65 * jump
    return np.asarray((jump > _POP_RATIO * slopes.mean(axis=1)) & calm & held)


def _sway(spectrum: NDArray[np.complex64]) -> Values:
    power = np.abs(spectrum[:, : 3 * WINDOW_SECONDS // 2]) ** 2
    bands = sliding_window_view(power, _SWAY_BINS, axis=1).sum(axis=2)
    peaks = np.arange(_SWAY_BINS + 1, WINDOW_SECONDS - _SWAY_BINS // 2)
    sides = np.maximum(bands[:, peaks - _SWAY_BINS], bands[:, peaks + _SWAY_BINS])
    return np.asarray((bands[:, peaks] / (sides + 1e-30)).max(axis=1))


class LastingArtefacts:
    """Flags sweat, sway and a drug's beta in one EEG's epochs, in order. Each must last, as slow waves look alike."""

    def __init__(self) -> None:
        self._earlier = np.zeros((_LASTING_EPOCHS, 3), dtype=bool)

    def __call__(self, spectrum: NDArray[np.complex64]) -> NDArray[np.uint32]:
        """Flag the next epochs, from their `Windows.spectrum`."""
        sweat, delta = (band_power(spectrum, WINDOW_SECONDS, *band) for band in (_SWEAT_HZ, (0.5, 4)))
        alpha, low, high, above = (density(spectrum, *band) for band in ((7, 12), (16, 20), (20, 24), (27, 32)))
        beta = np.minimum(low, high)  # a narrow line raises only one
        found = np.column_stack(
            [
                sweat > _SWEAT_RATIO * delta,
                _sway(spectrum) > _SWAY_RATIO,
                (beta > _BETA_RATIO * alpha**0.35 * above**0.65) & (beta > 0.25 * alpha),
            ]
        )
        history = np.vstack([self._earlier, found])
        self._earlier = history[-_LASTING_EPOCHS:]
        lasting = sliding_window_view(history, _LASTING_EPOCHS + 1, axis=0).sum(axis=2) >= _LASTING_EPOCHS
        return np.asarray(lasting @ np.array([Flag.SWEAT, Flag.SWAY, Flag.EXCESS_BETA], dtype=np.uint32))
