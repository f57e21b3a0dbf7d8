"""Sweeps, DDP and pre-emption, in real processes."""

import gc
import json
import subprocess
import time

import numpy as np
import optuna
import pytest
import torch
import yaml
from omegaconf import OmegaConf

import sleepnet
from sleepnet.config.launching import prepare_search
from sleepnet.evaluation.runs import load_run
from tests.support import QUICK, command, probabilities_of, run_process

CALLBACK = """
import pathlib, lightning
class Mark(lightning.Callback):
    def on_train_start(self, trainer, module):
        pathlib.Path(f"rank_{trainer.global_rank}").touch()
"""


def metrics_in(run):
    return json.loads((run / "metrics.json").read_text(encoding="utf-8"))


def test_two_joblib_jobs_fill_one_store_and_one_run(adults, tmp_path):
    launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    data = (f"dataset.root={adults}", f"dataset.store={tmp_path / 'store'}")
    done = run_process(
        "train", "-m", *launcher, *data, "model=index", "folds.k=2", "fold=0,1", "out=sweep", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert [fold["fold"] for fold in metrics_in(tmp_path / "sweep")["folds"]] == [0, 1]
    assert len(list((tmp_path / "store").glob("*/night.json"))) == 5
    assert (tmp_path / "sweep" / "summary.csv").exists()


def test_submitit_runs_a_sweep_locally(adults, tmp_path):
    settings = (f"dataset.root={adults}", "model=index", "folds=none", "scheme=two", "out=sweep")
    done = run_process("train", "-m", "hydra/launcher=submitit_local", *settings, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert metrics_in(tmp_path / "sweep")["scheme"] == "two"
    assert list(tmp_path.glob("sweep/.submitit/*/*_log.err"))


def test_optuna_maximises_the_validation_score(adults, tmp_path, cli, no_report):
    search = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        f"hydra.sweeper.storage=sqlite:///{tmp_path.as_posix()}/search.db",
        "model.smoothing=range(1,60)",
    )
    outcome = cli("train", "-m", *search, f"dataset.root={adults}", "model=index", "fold=0", f"out={tmp_path}")
    assert outcome.status == 0, outcome.err
    tried = {run.name: metrics_in(run)["validation_kappa"] for run in tmp_path.glob("model.smoothing=*")}
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert len(set(tried.values())) > 1
    assert (
        best["best_value"] == max(tried.values()) == tried[f"model.smoothing={best['best_params']['model.smoothing']}"]
    )


def test_a_new_search_database_opens_without_waiting_for_garbage_collection(tmp_path):
    url = f"sqlite:///{tmp_path.as_posix()}/search.db"
    gc.disable()
    try:
        for _ in range(2):
            prepare_search(OmegaConf.create({"_target_": "optuna", "storage": url}))
            optuna.create_study(url, study_name="search", load_if_exists=True).optimize(lambda trial: 1, n_trials=1)
    finally:
        gc.enable()
    assert len(optuna.load_study("search", url).trials) == 2


def test_two_processes_share_the_batches_and_count_each_validation_epoch_once(adults, tmp_path):
    settings = (*QUICK, "model=compact", "recipe.cnn.max_steps=60", "trainer.precision=fp32", "fold=0", "out=run")
    settings += ("recipe.remeasure_batch_norm=false",)  # so that the model is the one that was validated
    settings += ("recipe.simulated_share=0",)
    # In a launcher's worker, and with a callback from the working folder, which Python's -P keeps off the path.
    (tmp_path / "mylab.py").write_text(CALLBACK)
    sweep = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "+callbacks.mark._target_=mylab.Mark")
    words = ("train", *sweep, f"dataset.root={adults}", "trainer=ddp", "trainer.accelerator=cpu", *settings)
    python, *rest = command(*words)
    done = subprocess.run([python, "-P", *rest], capture_output=True, encoding="utf-8", timeout=600, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Report:") == 1
    assert sorted(path.name for path in tmp_path.glob("rank_*")) == ["rank_0", "rank_1"]
    assert len(list(tmp_path.glob("run/fold_0/logs/cnn/events*"))) == 1
    (fold,) = load_run(tmp_path / "run")[1]
    history = fold.notes["history"]["cnn"]
    assert history[-1]["loss"] < 0.8 * history[0]["loss"]
    night = adults / f"adult_{fold.validation[0][-2:]}.edf"
    staged = sleepnet.load_model(tmp_path / "run/fold_0/model.sleepnet").stage(night, variant="cnn")
    assert sleepnet.score(sleepnet.read_scoring(night), staged)["accuracy"] == pytest.approx(history[-1]["accuracy"])


def test_a_killed_run_ends_as_if_it_had_never_stopped(adults, tmp_path, cli, no_report):
    long = ("recipe.cnn.passes=12", "recipe.cnn.max_steps=72", "trainer.checkpoint_seconds=0", "trainer.threads=1")
    words = ("train", f"dataset.root={adults}", *QUICK, *long, "model=compact", "trainer=cpu", "fold=0")
    checkpoint = tmp_path / "killed/fold_0/checkpoints/cnn-last.ckpt"
    with subprocess.Popen(command(*words, "out=killed"), cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    kept = torch.load(checkpoint, weights_only=True)["history"]
    assert 0 < len(kept) < 12
    for out in ("killed", "whole"):
        outcome = cli(*words, f"out={tmp_path / out}")
        assert outcome.status == 0, outcome.err
        assert ("resuming after pass" in outcome.err) == (out == "killed")
    assert load_run(tmp_path / "killed")[1][0].notes["history"]["cnn"][: len(kept)] == kept  # with their timings
    np.testing.assert_array_equal(probabilities_of(tmp_path / "killed"), probabilities_of(tmp_path / "whole"))
