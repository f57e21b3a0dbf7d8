import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

import sleepnet
from sleepnet.cli.main import main
from sleepnet.data.simulator.cohort import simulate_cohort

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

REAL_DATA = Path(os.environ.get("SLEEPNET_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip(f"the public test recordings are not at {REAL_DATA}; set SLEEPNET_TEST_DATA")
    return REAL_DATA


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the epoch store out of the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEEPNET_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run the sleepnet command in this process."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def adults(tmp_path_factory):
    """Five simulated, scored recordings of an hour. Tests must not change them."""
    folder = tmp_path_factory.mktemp("adults")
    simulate_cohort(folder, "adult", subjects=5, hours=1.0, seed=3)
    return folder


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    """Two scored hours of a sleeper who is not among the adults."""
    return simulate_cohort(tmp_path_factory.mktemp("night"), "adult", subjects=1, hours=2.0, seed=11)[0]


@pytest.fixture(scope="session")
def trained_run(adults, tmp_path_factory, private_cache):
    """A compact network, trained long enough to stage the simulator's sleep."""
    run = tmp_path_factory.mktemp("trained") / "run"
    schedule = ("recipe.cnn.max_steps=300", "recipe.lstm.max_steps=48", "recipe.lstm_units=32")
    sleepnet.train(f"dataset.root={adults}", "model=compact", "folds=none", *schedule, out=run)
    return run


@pytest.fixture(scope="session")
def model_file(trained_run):
    return trained_run / "fold_0" / "model.sleepnet"


@pytest.fixture(scope="session")
def model(model_file):
    return sleepnet.load_model(model_file)


@pytest.fixture(scope="module")
def no_report():
    """Drawing a run's report takes longer than training a tiny model."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sleepnet.inference.cohorts.write_run_report", lambda *_: None)
        yield
