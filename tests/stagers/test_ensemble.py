"""Joining models, and what is said about the models that others published."""

from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet.core.stages import SCHEMES
from sleepnet.inference.cautions import age_findings, cohort_findings, model_facts
from sleepnet.inference.model import combine, load_model, run_model
from tests.support import leads_of, write_edf

pytestmark = [
    pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning"),
    pytest.mark.usefixtures("stand_ins"),
]


@pytest.fixture(scope="module")
def signals(night):
    labels = ("EEG F3", "EEG C3", "EEG C4", "EEG A1")
    return dict(zip(labels, leads_of(night, labels)[:, : 256 * 30 * 30], strict=True))


def test_each_member_keeps_its_own_signals_and_is_summed_into_the_coarser_scheme(
    model_file, model, signals, cli, tmp_path
):
    load_model("pretrained", SCHEMES["three"]).save(tmp_path / "three.sleepnet")
    outcome = cli("combine", model_file, tmp_path / "three.sleepnet", "--out", tmp_path / "both.sleepnet")
    assert outcome.status == 0 and "Vallat" in outcome.out
    both, dead = load_model(tmp_path / "both.sleepnet"), np.arange(256 * 900) < 256 * 300
    file = write_edf(tmp_path / "night.edf", signals | {"EEG F3": np.where(dead, signals["EEG C3"], signals["EEG F3"])})
    five, three = model.stage(file).probabilities, load_model(tmp_path / "three.sleepnet").stage(file).probabilities
    summed = np.column_stack([five[:, 0], five[:, 1:4].sum(axis=1), five[:, 4]])
    assert both.classes == ("W", "NREM", "REM") and np.isnan(five[:5]).all()  # F3-C3 is dead, so the other stages alone
    np.testing.assert_allclose(both.stage(file).probabilities, np.nanmean([summed, three], axis=0), atol=1e-5)
    np.testing.assert_allclose(both.stage(file, variant="compact").probabilities, summed, atol=1e-5)


def test_what_cannot_be_joined_is_refused(model, model_file, cli, tmp_path):
    with pytest.raises(sleepnet.InputError, match=r"depth_three: W NSWS SWS.*Train one of them again"):
        combine(*(load_model("pretrained", SCHEMES[name]) for name in ("three", "depth_three")))
    with pytest.raises(sleepnet.InputError, match="unknown unit"):
        combine(replace(model, microvolts=True), replace(model, microvolts=False))
    assert "two or more" in cli("combine", model_file, "--out", tmp_path / "a.sleepnet").err
    assert "also an input" in cli("combine", model_file, "pretrained", "--out", model_file).err


def test_an_ensemble_gives_its_members_and_their_credit():
    joined = combine("ensemble", "usleep")
    assert joined.variants == ("ensemble", "pretrained", "robustsleepnet", "usleep") and joined.weights == (1 / 3,) * 3
    assert all(name in model_facts(joined)["Credit"] for name in ("Vallat", "Guillot", "NIDRA"))


def test_all_folds_join_into_their_mean(adults, signals, tmp_path, no_report):
    sleepnet.train(f"dataset.root={adults}", "model=lda", "folds.k=2", out=tmp_path / "run")
    file, joined = write_edf(tmp_path / "night.edf", signals), run_model(tmp_path / "run", "all")
    each = [run_model(tmp_path / "run", fold).stage(file).probabilities for fold in (0, 1)]
    np.testing.assert_allclose(joined.stage(file).probabilities, np.mean(each, axis=0), atol=1e-6)
    assert all(joined.stage(recording).trained_on for recording in sorted(adults.glob("*.edf"))[:2])


def test_members_that_differ_for_an_hour_are_a_caution(night):
    staged = load_model("ensemble").stage(night, eeg="C4-A1")  # its network is untrained
    (found,) = (one for one in staged.findings if one.code == "members_disagree")
    assert found.severity == "caution" and found.duration >= 3600


@pytest.mark.parametrize(
    ("word", "years", "codes"),
    [
        ("pretrained", 8, []),
        ("ensemble", 8, ["age_outside_training"]),
        ("ensemble", 0.2, ["infant_age"]),
        ("ensemble", 40, []),
        ("usleep", 0.2, []),
    ],
)
def test_an_age_is_judged_by_every_member(word, years, codes):
    assert [finding.code for finding in age_findings(load_model(word), 365.25 * years)] == codes


@pytest.mark.parametrize(
    ("cohort", "codes"),
    [
        ("sleep_edf", ["cohort_left_out"]),
        ("shhs", ["cohort_seen", "cohort_left_out"]),
        ("chat", ["cohort_seen"]),
        ("nch", []),
    ],
)
def test_a_cohort_that_was_seen_is_no_test(cohort, codes):
    assert [finding.code for finding in cohort_findings(load_model("ensemble"), cohort)] == codes


def test_a_stream_carries_and_raises_findings():
    with pytest.warns(sleepnet.DoNotTrustWarning, match="infant"):
        stream = load_model("pretrained").stream(["C4-A1"], 100, age_years=0.2)
    with pytest.warns(sleepnet.DoNotTrustWarning, match="not looked like sleep"):
        staged = stream.push(np.random.default_rng(0).normal(0, 20, 100 * 30 * 15))
    assert {"infant_age", "not_sleep"} <= {finding.code for finding in staged.findings}


def test_a_network_gives_features_of_each_epoch(model, signals, tmp_path):
    file = write_edf(tmp_path / "night.edf", signals)
    assert load_model("ensemble").embed(file).shape == (30, 50) and np.isfinite(model.embed(file)).all()
    with pytest.raises(sleepnet.InputError, match="no network"):
        load_model("pretrained").embed(file)


def test_stage_keeps_the_grid_that_a_model_was_fine_tuned_on(night, signals, tmp_path):
    file = write_edf(tmp_path / "night.edf", signals, stages=sleepnet.read_scoring(night).stages[:25], first_onset=12)
    staged = sleepnet.finetune(load_model("pretrained"), file).stage(file)
    assert staged.first_onset == 12 and staged.used_for_finetuning.sum() == 25
