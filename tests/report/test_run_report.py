from dataclasses import replace

import pytest

from sleepnet.cli.printing import print_run, print_table
from sleepnet.core.findings import Finding
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.run_metrics import run_metrics
from sleepnet.evaluation.runs import claim_run, save_fold, write_metrics
from sleepnet.report.run.cautions import run_findings
from sleepnet.report.run.page import write_run_report
from sleepnet.report.run.plots import pair_figure
from tests.evaluation.made_runs import fold_result, prediction_of, run_info, scoring, write_run

pytestmark = pytest.mark.filterwarnings("error")


def shown(run, capsys):
    """The page, and the terminal's text."""
    metrics = write_metrics(run)
    write_run_report(run, metrics)
    print_run(metrics)
    return (run / "report.html").read_text(encoding="utf-8"), capsys.readouterr().out


def test_page_and_terminal_give_the_scores_and_the_cautions(tmp_path, capsys):
    page, printed = shown(write_run(tmp_path, run_info(simulated=True), only=[0], hours=(0.25,)), capsys)
    kappa = write_metrics(tmp_path)["variants"]["cnn"]["pooled"]["kappa"]
    for expected in (
        f"{kappa:.3f}",
        "data is simulated",
        "1 of 2 folds",
        "REM recall after",
        "Paired t-test",
        "1-3 years",
    ):
        assert expected in page
        assert expected in printed
    assert "Limits of agreement" in page
    assert page.count("<img") == 6  # confusion, calibration, fine-tuning, stage mix and two recordings
    for text in (page, printed):
        assert text.index("Mean κ per recording") < text.index("F1 REM") < text.index("Pooled over") < text.index("ECE")
        assert "night0" not in text  # a file's name may hold a patient's


def test_a_run_without_test_subjects(tmp_path, capsys):
    claim_run(tmp_path, run_info(1))
    save_fold(tmp_path, replace(fold_result(0), test=(), predictions=()))
    for text in shown(tmp_path, capsys):
        assert "no test scores" in text
        assert "0.500" in text
        assert "simulated" not in text


def test_unstaged_epochs_and_the_findings_of_a_prediction_are_reported(tmp_path, capsys):
    fold = fold_result(0)
    night, other = fold.predictions
    finding = Finding("too_young", "do_not_trust", "Do not trust an adult's model on an infant.")
    other = replace(other, predicted={name: one.with_findings([finding]) for name, one in other.predicted.items()})
    blind = {name: found.without(found.onsets >= 0) for name, found in night.predicted.items()}
    claim_run(tmp_path, run_info(1))
    save_fold(tmp_path, replace(fold, predictions=(replace(night, predicted=blind), other)))
    for text in shown(tmp_path, capsys):
        assert "120 scored epochs (50.0%) got no prediction" in text
        assert text.count("s1: Do not trust an adult") == 1


def test_terminal_tables_show_names_as_they_are(capsys):
    print_table("[bold]title", ["[red]name", "κ"], [["[/x] :smile: \x1b[2J" + "long" * 40, 0.5]])
    printed = capsys.readouterr().out
    assert "[bold]title" in printed
    assert "[/x] :smile:  [2J" + "long" * 40 in printed


def test_a_narrow_terminal_breaks_no_figure(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("COLUMNS", "50")
    print_table("", ["Patient", *["Macro-F1 before"] * 6], [["child_01", *[0.123] * 6]])
    printed = capsys.readouterr().out
    assert printed.count("0.123") == 6
    assert "child_01" in printed


def test_a_networks_training_curves_are_drawn(tmp_path, capsys):
    history = {"cnn": [{"loss": 1.0, "kappa": float("nan")}, {"loss": 0.5, "kappa": 0.6}], "lstm": [{"loss": 0.4}]}
    claim_run(tmp_path, run_info(1))
    save_fold(tmp_path, replace(fold_result(0), test=(), predictions=(), notes={"history": history}))
    assert shown(tmp_path, capsys)[0].count("<img") == 1


def test_a_cohort_of_mostly_easy_recordings_is_called_so():
    fold = fold_result(0, per_fold=3, epochs=400)
    whole, *others = fold.predictions
    easy = [replace(night, scored=night.scored.without(night.scored.stages == "N1")) for night in others]
    metrics = run_metrics(run_info(1), [replace(fold, predictions=(whole, *easy))])
    confounded, caution = sorted(map(str, run_findings(metrics)), reverse=True)
    assert "confounded. Of 3 subjects, N1 comes from 1." in confounded
    assert caution.startswith("Only 1 of the 3 recordings hold every stage")
    assert f"{metrics['variants']['lstm']['per_recording']['night0']['kappa']:.3f}" in caution


def test_a_run_says_what_its_model_and_its_validation_are_made_of(tmp_path, capsys):
    notes = {"simulated_share": 0.25, "prior": {"weight": 0.5, "reason": "it helped"}}
    counts = {"s2": {"W": 9, "N3": 9}, "s3": dict.fromkeys(SCHEMES["five"].classes, 9)}
    claim_run(tmp_path, run_info(1, prior="pretrained"))
    save_fold(tmp_path, replace(fold_result(0), test=(), predictions=(), notes=notes, stage_counts=counts))
    for text in shown(tmp_path, capsys):
        for expected in ("0.500 (no N1, N2 or REM)", "Simulated nights were mixed", "25%", "YASA"):
            assert expected in text


def test_the_scorer_is_drawn_in_the_scheme_of_the_run():
    scored = scoring(0)
    figure = pair_figure("", scored, prediction_of(scored, 0, scheme=SCHEMES["three"]))
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["W", "REM", "NREM"]
