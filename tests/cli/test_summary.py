import csv

import pytest

from sleepnet.evaluation.runs import write_metrics
from tests.evaluation.made_runs import run_info, write_run


def rows_of(folder):
    return list(csv.DictReader((folder / "summary.csv").read_text(encoding="utf-8").splitlines()))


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
