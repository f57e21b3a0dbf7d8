"""Every path that can use a GPU, on a stand-in that refuses what CUDA refuses and counts where the host would wait.

It says nothing of speed, memory or rounding on a real GPU.
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.conftest import REAL_DATA

HERE, STAND_IN = Path(__file__).parent, REAL_DATA.parent / "tools" / "fake_cuda"
THREE_STEPS = [
    f"recipe.{phase}.{setting}"
    for phase in ("cnn", "lstm", "joint_phase")
    for setting in ("passes=1", "min_steps=3", "max_steps=3", "batch=2")
]
SMALL = ["recipe.lstm_units=4", "recipe.sequence_length=3", "recipe.simulated_share=0", "dataset.subjects=3"]
TRAIN = ["train", "dataset.hours=0.3", "folds=none", "trainer=gpu", "logger=none", *SMALL, *THREE_STEPS]
COMPACT = [*TRAIN, "model=compact", "model.components=3"]
RESUMED = [*COMPACT, "recipe.cnn.passes=2", "recipe.cnn.max_steps=6", "trainer.checkpoint_seconds=0", "out=resumed"]
RESUMED += ["+callbacks.stop._target_=lab_plugins.InterruptOnce", "trainer.resident=false", "loss=cross_entropy"]
PRETRAIN = ["pretrain", "dataset.subjects=3", "dataset.hours=0.3", "trainer=gpu", "pretraining.pairs=2"]
TRAINING = {
    "cnn_lstm": [*TRAIN, "model.components=3", "model.sequence=bilstm", "recipe.joint=true", "out=cnn"],
    "stopped": RESUMED,
    "resumed": RESUMED,
    "pretrain": [*PRETRAIN, "pretraining.schedule.passes=1", "pretraining.schedule.max_steps=3", "out=encoder"],
    "multimodal": [*TRAIN, "model=multimodal", "model.signals=[eeg,ecg]", "out=multimodal"],
    "finetune": ["finetune", "resumed/fold_0/model.sleepnet", "night.edf", "--steps", "8", "--out", "tuned.sleepnet"],
}
ROBUST = ["train", "dataset.subjects=3", "dataset.hours=0.3", "folds=none", "trainer=gpu", "model=robustsleepnet"]
ROBUST += [f"model.schedule.{setting}" for setting in ("passes=1", "min_steps=3", "max_steps=3", "batch=2")]
TRAINING |= {
    "robustsleepnet": [*ROBUST, "logger=none", "out=robust"],
    "finetune robustsleepnet": [
        "finetune",
        "robust/fold_0/model.sleepnet",
        "night.edf",
        "--steps",
        "3",
        "--batch",
        "2",
        "--out",
        "r.sleepnet",
    ],
}
OTHERS = {
    "export": ["export", "cnn", "--out", "cnn.sleepnet"],
    "benchmark": ["benchmark", "--device", "cuda", "--seconds", "0", "--network", "compact", "--precision", "fp32"],
}


def built_stand_in(cache):
    """Compile the stand-in for this torch, unless an earlier test run has."""
    if not STAND_IN.is_dir() or not shutil.which("g++") or sys.platform != "linux" or torch.version.cuda:
        pytest.skip(f"needs Linux, g++, a CPU build of torch, and the stand-in for CUDA at {STAND_IN}")
    root = Path(torch.__file__).parent
    digest = hashlib.sha256(f"{root} {torch.__version__}".encode() + (STAND_IN / "guard.cpp").read_bytes())
    folder = cache.mkdir(f"fake_cuda_{digest.hexdigest()[:12]}")
    shutil.copyfile(STAND_IN / "fakegpu.py", folder / "fakegpu.py")
    if not (folder / "guard.so").exists():
        flags = [f"-I{root}/include", f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu"]
        source, scratch = STAND_IN / "guard.cpp", folder / "part.so"
        subprocess.run(["g++", "-std=c++20", "-shared", "-fPIC", source, *flags, "-o", scratch], check=True)
        scratch.rename(folder / "guard.so")
    return folder


@pytest.fixture(scope="module")
def outcomes(request, real_data, adults, tmp_path_factory):
    """The stand-in needs a process of its own, so all commands share one."""
    stand_in, folder = built_stand_in(request.config.cache), tmp_path_factory.mktemp("fake_cuda")
    shutil.copyfile(adults / "adult_01.edf", folder / "night.edf")
    shutil.copyfile(HERE / "plugins" / "lab_plugins.py", folder / "lab_plugins.py")
    download = {"download": ["download", "robustsleepnet", "--from", str(real_data / "weights" / "robustsleepnet")]}
    (folder / "commands.json").write_text(json.dumps(download | TRAINING | OTHERS), encoding="utf-8")
    words = [sys.executable, HERE / "on_fake_cuda.py", stand_in, "commands.json", "results.json"]
    own_cache = os.environ | {"SLEEPNET_CACHE": str(folder / "cache")}
    done = subprocess.run(words, cwd=folder, env=own_cache, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    said = dict(part.split("\n", 1) for part in done.stderr.split("== ")[1:])
    results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    return {name: result | {"said": said[name]} for name, result in results.items()}


@pytest.mark.parametrize("name", [*TRAINING, *OTHERS])
def test_the_command_runs(outcomes, name):
    assert outcomes[name]["status"] == (1 if name == "stopped" else 0), outcomes[name]["said"]


@pytest.mark.parametrize("name", TRAINING)
def test_a_training_step_never_waits_for_the_device(outcomes, name):
    assert list(outcomes[name]["steps"]) == ["cuda"] and outcomes[name]["waits"] == []


def test_a_stopped_run_goes_on_from_its_checkpoint(outcomes):
    assert "after pass 1" in outcomes["resumed"]["said"]
