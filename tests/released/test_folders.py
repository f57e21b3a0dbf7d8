"""The runs, studies, store entry and tables that 0.1.0 wrote. See make_v1.py."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import sleepnet
from sleepnet.analysis.aeeg.cycling import VERDICTS, CyclingFeatures
from sleepnet.analysis.aeeg.svm import CyclingSvm
from sleepnet.data.night import Entry, read_night
from sleepnet.evaluation.runs import load_run

V1 = Path(__file__).parent / "v1"
COHORT = ("dataset=psg", "dataset.root=cohort")
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_that_was_killed_while_training_a_cnn_goes_on_from_its_checkpoint(restored, no_report):
    run = restored("unfinished_compact")
    done = contents(run / "fold_0")
    passes = torch.load(run / "fold_1" / "checkpoints" / "cnn-last.ckpt", weights_only=True)["history"]
    sleepnet.train(*COHORT, "model=compact", "folds.k=2", "recipe.lstm_units=2", "model.components=3", out=run)
    assert contents(run / "fold_0") == done
    first, second = load_run(run)[1]
    history = second.notes["history"]["cnn"]
    assert len(history) == 5
    assert [row["seconds"] for row in history[:4]] == [row["seconds"] for row in passes]  # so they were not redone
    assert len(first.predictions) + len(second.predictions) == 6


def test_a_classical_run_trains_only_its_missing_fold(restored, no_report):
    run = restored("unfinished_lda")
    done = contents(run / "fold_0")
    assert len(sleepnet.train(*COHORT, "model=lda", "folds.k=2", out=run)["folds"]) == 2
    assert contents(run / "fold_0") == done


def test_an_evaluation_opens_and_can_be_repeated_into_its_folder(restored, cli, released_models, no_report):
    run = restored("evaluation")
    shutil.copytree(released_models, "models")
    assert len(load_run(run)[1][0].predictions) == 6
    outcome = cli("evaluate", "model_file=models/lda.sleepnet", *COHORT, "out=evaluation")
    assert outcome.status == 0, outcome.err


@pytest.mark.parametrize(
    ("name", "study", "settings"),
    [
        ("clusters", "cluster", "states=3 restarts=1 components=3 folds.k=2"),
        ("anomalies", "anomaly", "target.root=cohort folds=none"),
    ],
)
def test_a_study_folder_is_taken_up_again_and_keeps_its_keys_and_columns(name, study, settings, restored, monkeypatch):
    folder = restored(name)
    monkeypatch.setattr(f"sleepnet.analysis.{name}.report._write_report", lambda *_: None)  # drawing is slow
    getattr(sleepnet, study)(*COHORT, *settings.split(), out=name)
    old, new = (json.loads((place / f"{name}.json").read_text(encoding="utf-8")) for place in (V1 / name, folder))
    assert set(old) <= set(new)
    for table in (V1 / name).rglob("*.csv"):
        before, after = rows(table), rows(folder / table.relative_to(V1 / name))
        assert len(before) == len(after)
        assert not before or set(before[0]) <= set(after[0])


def test_an_epoch_store_entry_opens():
    night, _ = read_night(V1 / "store_entry", Entry("night", "night"))
    assert night.scoring.stages.tolist() == sleepnet.read_scoring(V1 / "store_entry.edf").stages.tolist()
    assert (night.channel, night.in_microvolts) == ("F3-C3", True)
    np.testing.assert_array_equal(
        night.epochs.network_input(slice(None), scaled=False), np.load(V1 / "store_entry" / "signals.npy")
    )
    assert night.epochs.features.shape == (4, len(night.epochs.feature_names))


def test_the_aeeg_classifier_gives_the_labels_that_it_learnt():
    svm = CyclingSvm.load(V1 / "aeeg_classifier.json")
    for row in rows(V1 / "aeeg_sections.csv"):
        features = CyclingFeatures(*(float(row[name]) for name in CyclingFeatures._fields))
        assert svm.verdict(features) == VERDICTS[int(row["label"])]


@pytest.mark.parametrize("name", ["lda.csv", "lda.tsv", "lda.edf", "index.csv", "lda_finetuned.csv", "live.csv"])
def test_a_hypnogram_opens_whole(name):
    path = V1 / "hypnograms" / name
    read, written = sleepnet.read_scoring(path), rows(path.with_suffix(".csv"))
    assert read.stages.tolist() == [row["stage"] for row in written]
    assert [time.isoformat() for time in read.times] == [row["time"] for row in written]
    assert read.channel == "F3-C3"
    if path.suffix != ".edf":
        assert read.confidence.tolist() == [float(row["confidence"]) for row in written]
        assert (read.flags > 0).tolist() == [bool(row["flag"]) for row in written]
        assert read.used_for_finetuning.sum() == 24 * ("finetuned" in name)
        assert list(read.curves) == ["index"] * ("index" in name)


def test_staging_again_writes_every_column_that_it_wrote(cli, tmp_path):
    cli("stage", V1 / "models" / "index.sleepnet", V1 / "patient.edf", "--out", tmp_path / "index.csv")
    old, new = list(rows(V1 / "hypnograms" / "index.csv")[0]), list(rows(tmp_path / "index.csv")[0])
    assert new[: len(old)] == old
