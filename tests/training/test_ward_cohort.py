"""A ward's cohort: unscored recordings, and covariates."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet.core.epochs import Covariate, Inputs
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.data.covariates import CovariateCoding, cohort_covariates, covariate_values, with_covariates
from sleepnet.data.dataset import Dataset
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.store import prepare_cohort
from sleepnet.stagers.covariate_layer import crossed, log_odds
from sleepnet.training.classical.method import Classical
from sleepnet.training.covariate_layer import fit_weights
from tests.support import write_edf
from tests.training.feature_nights import make_fold, make_night, recalls, reloaded

NAMES = ("age_years", "Sex", "weight", "Midazolam")


@pytest.fixture(scope="module")
def ward(adults, tmp_path_factory):
    """Four scored recordings and an unscored one. P1 has midazolam from the tenth to the twentieth minute."""
    root = tmp_path_factory.mktemp("ward")
    for number, file in enumerate(sorted(adults.glob("*.edf"))[:4], 1):
        shutil.copy(file, root / f"p{number}.edf")
    noise = np.cumsum(np.random.default_rng(0).normal(0, 3, 256 * 300)) % 100
    write_edf(root / "p5.edf", {"EEG F3-C3": noise})
    rows = [
        "P1,p1.edf,20,F,50.5,A1",
        "P2,p2.edf,30,m,,A2",
        "P3,p3.edf,40,f,70,A3",
        "P4,p4.edf,,M,80,A4",
        "P5,p5.edf,25,,,A5",
    ]
    (root / "manifest.csv").write_text("\n".join(["subject,recording,age_years,sex,weight,bed", *rows]))
    (root / "events.csv").write_text(
        "subject,onset,event,duration,dose\nP1,600,midazolam,600,2\nP3,60,MIDAZOLAM,60,1\n"
    )
    return Dataset(root=root)


@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
def test_an_unscored_recording_is_staged_by_each_fold_and_changes_no_score(ward, tmp_path, no_report, cli):
    settings = (f"dataset.root={ward.root}", "model=lda", "folds.k=2", "covariates=[age_years,midazolam]")
    without = sleepnet.train(*settings, "dataset.exclude=[P5]", out=tmp_path / "without")
    outcome = cli("train", *settings, f"out={tmp_path / 'with'}")
    assert "p5.edf" in outcome.err and (outcome.out + outcome.err).count("cannot be used to study its effect") == 1
    metrics = json.loads((tmp_path / "with" / "metrics.json").read_text())
    assert metrics["variants"]["lda"]["pooled"] == without["variants"]["lda"]["pooled"]
    for fold in (0, 1):
        staged = sleepnet.read_scoring(tmp_path / "with" / "unscored" / f"fold_{fold}" / "p5.csv")
        assert len(staged) == 10 and "exposure_given" in {finding.code for finding in staged.findings}

    model = tmp_path / "with" / "fold_0" / "model.sleepnet"
    sleepnet.evaluate(model, f"dataset.root={ward.root}", out=tmp_path / "scored")
    with (tmp_path / "scored" / "unscored" / "p5.csv").open() as file:
        assert [row["stage"] for row in csv.DictReader(file)] == sleepnet.read_scoring(
            tmp_path / "with" / "unscored" / "fold_0" / "p5.csv"
        ).stages.tolist()
    assert "covariate_missing" in {one.code for one in sleepnet.load_model(model).stage(ward.root / "p5.edf").findings}


@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
def test_a_networks_stages_follow_its_covariate(ward, tmp_path, no_report, monkeypatch):
    monkeypatch.setattr("sleepnet.training.covariate_layer._PENALTIES", (1e-3,))
    quick = ("recipe.cnn.max_steps=5", "recipe.lstm.max_steps=3", "recipe.simulated_share=0", "recipe.lstm_units=4")
    words = (
        f"dataset.root={ward.root}",
        "dataset.exclude=[P5]",
        "model=compact",
        "folds=none",
        "covariates=[midazolam]",
    )
    sleepnet.train(*words, *quick, out=tmp_path / "run")
    model, night = sleepnet.export(tmp_path / "run"), ward.root / "p5.edf"
    staged = []
    for onset in (1000, 150):
        (tmp_path / "events.csv").write_text(f"onset,event,duration,dose\n{onset},midazolam,60,2\n")
        staged.append(model.stage(night, variant="cnn", events=tmp_path / "events.csv").probabilities)
    assert np.flatnonzero(np.abs(staged[0] - staged[1]).max(axis=1) > 1e-6).tolist() == [5, 6]


def test_covariates_are_found_in_the_manifest_and_the_event_table(ward):
    covariates = cohort_covariates(NAMES, ward, None)
    assert [one.kind for one in covariates] == ["age", "category", "number", "exposure"]
    nights = with_covariates(prepare_cohort(ward, Inputs()), covariates, ward)
    first, second = (night.epochs.covariates for night in nights[:2])
    assert np.flatnonzero(first["Midazolam"]).tolist() == list(range(20, 40)) and first["Midazolam"].max() == 2
    assert not second["Midazolam"].any() and np.isnan(second["weight"]).all()

    coding = CovariateCoding.fitted(covariates, nights)
    assert CovariateCoding.from_json(json.loads(json.dumps(coding.to_json()))) == coding
    # Age and whether it is unknown; f and m; weight and whether it is unknown; the dose.
    coded = np.array([coding(night.epochs)[0] for night in nights])
    assert coded[:, 1].tolist() == [0, 0, 0, 1] and coded[:, 2].tolist() == [1, 0, 1, 0]
    assert coded[:, 5].tolist() == [0, 1, 0, 0] and coded[1, 4] == 0
    np.testing.assert_allclose(coded[[0, 2, 3], 4], (np.array([50.5, 70, 80]) - 66.83) / 12.25, atol=0.1)


def test_a_column_that_names_each_patient_stays_out_of_the_model(ward):
    covariates = cohort_covariates(["bed"], ward, None)
    nights = with_covariates(prepare_cohort(ward, Inputs()), covariates, ward)
    with pytest.warns(SleepnetWarning, match="bed .* is not used"):
        assert CovariateCoding.fitted(covariates, nights).to_json() == []


def test_an_unknown_covariate_is_refused_with_what_there_is(ward):
    with pytest.raises(InputError, match=r"no covariate 'ketamine'.*age_years, sex, weight and bed.*events MIDAZOLAM"):
        cohort_covariates(["ketamine"], ward, None)
    with pytest.raises(InputError, match="weight is 'heavy'"):
        covariate_values([Covariate("weight", "number")], np.zeros(1), None, {"weight": "heavy"}, None)


def test_a_classifier_learns_what_only_a_covariate_tells():
    """While the drug runs, what looks like N3 is N2."""

    def night(seed):
        made, dose = make_night(seed), np.repeat([0.0, 1.0], 100)
        stages = np.where((made.scoring.stages == "N3") & (dose > 0), "N2", made.scoring.stages)
        return replace(made, epochs=replace(made.epochs, covariates={"drug": dose}), scoring=Hypnogram.of(stages))

    fold, method = make_fold([night(seed) for seed in range(3)], [night(9)]), Classical("logistic", context=0)
    told = method.fit(replace(fold, inputs=Inputs(covariates=(Covariate("drug", "exposure"),))))
    found = recalls(replace(told, stager=reloaded(told.stager)), night(20))
    untold = recalls(method.fit(fold), night(20))
    assert found["N2"] + found["N3"] > 1.95 and untold["N2"] + untold["N3"] < 1.75


def test_a_recording_of_more_weight_has_its_way():
    agrees, differs = make_night(0), make_night(1, rename={"N3": "N2"})
    for weight, expected in ((4.0, 1), (0.25, 0)):
        fold = make_fold([replace(agrees, entry=replace(agrees.entry, weight=weight)), differs])
        assert recalls(Classical("lda", context=0).fit(fold), make_night(5))["N3"] == pytest.approx(expected, abs=0.2)


def test_a_networks_last_layer_learns_a_drugs_effect_and_ignores_noise():
    """The head takes N2 under the drug for N3, and so is torn wherever it sees slow waves."""
    random, subjects = np.random.default_rng(0), np.repeat(np.arange(8), 200)
    dose, slow = random.choice([-1.0, 1.0], (1600, 1)), random.random(1600) < 0.5
    head = np.where(slow[:, None], [0.02, 0.49, 0.49], [0.96, 0.02, 0.02])
    labels = np.where(slow, np.where(dose[:, 0] > 0, 1, 2), 0)
    weights = fit_weights(head, dose, labels[:, None] == np.arange(3), subjects)
    assert (np.argmax(log_odds(head) + crossed(head, dose) @ weights, axis=1) == labels).all()
    noise = random.normal(size=(1600, 1))
    assert np.abs(fit_weights(head, noise, labels[:, None] == np.arange(3), subjects)).max() < 0.1


@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
def test_newborns_are_learnt_in_their_own_scheme(tmp_path, no_report):
    simulate_cohort(tmp_path / "cohort", "newborn", subjects=3, hours=1.5, seed=0)
    words = (f"dataset.root={tmp_path / 'cohort'}", "scheme=newborn", "model=lda", "folds=loso", "folds.validation=0")
    metrics = sleepnet.train(*words, out=tmp_path / "run")
    assert metrics["classes"] == ["W", "ACTIVE", "QUIET"] and metrics["variants"]["lda"]["pooled"]["kappa"] > 0.4
