"""A small spectrum per epoch, gathered while staging so that the report needs no second reading."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import RATE

_WINDOW = 2 * RATE
_TAPER = np.hanning(_WINDOW + 1)[:-1].astype(np.float32)
_KEPT = slice(1, 61)
_BATCH = 256  # epochs at a time, which keeps memory flat
FREQUENCIES = np.fft.rfftfreq(_WINDOW, 1 / RATE)[_KEPT]


def epoch_spectra(eeg: NDArray[np.floating]) -> NDArray[np.float32]:
    """Compute the Welch power density at `FREQUENCIES` (0.5 to 30 Hz) of (epochs, 3000) samples at 100 Hz."""
    spectra = np.empty((len(eeg), len(FREQUENCIES)), dtype=np.float32)
    for first in range(0, len(eeg), _BATCH):
        windows = sliding_window_view(eeg[first : first + _BATCH], _WINDOW, axis=1)[:, :: _WINDOW // 2]
        waves = np.fft.rfft((windows - windows.mean(axis=2, keepdims=True)) * _TAPER)[..., _KEPT]
        spectra[first : first + _BATCH] = (np.abs(waves) ** 2).mean(axis=1) * (2 / (RATE * (_TAPER**2).sum()))
    return spectra
