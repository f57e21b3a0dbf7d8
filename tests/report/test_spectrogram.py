import numpy as np
from scipy.signal import welch

from sleepnet.report.spectrogram import FREQUENCIES, epoch_spectra


def test_spectra_are_welchs():
    eeg = np.random.default_rng(0).normal(5, 20, (300, 3000)).astype(np.float32)
    frequencies, expected = welch(eeg, 100, "hann", 200)
    np.testing.assert_allclose(epoch_spectra(eeg), expected[:, np.isin(frequencies, FREQUENCIES)], rtol=1e-3)
    assert epoch_spectra(eeg[:0]).shape == (0, 60)
