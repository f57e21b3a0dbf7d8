"""Plug-ins, the config groups and ``init=``, through the command."""

import gc
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import sleepnet
from sleepnet.config.extensions import training_from
from sleepnet.data.dataset import Dataset
from sleepnet.data.store import prepare_cohort
from sleepnet.evaluation.runs import load_run
from sleepnet.training.initial_model import settings_for
from sleepnet.training.method import Extensions, FinetuneSettings, Fold, Hardware, method_from
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.sharing import encoder_digest
from tests.support import QUICK, finetune_fitted

pytestmark = [
    pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning"),
    pytest.mark.usefixtures("no_report", "lab"),
]
TINY = ("model.encoder=lab_plugins.Tiny", "model.encoder_args.width=12", "recipe.simulated_share=0")


@pytest.fixture(scope="module")
def lab():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parent / "plugins")
        yield import_module("lab_plugins")


def train(cohort, run, *settings):
    logger = [] if any(word.startswith("logger=") for word in settings) else ["logger=none"]
    sleepnet.train(f"dataset.root={cohort}", *QUICK, "trainer=cpu", "fold=0", *logger, *settings, out=run)
    return sleepnet.export(run, fold=0)


@pytest.fixture(scope="module")
def run(adults, lab, tmp_path_factory, no_report):
    """Everything is replaced at once."""
    folder = tmp_path_factory.mktemp("plugins") / "run"
    settings = (
        *("model.sequence=lab_plugins.Neighbours", "+model.sequence_args.size=5", "recipe.sequence_length=8"),
        *("recipe.joint=true", "recipe.joint_phase.min_steps=0", "recipe.joint_phase.max_steps=4"),
        *("loss._target_=lab_plugins.loud_loss", "loss.offset=100", "augmentation._target_=lab_plugins.flip"),
        *("optimizer._target_=lab_plugins.Optimizer", "+optimizer.momentum=0.5", "logger=csv"),
        *("+callbacks.mine._target_=lab_plugins.Watcher", "trainer.gradient_clip_val=1"),
    )
    train(adults, folder, *TINY, *settings)
    return folder


def test_each_group_reaches_every_phase(run, lab):
    history = load_run(run)[1][0].notes["history"]
    assert list(history) == ["cnn", "sequence", "joint", "lstm"]
    assert all(100 < row["loss"] < 105 for rows in history.values() for row in rows)
    assert {(name, 1, True) for name in ("EncoderModule", "SequenceModule", "JointModule")} <= set(lab.calls)
    assert {("augmentation", 3), ("optimizer", 2e-4, 0.5)} <= set(lab.calls)
    tables = [path.read_text() for path in run.glob("fold_0/logs/*/*/metrics.csv")]
    assert len(tables) == 4 and all("validation/kappa" in table for table in tables)
    assert not list(run.rglob("events.out.*"))


def test_joint_training_moves_the_encoder(run):
    alone = torch.load(run / "fold_0/checkpoints/cnn.ckpt")["weights"]["encoder.layers.0.weight"]
    assert alone.shape == (12, 1, 50)
    assert not np.array_equal(alone, sleepnet.export(run).fitted.stager.weights["cnn.encoder.layers.0.weight"])


def test_the_file_stages_without_the_code_and_fine_tunes_only_when_it_is_named(run, adults, lab, monkeypatch):
    monkeypatch.delitem(sys.modules, "lab_plugins")  # it could still be imported
    model = sleepnet.load_model(run / "fold_0/model.sleepnet")
    planned = method_from(model.method).variant_sources
    assert model.variants[0] == next(iter(planned)) == "sequence_hmm"
    assert planned == {name: variant.source for name, variant in model.fitted.variants.items()}
    night = adults / "adult_01.edf"
    live = model.stage(night, causal=True).probabilities
    np.testing.assert_array_equal(live, model.stage(night, variant="lstm_hmm", causal=True).probabilities)
    assert model.method["name"] == "lab_plugins.Tiny"  # not cnn_lstm, whose config it borrowed
    with pytest.raises(sleepnet.InputError, match=r"name the class yourself.*encoder=.*sequence=.*Tiny.*Neighbours"):
        sleepnet.finetune(model, night, hours=1)
    assert "lab_plugins" not in sys.modules

    prepared, method, steps = prepare_cohort(Dataset(root=adults), model.inputs)[0], method_from(model.method), []
    named = FinetuneSettings(
        steps=4, batch=8, encoder=lab.Tiny, sequence=lab.Neighbours, progress=lambda *at: steps.append(at)
    )
    before = model.fitted.stager.weights
    after = finetune_fitted(method, model.fitted, prepared, model.scheme, named).stager.weights
    for name in ("cnn.encoder.layers.0.weight", "cnn.encoder.layers.1.running_mean", "offline.plugin.convolution.bias"):
        assert not np.array_equal(before[name], after[name])
    assert steps == [(done, steps[0][1]) for done in range(1, steps[0][1] + 1)]
    with pytest.raises(sleepnet.InputError, match="weights do not fit"):
        finetune_fitted(method, model.fitted, prepared, model.scheme, replace(named, sequence=lab.Tiny))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.encoder=nowhere.Tiny", "cannot be imported.*nowhere.py.*3000"),
        ("model.encoder=lab_plugins.Absent", "cannot be imported.*Absent"),
        ("model.encoder=Tiny", "There is no encoder 'Tiny'.*mylab.Tiny"),
        ("model.encoder=lab_plugins.Unpooled", r"to \(3, 8, 60\).*\(epochs, width\)"),
        ("model.encoder=lab_plugins.Spectral", r"does not export.*fft.*\(epochs, width\)"),
        ("model.encoder=lab_plugins.ThroughNumpy", "ignores its input"),
        ("model.encoder=lab_plugins.Noisy", "other values than torch"),
        ("model.encoder_args.depth=3", "cannot be used.*depth"),
        ("model.sequence=lab_plugins.LastOnly", r"to \(3, 5\), not to \(3, 32, 5\)"),
        ("loss._target_=torch.nn.Identity", "The loss cannot be used"),
        ("augmentation._target_=torch.nn.Flatten", r"not to \(4, 1, 3000\)"),
        ("+callbacks.mine._target_=torch.nn.ReLU", "no subclass of Lightning's Callback"),
        ("+callbacks.mine.patience=3", "callbacks.mine names no class"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=val_loss", "Choose from: validation/loss"),
        ("callbacks=learning_rate logger=none", "needs a logger"),
        ("optimizer.momentum=0.9", "optimizer .* cannot be built.*momentum"),
        ("trainer.gradient_clip=1", "Did you mean trainer.gradient_clip_val"),
        ("trainer.gradient_clip_algorithm=odd", "Lightning refuses"),
        ("trainer.devices=[1]", "CUDA_VISIBLE_DEVICES=1, and set trainer.devices=1"),
        ("recipe.freeze_encoder=true", "Add init="),
    ],
)
def test_a_mistake_gets_one_message_before_any_training(adults, tmp_path, capfd, setting, message):
    with pytest.raises(sleepnet.InputError, match=message) as error:
        train(adults, tmp_path / "run", "model=compact", *setting.split())
    assert "\n" not in str(error.value) and not (tmp_path / "run").exists()
    assert capfd.readouterr().out == ""


def test_init_takes_a_named_plugins_arguments_from_the_file(run):
    first, mine = sleepnet.export(run, fold=0), {"kind": "network", "encoder": "lab_plugins.Tiny", "encoder_args": {}}
    assert settings_for(first, mine, named=True)["encoder_args"] == {"width": 12}
    assert settings_for(first, mine | {"encoder_args": {"width": 3}}, named=True)["encoder_args"] == {"width": 3}
    assert settings_for(first, mine | {"encoder": "cnn"}, named=False) == mine | {"encoder": "cnn"}


@pytest.mark.parametrize(("devices", "count"), [("auto", 1), (-1, 1), ([0, 1], 2)])
def test_lightnings_ways_to_name_devices(devices, count):
    assert training_from({"trainer": {"accelerator": "cpu", "devices": devices}})[0].devices == count


def test_init_carries_a_frozen_encoder_into_another_scheme(model_file, model, adults, night, tmp_path):
    settings = (f"init={model_file}", "scheme=three", "recipe.freeze_encoder=true", "recipe.lstm_units=32")
    with pytest.warns(sleepnet.SleepnetWarning, match="already seen test recordings"):
        new = train(adults, tmp_path / "run", *settings)
    old, weights = model.fitted.stager.weights, new.fitted.stager.weights
    assert all(np.array_equal(old[name], weights[name]) for name in old if name.startswith("cnn.encoder."))
    assert new.classes == ("W", "NREM", "REM")
    scored = sleepnet.read_scoring(night)
    assert sleepnet.score(scored, new.stage(night))["kappa"] > 0.6  # far more than these few steps could teach
    assert set(model.training["fingerprints"]) <= set(new.training["fingerprints"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model=cnn_lstm", "Set model.encoder=compact"),
        ("dataset.eog=true", "dataset.eog=false"),
        ("recipe.scale_amplitude=false", "recipe.scale_amplitude=true"),
        ("model=lda", "Only a network"),
    ],
)
def test_an_init_that_does_not_fit_names_the_setting(model_file, adults, tmp_path, setting, message):
    with pytest.raises(sleepnet.InputError, match=message):
        sleepnet.train(f"dataset.root={adults}", f"init={model_file}", setting, out=tmp_path)


def test_a_sweep_trains_an_encoder_once_for_later_settings(adults, tmp_path, cli):
    common = (f"dataset.root={adults}", *QUICK, *TINY, "trainer=cpu", "fold=0", "logger=csv", "--verbose")
    outcome = cli("train", "-m", *common, "model.sequence=lstm,bilstm", f"out={tmp_path}/s")
    assert outcome.status == 0, outcome.err
    assert outcome.err.count("reusing the encoder") == 1
    (reused,) = tmp_path.glob("s/*bilstm*")
    assert not (reused / "fold_0/logs/cnn").exists()
    alone = train(adults, tmp_path / "alone", *TINY, "model.sequence=bilstm").fitted.stager.weights
    for name, values in sleepnet.export(reused).fitted.stager.weights.items():
        np.testing.assert_array_equal(values, alone[name])


def test_an_encoder_is_not_shared_across_its_own_settings(model):
    fold, settings = Fold([], [], model.scheme, 0, Path()), dict(model.method)
    wider, later = (
        settings | {"recipe": settings["recipe"] | one} for one in ({"cnn": {"batch": 8}}, {"lstm_units": 1})
    )
    assert encoder_digest(settings, fold) == encoder_digest(later, fold) != encoder_digest(wider, fold)
    assert encoder_digest(settings, fold) != encoder_digest(settings, replace(fold, seed=1))


def test_a_setting_whose_heuristic_is_gone_warns(model):
    method = method_from({**model.method, "recipe": model.method["recipe"] | {"absent_stage_offset": 1}})
    with pytest.warns(sleepnet.SleepnetWarning, match="absent_stage_offset has no effect"):
        method.check_setup(model.inputs, model.scheme, Hardware(), Extensions())


def test_early_stopping_resumes_exactly_and_a_finished_fold_holds_no_epochs(adults, lab, tmp_path):
    settings = (*TINY, "recipe.cnn.passes=30", "recipe.cnn.max_steps=30", "recipe.cnn.patience=3")
    settings += ("trainer.checkpoint_seconds=0", "+callbacks.stop._target_=lab_plugins.Interrupter")

    def banks():
        return sum(type(one) is SignalBank for one in gc.get_objects())

    gc.collect()
    before = banks()
    whole = train(adults, tmp_path / "whole", *settings).fitted.stager.weights
    assert banks() == before
    passes = len(load_run(tmp_path / "whole")[1][0].notes["history"]["cnn"])
    assert passes < 30

    lab.Interrupter.before_pass = passes - 1  # two passes of the patience are spent by then
    with pytest.raises(KeyboardInterrupt):
        train(adults, tmp_path / "stopped", *settings)
    running = tmp_path / "stopped/fold_0/checkpoints/cnn-last.ckpt"
    torch.save(torch.load(running) | {"callbacks": {}}, running)  # as the first release left it
    resumed = train(adults, tmp_path / "stopped", *settings).fitted.stager.weights
    assert len(load_run(tmp_path / "stopped")[1][0].notes["history"]["cnn"]) == passes
    assert all(np.array_equal(whole[name], resumed[name]) for name in whole)


def test_stock_parts_work_in_a_fold_without_validation_subjects(adults, tmp_path):
    settings = ("callbacks=early_stopping", "folds.validation=0", "logger=none")
    settings += ("loss._target_=torch.nn.CrossEntropyLoss", "loss.weight=[1,2,1,1,1]")
    with pytest.warns(sleepnet.SleepnetWarning, match="no validation subjects, so it goes without EarlyStopping"):
        assert train(adults, tmp_path, *TINY, *settings).training["validation_subjects"] == 0
