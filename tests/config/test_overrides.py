"""From a user's words to a config."""

import warnings

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.config.overrides import CommandLine, compose, composed
from sleepnet.config.settings import given as was_given
from sleepnet.core.errors import InputError


@pytest.mark.parametrize(
    "words", ["--cfg job model=lda seed=4", "model=lda --cfg job seed=4", "-c job seed=4 --resolve model=lda"]
)
def test_flags_and_settings_come_in_any_order(cli, words):
    shown = yaml.safe_load(cli("train", *words.split()).out)
    assert (shown["model"]["name"], shown["seed"]) == ("lda", 4)


def test_one_layer_of_quotes_is_enough():
    texts = {"ptt": "PTT (ms)", "ecg": "ECG [I]", "unit": "µV", "column": "Tom's stage #2", "root": "a, b (1)/c=d"}
    words = [f"dataset.{key}={text}" for key, text in texts.items()]
    config = compose("train", [*words, "dataset.exclude=[Zoë,B 2]", "dataset.eeg='Fp1 (x)'"])
    assert {key: config.dataset[key] for key in texts} == texts
    assert (config.dataset.exclude, config.dataset.eeg) == (["Zoë", "B 2"], "Fp1 (x)")


@given(st.text("ab 1()[]#'\"\\=µ!", max_size=8))
def test_any_channel_name_reaches_hydra_as_typed(tail):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    name = f"PTT (ms){tail}"
    (word,) = CommandLine.parse("train", [f"dataset.ptt={name}"]).overrides()
    assert OverridesParser.create().parse_override(word).value() == name


def test_a_sweep_still_splits_values_that_need_quotes():
    line = CommandLine.parse("train", ["-m", "dataset.ptt=PTT (a,b),PTT", "seed=range(0,2)", "trainer.profiler=simple"])
    assert line.overrides() == ["dataset.ptt='PTT (a,b)',PTT", "seed=range(0,2)", "++trainer.profiler=simple"]


def warnings_of(command, *words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with composed(command, words) as config:
            return [str(one.message) for one in caught], config


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("train +foo.bar=1", "foo.bar"),
        ("train +finetune.hour=2", "finetune.hour"),
        ("train model=lda recipe.cnn.passes=3", "recipe.cnn.passes"),
        ("train model=lda +callbacks.x._target_=a.B", "callbacks.x._target_"),
        ("train dataset.root=cohort dataset.hours=2", "dataset.hours"),
        ("evaluate +logger._target_=a.B", "logger._target_"),
    ],
)
def test_a_key_that_nothing_reads_is_named(words, key):
    (message,), config = warnings_of(*words.split())
    assert key in message
    assert not {"foo", "callbacks"} & {name for name in config if config[name]}


def test_keys_that_are_read_draw_no_warning():
    assert warnings_of("train", "model=lda", "trainer.threads=1", "+lab.seed=3", "seed=${lab.seed}")[0] == []
    assert warnings_of("train", "+callbacks.x._target_=a.B", "recipe.cnn.passes=3", "logger=csv")[0] == []


def test_a_users_own_config_folder(tmp_path, cli):
    for name, text in {
        "experiment/mine": "# @package _global_\ndefaults:\n  - override /model: small\nseed: 7\nsed: 8\n",
        "model/small": "defaults:\n  - lda\n  - _self_\nname: small\ncontext: 0\n",
        "scheme/five": "name: two\n",
        "experiment/broken": "seed: [1\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.yaml").write_text(text)
    messages, config = warnings_of("train", f"--config-dir={tmp_path}", "experiment=mine")
    assert (config.seed, config.model.classifier, config.model.context) == (7, "lda", 0)
    assert len(messages) == 2 and "five.yaml" in messages[0] and "setting sed" in messages[1]
    assert "name: small" in cli("train", "--config-dir", tmp_path, "experiment=mine", "--cfg", "job").out
    for words, cause in [((tmp_path, "experiment=broken"), "not valid YAML"), ((tmp_path / "no",), "not a folder")]:
        outcome = cli("train", "--config-dir", *words)
        assert outcome.status == 2 and cause in outcome.err


def test_python_callers_get_what_a_job_gets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "module_of_a_lab.py").write_text("ANSWER = 4")
    with composed("evaluate", ["dataset.eeg=F3-C3"]):
        assert was_given("dataset.eeg") and not was_given("dataset.band")
        assert __import__("module_of_a_lab").ANSWER == 4
    assert not was_given("dataset.eeg")
    with pytest.raises(InputError, match="loop"):
        compose("train", ["-m", "seed=0,1"])
