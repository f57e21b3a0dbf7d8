"""Mains hum: finding it in a spectrum, and carrying it past the end of the samples.

A filter needs samples beyond an epoch's end, and is given a mirror image. Hum that is mirrored jumps in
phase, and the jump passes the filter as a spike. So the hum goes on in phase, and only the rest is mirrored.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MAINS_HZ = (50, 60)
_HARMONICS = 5
_DISTURBING_SHARE = 0.02  # of the signal's power; a weaker tone's spike is lost in it
_PIECE_SECONDS = 0.4  # long enough to tell hum from EEG, short enough to follow its changes


def _tones(rate: float) -> list[int]:
    """The mains frequencies and harmonics, in Hz, that a channel at this rate can hold."""
    tones = {mains * multiple for mains in MAINS_HZ for multiple in range(1, _HARMONICS + 1)}
    return sorted(tone for tone in tones if tone + 0.5 < rate / 2)


def band_power(spectrum: NDArray[Any], seconds: float, low: float, high: float) -> NDArray[np.float32]:
    """The mean square between two frequencies, from single-precision spectra of windows this long."""
    parts = spectrum[:, round(low * seconds) : round(high * seconds)].view(np.float32)
    return np.asarray(2 * np.einsum("ij,ij->i", parts, parts))


def tone_power(spectrum: NDArray[Any], seconds: float, tone: float) -> NDArray[np.float32]:
    """Muscle is broad and hum is narrow, so the neighbouring band is taken off."""
    return band_power(spectrum, seconds, tone - 0.5, tone + 0.5) - 2 * band_power(spectrum, seconds, tone - 3, tone - 2)


def _unmirror(windows: NDArray[np.float32], known: int, rate: float, tone: float) -> None:
    """Turn the mirrored tone in ``windows[:, known:]`` into its continuation, in place."""
    size = round(_PIECE_SECONDS * rate)
    before = np.arange(1 - size, 1) / rate  # seconds from a piece's last sample
    weights = np.hanning(size + 2)[1:-1, None] ** 0.5
    # Least squares, since near half the sampling rate a tone overlaps its own alias.
    basis = np.stack([np.cos(2 * np.pi * tone * before), -np.sin(2 * np.pi * tone * before), before**0, before], axis=1)
    cosine, sine = (np.linalg.pinv(basis * weights) * weights.T)[:2]
    earlier, latest = (windows[:, known - 2 * size : known].reshape(-1, 2, size) @ (cosine + 1j * sine)).T
    # The mains wander a little, which shows as a turn in phase from one piece to the next.
    turn = np.angle(latest * earlier.conj() * np.exp(-2j * np.pi * tone * size / rate))
    phasor = latest * np.exp(1j * turn * (size - 1) / (2 * size))
    radians = (2 * np.pi * tone / rate + turn[:, None] / size) * np.arange(1, windows.shape[1] - known + 1)
    windows[:, known:] -= 2 * phasor.imag[:, None] * np.sin(radians)


def continue_hum(
    padded: NDArray[np.float32],
    known: int,
    rate: float,
    spectrum: NDArray[Any],
    seconds: float,
    lead_in: int = 0,
) -> NDArray[np.bool_]:
    """Put the hum in phase in the mirrored ends of windows, in place, and say which windows had any.

    Parameters
    ----------
    padded : array (windows, samples)
        Real samples up to ``known``, then their mirror image.
    spectrum : array (windows, bins)
        Of ``seconds`` of each window, to find the hum in.
    lead_in : int
        The first window also begins with this many mirrored samples.
    """
    humming = np.zeros(len(padded), dtype=bool)
    disturbing = _DISTURBING_SHARE * band_power(spectrum, seconds, 1, 45)
    for tone in _tones(rate):
        if (strong := tone_power(spectrum, seconds, tone) > disturbing).any():
            rows = padded[strong]
            _unmirror(rows, known, rate, tone)
            if lead_in and strong[0]:
                _unmirror(rows[:1, ::-1], padded.shape[1] - lead_in, rate, tone)
            padded[strong] = rows
            humming |= strong
    return humming
