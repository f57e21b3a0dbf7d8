"""Every command, flag, setting and Python name of 0.1.0 is still accepted. make_v1.py listed them."""

import argparse
import inspect
import json
from importlib import import_module, resources
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import sleepnet
from sleepnet.config.overrides import compose

V1 = Path(__file__).parent / "v1"
RELEASED = json.loads((V1 / "interface.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags(command, cli):
    assert cli(command, "--help").status == 0
    parser = argparse.ArgumentParser(allow_abbrev=False)
    import_module(f"sleepnet.cli.{command}").add_arguments(parser)
    for line in RELEASED["commands"][command]:
        parser.parse_args(line.split())


@pytest.mark.parametrize("line", RELEASED["settings"])
def test_group_options_and_keys(line):
    command, *options = line.split()
    config, absent = compose(command, options), object()
    assert [key for key in RELEASED["settings"][line] if OmegaConf.select(config, key, default=absent) is absent] == []


def test_experiments():
    folder = resources.files("sleepnet.conf") / "experiment"
    assert [name for name in RELEASED["experiments"]["names"] if not (folder / f"{name}.yaml").is_file()] == []


def test_python_names_and_arguments():
    model = sleepnet.load_model(V1 / "models" / "lda.sleepnet")
    owners = {
        "sleepnet": sleepnet,
        "model": model,
        "hypnogram": model.stage(V1 / "patient.edf"),
        "recording": sleepnet.read_recording(V1 / "patient.edf"),
        "stream": model.stream(["F3-C3"], 100),
    }
    for dotted, parameters in RELEASED["python"].items():
        owner, name = dotted.split(".")
        member = getattr(owners[owner], name)
        assert owner != "sleepnet" or name in sleepnet.__all__
        if parameters:
            signature = inspect.signature(member)
            named = [one for one in parameters if not one[1].startswith("VAR_")]
            in_order = [name for name, kind, _ in named if kind != "KEYWORD_ONLY"]
            assert list(signature.bind_partial(*in_order).arguments) == in_order, dotted
            signature.bind(**{name: None for name, _, _ in named})
            signature.bind(**{name: None for name, _, optional in named if not optional})
