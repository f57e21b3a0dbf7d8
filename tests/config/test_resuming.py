"""Going on with a run whose defaults have changed since it was begun."""

import json
import shutil

import pytest

import sleepnet


@pytest.fixture(scope="module")
def begun(adults, tmp_path_factory, no_report):
    run = tmp_path_factory.mktemp("begun") / "run"
    sleepnet.train(f"dataset.root={adults}", "model=index", "folds.k=2", "fold=0", "model.smoothing=5", out=run)
    return run


@pytest.fixture
def resume(begun, adults, tmp_path, cli):
    """As if an earlier release had begun the run: its smoothing was 5, and it had no objective and no dataset.unit."""

    def run(*words, old=True):
        shutil.copytree(begun, tmp_path / "run")
        if old:
            info = json.loads((begun / "run.json").read_text())
            del info["defaults"], info["settings"]["model"]["objective"], info["settings"]["dataset"]["unit"]
            (tmp_path / "run" / "run.json").write_text(json.dumps(info))
        return cli("train", f"dataset.root={adults}", "model=index", "folds.k=2", *words, f"out={tmp_path / 'run'}")

    return run


def test_it_keeps_its_recorded_settings_and_says_so(resume, tmp_path):
    outcome = resume()
    assert outcome.status == 0, outcome.err
    assert "model.smoothing=5 (now 3)" in outcome.err and "1 of its 2 folds done" in outcome.err
    assert sleepnet.export(tmp_path / "run", fold=1).method["smoothing"] == 5


@pytest.mark.parametrize(
    "word", ["model.smoothing=3", "model.objective=kappa", "dataset.unit=mV", "scheme=two", "finetune.epochs=[20]"]
)
def test_a_setting_that_the_user_changed_is_refused(resume, word):
    outcome = resume(word)
    assert outcome.status == 2 and "other settings" in outcome.err and word.split("=")[0] in outcome.err


def test_under_the_same_defaults_a_setting_left_out_is_a_change(resume):
    outcome = resume(old=False)
    assert outcome.status == 2 and "model.smoothing is 5 there and 3 here" in outcome.err
