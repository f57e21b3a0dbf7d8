"""``sleepnet pretrain``, and starting a network from its encoder."""

from dataclasses import replace

import edfio
import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import sleepnet
from sleepnet.api.pretraining import pretrain
from sleepnet.core.epochs import Inputs
from sleepnet.data.dataset import Dataset
from sleepnet.data.store import prepare_cohort
from sleepnet.training.neural.bank import Bank
from sleepnet.training.neural.pretraining import NearbyPairs
from tests.support import QUICK

pytestmark = [
    pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning"),
    pytest.mark.usefixtures("no_report"),
]
SHORT = ("pretraining.schedule.max_steps=40", "pretraining.pairs=8", "pretraining.schedule.passes=2", "logger=none")


@pytest.fixture(scope="module")
def run(adults, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pretrained") / "run"
    pretrain(f"dataset.root={adults}", *SHORT, out=folder)
    return folder


def test_pairs_are_close_and_a_set_stays_in_one_recording(adults):
    usable = np.arange(120) % 10 > 0
    nights = [
        replace(night, epochs=replace(night.epochs, usable=usable), entry=replace(night.entry, weight=weight))
        for night, weight in zip(prepare_cohort(Dataset(root=adults), Inputs()), (1, 3), strict=False)
    ]
    examples = NearbyPairs(Bank([np.arange(240.0)]), nights, pairs=6, reach=2)
    drawn = examples.draw(2000, np.random.default_rng(0))
    assert set(np.unique(drawn[:, 1] - drawn[:, 0])) == {-2, -1, 0, 1, 2}
    assert (drawn % 10 > 0).all() and (drawn[:, 0] // 10 == drawn[:, 1] // 10).all()
    assert (drawn[:, 0] % 120 // 20 == np.arange(6)).all() and not np.ptp(drawn // 120, axis=(1, 2)).any()
    assert np.mean(drawn >= 120) == pytest.approx(0.75, abs=0.03)
    np.testing.assert_array_equal(next(examples.batches(drawn[:3], 3, torch.device("cpu"))).inputs, drawn[:3])


def test_the_encoder_learns_exports_and_embeds(run, night):
    encoder = sleepnet.export(run)
    assert encoder.training["pretraining"]["loss"] < np.log(8) - 0.2
    features, stages = encoder.embed(night), sleepnet.read_scoring(night).stages
    assert features.shape == (240, 128)
    assert LogisticRegression(max_iter=500).fit(features[::4], stages[::4]).score(features, stages) > 0.8


def test_an_encoder_does_not_stage(run, night, cli, tmp_path):
    outcome = cli("stage", run / "encoder.sleepnet", night, "--out", tmp_path / "out.csv")
    assert outcome.status == 2 and "has learnt no stages" in outcome.err and not (tmp_path / "out.csv").exists()


def test_a_stopped_run_ends_as_an_unbroken_one(run, adults, tmp_path, cli, monkeypatch):
    def interrupt(self, trainer, module):
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    words = ("pretrain", f"dataset.root={adults}", *SHORT, "trainer.checkpoint_seconds=0", f"out={tmp_path}")
    with monkeypatch.context() as patch:
        patch.setattr("sleepnet.training.neural.callbacks.History.on_train_epoch_start", interrupt)
        assert cli(*words).status == 1
    outcome = cli(*words)
    assert outcome.status == 0 and "after pass 1" in outcome.err and "encoder.sleepnet" in outcome.out
    whole, resumed = (sleepnet.export(folder).fitted.stager.weights for folder in (run, tmp_path))
    assert all(np.array_equal(whole[name], resumed[name]) for name in whole)
    assert "seed is 0 there and 1 here" in cli(*words, "seed=1").err


def test_two_processes_that_stream_and_share_batch_norm_learn_what_one_does(adults, tmp_path):
    settings = (f"dataset.root={adults}", *SHORT[1:], "pretraining.schedule.max_steps=6", "trainer.precision=fp32")
    settings += ("augmentation=none", "optimizer=sgd", "pretraining.schedule.learning_rate=0.1")
    one = pretrain(*settings, "trainer=cpu", out=tmp_path / "one").fitted.stager.weights
    shared = ("trainer=ddp", "trainer.accelerator=cpu", "trainer.sync_batchnorm=true", "trainer.resident=false")
    two = pretrain(*settings, *shared, out=tmp_path / "two").fitted.stager.weights
    assert np.abs(one["cnn.encoder.layers.5.bias"]).max() > 1e-3  # it starts at zero
    for name in ("cnn.encoder.layers.1.weight", "cnn.encoder.layers.2.weight", "cnn.encoder.layers.5.bias"):
        np.testing.assert_allclose(two[name], one[name], atol=1e-4)


def test_init_takes_the_encoder_and_says_that_it_saw_the_test_subjects(run, adults, tmp_path):
    settings = (*QUICK, "fold=0", "recipe.freeze_encoder=true", f"init={run / 'encoder.sleepnet'}", "logger=none")
    with pytest.warns(sleepnet.SleepnetWarning, match="though not their stages"):
        sleepnet.train(f"dataset.root={adults}", *settings, out=tmp_path)
    first, model = sleepnet.export(run), sleepnet.export(tmp_path, fold=0)
    weights = model.fitted.stager.weights
    assert all(np.array_equal(values, weights[name]) for name, values in first.fitted.stager.weights.items())
    assert (len(model.training["fingerprints"]), len(model.training["fingerprints_without_stages"])) == (4, 5)
    assert model.training["simulated_share"] > 0  # the encoder knows no stages, so few sleepers still mislead


@pytest.mark.parametrize(("setting", "message"), [("model=lda", "no encoder"), ("pretraining.pairs=99", "198 usable")])
def test_what_cannot_be_pretrained_gets_one_message(adults, tmp_path, setting, message):
    with pytest.raises(sleepnet.InputError, match=message):
        pretrain(f"dataset.root={adults}", setting, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_unscored_recordings_and_a_users_encoder_will_do(night, tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(request.path.parent / "plugins")
    (tmp_path / "cohort").mkdir()
    recording = edfio.read_edf(night)
    recording.set_annotations([])
    recording.write(tmp_path / "cohort" / "child.edf")
    settings = (f"dataset.root={tmp_path / 'cohort'}", "model.encoder=lab_plugins.Tiny", *SHORT[1:])
    encoder = pretrain(*settings, "pretraining.schedule.max_steps=2", out=tmp_path / "run")
    assert encoder.embed(night).shape == (240, 8)
