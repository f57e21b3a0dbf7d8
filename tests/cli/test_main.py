import errno
import subprocess
import sys

import pytest

import sleepnet
from sleepnet.cli.main import PURPOSES
from tests.support import QUICK


def test_help_loads_nothing_heavy():
    script = "import sys; from sleepnet.cli.main import main; main(['--help']); print(*sys.modules)"
    words = set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )
    assert {"train", "stage"} <= words
    assert not words & {"torch", "scipy", "mne", "numpy", "hydra"}


@pytest.mark.parametrize("name", PURPOSES)
def test_every_command_has_help(cli, name):
    outcome = cli(name, "--help")
    assert outcome.status == 0 and f"usage: sleepnet {name}" in outcome.out


def test_the_api_is_what_was_promised():
    promised = "Hypnogram InputError Model SleepnetWarning export finetune load_model read_recording read_scoring"
    assert all(getattr(sleepnet, name).__doc__ for name in [*promised.split(), "score", "train", "write_hypnogram"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dataset=psg dataset.root=nowhere", "nowhere"),
        ("dataset=psg", "Add dataset.root=DIR"),
        ("COHORT dataset.eeg=O1-O2", "EEG F3, EEG F4"),
        ("COHORT folds.k=6", "the cohort has 5"),
        ("COHORT fold=5", "numbered 0 to 4"),
        ("COHORT datset.eeg=C3-A2", "Did you mean dataset.eeg?"),
        ("COHORT recipe.cnn.lerning_rate=1", "Did you mean recipe.cnn.learning_rate?"),
        ("COHORT +recipe.cnn.lr=1", "lr"),
        ("COHORT scheme=six", "depth_four"),
        ("COHORT folds=3", "folds.k=3"),
        ("recordings", "Did you mean dataset.root=recordings?"),
        ("COHORT seed=one", "seed"),
        ("COHORT seed=0,1", "Add -m"),
        ("COHORT recipe.cnn.passes=0", "passes"),
        ("COHORT trainer.accelerator=cuda trainer.devices=99", "trainer.accelerator=cpu"),
        ("COHORT --model compact", "model=compact"),
    ],
)
def test_a_mistake_in_train_gets_one_message_before_any_training(adults, tmp_path, cli, words, message):
    words = words.replace("COHORT", f"dataset.root={adults}").split()
    outcome = cli("train", *words, f"out={tmp_path / 'run'}")
    assert (outcome.status, outcome.out, outcome.err[:6], outcome.err.count("error:")) == (2, "", "error:", 1)
    assert message in outcome.err
    assert not (tmp_path / "run").exists()


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("words", ["export RUN", "stage MODEL NIGHT", "finetune MODEL NIGHT --no-labels"])
def test_a_full_disk_keeps_the_earlier_result(trained_run, model_file, night, tmp_path, monkeypatch, cli, words):
    out = tmp_path / ("h.csv" if "stage" in words else "m.sleepnet")
    out.write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    names = {"RUN": trained_run, "MODEL": model_file, "NIGHT": night}
    outcome = cli(*(names.get(word, word) for word in words.split()), "--out", out)
    assert outcome.status == 1 and "No space left" in outcome.err and out.name in outcome.err
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "earlier"


def test_training_goes_on_after_a_full_disk(adults, tmp_path, monkeypatch, cli, no_report):
    words = ("train", f"dataset.root={adults}", *QUICK, "model=compact", "folds.k=2", f"out={tmp_path}")
    assert cli(*words, "fold=0").status == 0
    first = (tmp_path / "fold_0" / "model.sleepnet").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr("sleepnet.evaluation.runs.write_fold", full_disk)
        assert cli(*words).status == 1
    assert "no finished fold 1" in cli("export", tmp_path, "--fold", 1, "--out", tmp_path / "m.sleepnet").err
    assert "Fold 0 is already done" in cli(*words).err
    assert (tmp_path / "fold_0" / "model.sleepnet").read_bytes() == first
    assert (tmp_path / "fold_1" / "result.json").exists()


def test_real_recordings_are_not_called_simulated(real_data, tmp_path, cli, no_report):
    outcome = cli(
        "train",
        f"dataset.root={real_data / 'ucddb'}",
        "dataset.subjects=3",
        "model=index",
        "folds=none",
        f"out={tmp_path}",
    )
    assert "index on psg" in outcome.out and "simulated" not in outcome.out


def test_a_sweep_started_in_the_cohorts_folder_writes_nothing_there(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    outcome = cli("train", "-m", "dataset=psg", "dataset.root=.", "seed=0,1")
    assert outcome.status == 2 and "inside the cohort's folder" in outcome.err
    assert not list(tmp_path.iterdir())
