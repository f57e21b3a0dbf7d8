import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError
from sleepnet.dsp import overlap
from sleepnet.dsp.beats import detect_beats, find_r_peaks
from sleepnet.io.channels.selection import find_channel
from sleepnet.io.opening import open_recording

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ecg_of(bpm, rate, seconds=60):
    """P, Q, R, S and a tall T wave, on drift, hum and noise; and the true beats."""
    random = np.random.default_rng(0)
    beats = np.cumsum(60 / bpm * random.normal(1, 0.02, 2 * bpm * seconds // 60))
    beats, time, pace = beats[beats < seconds - 0.2], np.arange(seconds * rate) / rate, min(1, (60 / bpm) ** 0.5)
    ecg = random.normal(0, 0.03, len(time)) + 0.5 * np.sin(time) + 0.1 * np.sin(2 * np.pi * 50 * time) * (rate > 100)
    waves = [(-0.16 * pace, 0.025 * pace, 0.15), (-0.025, 0.008, -0.15), (0, 0.01, 1), (0.025, 0.008, -0.3)]
    for delay, width, height in [*waves, (0.28 * pace, 0.045 * pace, 0.7)]:
        places = beats + delay
        nearest = np.searchsorted((places[1:] + places[:-1]) / 2, time)
        ecg += height * np.exp(-0.5 * ((time - places[nearest]) / width) ** 2)
    return ecg, beats


def near(these, those):
    return np.mean([np.abs(those - beat).min() <= 0.05 for beat in these])


def from_file(path):
    recording = open_recording(path)
    return detect_beats(recording, find_channel(recording, "ecg"))


def written(path, ecg, rate):
    edfio.Edf([edfio.EdfSignal(ecg, rate, label="ECG", physical_dimension="mV")]).write(path)
    return path


@pytest.mark.parametrize("bpm", [30, 70, 150, 240])
@pytest.mark.parametrize(("rate", "sign"), [(100, 1), (128, -1), (256, 1), (2000, -1)])
def test_every_beat_is_found_within_3_ms(bpm, rate, sign):
    ecg, beats = ecg_of(bpm, rate)
    np.testing.assert_allclose(find_r_peaks(sign * ecg, rate)[0], beats, atol=0.003)


@pytest.mark.parametrize(("name", "least"), [("mitdb100", 0.995), ("infant0", 0.98), ("infant2", 0.98)])
def test_real_ecg_either_way_up(real_data, tmp_path, name, least):
    path = real_data / "ecg" / f"{name}.edf"
    reference = np.loadtxt(path.with_name(f"{name}_beats.csv"), skiprows=1)
    lead = edfio.read_edf(path).signals[0]
    inverted = edfio.EdfSignal(-lead.data, lead.sampling_frequency, label="ECG")
    edfio.Edf([inverted]).write(tmp_path / "inverted.edf")
    for found in (from_file(path), from_file(tmp_path / "inverted.edf")):
        assert near(reference, found) >= least and near(found, reference) >= least


def test_seams_between_blocks_change_nothing(tmp_path, monkeypatch):
    ecg, beats = ecg_of(200, 256, 400)
    monkeypatch.setattr(overlap, "BLOCK_SECONDS", 45.0)
    np.testing.assert_allclose(from_file(written(tmp_path / "a.edf", ecg, 256)), beats, atol=0.003)


@pytest.mark.parametrize("noise", [0, 0.01, 0.2])
def test_a_loose_lead_gives_no_beats(noise):
    ecg, beats = ecg_of(120, 250, 180)
    ecg[15_000:30_000] = ecg[15_000] + noise * np.random.default_rng(1).normal(size=15_000)
    found = find_r_peaks(ecg, 250)[0]
    assert not ((found > 66) & (found < 114)).any()
    assert near(beats[(beats < 59) | (beats > 121)], found) == 1


def test_one_huge_artefact_blinds_nothing():
    ecg, beats = ecg_of(120, 250)
    ecg[500:520] += 100
    assert near(beats[beats > 3], find_r_peaks(ecg, 250)[0]) == 1


@pytest.mark.parametrize("samples", [0, 1, 249, 250, 400, 30_000])
def test_flat_short_and_noisy_input_gives_no_beats(samples):
    for signal in (np.full(samples, 3.3), np.random.default_rng(0).normal(size=samples)):
        assert len(find_r_peaks(signal, 250)[0]) == 0


def test_a_trend_channel_is_refused(tmp_path):
    with pytest.raises(InputError, match="sampled at 1 Hz"):
        from_file(written(tmp_path / "a.edf", np.linspace(0, 1, 100), 1))
