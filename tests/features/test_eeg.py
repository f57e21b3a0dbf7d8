import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from experiments.benchmarks.eeg_features import reference_features
from sleepnet.features.columns import age_features
from sleepnet.features.eeg import epoch_features

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ALL = ("eeg", "eog", "emg")
SECONDS = np.arange(3000) / 100


def noise(epochs, channels=1):
    white = np.random.default_rng(0).normal(size=(epochs, channels, 3000))
    return signal.lfilter([10], [1, -0.9], white).astype(np.float32)


def named(epoch, kinds=("eeg",)):
    values, names = epoch_features(np.asarray(epoch, dtype=np.float32).reshape(1, -1, 3000), kinds)
    return dict(zip(names, values[0].tolist(), strict=True))


@pytest.mark.parametrize("offset", [0, 400])
def test_every_eeg_feature_agrees_with_the_libraries(offset):
    for epoch in noise(3)[:, 0] + offset:
        assert named(epoch) == pytest.approx(reference_features(epoch), rel=1e-4, abs=1e-5)


def test_agreement_on_real_eeg(real_data):
    eeg = edfio.read_edf(real_data / "sleep_edf" / "SC4001E0-PSG.edf").signals[0].data
    for epoch in eeg.reshape(-1, 3000)[::20].astype(np.float32):
        assert named(epoch) == pytest.approx(reference_features(epoch), rel=1e-3, abs=1e-5)


def test_sines_of_known_power():
    found = named(40 * np.sin(2 * np.pi * 2 * SECONDS) + 4 * np.sin(2 * np.pi * 35 * SECONDS))
    assert found["eeg_delta_power_uv2"] == pytest.approx(800, rel=1e-4)
    assert found["eeg_gamma_delta_ratio"] == pytest.approx(0.01, rel=1e-4)
    assert found["eeg_median_frequency_hz"] == 2


def test_eog_and_emg():
    eeg, eog, emg = noise(1, 3)[0].astype(np.float64)
    density = signal.welch(eog, 100, nperseg=1000)[1]
    expected = {
        "eog_slow_power_uv2": density[1:4].sum() / 10,
        "eog_middle_power_uv2": density[4] / 10,
        "eog_rapid_power_uv2": density[4:20].sum() / 10,
        "eog_variance_uv2": eog.var(),
        "emg_mean_absolute_uv": np.abs(emg).mean(),
        "emg_energy_uv2": np.mean(emg**2),
    }
    assert named([eeg, eog, emg], ALL) == pytest.approx(named(eeg) | expected, rel=1e-4)


def test_a_row_depends_on_its_own_epoch_alone():
    signals = noise(60, 3)
    signals[3], signals[5, 0, 7] = 0, np.nan
    whole = epoch_features(signals, ALL)[0]
    for span in (slice(4, 5), slice(45, 52), slice(0, 0)):
        np.testing.assert_allclose(epoch_features(signals[span], ALL)[0], whole[span], rtol=1e-6)
    assert np.isnan(whole[5, :50]).all()


@pytest.mark.parametrize("level", [0, 3.3, -3000])
def test_a_flat_epoch_has_no_power_and_no_ratios(level):
    found = named(np.full(3000, level))
    assert found["eeg_total_power_uv2"] == found["eeg_variance_uv2"] == 0
    assert np.isnan([found[f"eeg_{name}"] for name in ("gamma_delta_ratio", "kurtosis", "spectral_edge_hz")]).all()


@given(st.floats(width=32), st.floats(width=32), st.integers(0, 2999))
def test_nothing_is_infinite(level, spike, place):
    epoch = np.full((1, 3, 3000), level, dtype=np.float32)
    epoch[..., place] = spike
    assert not np.isinf(epoch_features(epoch, ALL)[0]).any()


def test_age_is_one_hot_or_unknown():
    values, names = age_features(400, 2)
    assert values.sum(axis=1).tolist() == [1, 1]
    assert names[values[0].argmax()] == "age_1_3_years"
    assert np.isnan(age_features(None, 1)[0]).all()
