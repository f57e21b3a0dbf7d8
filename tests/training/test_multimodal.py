"""One network for recordings with different signals."""

import json

import numpy as np
import pytest
import torch

import sleepnet
from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.dsp.heart_intervals import ECG_RATE, HeartIntervals, interval_series
from sleepnet.nn.multimodal import JoiningHead, with_signals_dropped
from sleepnet.stagers.multimodal import HeartWindows
from tests.support import write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
RATE, EPOCH = 256, 256 * 30


def signals_of(path, epochs=None):
    recording = sleepnet.read_recording(path)
    labels = [channel.label for channel in recording.channels]
    block = next(recording.blocks([labels.index(label) for label in ("EEG F3", "EEG C3", "ECG")], 3600))
    front, centre, ecg = (samples[: epochs and epochs * EPOCH] for samples in block.samples)
    return {"EEG F3-C3": front - centre, "ECG": ecg}


@pytest.fixture(scope="module")
def run(adults, tmp_path_factory, no_report):
    """Of five subjects, one has no ECG and one no EEG. Nobody has an EOG or an EMG."""
    folder = tmp_path_factory.mktemp("mixed")
    (folder / "cohort").mkdir()
    for number, path in enumerate(sorted(adults.glob("*.edf"))):
        signals = signals_of(path)
        signals.pop({0: "ECG", 1: "EEG F3-C3"}.get(number), None)
        write_edf(folder / "cohort" / path.name, signals, stages=sleepnet.read_scoring(path).stages.tolist())
    quick = ("recipe.cnn.max_steps=60", "recipe.lstm.max_steps=20", "recipe.simulated_share=0", "model.units=8")
    sleepnet.train(
        f"dataset.root={folder / 'cohort'}", "model=multimodal", "fold=0", "folds.k=2", *quick, out=folder / "run"
    )
    return folder / "run"


@pytest.fixture(scope="module")
def multimodal(run):
    return sleepnet.load_model(run / "fold_0" / "model.sleepnet")


@pytest.fixture(scope="module")
def patient(night):
    """Forty minutes, of which the EEG is off for the second ten."""
    signals = signals_of(night, 80)
    signals["EEG F3-C3"][20 * EPOCH : 40 * EPOCH] = 0
    return signals


def test_a_run_scores_each_set_of_signals_on_the_recordings_that_have_it(run):
    variants = json.loads((run / "metrics.json").read_text())["variants"]
    epochs = {name: variant["pooled"]["epochs"] for name, variant in variants.items()}
    assert list(epochs) == ["multimodal", "eeg_alone", "ecg_alone"]
    assert min(epochs.values()) > 0 and min(epochs["eeg_alone"], epochs["ecg_alone"]) < epochs["multimodal"]
    assert variants["eeg_alone"]["pooled"]["kappa"] > 0.4


def test_it_goes_on_by_the_heart_while_the_eeg_is_off_and_says_so(multimodal, patient, tmp_path):
    write_edf(tmp_path / "night.edf", patient)
    staged = multimodal.stage(tmp_path / "night.edf")
    assert "?" not in staged.stages and staged.curves["used_ecg"].all()
    assert np.flatnonzero(staged.curves["used_eeg"] == 0).tolist() == list(range(20, 40))
    (finding,) = (one for one in staged.findings if one.code == "staged_without_eeg")
    assert (finding.onset, finding.duration) == (600, 600) and not (staged.flags[20:40] & Flag.FLAT).any()
    assert (multimodal.stage(tmp_path / "night.edf", variant="eeg_alone").stages == "?").sum() == 20


@pytest.mark.parametrize(("label", "variant"), [("ECG", "ecg_alone"), ("EEG F3-C3", "eeg_alone")])
def test_one_signal_alone_is_staged_as_its_variant_stages_it_live_too(label, variant, multimodal, night, tmp_path):
    signals = signals_of(night, 40)
    write_edf(tmp_path / "both.edf", signals)
    write_edf(tmp_path / "one.edf", {label: signals[label]})
    expected = multimodal.stage(tmp_path / "both.edf", variant=variant, causal=True).probabilities
    alone = multimodal.stage(tmp_path / "one.edf", causal=True)
    np.testing.assert_allclose(alone.probabilities, expected, atol=1e-3)
    (block,) = sleepnet.read_recording(tmp_path / "one.edf").blocks([0])
    stream = multimodal.stream([label], rate=RATE)
    pieces = [stream.push(piece).probabilities for piece in np.array_split(block.samples[0], 17)]
    np.testing.assert_allclose(np.concatenate(pieces), alone.probabilities, atol=1e-3)


def test_in_an_ensemble_it_stages_where_the_other_member_cannot(multimodal, patient, tmp_path):
    write_edf(tmp_path / "night.edf", patient)
    together, alone = (
        one.stage(tmp_path / "night.edf") for one in (sleepnet.combine("pretrained", multimodal), multimodal)
    )
    np.testing.assert_allclose(together.probabilities[20:40], alone.probabilities[20:40], atol=1e-6)
    assert not alone.flags[0] & Flag.BEAT_ARTEFACT  # that no beat came before the first is no fault


def test_a_recording_with_none_of_its_signals_is_refused_with_what_it_has(multimodal, patient, tmp_path):
    write_edf(tmp_path / "eyes.edf", {"EOG LOC": patient["ECG"][: 2 * EPOCH]})
    with pytest.raises(InputError, match=r"none of this model's signals \(EEG, ECG\). Its channels are: EOG LOC"):
        multimodal.stage(tmp_path / "eyes.edf")


def test_fine_tuning_learns_a_patients_own_labels(multimodal, night, tmp_path):
    stages = sleepnet.read_scoring(night).stages[:80]
    write_edf(tmp_path / "night.edf", signals_of(night, 80), stages=np.where(stages == "W", "REM", stages).tolist())
    tuned = sleepnet.finetune(multimodal, tmp_path / "night.edf", steps=25)
    before, after = (one.stage(tmp_path / "night.edf").probabilities[stages == "W", 4] for one in (multimodal, tuned))
    assert after.mean() > 3 * before.mean()


def test_an_absent_signals_features_change_nothing():
    torch.manual_seed(0)
    head, inputs = JoiningHead([4, 3], 0, 5, 6, bidirectional=False).eval(), torch.randn(9, 2, 9)
    torch.nn.init.normal_(head.head.weight)
    inputs[..., 7:] = torch.tensor([1.0, 0.0])
    other = inputs.clone()
    other[..., 4:7] += 5
    torch.testing.assert_close(head(other), head(inputs))
    other[..., :4] += 5
    assert not torch.allclose(head(other), head(inputs))


def test_dropping_gives_every_set_of_signals_and_never_the_empty_one():
    torch.manual_seed(0)
    inputs = torch.ones(8, 400, 4)
    inputs[:, :100, 1] = 0
    left = with_signals_dropped(inputs, slice(1, 4))
    assert (left <= inputs).all() and (left[..., 0] == 1).all()
    assert set((left[..., 1:] @ torch.tensor([1.0, 2, 4])).flatten().tolist()) == set(range(1, 8))
    assert (left.amax(dim=0) != left.amin(dim=0)).any()


def test_the_hearts_window_reaches_back_no_further_than_a_gap():
    intervals, present = np.repeat(np.arange(1.0, 41, dtype=np.float32)[:, None], 120, axis=1), np.arange(40) != 33
    windows = HeartWindows(intervals, np.full(40, 2, np.float32), present)[np.array([30, 35])][:, 0, ::120]
    np.testing.assert_allclose(2 * np.exp(windows[0]), np.arange(7, 32), rtol=1e-5)
    np.testing.assert_allclose(2 * np.exp(windows[1]), [0] * 23 + [35, 36], atol=1e-3)


def test_intervals_from_a_real_ecg_match_those_of_its_reference_beats(real_data):
    from scipy.signal import resample_poly

    from sleepnet.io.beats import read_beats

    recording = sleepnet.read_recording(next((real_data / "ecg").glob("*100*.edf")))
    samples = next(recording.blocks([0], 600)).samples[0]
    ecg = resample_poly(samples, ECG_RATE, round(recording.channels[0].rate))[: 20 * 30 * ECG_RATE].reshape(20, -1)
    found, _, flags = HeartIntervals(4).of_ecg(ecg.astype(np.float32), np.ones(20, bool))
    expected = interval_series(read_beats(next((real_data / "ecg").glob("*100*.csv"))), 30.0 * np.arange(20), 4)[0]
    assert np.mean(np.abs(found - expected) < 0.012) > 0.98 and not (flags & Flag.MISSING).any()
