"""Signals, exhausted memory and launchers' failures."""

import errno
import shlex
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
from omegaconf import OmegaConf
from submitit.core.utils import FailedJobError

from sleepnet.config import launching as plugins
from sleepnet.core.errors import InputError, JobFailedError
from sleepnet.core.progress import progress_bar
from sleepnet.evaluation.runs import load_run

FIT = "sleepnet.training.classical.index.Index.fit"


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
def test_sigterm_exits_143_with_a_command_that_resumes(adults, tmp_path, monkeypatch, cli, no_report):
    def swallowing_the_signal(*_):  # as Lightning does
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            sys.exit(0)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "my nights").symlink_to(adults)
    with monkeypatch.context() as patch:
        patch.setattr(FIT, swallowing_the_signal)
        stopped = cli("train", "dataset.root=my nights", "model=index", "folds=none")
    assert stopped.status == 143
    resumed = cli(*shlex.split(stopped.err.splitlines()[-1])[1:])
    assert resumed.status == 0
    (run,) = tmp_path.glob("runs/*")
    (kept,) = load_run(run)[1][0].validation
    assert f"Kept for validation, and not trained on: {kept}." in resumed.err


class Destructor:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def optional_import():
    with suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
@pytest.mark.parametrize("swallow", [Destructor, optional_import])
def test_a_swallowed_sigterm_still_stops_the_work(monkeypatch, cli, swallow):
    finished = []

    def long_work(*_):
        swallow()
        for _ in range(3000):
            time.sleep(0.01)
        finished.append(True)

    monkeypatch.setattr("sleepnet.cli.stopping._REPEAT_SECONDS", 0.05)
    monkeypatch.setattr("sleepnet.cli.main.run_command", long_work)
    outcome = cli("stage")
    assert outcome.status == 143 and outcome.err.startswith("Stopped by SIGTERM") and not finished


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "Memory ran out"),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"), "Memory ran out"),
        (OSError(errno.ENOSPC, "No space left on device"), "disk is full"),
    ],
)
def test_a_machines_limit_names_the_step(adults, tmp_path, monkeypatch, cli, error, cause):
    monkeypatch.setattr(FIT, raising(error))
    outcome = cli("train", f"dataset.root={adults}", "model=index", f"out={tmp_path}")
    assert outcome.status == 1 and f"{cause} in the step 'Fold 0 training'" in outcome.err


def test_a_failed_sweep_has_one_message_that_names_the_job(adults, tmp_path, cli):
    outcome = cli("train", "-m", f"dataset.root={adults}", "model=index", "folds.k=8,9", f"out={tmp_path}")
    assert outcome.status == 2 and outcome.err.startswith("error: With folds.k=8:") and outcome.err.count("\n") == 1


@pytest.mark.parametrize(
    ("text", "kind", "advice"),
    [
        ("UncompletedJobError: Job not requeued because: timed-out too many times.", JobFailedError, "max_num_timeout"),
        ("sbatch: error: invalid partition specified: x", InputError, "invalid partition"),
    ],
)
def test_slurms_failures_are_plain(text, kind, advice):
    with pytest.raises(kind, match=advice), plugins.plain_failures():
        raise FailedJobError(text)


@pytest.mark.parametrize(
    ("nodes", "own", "asked"),
    [
        ("8 31000\n64+ 512000+\n", {}, (4, 16)),
        ("2 8000\n", {}, (2, 7)),
        ("64 512000\n", {"cpus_per_task": 9, "mem_per_cpu": "2G"}, (9, None)),
    ],
)
def test_slurm_jobs_ask_for_cpus_and_memory_that_a_node_has(monkeypatch, nodes, own, asked):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], 0, nodes))
    unset = dict.fromkeys(("partition", "cpus_per_task", "mem_gb"))
    launcher = OmegaConf.create({"_target_": "x.SlurmLauncher", "additional_parameters": {}, **unset, **own})
    plugins.request_slurm_resources(launcher)
    assert (launcher.cpus_per_task, launcher.mem_gb) == asked


def test_a_log_file_gets_plain_progress_lines(capsys):
    for always in (False, True):
        with progress_bar("Fold 0", 8, done=3, always=always) as advance:
            for _ in range(5):
                advance()
    lines = [line.split(",")[0] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["Fold 0: 4/8 (50%)", "Fold 0: 6/8 (75%)", "Fold 0: 8/8 (100%)"]
