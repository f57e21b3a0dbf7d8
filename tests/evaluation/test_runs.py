import csv
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ttest_rel
from sklearn.metrics import cohen_kappa_score, recall_score

from sleepnet.core.errors import InputError
from sleepnet.evaluation.differences import paired_test
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import claim_run, fold_done, load_run, save_fold, write_metrics
from tests.evaluation.made_runs import fold_result, labels, run_info, write_run


def test_a_fold_reads_back_exactly(tmp_path):
    written = replace(fold_result(1, hours=(0.25,)), notes={"curve": np.array([1.0, np.nan])})
    claim_run(tmp_path, run_info())
    save_fold(tmp_path, written)
    info, (read,) = load_run(tmp_path)
    assert info == run_info()
    assert replace(read, predictions=()) == replace(written, predictions=(), notes={"curve": [1.0, None]})
    before, after = written.predictions[1], read.predictions[1]
    assert (after.subject, after.age_days, after.groups) == (before.subject, before.age_days, before.groups)
    assert after.scored.times == before.scored.times
    np.testing.assert_array_equal(after.predicted["cnn"].probabilities, before.predicted["cnn"].probabilities)
    np.testing.assert_array_equal(after.personalised[0].predicted.stages, before.personalised[0].predicted.stages)


def test_metrics_match_the_prediction_files(tmp_path):
    metrics = write_metrics(write_run(tmp_path))
    assert metrics == json.loads((tmp_path / "metrics.json").read_text())
    assert (metrics["default"], metrics["complete"], metrics["folds"][1]["test"]) == ("lstm", True, ["s2", "s3"])
    scored = [night.scored.stages for fold in range(2) for night in fold_result(fold).predictions]
    for name, variant in metrics["variants"].items():
        files = [tmp_path / "predictions" / name / f"night{number}.csv" for number in range(4)]
        called = [[row["stage"] for row in csv.DictReader(file.read_text().splitlines())] for file in files]
        for scores, members in (
            (variant["pooled"], [0, 1, 2, 3]),
            (variant["per_fold"][1], [2, 3]),
            (variant["per_recording"]["night2"], [2]),
            (variant["per_age_group"]["1-3 years"], [1, 3]),
            (variant["per_column"]["ward"]["A"], [0, 2]),
        ):
            sides = (np.concatenate([side[member] for member in members]) for side in (scored, called))
            assert scores["kappa"] == pytest.approx(cohen_kappa_score(*sides))
        assert variant["intervals"]["kappa"][0] < variant["pooled"]["kappa"] < variant["intervals"]["kappa"][1]


def test_an_unfinished_run_scores_its_finished_folds(tmp_path):
    metrics = write_metrics(write_run(tmp_path, only=[1]))
    assert (fold_done(tmp_path, 0), fold_done(tmp_path, 1), metrics["complete"]) == (False, True, False)
    assert list(metrics["variants"]["cnn"]["per_recording"]) == ["night2", "night3"]


def test_a_fold_is_not_done_until_all_of_it_is_written(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_run(tmp_path)
    assert not fold_done(tmp_path, 0)


def test_jobs_can_fill_one_folder_at_once(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda fold: write_metrics(write_run(tmp_path / "run", run_info(4), only=[fold])), range(4)))
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["complete"]


def test_other_settings_are_refused_by_name(tmp_path):
    claim_run(tmp_path, run_info(decoders=("hmm",)))
    claim_run(tmp_path, run_info(decoders=["hmm"]))
    with pytest.raises(InputError, match="seed is 0 there and 1 here"):
        claim_run(tmp_path, run_info(decoders=["hmm"], seed=1))


def test_a_folder_of_other_files_is_left_untouched(tmp_path):
    (tmp_path / "patient.edf").touch()
    with pytest.raises(InputError, match="holds other files"):
        claim_run(tmp_path, run_info())
    assert [path.name for path in tmp_path.iterdir()] == ["patient.edf"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("run.json", '{"format_version": 99}', "format version 99"),
        ("run.json", "{", "damaged"),
        ("fold_0/result.json", "[]", "fold_0 is damaged"),
        ("fold_1/stages.npz", "PK", "fold_1 is damaged"),
    ],
)
def test_damaged_and_newer_runs_are_refused(tmp_path, name, text, message):
    (write_run(tmp_path) / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_before_and_after_fine_tuning_use_the_same_remaining_epochs():
    folds = [fold_result(fold, hours=(0.25,)) for fold in range(2)]
    (tuning,) = run_metrics(run_info(), folds)["personalisation"]
    kappas = {"before": [], "after": []}
    for night in (night for fold in folds for night in fold.predictions):
        for moment, predicted in (("before", night.predicted["lstm"]), ("after", night.personalised[0].predicted)):
            true, called, scores = (
                labels(night.scored)[30:],
                labels(predicted)[30:],
                tuning["per_patient"][night.subject][moment],
            )
            kappas[moment].append(cohen_kappa_score(true, called))
            assert (scores["epochs"], scores["kappa"]) == (90, pytest.approx(kappas[moment][-1]))
            assert scores["rem_recall"] == (pytest.approx(recall_score(true == 4, called == 4)) if 4 in true else None)
    expected = ttest_rel(kappas["after"], kappas["before"])
    assert (tuning["paired"]["kappa"]["t"], tuning["paired"]["kappa"]["p"]) == pytest.approx(tuple(expected))


def test_a_patient_with_nothing_left_to_score_is_named():
    (tuning,) = run_metrics(run_info(), [fold_result(0, hours=(2,))])["personalisation"]
    assert (tuning["per_patient"], tuning["left_out"]) == ({}, ["s0", "s1"])


def test_a_paired_test_needs_two_patients_and_some_spread():
    assert paired_test([0.5, None], [0.7, 0.9]) == pytest.approx(
        {"patients": 1, "better": 1, "before": 0.5, "after": 0.7, "change": 0.2}
        | dict.fromkeys(["low", "high", "t", "p"])
    )
    assert paired_test([0.5, 0.6], [0.5, 0.6])["p"] is None


PUBLISHED = {
    "source": "A study",
    "cohorts": {"psg": {"subjects": 4}},
    "by": ["scheme.name", "variant", "hours"],
    "scores": ["kappa"],
    "rows": [["five", "cnn", None, 0.7], ["three", "cnn", None, 0.8], ["five", None, 0.25, 0.9]],
}


def test_published_figures_stand_beside_means_over_folds():
    metrics = run_metrics(run_info(published=PUBLISHED), [fold_result(fold, hours=(0.25,)) for fold in range(2)])
    plain, tuned = metrics["published"]["rows"]
    assert (plain["published"], tuned["published"]) == ({"kappa": 0.7}, {"kappa": 0.9})
    assert plain["yours"]["kappa"] == pytest.approx(
        np.mean([f["kappa"] for f in metrics["variants"]["cnn"]["per_fold"]])
    )
    assert tuned["yours"]["kappa"] == pytest.approx(metrics["personalisation"][0]["pooled"]["after"]["kappa"], abs=0.02)


@pytest.mark.parametrize(
    ("info", "finished", "reason"),
    [
        (run_info(simulated=True, published=PUBLISHED), 2, "simulated"),
        (run_info(dataset="picu", published=PUBLISHED), 2, "dataset=psg"),
        (run_info(3, published=PUBLISHED), 3, "has 6"),
        (run_info(3, published=PUBLISHED), 2, "not every subject"),
    ],
)
def test_published_figures_are_withheld_from_other_cohorts(info, finished, reason):
    published = run_metrics(info, [fold_result(fold, info.folds) for fold in range(finished)])["published"]
    assert published["rows"] == []
    assert reason in published["withheld"]
