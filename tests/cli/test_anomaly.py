import csv
import json
import shutil

import edfio
import pytest

from sleepnet.data.simulator.cohort import simulate_cohort


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    """A child reference, and an unscored intensive-care target in which one patient has two recordings."""
    folder = tmp_path_factory.mktemp("anomaly")
    simulate_cohort(folder / "child", "child", subjects=8, hours=2, seed=0)
    simulate_cohort(folder / "scored", "picu", subjects=3, hours=1, seed=1)
    (folder / "picu").mkdir()
    for number, path in enumerate(sorted((folder / "scored").glob("*.edf"))):
        edfio.Edf(edfio.read_edf(path).signals).write(folder / "picu" / f"night{number}.edf")
    manifest = "subject,recording,midazolam\n<b>a,night0.edf,yes\n<b>a,night1.edf,no\n=c,night2.edf,no\n"
    (folder / "picu" / "manifest.csv").write_text(manifest)
    return folder


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_unscored_intensive_care_is_more_anomalous_than_held_out_children(cli, cohorts, tmp_path):
    roots = f"dataset.root={cohorts / 'child'}", f"target.root={cohorts / 'picu'}"
    outcome = cli("anomaly", "dataset=psg", *roots, "folds=loso", f"out={tmp_path}")
    assert outcome.status == 0, outcome.err
    summary = json.loads((tmp_path / "anomalies.json").read_text())
    assert (summary["format_version"], summary["complete"], summary["held_out"]) == (1, True, True)
    assert summary["cohorts"]["target"]["no_stage"] > summary["cohorts"]["reference"]["no_stage"] + 0.1

    night = next(row for row in summary["recordings"] if row["recording"] == "night2")
    epochs = rows(tmp_path / "epochs" / "target" / "night2.csv")
    judged = [row for row in epochs if row["accepted_by"]]
    assert [float(row["onset"]) for row in epochs] == list(range(0, 3600, 30))
    for stage, threshold in night["thresholds"].items():
        beyond = [float(row[f"distance_{stage}"]) > threshold for row in judged]
        assert sum(beyond) / len(judged) == pytest.approx(night["rates"][stage], abs=0.01)
    assert rows(tmp_path / "recordings.csv")[-1]["subject"] == "'=c"
    assert [(row["value"], row["recordings"]) for row in rows(tmp_path / "groups.csv")] == [("no", "2"), ("yes", "1")]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "recordings side by side" in page
    assert "&lt;b&gt;a" in page


def test_a_networks_features_can_stand_in_for_the_eeg_features(cli, adults, cohorts, model_file, tmp_path):
    roots = f"dataset.root={adults}", f"target.root={cohorts / 'picu'}", f"model_file={model_file}"
    outcome = cli("anomaly", "dataset=psg", *roots, "folds.k=2", "components=6", f"out={tmp_path}")
    assert outcome.status == 0, outcome.err
    summary = json.loads((tmp_path / "anomalies.json").read_text())
    assert summary["features"] == [f"component_{number}" for number in range(1, 7)]
    assert summary["cohorts"]["target"]["no_stage"] > summary["cohorts"]["reference"]["no_stage"]


def test_one_recording_with_every_option_replaces_an_earlier_study(cli, cohorts, tmp_path):
    (tmp_path / "one").mkdir()
    shutil.copy(next((cohorts / "child").glob("*.edf")), tmp_path / "one" / "night.edf")
    out = tmp_path / "out"
    (out / "epochs" / "target").mkdir(parents=True)
    for name in ("old", "notes"):
        (out / "epochs" / "target" / f"{name}.csv").touch()
    (out / "anomalies.json").write_text('{"format_version": 1, "epoch_tables": ["epochs/target/old.csv"]}')
    (out / "published.json").touch()
    options = "folds=none", "gaussians=2", "smooth=5", "log_powers=true"
    outcome = cli("anomaly", "dataset=psg", f"dataset.root={tmp_path / 'one'}", *options, f"out={out}")
    assert outcome.status == 0, outcome.err
    assert "not held out" in outcome.out
    assert sorted(path.name for path in out.glob("epochs/*/*")) == ["night.csv", "notes.csv"]
    assert not (out / "published.json").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("smooth=4", "odd number"),
        ("percentile=100", "under 100"),
        ("gaussians=many", "whole number"),
        ("target.root={}/nowhere", "nowhere"),
        ("target.root={}/picu target.eeg=O1-O2", "target.eeg="),
        ("dataset.root={}/picu", "only the target may be unscored"),
        ("out={}/child/results", "never written to"),
        ("out={}/scored", "holds other files"),
    ],
)
def test_bad_input_gets_one_message(cli, cohorts, tmp_path, setting, message):
    words = "dataset=psg", f"dataset.root={cohorts / 'child'}", "folds.k=2", f"out={tmp_path / 'out'}"
    outcome = cli("anomaly", *words, *(word.format(cohorts) for word in setting.split()))
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "out").exists()
