import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_rel

from sleepnet.evaluation.runs import claim_run, save_fold, write_metrics
from tests.evaluation.made_runs import fold_result, run_info, write_run


def rows_of(folder, name="summary.csv"):
    return list(csv.DictReader((folder / name).read_text(encoding="utf-8").splitlines()))


def test_folds_are_merged_and_differing_settings_shown(tmp_path, cli):
    sweep = tmp_path / "sweep"
    write_run(sweep / "0", only=[0])
    write_run(sweep / "deep" / "er" / "1", only=[1])
    write_run(sweep / "again", only=[1])
    write_run(sweep / "2", run_info(seed=7), only=[0])
    whole = write_metrics(write_run(tmp_path / "whole"))["variants"]["lstm"]["pooled"]

    status, out, _ = cli("summary", sweep)

    assert status == 0
    assert out.splitlines()[1].split()[:2] == ["seed", "Variant"]
    assert "Incomplete: 1 run" in out
    merged, partial = (row for row in rows_of(sweep) if row["variant"] == "lstm")
    assert (merged["seed"], merged["folds"], partial["seed"], partial["folds"]) == ("0", "2", "7", "1")
    assert (float(merged["kappa"]), int(merged["epochs"])) == (pytest.approx(whole["kappa"]), whole["epochs"])
    assert (sweep / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_settings_that_follow_from_the_model_are_not_listed(tmp_path, cli):
    for number, (name, depth, rate) in enumerate([("tree", 3, 1), ("forest", 9, 1), ("forest", 9, 2)]):
        info = run_info(model=name)
        info.settings["model"] = {"name": name, "depth": depth, "rate": rate}
        write_run(tmp_path / str(number), info, only=[0])
    assert cli("summary", tmp_path).out.splitlines()[1].split()[:3] == ["model", "model.rate", "Variant"]


def test_runs_that_split_other_subjects_are_not_merged(tmp_path, cli):
    write_run(tmp_path / "a", only=[1], per_fold=1)
    write_run(tmp_path / "b", only=[0], per_fold=2)  # tests s1 as well
    cli("summary", tmp_path)
    assert [row["folders"] for row in rows_of(tmp_path) if row["default"] == "true"] == ["a", "b"]


def test_a_damaged_run_is_named_and_the_rest_summarised(tmp_path, cli):
    write_run(tmp_path / "good")
    (write_run(tmp_path / "bad") / "run.json").write_text("{")
    status, out, err = cli("summary", tmp_path)
    assert (status, "2/2" in out) == (0, True)
    assert "Left out of the summary" in err


@pytest.mark.parametrize(("name", "message"), [("", "holds no run"), ("absent", "is not a folder")])
def test_a_folder_without_runs(tmp_path, cli, name, message):
    status, _, err = cli("summary", tmp_path / name)
    assert (status, message in err) == (2, True)


def test_runs_and_variants_are_paired_by_subject(tmp_path, cli):
    variants = write_metrics(write_run(tmp_path / "a"))["variants"]
    write_run(tmp_path / "b", run_info(seed=1), epochs=100)  # the same codes, but other recordings
    cnn, lstm = ([one["kappa"] for one in variants[name]["per_recording"].values()] for name in ("cnn", "lstm"))
    expected = ttest_rel(lstm, cnn)

    out = cli("summary", tmp_path / "a", tmp_path / "b", "--against", f"{tmp_path / 'a'}:cnn").out

    assert "against seed=0 · cnn" in out
    assert "({:+.3f} to {:+.3f})".format(*expected.confidence_interval()) in out
    assert "Left out: 2 lines" in out
    own, other = (row for row in rows_of(tmp_path / "a", "differences.csv") if row["score"] == "kappa")
    assert (float(own["p"]), other["other_folder"]) == (pytest.approx(expected.pvalue), "../b")
    row, folds = rows_of(tmp_path / "a")[0], [fold["kappa"] for fold in variants["cnn"]["per_fold"]]
    assert (float(row["mean_kappa"]), float(row["kappa_fold_sd"])) == pytest.approx(
        (np.mean(cnn), np.std(folds, ddof=1))
    )
    assert "the variants are cnn and lstm" in cli("summary", tmp_path / "a", "--against", "svm").err


def test_each_scheme_has_its_own_best_row(tmp_path, cli):
    for number, (scheme, kappa) in enumerate([("five", 0.5), ("three", 0.8), ("five", 0.6), ("three", 0.7)]):
        claim_run(tmp_path / str(number), replace(run_info(1, seed=number), scheme=scheme))
        save_fold(tmp_path / str(number), replace(fold_result(0), test=(), predictions=(), validation_kappa=kappa))
    out = cli("summary", tmp_path).out
    assert [line.split()[:2] for line in out.splitlines() if line.rstrip().endswith("best")] == [
        ["five", "2"],
        ["three", "1"],
    ]
    assert "different schemes (five and three)" in out
    assert [row["seed"] for row in rows_of(tmp_path) if row["best"] == "true"] == ["2", "1"]
