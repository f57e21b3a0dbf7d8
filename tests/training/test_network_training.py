import json

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn import functional

import sleepnet
from sleepnet.evaluation.runs import load_run
from sleepnet.training.neural import assembly as calibration
from sleepnet.training.neural import logs
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import batch_loss, partial_label_loss
from tests.support import QUICK, probabilities_of, rescored

pytestmark = [
    pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning"),
    pytest.mark.usefixtures("no_report"),
]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def first_fold(cohort, run, *settings):
    return sleepnet.train(f"dataset.root={cohort}", *QUICK, "trainer=cpu", "fold=0", *settings, out=run)


@pytest.fixture(scope="module")
def reference(adults, tmp_path_factory, no_report):
    run = tmp_path_factory.mktemp("reference") / "run"
    first_fold(adults, run)
    return run


def test_one_run_gives_five_variants_and_keeps_subjects_apart(reference):
    metrics = json.loads((reference / "metrics.json").read_text(encoding="utf-8"))
    assert list(metrics["variants"]) == ["cnn", "lstm", "hmm_s", "hmm_f", "lstm_hmm"]
    (fold,) = metrics["folds"]
    assert [len(fold[group]) for group in ("train", "validation", "test")] == [3, 1, 1]
    assert len({*fold["train"], *fold["validation"], *fold["test"]}) == 5
    assert len(list(reference.glob("fold_0/logs/*/events.out.tfevents*"))) == 3
    assert all(torch.load(file, weights_only=True)["format_version"] == 1 for file in reference.rglob("*.ckpt"))


def test_tensorboard_gets_pictures_and_the_settings_with_their_score(reference):
    events = EventAccumulator(str(reference / "fold_0/logs/model")).Reload()
    assert set(events.Tags()["images"]) == {
        "validation/confusion",
        "validation/hypnogram",
        "encoder/frequency_responses",
    }
    assert events.Scalars("final/validation_kappa")[0].value == pytest.approx(
        load_run(reference)[1][0].validation_kappa, abs=0.02
    )
    assert b"recipe.cnn.learning_rate" in b"".join(events.PluginTagToContent("hparams").values())


def test_a_filter_responds_at_its_own_frequency():
    encoder = torch.nn.Sequential(torch.nn.Conv1d(1, 2, 200), torch.nn.Flatten())
    encoder[0].weight.data = torch.sin(2 * torch.pi * torch.tensor([[[3.3]], [[12.8]]]) * torch.arange(200) / 100)
    (responses,) = logs.frequency_responses(encoder, channels=1)
    assert logs.HERTZ[responses.argmax(axis=1)].tolist() == pytest.approx([3.3, 12.8])


@pytest.mark.parametrize("reduction", ["none", "mean"])
def test_a_users_loss_sees_only_full_labels(reduction):
    logits, candidates = torch.randn(4, 3), torch.tensor([[0, 1, 1], [1, 0, 0], [0, 0, 0], [0, 0, 1]]).bool()
    loss = batch_loss(torch.nn.CrossEntropyLoss(reduction=reduction))
    found = loss(logits, Batch(logits, candidates, torch.ones(4), candidates))
    assert found == pytest.approx(functional.cross_entropy(logits[[1, 3]], torch.tensor([0, 2])))
    assert loss(logits, Batch(logits, candidates, torch.zeros(4), candidates)) == 0


def test_the_seed_alone_decides_and_neither_test_labels_nor_memory_do(reference, adults, tmp_path, monkeypatch):
    (before,) = load_run(reference)[1][0].predictions
    shuffled = np.random.default_rng(0).permutation(before.scored.stages)
    cohort = rescored(adults, tmp_path / "cohort", {before.subject: shuffled})
    for module in ("bank", "subjects"):  # so that signals and features alike are read from disk
        monkeypatch.setattr(f"sleepnet.training.neural.{module}.free_memory", lambda _: 0)
    first_fold(cohort, tmp_path / "run", "logger=none")
    assert not list(tmp_path.rglob("*features.npy"))
    assert np.mean(load_run(tmp_path / "run")[1][0].predictions[0].scored.stages != before.scored.stages) > 0.5
    np.testing.assert_array_equal(probabilities_of(tmp_path / "run"), probabilities_of(reference))


def test_a_finished_fold_is_skipped_and_other_settings_are_refused(reference, adults, monkeypatch):
    monkeypatch.setattr("sleepnet.training.neural.method.NetworkMethod.fit", None)
    before = probabilities_of(reference)
    first_fold(adults, reference)
    with pytest.raises(sleepnet.InputError, match="seed is 0 there and 1 here"):
        first_fold(adults, reference, "seed=1")
    np.testing.assert_array_equal(probabilities_of(reference), before)


def test_the_thesis_recipe_stops_early_and_keeps_its_best_pass(adults, tmp_path):
    patient = ("recipe.cnn.passes=30", "recipe.cnn.max_steps=60", "recipe.cnn.patience=2")
    first_fold(
        adults, tmp_path, "model=compact", "recipe=thesis", *patient, "dataset.eog=true", "scheme=three", "logger=none"
    )
    (fold,) = load_run(tmp_path)[1]
    accuracies = [row["accuracy"] for row in fold.notes["history"]["cnn"]]
    assert len(accuracies) == np.argmax(accuracies) + 3 < 30
    model = sleepnet.export(tmp_path, fold=0)
    night = adults / f"adult_{fold.validation[0][-2:]}.edf"
    found = sleepnet.score(sleepnet.read_scoring(night), model.stage(night, variant="cnn"))
    assert found["accuracy"] == pytest.approx(max(accuracies), abs=0.03)  # training may have run in bf16


def test_a_partial_label_costs_only_what_lies_outside_it():
    logits = torch.tensor([[0.1, 0.2, 0.3, 0.4], [0.25, 0.25, 0.25, 0.25]]).log()
    candidates = torch.tensor([[False, True, True, False], [False] * 4])
    assert partial_label_loss(logits, candidates, torch.tensor([1.0, 0.0])) == pytest.approx(np.log(2))
    labels = torch.tensor([3, 0])
    full = partial_label_loss(logits, functional.one_hot(labels).bool(), torch.ones(2))
    assert full == pytest.approx(functional.cross_entropy(logits, labels))


def test_n_epochs_are_trained_on_and_left_out_of_scores(adults, tmp_path):
    coarse = {}
    for number in range(1, 6):
        stages = sleepnet.read_scoring(adults / f"adult_0{number}.edf").stages
        coarse[f"adult-3-0{number}"] = np.where(np.char.startswith(stages, "N"), "N", stages)
    cohort = rescored(adults, tmp_path / "cohort", coarse)
    metrics = first_fold(
        cohort, tmp_path / "run", "model=compact", "recipe.cnn.max_steps=90", "scheme=four", "logger=none"
    )
    (night,) = load_run(tmp_path / "run")[1][0].predictions
    partial = night.scored.stages == "NREM"
    assert metrics["variants"]["cnn"]["pooled"]["partly_labelled"] == partial.sum() > 40
    assert night.predicted["cnn"].probabilities[partial, 1:3].sum(axis=1).mean() > 0.6  # though never told which


def test_a_diverging_loss_stops_with_a_reason(adults, tmp_path, cli):
    settings = (*QUICK, "model=compact", "recipe.cnn.learning_rate=1e30", "recipe.simulated_share=0")
    outcome = cli("train", f"dataset.root={adults}", *settings, f"out={tmp_path}")
    assert outcome.status == 1
    assert "loss became nan" in outcome.err and "learning_rate" in outcome.err
    assert not list(tmp_path.rglob("model.sleepnet"))


def test_the_temperature_undoes_overconfidence():
    random = np.random.default_rng(0)
    logits = random.normal(0, 1.5, (5000, 4))
    labels = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
    assert calibration.temperature(2.5 * logits, labels[:, None] == np.arange(4)) == pytest.approx(2.5, rel=0.08)


@needs_cuda
def test_a_model_trained_on_cuda_stages_on_the_cpu(adults, night, tmp_path):
    sleepnet.train(f"dataset.root={adults}", "trainer=gpu", "folds=none", out=tmp_path)
    assert sleepnet.score(sleepnet.read_scoring(night), sleepnet.export(tmp_path).stage(night))["kappa"] > 0.6
