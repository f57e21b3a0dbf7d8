from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import entropy
from sklearn import metrics as reference
from sklearn.calibration import calibration_curve

from sleepnet.core.flags import Flag
from sleepnet.evaluation.results import FinetunedStages
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import read_fold, write_fold
from sleepnet.evaluation.stage_mix import confounding, confounding_finding
from sleepnet.inference.staging import marked_seen
from sleepnet.io.scoring import read_scoring
from sleepnet.report.run.cautions import run_findings
from sleepnet.report.run.gains import gain_table
from sleepnet.report.run.tables import second_scorer_tables
from tests.evaluation.made_runs import FIVE, fold_result, labels, prediction_of, run_info, scoring

FOLD = fold_result(0, epochs=400)


def metrics_with(*changes, info=None):
    """Of a fold of two recordings, each with some fields replaced."""
    nights = tuple(replace(night, **change) for night, change in zip(FOLD.predictions, changes, strict=True))
    return run_metrics(info or run_info(1), [replace(FOLD, predictions=nights)])


def test_calibration_and_roc_curves_match_scikit_learn():
    variant = metrics_with({}, {})["variants"]["cnn"]
    true = np.concatenate([labels(night.scored) for night in FOLD.predictions])
    chances = np.concatenate([night.predicted["cnn"].probabilities for night in FOLD.predictions])
    # On the edge of a bin, scikit-learn rounds down.
    accuracy, confidence = calibration_curve(chances.argmax(axis=1) == true, chances.max(axis=1) + 1e-12, n_bins=10)
    found, curve = variant["calibration"], variant["calibration"]["reliability_curve"]
    assert (
        pytest.approx(np.array([accuracy, confidence]))
        == np.array([[one["accuracy"], one["confidence"]] for one in curve]).T
    )
    assert found["ece"] == pytest.approx(
        np.average(abs(accuracy - confidence), weights=[one["epochs"] for one in curve])
    )
    assert found["brier"] == pytest.approx(sum(reference.brier_score_loss(true == k, chances[:, k]) for k in range(5)))
    rem, (false, hits, _) = variant["roc"]["REM"], reference.roc_curve(true == 4, chances[:, 4])
    assert rem["auroc"] == pytest.approx(reference.roc_auc_score(true == 4, chances[:, 4]))
    assert rem["true_positive_rate"] == pytest.approx(np.interp(rem["false_positive_rate"], false, hits), abs=1e-3)


def test_macro_f1_over_all_classes_stands_beside_a_study_that_used_it():
    nights = [{"scored": night.scored.without(night.scored.stages == "N1")} for night in FOLD.predictions]
    published = {
        "source": "",
        "cohorts": {"psg": {}},
        "by": ["variant"],
        "scores": ["macro_f1"],
        "rows": [["cnn", 0.5]],
    }
    metrics = metrics_with(*nights, info=run_info(1, published=published | {"macro_f1": "all_classes"}))
    true = np.concatenate([labels(night["scored"]) for night in nights])
    called = np.concatenate([labels(night.predicted["cnn"]) for night in FOLD.predictions])
    expected = reference.f1_score(true[true >= 0], called[true >= 0], labels=range(5), average="macro")
    assert metrics["published"]["rows"][0]["yours"]["macro_f1"] == pytest.approx(expected)
    assert metrics["variants"]["cnn"]["pooled"]["macro_f1"] == pytest.approx(expected * 5 / 4)


def test_scores_by_signal_quality():
    night = FOLD.predictions[0]
    hum = np.arange(400) < 100
    staged = replace(
        night.predicted["lstm"], flags=np.where(hum, Flag.MAINS_HUM, Flag.LOW_CONFIDENCE).astype(np.uint32)
    )
    variant = metrics_with({"predicted": {"lstm": staged}}, {})["variants"]["lstm"]
    found = variant["per_signal_quality"]
    assert found["mains_hum"]["accuracy"] == pytest.approx((staged.stages == night.scored.stages)[hum].mean())
    assert (found["clean"]["epochs"], variant["per_recording"]["night0"]["poor_signal_share"]) == (700, 0.25)


def test_a_second_scorer_is_judged_on_the_same_epochs_as_the_model():
    night = FOLD.predictions[0]
    second = prediction_of(night.scored, 5, skill=3).without(np.arange(400) >= 300)
    metrics = metrics_with({"second_scored": second}, {})
    first, other, model = (one.stages[:300] for one in (night.scored, second, night.predicted["lstm"]))
    expected = [reference.cohen_kappa_score(*pair) for pair in ((first, other), (first, model), (other, model))]
    assert [row[1] for row in second_scorer_tables(metrics)[0].rows] == pytest.approx(expected)


def test_pages_get_codes_mirror_channels_and_no_remarks():
    nights = [
        {"subject": "P7", "scored": replace(night.scored, channel=channel), "groups": {"remarks": remark, "ward": "A"}}
        for night, channel, remark in zip(FOLD.predictions, ("F3-C3", "F4-C4"), ("Mother called.", ""), strict=True)
    ]
    metrics = metrics_with(*nights, info=replace(run_info(1), settings={"dataset": {"eeg": "F3-C3"}}))
    assert list(metrics["variants"]["cnn"]["per_column"]) == ["ward"]
    assert "Staged on the mirror channel, on the other side of the head: P7, night 2 (F4-C4)." in map(
        str, run_findings(metrics)
    )


def test_spread_epochs_and_an_earlier_night_stand_beside_their_control(tmp_path):
    nights, gains = [], []
    for number, night in enumerate(FOLD.predictions):
        after, control = prediction_of(night.scored, number, 4), prediction_of(night.scored, number, 3)
        spread = marked_seen(after, [(onset, onset + 30) for onset in range(0, 12000, 300)])
        tuned = (FinetunedStages(0, 0, spread, 40, False, control), FinetunedStages(0, 0, after, 40, True))
        nights.append(replace(night, personalised=tuned))
        rest = np.arange(400) % 10 > 0
        kappas = [
            reference.cohen_kappa_score(night.scored.stages[rest], one.stages[rest])
            for one in (night.predicted["lstm"], after, control)
        ]
        gains.append(np.subtract(kappas[1:], kappas[0]))
    write_fold(tmp_path, replace(FOLD, predictions=tuple(nights)))
    same, later = tunings = run_metrics(run_info(1), [read_fold(tmp_path)])["personalisation"]
    assert [tuning["pooled"]["after"]["epochs"] for tuning in tunings] == [720, 800]
    assert [same[key]["kappa"]["change"] for key in ("paired", "paired_without_labels")] == pytest.approx(
        np.mean(gains, axis=0)
    )
    assert (later["name"], later["paired_without_labels"]) == ("40epochs_earlier_night", None)
    assert "serve the recording they came from" in gain_table(tunings).note


def test_an_older_run_learns_what_its_validation_lacks_from_the_other_folds():
    first, second = (fold_result(fold, epochs=400) for fold in range(2))
    poor = replace(second.predictions[0], scored=scoring(0, 400, stages=("W", "N3")))
    metrics = run_metrics(run_info(), [first, replace(second, predictions=(poor, second.predictions[1]))])
    assert [fold["validation_lacks"] for fold in metrics["folds"]] == [["N1", "N2", "REM"], []]


def test_subjects_who_each_have_their_own_stage_are_confounded():
    table = np.array([[50, 50, 0], [50, 50, 0], [50, 0, 50], [50, 0, 50]])
    found = confounding({str(at): dict(zip("WAB", row, strict=True)) for at, row in enumerate(table.tolist())}, "WAB")
    expected = reference.mutual_info_score(None, None, contingency=table) / entropy(table.sum(axis=0))
    assert (found["explained"], found["confounded"]) == (pytest.approx(expected), True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("folder", "confounded"), [("ucddb", True), ("sleep_edf_hypnograms", False)])
def test_confounding_in_real_cohorts(real_data, folder, confounded):
    stages = {path.stem: read_scoring(path).stages for path in (real_data / folder).glob("*.edf")}
    counts = {name: {stage: int((found == stage).sum()) for stage in FIVE.classes} for name, found in stages.items()}
    warning = confounding_finding(confounding(counts, FIVE.classes))
    assert warning.severe if confounded else warning is None
