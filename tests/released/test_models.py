"""A model file of every kind that 0.1.0 wrote, and what it predicted for ``patient.edf``. See make_v1.py."""

from pathlib import Path

import numpy as np
import pytest

import sleepnet

V1 = Path(__file__).parent / "v1"
PATIENT = V1 / "patient.edf"
NAMES = sorted(path.name.split(".")[0] for path in (V1 / "models").iterdir())
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


@pytest.mark.parametrize("name", NAMES)
def test_every_variant_gives_what_it_gave_offline_and_live(name, released_models):
    model = sleepnet.load_model(released_models / f"{name}.sleepnet")
    with np.load(V1 / "predictions.npz") as stored:
        ways = [key.removesuffix(".stages") for key in stored if key.startswith(f"{name}.") and key.endswith("stages")]
        assert ways[0].split(".")[1] == model.variants[0]
        for way in ways:
            _, variant, mode = way.split(".")
            staged = model.stage(PATIENT, variant=variant, causal=mode == "live", age_years=30)
            assert staged.stages.tolist() == stored[f"{way}.stages"].tolist(), way
            np.testing.assert_allclose(staged.probabilities, stored[f"{way}.probabilities"], atol=0.01, err_msg=way)


@pytest.mark.parametrize("name", NAMES)
def test_saving_it_again_changes_no_prediction(name, released_models, tmp_path):
    old = sleepnet.load_model(released_models / f"{name}.sleepnet")
    old.save(tmp_path / "again.sleepnet")
    first, second = (
        one.stage(PATIENT, age_years=30) for one in (old, sleepnet.load_model(tmp_path / "again.sleepnet"))
    )
    np.testing.assert_array_equal(first.probabilities, second.probabilities)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("cnn_lstm", "no_labels"),
        ("compact_finetuned", "default"),
        ("lda", "default"),
        ("heart_logistic", "default"),
        ("index", "default"),
    ],
)
def test_it_can_be_fine_tuned(name, method, released_models):
    old = sleepnet.load_model(released_models / f"{name}.sleepnet")
    staged = sleepnet.finetune(old, PATIENT, hours=0.25, method=method).stage(PATIENT)
    assert staged.used_for_finetuning.sum() == (0 if method == "no_labels" else 30)
    assert not np.array_equal(staged.probabilities, old.stage(PATIENT).probabilities)


@pytest.mark.parametrize("name", ["compact_finetuned", "lda_finetuned"])
def test_a_fine_tuned_model_still_knows_the_epochs_that_it_learnt_from(name, released_models):
    staged = sleepnet.load_model(released_models / f"{name}.sleepnet").stage(PATIENT)
    assert np.flatnonzero(staged.used_for_finetuning).tolist() == list(range(24))
