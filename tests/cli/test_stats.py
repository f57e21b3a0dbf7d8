import csv
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import sleepnet
from sleepnet.analysis.scorings import read_own_csv
from sleepnet.core.stages import SCHEMES
from sleepnet.report.hypnogram import for_users

V1 = Path(__file__).parents[1] / "released" / "v1"
pytestmark = pytest.mark.filterwarnings("default::sleepnet.core.errors.SleepnetWarning")
NIGHT = ["W"] * 20 + ["N2"] * 100 + ["W"] * 10 + ["?"] * 10 + ["REM"] * 60


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nights").mkdir()


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_a_manifest_of_scorings_gives_its_columns(cli):
    Path("nights/a.txt").write_text("\n".join(NIGHT))
    Path("nights/b.txt").write_text("\n".join(NIGHT * 18))
    Path("nights/manifest.csv").write_text(
        'subject,scoring,age_days,ward,awakenings,kg\nP1,a.txt,20,=A,x,"3,5"\nP2,b.txt,,B,y,12'
    )
    assert cli("stats", "nights", "--out", "t.csv", "--per-day", "days.csv", "--report", "r.html").status == 0
    first, second = rows("t.csv")
    assert [first[key] for key in ("subject", "age_group", "ward", "manifest_awakenings")] == [
        "P1",
        "0-2 months",
        "'=A",
        "x",
    ]
    assert [float(first[f"{key}_minutes"]) for key in ("total_sleep", "unusable", "sleep_latency")] == [80, 5, 10]
    assert (first["sleep_per_24h_minutes"], first["awakenings"], first["kg"]) == ("", "1", "3.5")
    days = [float(row["total_sleep_minutes"]) for row in rows("days.csv") if row["subject"] == "P2"]
    assert len(days) == 2 and sum(days) == float(second["total_sleep_minutes"]) == 18 * 80
    assert "0-2 months" in Path("r.html").read_text(encoding="utf-8")


def test_staged_recordings_find_their_rows_in_the_manifest(cli):
    staged = cli("stage", V1 / "models" / "lda.sleepnet", V1 / "cohort", "--out", "staged")
    assert "--manifest" in staged.err
    for _ in range(2):  # the second time, the table lies among the hypnograms
        outcome = cli("stats", "staged", "--manifest", V1 / "cohort" / "manifest.csv", "--out", "staged/t.csv")
        assert outcome.status == 0, outcome.err
    table = rows("staged/t.csv")
    assert [(row["subject"], float(row["age_years"])) for row in table] == [(f"s{n}", 20 + n) for n in range(1, 7)]
    for row in table:
        epochs = rows(f"staged/{row['recording']}.csv")
        assert row["scored_by"] == "model"
        assert float(row["total_sleep_minutes"]) == sum(epoch["stage"] != "W" for epoch in epochs) / 2


@pytest.mark.parametrize("name", ["lda", "index", "lda_finetuned"])
def test_the_quick_reader_of_own_tables_agrees_with_the_general_one(name):
    path = V1 / "hypnograms" / f"{name}.csv"
    quick, general = read_own_csv(path), sleepnet.read_scoring(path)
    assert for_users(quick).to_dataframe().equals(general.to_dataframe().drop(columns=list(general.curves)))
    text = path.read_text()
    lines = text.splitlines(keepends=True)
    edits = ["".join(lines[:5] + lines[6:]), text.replace(",", ";"), text.replace(",W,", ",wake,"), text[:-40]]
    for edited in [*edits, text.replace("T22:5", "T21:5"), text.replace("T22", " 10 PM "), lines[0]]:
        Path("edited.csv").write_text(edited)
        assert read_own_csv(Path("edited.csv")) is None


def test_a_folder_may_mix_recordings_scorings_and_other_files(cli):
    shutil.copy(V1 / "patient.edf", "nights")
    shutil.copy(V1 / "hypnograms" / "lda.csv", "nights/patient.csv")
    for name in ("x", "y"):
        Path("nights", name).mkdir()
        Path("nights", name, "stages.txt").write_text("\n".join(NIGHT))
    Path("nights/README.txt").write_text("These are last week's nights.")
    Path("nights/numbers.txt").write_text("\n".join("0123" * 50))
    Path("nights/cut.edf").write_bytes((V1 / "patient.edf").read_bytes()[:300])
    outcome = cli("stats", "nights", "--out", "t.csv")
    assert outcome.status == 2 and "README.txt" in outcome.err
    assert all(name in outcome.err.split("error:")[1] for name in ("numbers.txt", "cut.edf"))
    assert [row["recording"] for row in rows("t.csv")] == ["patient", "x_stages.txt", "y_stages.txt"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nights --out nights/a.csv", "also an input"),
        ("nights/a.csv --out nights/a.csv", "also an input"),
        ("empty --out t.csv", "No scoring was found"),
        ("absent --out t.csv", "does not exist"),
        ("nights --out t.xlsx", "End its name in .csv"),
        ("nights --out t.csv --name-by-subject", "--manifest"),
    ],
)
def test_mistakes_get_one_message_and_change_nothing(cli, words, message):
    Path("empty").mkdir()
    Path("nights/a.csv").write_text("\n".join(NIGHT))
    outcome = cli("stats", *words.split())
    assert (outcome.status, outcome.err.count("error:")) == (2, 1) and message in outcome.err
    assert Path("nights/a.csv").read_text().split() == NIGHT and not list(Path().glob("t.*"))


def test_lights_off_in_a_scoring_sets_the_latency(real_data):
    table = sleepnet.stats(real_data / "formats" / "ward" / "lights_off.tsv")
    assert table["sleep_latency_minutes"].tolist() == [10]


@pytest.fixture
def ward():
    """Three children, each for a day from 07:00. On the drug, 09:00 to 13:00, the model sees false sleep."""
    Path("checked").mkdir()
    hours, events = np.arange(2880) / 120, ["subject,time,event,duration,dose"]
    for number in (1, 2, 3):
        true = np.where(hours >= 12 + number, "SLEEP", "W")
        staged = np.where((hours >= 2) & (hours < 6), "SLEEP", true)
        details = {"scheme": SCHEMES["two"], "start": datetime(2024, 5, number, 7)}
        sleepnet.write_hypnogram(sleepnet.Hypnogram.of(staged, **details), f"nights/P{number}.csv")
        lines = [f"{30 * epoch},30,{true[epoch]}" for epoch in range(12, 2880, 24)]
        Path(f"checked/P{number}.csv").write_text("\n".join(["onset,duration,stage", *lines]))
        events.append(f"P{number},2024-05-0{number} 09:00,MIDAZOLAM,4 h,0.{number}")
    Path("events.csv").write_text("\n".join(events))
    return ["stats", "nights", "--out", "t.csv", "--checked", "checked", "--events", "events.csv", "--exposure"]


def test_checks_correct_the_totals_and_undo_a_false_effect(cli, ward):
    outcome = cli(*ward, "midazolam", "--per-period", "p.csv", "--per-hour", "h.csv", "--effects", "e.csv")
    assert outcome.status == 0 and outcome.err.count("taken to be a random sample") == 1
    assert "association" in outcome.out
    first = rows("t.csv")[0]
    model, estimate, low, high = (
        float(first[f"total_sleep_minutes{end}"]) for end in ("", "_estimate", "_low", "_high")
    )
    assert (model, first["checked_epochs"]) == (900, "120") and 620 < low < 660 < high < 700
    assert estimate == pytest.approx(660, abs=3) and estimate + float(first["wake_minutes_estimate"]) == 1440
    assert float(first["sleep_per_24h_minutes_estimate"]) == pytest.approx(660, abs=10)
    assert float(first["night_share_of_sleep_percent_low"]) < float(first["night_share_of_sleep_percent_high"]) == 100
    assert float(first["checked_kappa_low"]) < float(first["checked_kappa"]) < float(first["checked_kappa_high"])
    assert "latencies" in first["model_alone"]
    periods = [row for row in rows("p.csv") if row["subject"] == "P2"]
    assert [(row["start"][11:16], row["period"], float(row["midazolam"])) for row in periods] == [
        ("07:00", "day", 0),
        ("09:00", "day", 0.2),
        ("13:00", "day", 0),
        ("19:00", "night", 0),
    ]
    assert [bool(row["total_sleep_minutes_low"]) for row in periods] == [True] * 4 and len(rows("h.csv")) == 72
    assert not any(row["total_sleep_minutes_low"] for row in rows("h.csv"))  # five checks an hour
    effects = {row["basis"]: float(row["sleep_minutes_per_hour"]) for row in rows("e.csv") if row["period"] == "all"}
    assert effects == pytest.approx({"model": 60, "checked": 0}, abs=1e-6)
    table = sleepnet.stats("nights", events="events.csv", exposures="midazolam", per_period=True)
    assert table["midazolam"].tolist()[:4] == [0, 0.1, 0, 0]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("events.csv", "MIDAZOLAM", "ketamine", "The events are: ketamine"),
        ("events.csv", "P", "Q", "match no recording"),
        ("events.csv", "2024", "2023", "falls within a recording"),
        ("checked/P1.csv", "0,30,", "00,30,", "another recording"),
    ],
)
def test_tables_that_fit_no_recording_get_a_message(cli, ward, file, old, new, message):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    outcome = cli(*ward, "midazolam")
    assert outcome.status == 2 and message in outcome.err


def test_a_stored_finding_reaches_every_table(cli):
    finding = sleepnet.Finding("too_young", "do_not_trust", "Do not trust an adult's model on an infant.")
    staged = sleepnet.Hypnogram.of(["W", "SLEEP"] * 60, scheme=SCHEMES["two"], findings=[finding])
    sleepnet.write_hypnogram(staged, "nights/baby.csv")
    outcome = cli(
        "stats", "nights", "--out", "t.csv", "--per-day", "d.csv", "--per-period", "p.csv", "--per-hour", "h.csv"
    )
    assert outcome.err.count(finding.text) == 1
    assert [rows(f"{name}.csv")[0]["warning"] for name in "tdph"] == [finding.text] * 4
