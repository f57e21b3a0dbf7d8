import warnings
from dataclasses import replace
from itertools import pairwise

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

import sleepnet
from sleepnet import InputError, SleepnetWarning
from sleepnet.core.flags import Flag
from sleepnet.inference.recordings import source_for, stage_source
from tests.support import leads_of, without_records, write_edf

EPOCH = 30 * 256


@pytest.fixture(scope="module")
def leads(night):
    return leads_of(night, ("EEG F3", "EEG C3", "EEG A2"))


@pytest.fixture(scope="module")
def staged(model, night):
    return model.stage(night)


def test_a_new_simulated_sleeper_is_staged_well(staged, night):
    assert sleepnet.score(sleepnet.read_scoring(night), staged)["kappa"] > 0.7
    np.testing.assert_allclose(staged.probabilities.sum(axis=1), 1)


@pytest.mark.parametrize("form", ["200 Hz", "500 Hz", "mV", "BDF", "common reference", "reversed pair", "Raw"])
def test_the_same_night_in_another_form_gets_the_same_stages(model, leads, staged, night, tmp_path, form):
    f3, c3, a2 = leads
    path = tmp_path / ("night.bdf" if form == "BDF" else "night.edf")
    recording = {
        "200 Hz": lambda: write_edf(path, {"EEG F3-C3": resample_poly(f3 - c3, 25, 32)}, 200),
        "500 Hz": lambda: write_edf(path, {"F3:C3": resample_poly(f3 - c3, 125, 64)}, 500),
        "mV": lambda: write_edf(path, {"F3C3": (f3 - c3) / 1000}, unit="mV"),
        "BDF": lambda: write_edf(path, {"F3": f3, "C3": c3}, bdf=True),
        "common reference": lambda: write_edf(path, {"C3-M2": c3 - a2, "F3-A2": f3 - a2}),
        "reversed pair": lambda: write_edf(path, {"C3-F3": c3 - f3}),
        "Raw": lambda: mne.io.read_raw_edf(night, verbose="error"),
    }[form]()
    assert np.mean(model.stage(recording).stages == staged.stages) >= 0.98


def test_a_gap_keeps_its_time_and_nothing_is_carried_over_it(model, night, leads, staged, tmp_path):
    found = model.stage(without_records(night, tmp_path / "gap.edf", 1800, 2400))
    assert np.flatnonzero(found.stages == "?").tolist() == list(range(60, 80))
    assert (found.flags[60:80] == Flag.MISSING).all() and np.isnan(found.probabilities[60:80]).all()
    assert np.mean(found.stages[80:] == staged.stages[80:]) > 0.9
    stager, usable = model.fitted.stager, np.arange(9) != 4
    features = np.random.default_rng(0).random((9, 128), dtype=np.float32)
    after, alone = (stager.logits(features[at:], usable[at:], {})["lstm"][-4:] for at in (0, 5))
    np.testing.assert_allclose(after, alone, atol=1e-5)


def test_eeg_unlike_the_training_data_is_flagged_with_a_plain_warning(model, staged, tmp_path):
    seconds = np.arange(40 * EPOCH) / 256
    bursts = np.random.default_rng(0).normal(0, 1, len(seconds)) + 90 * np.sin(2 * np.pi * 23 * seconds) * (
        seconds % 9 < 2
    )
    with pytest.warns(SleepnetWarning, match="Do not trust the"):
        odd = model.stage(write_edf(tmp_path / "odd.edf", {"F3-C3": bursts}))
    assert (odd.flags & Flag.UNFAMILIAR > 0).mean() > 0.9
    assert (staged.flags & Flag.UNFAMILIAR > 0).mean() < 0.25
    assert ((staged.flags & Flag.LOW_CONFIDENCE > 0) == (staged.confidence < 0.6)).all()


@pytest.fixture(scope="module")
def troubled(model, leads, tmp_path_factory):
    """Twelve minutes with a flat lead and a gap off the grid: the samples, and their causal stages."""
    samples, folder = leads[:2, 30 * EPOCH : 54 * EPOCH].copy(), tmp_path_factory.mktemp("troubled")
    samples[:, 5 * EPOCH : 7 * EPOCH] = 0
    whole = write_edf(folder / "whole.edf", {"EEG F3": samples[0], "EEG C3": samples[1]})
    path = without_records(whole, folder / "gap.edf", 400, 470)
    with warnings.catch_warnings(action="ignore", category=SleepnetWarning):
        return leads_of(whole), {name: model.stage(path, variant=name, causal=True) for name in model.variants}


@settings(max_examples=15)
@given(st.lists(st.integers(0, 24 * EPOCH), max_size=30), st.sampled_from(["lstm_hmm", "lstm", "hmm_s", "hmm_f"]))
def test_live_equals_causal_however_the_samples_are_cut(model, troubled, cuts, variant):
    (samples, causal), gap = troubled, range(400 * 256, 470 * 256)
    edges = sorted([0, gap.start, gap.stop, samples.shape[1], *(cut for cut in cuts if cut not in gap)])
    stream = model.stream(["EEG F3", "EEG C3"], 256, variant=variant)
    parts = [
        stream.push(samples[:, first:stop], onset=first / 256 if first == gap.stop else None)
        for first, stop in pairwise(edges)
        if first not in gap
    ]
    assert np.concatenate([part.onsets for part in parts]).tolist() == causal[variant].onsets.tolist()
    assert np.flatnonzero(causal[variant].stages == "?").tolist() == [5, 6, 13, 14, 15]
    live = np.concatenate([part.probabilities for part in parts])
    np.testing.assert_allclose(live, causal[variant].probabilities, atol=1e-4)


def test_a_stream_refuses_what_it_cannot_place(model):
    stream = model.stream(["F3", "C3"], 100)
    with pytest.raises(InputError, match=r"2 channel.*shape \(500, 2\)"):
        stream.push(np.zeros((500, 2)))
    stream.push(np.zeros((2, 500)))
    with pytest.raises(InputError, match="lies in its past"):
        stream.push(np.zeros((2, 500)), onset=1)


def test_stages_of_a_training_recording_say_so_without_a_flag(model, adults, staged):
    known = model.stage(next(adults.glob("*.edf")), unit="uV")
    assert known.trained_on and not staged.trained_on
    assert (known.flags == 0).mean() > 0.5


@pytest.mark.parametrize(
    ("age", "said"), [(7, None), (3, "The patient's age"), (0.2, "Do not trust"), (40, "5 years to 10")]
)
def test_an_age_outside_the_training_ages_is_warned_of(model, age, said):
    children = replace(model, training={**model.training, "age_years": [5, 10], "simulated": False})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        children.stream(["F3", "C3"], 100, age_years=age)
    assert [said in str(one.message) for one in caught] == [True] * bool(said)


def test_a_stream_takes_a_multiple_of_a_unit(leads):
    model, samples = sleepnet.load_model("pretrained"), leads[1:, : 4 * EPOCH]
    plain, scaled = (model.stream(["C3", "A2"], 256, unit=unit) for unit in ("uV", "128uV"))
    np.testing.assert_allclose(scaled.push(samples / 128).probabilities, plain.push(samples).probabilities)


def test_reading_ahead_changes_nothing_and_passes_errors_on(model, night, staged, monkeypatch):
    def failing():
        yield from source.chunks()
        raise InputError("cut short")

    source = source_for(model, night)
    for cores in (1, 2):
        monkeypatch.setattr("sleepnet.inference.recordings.available_cores", lambda cores=cores: cores)
        np.testing.assert_array_equal(model.stage(night).probabilities, staged.probabilities)
        with pytest.raises(InputError, match="cut short"):
            stage_source(model, source, failing(), None, False)
