"""Warnings for another gain, filter, spectrum or stage mix, and the features that need none for the first two."""

import json
from dataclasses import replace
from pathlib import Path

import edfio
import numpy as np
import pytest
from scipy import signal

import sleepnet
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.inference.recordings import source_for
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.stream import LiveStaging
from tests.support import leads_of

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


def trained(adults, folder, *settings):
    sleepnet.train("dataset=psg", f"dataset.root={adults}", "model=lda", "folds=none", *settings, out=folder)
    return sleepnet.load_model(folder / "fold_0" / "model.sleepnet")


@pytest.fixture(scope="module")
def model(adults, tmp_path_factory, no_report):
    return trained(adults, tmp_path_factory.mktemp("lda") / "run")


@pytest.fixture(scope="module")
def released(model):
    return replace(model, training={key: value for key, value in model.training.items() if key != "profile"})


@pytest.fixture(scope="module")
def eeg(adults):
    return np.subtract(*leads_of(adults / "adult_01.edf")).astype(float)


def low_passed(samples, order=4):
    return signal.sosfilt(signal.butter(order, 35, fs=256, output="sos"), samples)


def written(folder, samples, prefilter=""):
    lead = edfio.EdfSignal(samples, 256, label="EEG F3-C3", physical_dimension="uV", prefiltering=prefilter)
    edfio.Edf([lead]).write(Path(folder) / "night.edf")
    return Path(folder) / "night.edf"


def warned(model, path, stages=()):
    source = source_for(model, path)
    check = ShiftCheck(model, source)
    check.add(source.epochs())
    return [finding.text for finding in check.findings(Hypnogram.of(list(stages), scheme=model.scheme))]


@pytest.mark.parametrize("which", ["model", "released"])
def test_gain_and_low_pass_draw_a_warning_that_names_the_way_out(which, request, eeg, tmp_path):
    model = request.getfixturevalue(which)
    assert warned(model, written(tmp_path, eeg, "HP:0.1Hz LP:70Hz")) == []
    cases = [(0.4 * eeg, "", "amplitude"), (2.5 * eeg, "", "amplitude"), (low_passed(eeg), "", "bandwidth")]
    for samples, prefilter, word in [*cases, (eeg, "LP:35Hz", "low-pass filter at 35 Hz")]:
        (text,) = warned(model, written(tmp_path, samples, prefilter))
        assert word in text and "eeg_relative" in text


def test_a_filter_that_the_training_recordings_had_too_is_no_news(model, eeg, tmp_path):
    profile = model.training["profile"] | {"low_pass_hz": [35.0]}
    assert not warned(replace(model, training={"profile": profile}), written(tmp_path, eeg, "LP:35Hz"))


def test_a_finetuned_model_expects_its_patients_recorder(released, eeg, tmp_path, adults):
    path = written(tmp_path, 0.4 * low_passed(eeg), "LP:35Hz")
    finetuned = sleepnet.finetune(released, path, method="no_labels")
    assert len(warned(released, path)) == 2
    assert warned(finetuned, path) == []
    assert len(warned(finetuned, adults / "adult_01.edf")) == 2


def test_another_spectrum_or_stage_mix_has_a_warning_of_its_own(model, eeg, tmp_path):
    slow = signal.sosfilt(signal.butter(2, (0.5, 2), "bandpass", fs=256, output="sos"), eeg)
    (text,) = warned(model, written(tmp_path, eeg + 3 * slow))
    assert "spectrum is unlike" in text and "more at 0.5-2 Hz" in text
    (text,) = warned(model, written(tmp_path, eeg), ["N3"] * 500 + ["W"] * 100)
    assert "stage mix" in text and "N3 83%" in text


def test_live_each_warning_comes_once_and_the_headers_comes_first(model, eeg, tmp_path):
    source = source_for(model, written(tmp_path, np.resize(0.4 * eeg, 256 * 30 * 70), "LP:35Hz"))
    live, epochs, first_seen = LiveStaging(model, source, None), source.epochs(), {}
    with pytest.warns(sleepnet.SleepnetWarning) as caught:
        for epoch in range(len(epochs)):
            for finding in live.stage([epochs[epoch : epoch + 1]]).findings:
                first_seen.setdefault(finding.code, epoch)
    assert [one.message.finding.code for one in caught] == ["unfamiliar_bandwidth", "unfamiliar_amplitude"]
    assert first_seen["unfamiliar_bandwidth"] == 0 and 59 <= first_seen["unfamiliar_amplitude"] < 70


def test_the_profile_is_small_plain_and_nameless_and_a_damaged_one_does_no_harm(model, eeg, tmp_path):
    text = json.dumps(model.training["profile"], allow_nan=False)
    assert len(text) < 2000 and "adult" not in text
    damaged = replace(model, training={"profile": model.training["profile"] | {"spectra": [[1, 2]]}})
    assert warned(damaged, written(tmp_path, eeg)) == []


def test_relative_features_give_the_same_stages_at_any_gain_and_behind_a_low_pass(adults, eeg, tmp_path, no_report):
    model = trained(adults, tmp_path / "run", "model.features=[eeg_relative]")
    plain = model.stage(written(tmp_path, eeg))
    assert np.mean(plain.stages == sleepnet.read_scoring(adults / "adult_01.edf").stages) > 0.8
    changed = written(tmp_path, 0.5 * low_passed(eeg, 2), "LP:35Hz")
    assert np.mean(model.stage(changed).stages == plain.stages) >= 0.95
    assert warned(model, changed) == []
