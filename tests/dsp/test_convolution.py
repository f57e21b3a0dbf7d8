"""The fast filters and peaks against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from sleepnet.dsp.beats import separate_peaks
from sleepnet.dsp.convolution import BandPasses, Polyphase, resampler


def walk(count, seed=0):
    return np.random.default_rng(seed).normal(size=count).cumsum()


@pytest.mark.parametrize(("up", "down"), [(125, 128), (1, 2), (25, 4), (1, 40), (999, 1000), (5, 4)])
@pytest.mark.parametrize("count", [2, 257, 5000])
def test_resampling(up, down, count):
    expected = signal.resample_poly(walk(count), up, down, window=("kaiser", 8.0), padtype="edge")
    np.testing.assert_allclose(resampler(up, down)(walk(count)), expected, atol=1e-9)


def test_smoothing():
    np.testing.assert_allclose(
        Polyphase(np.hanning(31))(walk(999)), ndimage.convolve1d(walk(999), np.hanning(31), mode="nearest")
    )


@pytest.mark.parametrize("count", [300, 20_000])
def test_band_passes(count):
    passes = BandPasses(walk(count), 250, 3)
    for band in [(8, 30), (3, 40)]:
        sections = signal.butter(3, band, "bandpass", fs=250, output="sos")
        expected = signal.sosfiltfilt(sections, np.pad(walk(count), 2000, "edge"))[2000:-2000]
        np.testing.assert_allclose(passes(band, 3), expected, atol=1e-6)
        np.testing.assert_allclose(passes(band, 3, single=True), expected, atol=1e-5)


@given(st.integers(0, 999), st.integers(3, 400), st.floats(1, 60))
def test_peaks(seed, count, distance):
    values = walk(count, seed)
    np.testing.assert_array_equal(separate_peaks(values, distance), signal.find_peaks(values, distance=distance)[0])
