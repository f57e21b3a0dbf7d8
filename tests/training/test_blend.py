"""The pretrained classifier as a prior, and fine-tuning it."""

from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet import InputError
from sleepnet.core.epochs import Inputs
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.stagers.ensemble import mixed, without_prior
from sleepnet.training.prior import prior_weight, validated_weight, with_prior_features
from tests.support import leads_of, rescored

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


def blend_of(cohort, run, *settings):
    sleepnet.train(f"dataset.root={cohort}", "model=lda", "prior=pretrained", "folds=none", *settings, out=run)
    return sleepnet.export(run)


@pytest.fixture(scope="module")
def blend(adults, tmp_path_factory, no_report):
    """As in UCDDB, most subjects are scored only where they are awake or in N3."""
    folder, partial = tmp_path_factory.mktemp("blend"), {}
    rows = [row.split(",") for row in (adults / "manifest.csv").read_text(encoding="utf-8-sig").splitlines()[2:]]
    for subject, recording, _ in rows:
        stages = sleepnet.read_scoring(adults / recording).stages
        partial[subject] = np.where(np.isin(stages, ("W", "N3")), stages, "?")
    return blend_of(rescored(adults, folder / "cohort", partial), folder / "run", "dataset.eeg=C3-A2")


@pytest.fixture(scope="module")
def ill(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ill")
    return simulate_cohort(folder, "picu", subjects=4, hours=1.5, seed=1)


def test_validation_subjects_who_lack_stages_cannot_outvote_the_prior(blend, night):
    assert blend.variants[0] == "blend" and blend.weights[1] == 0.6
    own, prior, both = (blend.stage(night, variant=name) for name in ("lda", "pretrained", "blend"))
    np.testing.assert_allclose(both.probabilities, mixed(own.probabilities, prior.probabilities, 0.6), atol=1e-9)
    assert sleepnet.score(sleepnet.read_scoring(night), both)["kappa"] > 0.7


def test_the_file_needs_no_package_and_stages_live(blend, night, monkeypatch):
    monkeypatch.setattr("sleepnet.stagers.pretrained.stager.published_trees", None)
    stream, samples = blend.stream(["C3", "A2"], 256), leads_of(night, ("EEG C3", "EEG A2"))
    live = np.concatenate([stream.push(part).probabilities for part in np.array_split(samples, 5, axis=1)])
    np.testing.assert_allclose(live, blend.stage(night, causal=True).probabilities, atol=1e-5)


def test_a_prior_that_is_wrong_gets_no_weight(ill, tmp_path, no_report):
    model = blend_of(ill[0].parent, tmp_path / "run")
    assert model.weights[1] == 0
    own = replace(model, fitted=without_prior(model.fitted))
    np.testing.assert_array_equal(model.stage(ill[0]).probabilities, own.stage(ill[0]).probabilities)


def test_validation_finds_the_better_side():
    random = np.random.default_rng(0)
    truth = np.eye(3, dtype=bool)[random.integers(3, size=400)]
    right, guessing = 0.85 * truth + 0.05, random.dirichlet(np.ones(3), 400)
    assert validated_weight(right, guessing, truth) == 0 and validated_weight(guessing, right, truth) > 0.8


@pytest.mark.parametrize(
    ("validated", "subjects", "kappa", "weight"),
    [(0, 0, 0.8, 0.6), (0, 9, 0.8, 0.06), (0.9, 2, 0.8, 0.8), (0.9, 1, 0.3, 0)],
)
def test_the_weight_follows_validation_as_far_as_it_can_be_believed(validated, subjects, kappa, weight):
    assert prior_weight(validated, subjects, kappa) == weight


def test_a_heart_model_has_no_prior():
    with pytest.raises(InputError, match="needs an EEG"):
        with_prior_features(Inputs.of(eeg=None, features=("heart",)))


def gain(model, recording, taught, unit=None, folder=None):
    """In κ, on the epochs that were not taught."""
    scored = sleepnet.read_scoring(recording, recording)
    hidden = ~np.isin(np.arange(len(scored)), np.linspace(0, len(scored) - 1, taught).astype(int))
    opened = sleepnet.io.opening.open_recording(recording, unit=unit)
    sleepnet.finetune(model, opened, scored.without(hidden)).save(folder / "own.sleepnet")
    before, after = (one.stage(opened) for one in (model, sleepnet.load_model(folder / "own.sleepnet")))
    assert after.used_for_finetuning.sum() == (scored.stages[~hidden] != "?").sum()
    return sleepnet.score(scored, after)["kappa"] - sleepnet.score(scored.without(~hidden), before)["kappa"]


def test_finetuning_gains_where_the_model_is_wrong(blend, ill, tmp_path):
    for model in (sleepnet.load_model("pretrained"), blend):
        assert gain(model, ill[0], 60, folder=tmp_path) > 0.15


@pytest.mark.parametrize("name", ["ucddb018.edf", "ucddb022.edf"])
def test_finetuning_does_no_harm_where_it_is_right(real_data, name, tmp_path):
    assert gain(sleepnet.load_model("pretrained"), real_data / "ucddb" / name, 120, "100uV", tmp_path) >= -0.01
