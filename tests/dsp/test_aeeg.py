import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError
from sleepnet.dsp import overlap
from sleepnet.dsp.aeeg import AeegTrace, aeeg_trace
from sleepnet.io.channels.selection import find_eeg
from sleepnet.io.opening import open_recording
from sleepnet.report.aeeg_plots import aeeg_height

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def sine(rate, hertz=10.0, seconds=60):
    return 25 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate + 0.3)


def trace_of(path, samples, rate, unit="uV", **settings):
    edfio.Edf([edfio.EdfSignal(samples, rate, label="P3-P4", physical_dimension=unit)]).write(path)
    recording = open_recording(path)
    return aeeg_trace(recording, find_eeg(recording, "P3-P4"), **settings)


@pytest.mark.parametrize("rate", [40, 50, 64, 100, 128, 199.5, 200, 250, 256, 500, 1017, 2048])
def test_a_sine_reads_its_peak_to_peak_amplitude_at_any_rate(tmp_path, rate):
    np.testing.assert_allclose(trace_of(tmp_path / "a.edf", sine(rate), rate).margins, 50, atol=0.5)


def test_units_offset_drift_and_hum_change_nothing(tmp_path):
    microvolts = sine(250) + 3000 + 4 * sine(250, 50) + 8 * sine(250, 0.2)
    np.testing.assert_allclose(trace_of(tmp_path / "a.edf", microvolts / 1000, 250, "mV").margins, 50, atol=1)


def test_the_filter_rises_fourfold_and_is_gone_by_21_hz(tmp_path):
    reads = {f: np.median(trace_of(tmp_path / "a.edf", sine(200, f), 200).microvolts) for f in (0.5, 2, 5, 15, 21, 30)}
    assert reads[15] / reads[2] == pytest.approx(4, rel=0.03)
    assert reads[2] < reads[5] < 50
    assert max(reads[0.5], reads[21], reads[30]) < 0.1


def test_gain_and_offset(tmp_path):
    np.testing.assert_allclose(trace_of(tmp_path / "a.edf", sine(100), 100, gain=0.5, offset=3).margins, 28, atol=0.3)


@pytest.mark.parametrize("rate", [100, 256])
def test_seams_between_blocks_change_nothing(tmp_path, monkeypatch, rate):
    noise = np.random.default_rng(0).normal(0, 20, 300 * rate)
    whole = trace_of(tmp_path / "a.edf", noise, rate)
    monkeypatch.setattr(overlap, "BLOCK_SECONDS", 37.0)
    np.testing.assert_allclose(trace_of(tmp_path / "a.edf", noise, rate).microvolts, whole.microvolts, rtol=1e-3)


def test_leads_of_different_rates_are_subtracted(tmp_path):
    leads = [("P3", 2 * sine(256), 256), ("P4", sine(100), 100)]
    signals = [edfio.EdfSignal(samples, rate, label=name, physical_dimension="uV") for name, samples, rate in leads]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    recording = open_recording(tmp_path / "a.edf")
    np.testing.assert_allclose(aeeg_trace(recording, find_eeg(recording, "P3-P4")).margins, 50, atol=0.5)


def test_a_gap_stays_a_gap(tmp_path):
    import mne

    raw = mne.io.RawArray(sine(100, seconds=300)[None] / 1e6, mne.create_info(["P3-P4"], 100, "eeg"), verbose=False)
    recording = open_recording(raw.set_annotations(mne.Annotations(100, 50, "BAD_ACQ_SKIP")))
    lower = aeeg_trace(recording, find_eeg(recording, "P3-P4")).margins.lower
    assert np.flatnonzero(np.isnan(lower)).tolist() == [10, 11, 12, 13, 14]
    np.testing.assert_allclose(lower[15:], 50, atol=0.5)


def test_margins_are_percentiles_under_a_moving_mean():
    values = np.random.default_rng(0).gamma(3, 5, (50, 40)).astype(np.float32)
    for margin, percent in zip(AeegTrace("", values.ravel()).margins, (5, 95), strict=True):
        expected = np.convolve(np.percentile(values, percent, axis=1), np.ones(10) / 10, "valid")
        np.testing.assert_allclose(margin[5:-4], expected, rtol=1e-5)


def test_the_scale_is_linear_then_logarithmic():
    np.testing.assert_allclose(aeeg_height([0, 5, 10, 10**1.5, 100]), [0, 0.5, 1, 1.5, 2])


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
@pytest.mark.parametrize(("rate", "unit", "cause"), [(100, "", "no unit"), (100, "adu", "adu"), (32, "uV", "32 Hz")])
def test_refusals(tmp_path, rate, unit, cause):
    with pytest.raises(InputError, match=cause):
        trace_of(tmp_path / "a.edf", sine(rate), rate, unit)
