import json
from datetime import date, time
from pathlib import Path

import edfio
import numpy as np
import pytest


@pytest.fixture
def night(tmp_path):
    edfio.Edf(
        [edfio.EdfSignal(np.zeros(900), 10, label="EEG [red]C3", physical_dimension="uV")],
        patient=edfio.Patient(name="Jansen", birthdate=date(2019, 4, 1)),
        recording=edfio.Recording(startdate=date(2024, 2, 3)),
        starttime=time(23, 59),
    ).write(tmp_path / "night.edf")
    return tmp_path / "night.edf"


def test_a_recording_with_its_scoring_beside_it(cli, night):
    night.with_suffix(".csv").write_text("time,stage\n23:59:30,W\n00:00:00,N\n")
    facts = json.loads(cli("inspect", night, "--json").out)
    assert facts["channels"] == [{"label": "EEG [red]C3", "rate": 10, "unit": "uV"}]
    assert (facts["recorded_seconds"], facts["gaps"]) == (90, [])
    assert (facts["first_onset"], facts["stages"]) == (30, ["W", "NREM"])
    shown = cli("inspect", night).out
    assert "EEG [red]C3" in shown
    assert "from 2024-02-03 23:59:30 to 2024-02-04 00:00:30" in shown
    assert "Jansen" not in shown + str(facts)


def test_an_unscored_recording(cli, night):
    assert "stages" not in json.loads(cli("inspect", night, "--json").out)
    assert "No scoring" in cli("inspect", night).out


def test_codes_and_column(cli, tmp_path):
    (tmp_path / "s.csv").write_text("stage_a,stage_b\n0,0\n1,-1\n")
    for options, missing in (([], "--column"), (["--column", "stage_b"], "--codes")):
        refused = cli("inspect", tmp_path / "s.csv", "--json", *options)
        assert (refused.status, refused.out, missing in refused.err) == (2, "", True)
    read = cli("inspect", tmp_path / "s.csv", "--json", "--column", "stage_b", "--codes", "0=W,-1=?")
    assert json.loads(read.out)["stages"] == ["W", "?"]


def test_a_missing_file(cli, tmp_path):
    refused = cli("inspect", tmp_path / "gone.edf")
    assert (refused.status, "does not exist" in refused.err) == (2, True)


def test_real_recordings(cli, real_data):
    for name, expected in json.loads((real_data / "formats" / "recordings.json").read_text()).items():
        outcome = cli("inspect", real_data / "formats" / "recordings" / name, "--json")
        if not expected["recorded_seconds"]:
            assert (outcome.status, "no data records" in outcome.err) == (2, True)
            continue
        facts = json.loads(outcome.out)
        assert len(facts["channels"]) == expected["signals"]
        assert facts["recorded_seconds"] == pytest.approx(expected["recorded_seconds"], abs=1e-3)
        assert sorted({channel["rate"] for channel in facts["channels"]}) == pytest.approx(expected["rates"], abs=1e-3)


def test_a_model_file_is_described_and_named_where_it_does_not_belong(cli, night, tmp_path):
    model = Path(__file__).parents[1] / "released" / "run_v1" / "fold_0" / "model.sleepnet"
    described = json.loads(cli("inspect", model, "--json").out)
    assert (described["kind"], described["classes"]) == ("model", ["W", "N1", "N2", "N3", "REM"])
    assert "Limits" in cli("inspect", model).out
    assert "**Variants:** lstm_hmm" in cli("inspect", model, "--markdown").out
    swapped = cli("stage", night, model, "--out", tmp_path / "a.csv")
    assert swapped.status == 2
    assert "is a recording, not a model file. Are the two swapped?" in swapped.err


def test_a_settled_scoring_is_saved_for_other_commands(cli, tmp_path):
    (tmp_path / "minutes.txt").write_text("W\nN2\n")
    assert cli("inspect", tmp_path / "minutes.txt", "--epoch-seconds", 60, "--out", tmp_path / "a.csv").status == 0
    assert json.loads(cli("inspect", tmp_path / "a.csv", "--json").out)["stages"] == ["W", "W", "N2", "N2"]
