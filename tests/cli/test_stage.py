import csv
import shutil
import subprocess
import sys

import mne
import numpy as np
import pytest

import sleepnet
from tests.support import leads_of, write_edf


def test_staging_loads_no_torch_and_writes_the_promised_columns(model_file, model, night, tmp_path):
    words = ["stage", str(model_file), str(night), "--out", "h.csv", "--report", "r.html", "--review", "2"]
    script = f"import sys; from sleepnet.cli.main import main; sys.exit(main({words}) or 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert (done.returncode, done.stderr) == (0, "For its statistics: sleepnet stats h.csv --out sleep.csv\n")
    assert "Least certain stretches" in done.stdout and "Agreement with the scorer" in (tmp_path / "r.html").read_text(
        "utf-8"
    )
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text(encoding="utf-8").splitlines()))
    assert " ".join(rows[0]).startswith("onset duration time stage confidence p_W p_N1 p_N2 p_N3 p_REM flag channel")
    assert [row["stage"] for row in rows] == model.stage(night).stages.tolist()


def test_several_recordings_go_into_a_folder_as_annotations(model_file, model, adults, tmp_path, cli):
    assert cli("stage", model_file, adults, "--out", tmp_path, "--format", "edf", "--variant", "cnn").status == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == [f"adult_0{number}.edf" for number in range(1, 6)]
    notes = [text for text in mne.read_annotations(tmp_path / "adult_02.edf").description if "Sleep stage" in text]
    expected = model.stage(adults / "adult_02.edf", variant="cnn").stages
    assert notes == [f"Sleep stage {stage.replace('REM', 'R')}" for stage in expected]


def test_the_other_side_of_the_head_is_used_and_said(model_file, night, tmp_path, cli):
    right = write_edf(
        tmp_path / "right.edf", dict(zip(("F4", "C4"), leads_of(night, ("EEG F4", "EEG C4")), strict=True))
    )
    outcome = cli("stage", model_file, right, "--out", tmp_path / "h.csv")
    assert outcome.status == 0 and "F4-C4" in outcome.err
    assert sleepnet.read_scoring(tmp_path / "h.csv").channel == "F4-C4"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("MODEL night.edf --out night.edf", "would be overwritten"),
        ("MODEL night.edf --out heart.edf", "is a recording"),
        ("MODEL night.edf --out h.txt", "End the name in .csv"),
        ("MODEL night.edf --out h.csv --variant best", "no variant 'best'"),
        ("MODEL night.edf --out h.csv --ecg II", "Leave out --ecg"),
        ("MODEL heart.edf --out h.csv", "ECG, Pleth"),
        ("MODEL heart.edf absent.edf --out all", "2 recordings cannot be staged"),
        ("MODEL night.edf heart.edf --out all --name P1", "--name belongs to one recording"),
        ("MODEL night.edf --out h.csv --name-by-subject", "No manifest gives"),
        ("MODEL night.edf --out h.csv --report h.txt", "End its name in .html"),
        ("MODEL night.edf --out h.csv --report r.html --events absent.csv", "absent.csv"),
        ("night.edf MODEL --out h.csv", "model file"),
    ],
)
def test_mistakes_get_one_message_and_change_nothing(model_file, adults, tmp_path, monkeypatch, cli, words, message):
    monkeypatch.chdir(tmp_path)
    shutil.copy(adults / "adult_01.edf", "night.edf")
    write_edf(tmp_path / "heart.edf", dict.fromkeys(("ECG", "Pleth"), np.arange(256 * 60) % 200))
    before = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    outcome = cli("stage", *(model_file if word == "MODEL" else word for word in words.split()))
    assert (outcome.status, outcome.out, outcome.err.count("error:")) == (2, "", 1)
    assert message in outcome.err
    assert {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()} == before


def test_evaluate_scores_another_cohort_as_staging_would(model_file, model, night, adults, tmp_path, cli, no_report):
    outcome = cli("evaluate", f"model_file={model_file}", f"dataset.root={night.parent}", f"out={tmp_path / 'new'}")
    assert f"{sleepnet.score(sleepnet.read_scoring(night), model.stage(night))['kappa']:.3f}" in outcome.out
    assert "flatter" not in outcome.err
    known = cli("evaluate", f"model_file={model_file}", f"dataset.root={adults}", f"out={tmp_path / 'known'}")
    assert "trained on 5 of these recordings" in known.err
