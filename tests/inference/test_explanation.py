from pathlib import Path

import numpy as np
import pytest
from scipy.signal import welch

import sleepnet
from sleepnet.core.errors import InputError
from sleepnet.inference.explanation import explain_epochs
from sleepnet.inference.model import combine
from sleepnet.inference.occlusion import Occlusion
from sleepnet.inference.recordings import source_for
from tests.support import leads_of, without_records, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
LDA = Path(__file__).parents[1] / "released" / "v1" / "models" / "lda.sleepnet"
RATE = 128


def with_bursts(path, seed):
    """Noise whose sleep differs from its wake only by 20 to 24 Hz in the seconds 10 to 12 of each epoch."""
    random, stages = np.random.default_rng(seed), np.tile(np.repeat(["W", "N2"], 6), 4)
    seconds = np.arange(len(stages) * 30 * RATE) / RATE
    hertz = np.fft.rfftfreq(len(seconds), 1 / RATE)
    noise, band = (
        np.fft.irfft(np.fft.rfft(random.normal(size=len(seconds))) * gain)
        for gain in ((hertz + 1) ** -1, abs(hertz - 22) < 2)
    )
    on = (np.repeat(stages, 30 * RATE) == "N2") & (abs(seconds % 30 - 11) < 0.8)
    return write_edf(path, {"F3-C3": 20 * noise / noise.std() + 25 * on * band / band.std()}, RATE, stages=stages)


def test_an_occlusion_takes_out_a_tone_and_most_of_its_band_and_leaves_the_rest():
    seconds, noise = np.arange(90 * RATE) / RATE, np.random.default_rng(0).normal(0, 10, 90 * RATE)
    samples = (300 + noise + 50 * np.sin(2 * np.pi * 22 * seconds)).astype(np.float32)
    left = Occlusion(((0, 30),), (16, 30)).weakened(samples, RATE, 30.0)
    np.testing.assert_array_equal(left[abs(seconds - 45) > 15.2], samples[abs(seconds - 45) > 15.2])
    (hertz, before), (_, after) = (welch(one[abs(seconds - 45) < 14], RATE) for one in (noise, left))
    assert (after / before)[(hertz > 17) & (hertz < 29)].mean() == pytest.approx(0.1, abs=0.02)
    np.testing.assert_allclose((after / before)[(hertz > 1) & (abs(hertz - 23) > 9)], 1, atol=0.01)


def test_a_planted_burst_is_found_in_its_band_and_its_seconds(tmp_path, cli, no_report):
    (tmp_path / "cohort").mkdir()
    for seed in range(4):
        with_bursts(tmp_path / "cohort" / f"{seed}.edf", seed)
    settings = ("model=logistic", "scheme=two", "folds=none", "dataset.clean=false")
    sleepnet.train("dataset=psg", f"dataset.root={tmp_path / 'cohort'}", *settings, out=tmp_path / "run")
    model, night = sleepnet.export(tmp_path / "run"), with_bursts(tmp_path / "night.edf", 9)
    found = model.explain(night, [8])
    (epoch,) = found.epochs
    assert epoch.stage == "SLEEP" and epoch.seconds.argmax() == 5 and epoch.seconds[5] > 5 * np.sort(epoch.seconds)[-2]
    assert max(epoch.bands, key=epoch.bands.get) == max(found.bands["SLEEP"], key=found.bands["SLEEP"].get) == "beta"


def test_real_deep_sleep_rests_on_delta_and_the_baseline_is_what_stage_gives(real_data):
    model = sleepnet.load_model("pretrained")
    night = next((real_data / "sleep_edf").glob("*PSG.edf"))
    staged = model.stage(night)
    deep = np.flatnonzero(staged.stages == "N3")[[5, -5]].tolist()
    for epoch in explain_epochs(model, source_for(model, night), staged, deep, None):
        assert max(epoch.bands, key=epoch.bands.get) == "delta" and epoch.bands["delta"] > 0.3
        assert epoch.probability == pytest.approx(staged.confidence[epoch.epoch], abs=1e-3)


def test_an_ensemble_is_explained_by_lead_and_beside_a_gap(model, night, tmp_path):
    labels = ("EEG F3", "EEG C3", "EEG F4", "EEG C4")
    whole = write_edf(
        tmp_path / "a.edf", dict(zip(labels, leads_of(night, labels)[:, : 256 * 600], strict=True)), stages=["W"]
    )
    path, both = (
        without_records(whole, tmp_path / "b.edf", 310, 350),
        combine(model, LDA),
    )
    source, staged = source_for(both, path, eeg="F3-C3,F4-C4"), both.stage(path, eeg="F3-C3,F4-C4")
    (epoch,) = explain_epochs(both, source, staged, [12], None)
    assert list(epoch.signals) == list(epoch.waveforms) == ["F3-C3", "F4-C4"]
    assert epoch.probability == pytest.approx(staged.confidence[12], abs=1e-3)
    with pytest.raises(InputError, match="no usable signal"):
        both.explain(path, [11])


def test_the_command_counts_from_one_and_keeps_a_name_as_text(adults, tmp_path, cli):
    words, report = ("explain", LDA, adults / "adult_01.edf"), tmp_path / "why.html"
    outcome = cli(*words, "--epochs", 120, "--report", report, "--name", "<b>bed 4")
    stage, page = sleepnet.load_model(LDA).stage(words[2])[119], report.read_text(encoding="utf-8")
    assert f"Epoch 120: {stage} has" in outcome.out and "<b>" not in page and "learnt from simulated sleep" in page
    assert "Choose from 1 to 120" in cli(*words, "--epochs", 0).err
