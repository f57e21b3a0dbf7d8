"""One severe finding, an infant staged by a model that has seen none, followed into every outlet."""

import csv

import pytest

import sleepnet
from sleepnet.data.simulator.cohort import simulate_cohort
from tests.support import leads_of

SAID = "sleep EEG is of another kind"


@pytest.fixture(scope="module")
def infant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("infant")
    (recording,) = simulate_cohort(folder, "adult", subjects=1, hours=0.25, seed=4)
    (folder / "manifest.csv").write_text(f"subject,recording,age_days\nP1,{recording.name},60\n")
    return recording


def test_it_is_said_once_stored_and_shown_in_the_report_and_every_table(infant, tmp_path, cli):
    outcome = cli("stage", "pretrained", infant, "--age-years", 0.16, "--out", tmp_path / "P1.csv", "--quiet")
    assert outcome.err.count(SAID) == 1
    stored = sleepnet.read_scoring(tmp_path / "P1.csv")
    assert (stored.findings[0].code, stored.findings[0].severity) == ("infant_age", "do_not_trust")
    sleepnet.write_report(stored[10:20], tmp_path / "night.html")
    assert (tmp_path / "night.html").read_text(encoding="utf-8").count(SAID) == 1

    tables = {flag: tmp_path / f"{flag[2:]}.csv" for flag in ("--out", "--per-day", "--per-period", "--per-hour")}
    words = [word for pair in tables.items() for word in pair]
    assert cli("stats", tmp_path / "P1.csv", *words).err.count(SAID) == 1
    for table in tables.values():
        rows = list(csv.DictReader(table.read_text(encoding="utf-8").splitlines()))
        assert rows and all(SAID in row["warning"] for row in rows), table.name


def test_it_reaches_evaluate(infant, tmp_path):
    with pytest.warns(sleepnet.DoNotTrustWarning, match=SAID):
        sleepnet.evaluate("pretrained", "dataset=psg", f"dataset.root={infant.parent}", out=tmp_path)
    assert SAID in (tmp_path / "report.html").read_text(encoding="utf-8")
    predicted = sleepnet.read_scoring(next(tmp_path.glob("predictions/pretrained/*.csv")))
    assert predicted.findings[0].code == "infant_age"


def test_it_reaches_a_stream_and_the_live_page(infant, tmp_path, cli):
    with pytest.warns(sleepnet.DoNotTrustWarning, match=SAID):
        stream = sleepnet.load_model("pretrained").stream(["C3", "A2"], 256, age_years=0.16)
        news = stream.push(leads_of(infant, ("EEG C3", "EEG A2")))
    assert news.findings[0].code == "infant_age"

    words = ("--out", tmp_path / "live.csv", "--report", tmp_path / "live.html", "--stop-after-idle", 0.1)
    assert cli("monitor", "pretrained", "--follow", infant, "--age-years", 0.16, *words).err.count(SAID) == 1
    assert SAID in (tmp_path / "live.html").read_text(encoding="utf-8")
    assert sleepnet.read_scoring(tmp_path / "live.csv").findings[0].code == "infant_age"
