import csv
import json

import edfio
import pytest
from sklearn.metrics import f1_score

from sleepnet.data.simulator.cohort import simulate_cohort


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster") / "adults"
    simulate_cohort(folder, "adult", subjects=4, hours=2, seed=0)
    return folder


def test_the_tables_of_a_scored_cohort_agree_with_each_other(cli, cohort, tmp_path):
    settings = "states=[3,4]", "restarts=3", "components=5", "folds.k=2", "per_patient=true", "log_powers=true"
    outcome = cli("cluster", "dataset=psg", f"dataset.root={cohort}", *settings, f"out={tmp_path}")
    assert outcome.status == 0, outcome.err
    summary = json.loads((tmp_path / "clusters.json").read_text())
    assert (summary["format_version"], summary["detail"], summary["simulated"]) == (1, 4, True)
    rows = [row for path in tmp_path.glob("epochs/*.csv") for row in csv.DictReader(path.read_text().splitlines())]
    assert len(rows) == 4 * 240
    rows = [row for row in rows if row["state"] and row["scored"] != "?"]
    scored = ["NREM" if row["scored"].startswith("N") else row["scored"] for row in rows]
    mapped = [row["mapped_stage"] for row in rows]
    assert summary["results"][1]["macro_f1"] == pytest.approx(f1_score(scored, mapped, average="macro"))
    assert summary["results"][1]["kappa"] > 0.2
    assert sum(float(row[f"p_{row['state']}"]) > 0.5 for row in rows) > 0.95 * len(rows)
    assert "Supervised HMM" in outcome.out
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 7 + 4


def test_one_unscored_recording_gets_states(cli, cohort, tmp_path):
    (tmp_path / "one").mkdir()
    edfio.Edf(edfio.read_edf(next(cohort.glob("*.edf"))).signals).write(tmp_path / "one" / "night.edf")
    words = f"dataset.root={tmp_path / 'one'}", "folds=none", "states=3", "restarts=1", f"out={tmp_path / 'out'}"
    outcome = cli("cluster", "dataset=psg", *words)
    assert outcome.status == 0, outcome.err
    rows = list(csv.DictReader((tmp_path / "out" / "epochs" / "night.csv").read_text().splitlines()))
    assert {row["state"] for row in rows} - {""} == {"1", "2", "3"}
    assert {row["mapped_stage"] for row in rows} - {""} == {"?"}
    assert "Macro-F1" not in outcome.out
    assert "cannot be mapped" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("states=40", "from 2 to 12"),
        ("states=five", "whole number"),
        ("states=3 detail=5", "not among"),
        ("restarts=0", "above 0"),
        ("model_file=absent.sleepnet", "absent.sleepnet"),
        ("model_file=absent.sleepnet log_powers=true", "not a CNN's"),
    ],
)
def test_bad_input_gets_one_message(cli, cohort, tmp_path, settings, message):
    outcome = cli("cluster", "dataset=psg", f"dataset.root={cohort}", *settings.split(), f"out={tmp_path / 'out'}")
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "out").exists()
