"""Every command, flag, setting and Python name of 0.2.0 is still accepted. make_v2.py listed them."""

import argparse
import inspect
import json
from importlib import import_module, resources
from pathlib import Path

import pytest
import yaml

import sleepnet

V2 = Path(__file__).parent / "v2"
RELEASED = json.loads((V2 / "interface.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")


class Parsed(BaseException):
    """Ends a command as soon as its words are accepted."""


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags(command, cli, monkeypatch):
    def parse_and_stop(parser, words, namespace=None):
        parser.allow_abbrev = False
        assert parser.parse_known_args(words, namespace)[1] == []
        raise Parsed

    for method in ("parse_args", "parse_intermixed_args"):
        monkeypatch.setattr(argparse.ArgumentParser, method, parse_and_stop)
    for line in RELEASED["commands"][command]:
        with pytest.raises(Parsed):
            cli(command, *line.split())


def has_key(values, dotted):
    name, _, rest = dotted.partition(".")
    return isinstance(values, dict) and name in values and (not rest or has_key(values[name], rest))


@pytest.mark.parametrize("line", RELEASED["settings"])
def test_group_options_and_keys(line, cli):
    outcome = cli(*line.split(), "--cfg", "job")
    config = yaml.safe_load(outcome.out)
    assert config, outcome.err
    assert [key for key in RELEASED["settings"][line] if not has_key(config, key)] == []


def test_experiments():
    folder = resources.files("sleepnet.conf") / "experiment"
    assert [name for name in RELEASED["experiments"]["names"] if not (folder / f"{name}.yaml").is_file()] == []


def test_python_names_and_arguments(v2):
    model = sleepnet.load_model(v2 / "models" / "lda.sleepnet")
    owners = {
        "sleepnet": sleepnet,
        "neural": import_module("sleepnet.neural"),
        "model": model,
        "hypnogram": model.stage(V2 / "patient.edf"),
        "recording": sleepnet.read_recording(V2 / "patient.edf"),
        "stream": model.stream(["C3-A2"], 100),
    }
    for dotted, parameters in RELEASED["python"].items():
        owner, name = dotted.split(".")
        member = getattr(owners[owner], name)
        assert name in getattr(owners[owner], "__all__", [name])
        if parameters:
            signature = inspect.signature(member)
            named = [one for one in parameters if not one[1].startswith("VAR_")]
            in_order = [name for name, kind, _ in named if kind != "KEYWORD_ONLY"]
            assert list(signature.bind_partial(*in_order).arguments) == in_order, dotted
            signature.bind(**{name: None for name, _, _ in named})
            signature.bind(**{name: None for name, _, optional in named if not optional})


def test_all_that_the_first_release_offered_is_among_these():
    first = json.loads((V2.with_name("v1") / "interface.json").read_text(encoding="utf-8"))
    for part in ("settings", "experiments"):
        assert all(set(values) <= set(RELEASED[part][key]) for key, values in first[part].items())
    for command, lines in first["commands"].items():
        flags = {word for line in RELEASED["commands"][command] for word in line.split()}
        assert {word for line in lines for word in line.split()} <= flags | {"2"}
    for name, parameters in first["python"].items():
        assert {one[0] for one in parameters} <= {one[0] for one in RELEASED["python"][name]}
