"""``stage`` on folders and manifests, with a released LDA since it is the quickest model."""

import csv
import shutil
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleepnet
from sleepnet.inference import batch as running

V1 = Path(__file__).parents[1] / "released" / "v1"
LDA, BY_AGE = V1 / "models" / "lda.sleepnet", V1 / "models" / "lda_decoders.sleepnet"
pytestmark = pytest.mark.filterwarnings("default::sleepnet.core.errors.SleepnetWarning")


@pytest.fixture
def ward(tmp_path, monkeypatch):
    """Three recordings in nested folders, named after their patients, and a manifest that gives codes."""
    monkeypatch.chdir(tmp_path)
    files = ["a/Jansen.edf", "b/Jansen.edf", "b/deep/Visser.edf"]
    for number, file in enumerate(files, 1):
        Path("ward", file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(V1 / "cohort" / f"adult_{number}.edf", Path("ward", file))
    rows = [f"{subject},{file},{age}" for subject, file, age in zip(("P1", "P2", "P2"), files, (30, 1, 1), strict=True)]
    Path("ward/manifest.csv").write_text("\n".join(["subject,recording,age_years", *rows]))
    return Path("ward")


def written(folder):
    return {file.name: file.stat().st_mtime_ns for file in Path(folder).iterdir()}


@pytest.mark.filterwarnings("ignore:The model uses age")
def test_a_manifest_gives_the_ages_and_the_names(ward, cli):
    assert cli("stage", BY_AGE, ward, "--out", "staged", "--name-by-subject").status == 0
    assert sorted(written("staged")) == ["P1.csv", "P2_1.csv", "P2_2.csv"]
    expected = sleepnet.load_model(BY_AGE).stage(ward / "b/deep/Visser.edf", age_years=1)
    np.testing.assert_allclose(
        sleepnet.read_scoring("staged/P2_2.csv").probabilities, expected.probabilities, atol=1e-6
    )


def test_a_batch_lists_its_failures_and_goes_on_where_it_stopped(ward, cli):
    (ward / "manifest.csv").unlink()
    broken = ward / "a" / "Jansen.edf"
    whole = broken.read_bytes()
    broken.write_bytes(b"not an EDF")
    first = cli("stage", LDA, ward, "--out", "staged")
    assert first.status == 2 and "1 recording cannot be staged" in first.err and "Jansen.edf" in first.err
    done = written("staged")
    assert sorted(done) == ["Visser.csv", "b_Jansen.csv"]

    broken.write_bytes(whole)
    second = cli("stage", LDA, ward, "--out", "staged")
    assert second.status == 0 and second.out.count("already staged") == 2
    assert done.items() < written("staged").items()

    for change in ([BY_AGE, ward, "--age-years", 3], [BY_AGE, ward, "--age-years", 3, "--causal"]):
        assert "already" not in cli("stage", *change, "--out", "staged").out
    shutil.copy(V1 / "cohort" / "adult_6.edf", broken)
    assert cli("stage", *change, "--out", "staged").out.count("already staged") == 2
    assert "already" not in cli("stage", *change, "--out", "staged", "--force").out
    assert len(written("staged")) == 3


def test_a_missing_file_in_the_manifest_does_not_stop_the_others(ward, cli):
    (ward / "b/deep/Visser.edf").unlink()
    outcome = cli("stage", LDA, ward / "manifest.csv", "--out", "staged")
    assert outcome.status == 2 and "line 4" in outcome.err
    assert len(written("staged")) == 2


def test_a_corrected_hypnogram_is_kept(ward, cli):
    cli("stage", LDA, ward, "--out", "staged")
    corrected = Path("staged/Visser.csv").read_text().replace(",N2,", ",N3,", 1) + "\n"
    Path("staged/Visser.csv").write_text(corrected)
    assert "Visser.backup-1.csv" in cli("stage", LDA, ward, "--out", "staged").err
    assert Path("staged/Visser.backup-1.csv").read_text() == corrected


def test_workers_give_the_same_files_and_warnings(ward, cli, monkeypatch):
    alone = cli("stage", BY_AGE, ward.resolve(), "--out", Path("alone").resolve())
    monkeypatch.setattr(running, "_BYTES_WORTH_PROCESSES", 0)
    monkeypatch.setattr("sleepnet.core.parallel.available_cores", lambda: 2)
    shared = cli("stage", BY_AGE, ward.resolve(), "--out", Path("shared").resolve())
    assert "warning" in alone.err
    assert set(shared.err.replace("shared", "alone").splitlines()) == set(alone.err.splitlines())
    assert all(Path("alone", name).read_bytes() == Path("shared", name).read_bytes() for name in written("alone"))


def test_a_report_has_the_code_the_events_and_the_warning_but_no_name(ward, cli):
    Path("Visser events.csv").write_text("onset,event\n60,Lights off\n300,Midazolam\n")
    (ward / "b/deep/Visser.txt").write_text("W\n" * 24)  # it differs from the stages inside, which draws a warning
    flags = "--out", "h.csv", "--report", "r.html", "--events", "Visser events.csv"
    outcome = cli("stage", LDA, ward / "b/deep/Visser.edf", *flags)
    page = Path("r.html").read_text(encoding="utf-8")
    assert outcome.status == 0 and "trained on this recording" in outcome.err
    assert "P2_2" in page and "Midazolam" in page and "trained on this recording" in page
    assert "Visser.txt" in outcome.err and "Visser" not in page


def test_joining_puts_one_patients_files_on_one_clock(tmp_path, cli):
    signal, start = edfio.read_edf(V1 / "patient.edf").signals[0], datetime(2024, 5, 1, 23, 55)

    def part(name, minutes, code):
        begins = start + timedelta(minutes=minutes)
        details = {"recording": edfio.Recording(startdate=begins.date()), "starttime": begins.time()}
        edfio.Edf([signal], patient=edfio.Patient(code=code), **details).write(tmp_path / name)
        return tmp_path / name

    later, first, other = part("a.edf", 20, "1234567"), part("b.edf", 0, "1234567"), part("c.edf", 40, "7654321")
    assert cli("stage", LDA, later, first, "--join", "--name", "P/9", "--out", tmp_path).status == 0
    rows = list(csv.DictReader((tmp_path / "P_9.csv").read_text().splitlines()))
    assert [row["stage"] == "?" for row in rows] == [False] * 36 + [True] * 4 + [False] * 36
    assert (rows[0]["time"], rows[40]["time"]) == ("2024-05-01T23:55:00", "2024-05-02T00:15:00")
    refused = cli("stage", LDA, first, other, "--join", "--out", tmp_path / "both.csv")
    assert refused.status == 2 and "different patients" in refused.err and "1234567" not in refused.err
