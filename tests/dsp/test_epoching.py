import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from sleepnet.core.flags import Flag
from sleepnet.dsp.filtering import Filter
from tests.dsp.made_signals import Maker, cut, epocher, joined


def rhythms(rate, seconds=150):
    time = np.arange(round(seconds * rate)) / rate
    return sum(size * np.sin(2 * np.pi * hertz * time + hertz) for hertz, size in ((0.7, 40), (3.1, 20), (12.3, 9)))


def noise(seconds, rate=256, size=15.0, seed=0):
    return Maker(seconds / 30, rate, seed).noise(size, 1)


@pytest.mark.parametrize("rate", [64, 100, 128, 200, 250, 256, 500, 1024, 199.8])
def test_any_rate_gives_scipys_butterworth_at_100_hz(rate):
    fine = signal.sosfilt(signal.butter(4, 0.5, "highpass", fs=2000, output="sos"), rhythms(2000))
    epochs = cut([rhythms(rate) + 3000 + np.linspace(0, 900, round(150 * rate))], [rate], clean=False)
    error = epochs.signals[1:].ravel() - fine[::20][3000:]
    assert np.sqrt(np.mean(error**2)) < (0.2 if rate == int(rate) else 1.5)  # of 33 µV


def test_no_band_leaves_a_100_hz_signal_as_it_is_but_for_its_mean():
    samples = noise(90, 100).cumsum().reshape(3, 3000)
    epochs = cut([samples.ravel()], [100], band=Filter(None, None))
    np.testing.assert_allclose(epochs.signals, samples - samples.mean(axis=1, keepdims=True), atol=0.01)


def test_leads_at_different_rates_are_subtracted():
    both = cut([2 * rhythms(256), rhythms(200)], [256, 200], clean=False)
    np.testing.assert_allclose(both.signals[1:], cut([rhythms(256)], [256], clean=False).signals[1:], atol=1.0)


@pytest.mark.parametrize("mains", [50, 60])
def test_hum_is_flagged_and_removed(mains):
    eeg = noise(120)
    hum = 150 * np.sin(2 * np.pi * mains * np.arange(len(eeg)) / 256) * (np.arange(len(eeg)) >= 60 * 256)
    clean, humming = cut([eeg], [256]), cut([eeg + hum], [256])
    assert humming.flags.tolist() == [0, 0, Flag.MAINS_HUM, Flag.MAINS_HUM]
    assert np.abs(humming.signals[3] - clean.signals[3]).max() < 5
    assert not cut([eeg + Maker(4, 256).band(20, 30, 90)], [256]).flags.any()  # broad muscle noise is no hum


@pytest.mark.parametrize("rate", [128, 500])
@pytest.mark.parametrize("hertz", [49.9, 50.05, 60.1, 100.1, 180])
def test_hum_leaves_no_spike_at_an_epochs_edges(rate, hertz):
    eeg = noise(90, rate)
    for phase in np.arange(4) * np.pi / 4 if hertz < 0.48 * rate else []:
        hum = 150 * np.sin(2 * np.pi * hertz * np.arange(len(eeg)) / rate + phase)
        assert np.abs(cut([eeg + hum], [rate]).signals - cut([eeg], [rate]).signals).max() < 10  # mirrored: 92 µV


def test_the_two_sided_filters_are_scipys_and_mnes_and_hum_leaves_them_no_spike():
    import mne

    eeg = noise(150, 200).astype(np.float32)
    forward_and_back = signal.sosfiltfilt(signal.butter(2, (0.2, 30), "bandpass", fs=200, output="sos"), eeg)
    by_mne = mne.filter.filter_data(signal.resample(eeg.astype(float), 15000), 100, 0.4, 30, verbose="error")
    hum = 150 * np.sin(2 * np.pi * 50 * np.arange(len(eeg)) / 200 + 1)
    for band, expected in (
        (Filter(0.2, 30, 200, "zero_phase"), forward_and_back),
        (Filter(0.4, 30, 100, "yasa"), by_mne),
    ):
        found = cut([eeg], [200], band=band).signals
        known = slice(0, 24 * band.rate)  # the last seconds depend on what follows
        np.testing.assert_allclose(found[1:4, known], expected.reshape(5, -1)[1:4, known], atol=0.3)
    assert np.abs(cut([eeg + hum], [200], band=band).signals - found)[1:].max() < 10


def test_flat_and_high_amplitude_epochs():
    samples = noise(180).reshape(6, -1)
    samples[1, 1000 : 1000 + 384] = 7  # 1.5 s
    samples[2, 1000 : 1000 + 640] = 7  # 2.5 s
    samples[3] = -300
    samples[5] *= 12
    epochs = cut([samples.ravel()], [256])
    assert epochs.flags.tolist() == [0, 0, Flag.FLAT, Flag.FLAT, 0, Flag.HIGH_AMPLITUDE]
    assert epochs.usable.tolist() == [True, True, True, False, True, True]
    assert cut([samples.ravel()], [256], microvolts=False).flags[5] == 0


def test_drift_is_no_artefact_and_bridged_leads_are_unusable():
    assert not cut([noise(90) + np.linspace(0, 5000, 90 * 256)], [256]).flags.any()
    assert not cut([noise(60), noise(60)], [256, 256]).usable.any()


def test_the_running_amplitude_ignores_gain_artefacts_and_flat_stretches():
    samples = noise(30 * 20).reshape(20, -1)
    clean = cut([samples.ravel()], [256])
    np.testing.assert_allclose(cut([samples.ravel() / 1e6], [256], microvolts=False).scale * 1e6, clean.scale, 1e-3)
    samples[4:6] *= 50
    samples[7:18] = 0
    np.testing.assert_allclose(cut([samples.ravel()], [256]).scale[3:], clean.scale[3:], rtol=0.15)


@pytest.mark.parametrize("microvolts", [True, False])
def test_flagged_epochs_do_not_move_the_running_amplitude(microvolts):
    make, clean = Maker(70, 128), noise(750, 128)
    spoilt = [
        make.noise(40, 0),
        make.wave(60, 1.5) + make.noise(8),
        make.noise(60) + 200 * np.sin(100 * np.pi * make.time),
    ]
    for artefact in spoilt + [make.noise(250), make.noise(1)] * microvolts:
        scales = cut([np.concatenate([clean, artefact])], [128], microvolts=microvolts).scale
        np.testing.assert_allclose(scales[27:], scales[24], rtol=0.03)


def test_the_running_amplitude_has_a_floor_and_serves_a_recording_that_is_flagged_throughout():
    eeg = noise(600)
    usual, hum = cut([eeg], [256]).scale, 100 * np.sin(2 * np.pi * 50 * np.arange(len(eeg)) / 256)
    child, humming = cut([10 * eeg], [256]), cut([eeg + hum], [256])
    assert (child.flags == Flag.HIGH_AMPLITUDE).all()
    assert (humming.flags == Flag.MAINS_HUM).all()
    np.testing.assert_allclose(child.scale, 10 * usual, rtol=1e-4)
    np.testing.assert_allclose(humming.scale, usual, rtol=0.01)
    assert (cut([eeg / 10], [256]).scale == 2).all()


def test_a_gap_keeps_its_time():
    cutter, after = epocher([256]), np.float32(noise(100, seed=1))
    epochs = joined([*cutter.push([np.float32(noise(70))], 0.0), *cutter.push([after], 140.0)])
    assert epochs.onsets.tolist() == [30.0 * epoch for epoch in range(8)]
    assert epochs.usable.tolist() == [True, True, False, False, False, True, True, True]
    assert (epochs.flags[2:5] == Flag.MISSING).all()
    np.testing.assert_array_equal(epochs.signals[5:], cut([after], [256], offset=10.0).signals)


def test_samples_that_are_not_numbers_make_an_epoch_missing():
    samples = noise(90)
    samples[9000] = np.nan
    epochs = cut([samples], [256])
    assert epochs.usable.tolist() == [True, False, True]
    assert np.isfinite(epochs.signals).all()


@given(st.lists(st.floats(0, 1), max_size=12), st.sampled_from([100, 199.8, 256]), st.sampled_from([0.0, 2.5, 17.3]))
def test_chunks_of_any_size_give_the_same_epochs(shares, rate, offset):
    samples = np.float32(noise(140, rate))
    cutter = epocher([rate], offset=offset)
    pieces = np.split(samples, sorted(round(share * len(samples)) for share in shares))
    chunked = joined([epochs for piece in pieces for epochs in cutter.push([piece])])
    whole = cut([samples], [rate], offset=offset)
    np.testing.assert_allclose(chunked.signals, whole.signals, atol=1e-3)
    np.testing.assert_array_equal(chunked.flags, whole.flags)
    np.testing.assert_allclose(chunked.scale, whole.scale, rtol=1e-5)
