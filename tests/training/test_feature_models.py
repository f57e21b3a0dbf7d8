"""What every model on features promises, checked from its config to its model file."""

import json
import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

import sleepnet
from sleepnet.evaluation.runs import load_run
from tests.support import rescored

CONFIGS = sorted((Path(__file__).parents[2] / "conf" / "model").glob("*.yaml"))
MODELS = [file.stem for file in CONFIGS if re.search("kind: (classical|index)", file.read_text(encoding="utf-8"))]
DECODERS = "decoders=[argmax,youden,weights,hmm]"

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


def first_fold(model, cohort, run):
    """The held-out recording's prediction, made before the model ever went through a file."""
    few_trees = ["model.parameters.n_estimators=4"] if model.endswith(("forest", "xgboost")) else []
    small_search = ["model.search=0.1"] if model.startswith("heart") else []
    settings = (f"dataset.root={cohort}", f"model={model}", "fold=0", "trainer.threads=1", DECODERS)
    sleepnet.train("dataset=psg", *settings, *few_trees, *small_search, out=run)
    (prediction,) = load_run(run)[1][0].predictions
    return prediction


@pytest.fixture(scope="module")
def runs(adults, tmp_path_factory, no_report):
    @cache
    def trained(name):
        run = tmp_path_factory.mktemp(name) / "run"
        return run, first_fold(name, adults, run)

    return trained


@pytest.mark.parametrize("name", MODELS)
def test_the_model_file_holds_no_pickle_and_gives_the_same_probabilities(name, runs, adults, tmp_path, cli):
    run, prediction = runs(name)
    file = tmp_path / "model.sleepnet"
    assert cli("export", run, "--fold", 0, "--out", file).status == 0
    with zipfile.ZipFile(file) as archive:
        assert archive.namelist() == ["manifest.json", "arrays.safetensors"]
        assert json.loads(archive.read("manifest.json"))["format_version"] == 1
        assert safetensors.numpy.load(archive.read("arrays.safetensors"))
    model = sleepnet.load_model(file)
    assert set(model.variants) == set(prediction.predicted)
    for variant in model.variants[-3:]:  # the three decoders that have parameters of their own
        staged, expected = (
            model.stage(adults / f"{prediction.recording}.edf", variant=variant),
            prediction.predicted[variant],
        )
        np.testing.assert_allclose(staged.probabilities, expected.probabilities, atol=1e-6)
        assert staged.stages.tolist() == expected.stages.tolist()


@pytest.mark.parametrize("name", ["index", "feature_hmm", "heart_logistic"])  # the other learners fit as these do
def test_shuffling_the_test_subjects_labels_changes_no_prediction(name, runs, adults, tmp_path):
    _, before = runs(name)
    shuffled = np.random.default_rng(0).permutation(before.scored.stages)
    cohort = rescored(adults, tmp_path / "cohort", {before.subject: shuffled})
    after = first_fold(name, cohort, tmp_path / "run")
    assert after.subject == before.subject
    assert np.mean(after.scored.stages != before.scored.stages) > 0.5
    for variant, expected in before.predicted.items():
        np.testing.assert_array_equal(after.predicted[variant].probabilities, expected.probabilities)
        assert after.predicted[variant].stages.tolist() == expected.stages.tolist()
