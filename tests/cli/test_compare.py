import json
import statistics
from dataclasses import replace
from datetime import timedelta

import pytest

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.io.hypnogram_files import write_hypnogram
from tests.evaluation.made_runs import START, prediction_of, scoring


@pytest.fixture
def compare(tmp_path, cli):
    def run(one, other, *flags):
        write_hypnogram(one, tmp_path / "one.edf")
        write_hypnogram(other, tmp_path / "other.csv")
        return cli("compare", tmp_path / "one.edf", tmp_path / "other.csv", *flags)

    return run


def test_two_real_scorers(real_data, cli):
    files = [real_data / "formats" / "scorings" / f"dod_scorer{number}.json" for number in (1, 2)]
    status, out, _ = cli("compare", *files, "--codes", "0=W,1=N1,2=N2,3=N3,4=REM,-1=?", "--json")
    assert (status, json.loads(out)["kappa"]) == (0, pytest.approx(0.767, abs=5e-4))


def test_scorings_that_start_at_different_times(compare):
    night = scoring(0)
    later = Hypnogram.of(night.stages[10:].tolist() + ["W"] * 3, start=START + timedelta(minutes=5))
    scores = json.loads(compare(night, later, "--json").out)
    assert (scores["kappa"], scores["epochs"]) == (1, 110)
    assert "10 staged only in the first; 3 staged only in the second" in compare(night, later).out


def test_a_scoring_against_a_model_of_another_scheme(compare):
    night = scoring(1)
    predicted = prediction_of(night, 1, skill=20, scheme=SCHEMES["depth_three"])
    scores = json.loads(compare(night, predicted, "--json").out)
    assert (scores["classes"], scores["accuracy"], scores["auroc"]) == (["W", "NSWS", "SWS"], 1, 1)
    assert json.loads(compare(night, predicted, "--json", "--scheme", "two").out)["classes"] == ["W", "SLEEP"]


def test_a_scheme_that_one_side_cannot_fill_is_refused(compare):
    night = scoring(1)
    status, _, err = compare(night, prediction_of(night, 1, scheme=SCHEMES["two"]), "--scheme", "five")
    assert (status, "'two'" in err) == (2, True)


def test_scorings_of_different_nights_are_refused(compare):
    status, out, err = compare(scoring(0), replace(scoring(0), start=START + timedelta(days=1)))
    assert (status, out, "same night" in err) == (2, "", True)


def test_two_columns_of_one_file(tmp_path, cli):
    path = tmp_path / "both.csv"
    path.write_text("onset,ann,bob\n0,W,W\n30,W,N2\n60,N2,N2\n90,N2,N2\n")
    assert json.loads(cli("compare", path, path, "--column", "ann", "--column", "bob", "--json").out)["kappa"] == 0.5


def test_one_column_name_serves_when_only_one_file_has_a_choice(tmp_path, cli):
    (tmp_path / "both.csv").write_text("onset,ann,bob\n0,W,W\n30,W,N2\n60,N2,N2\n90,N2,N2\n")
    write_hypnogram(Hypnogram.of(["W", "N2", "N2", "N2"]), tmp_path / "staged.csv")
    files = (tmp_path / "both.csv", tmp_path / "staged.csv")
    assert json.loads(cli("compare", *files, "--column", "bob", "--json").out)["kappa"] == 1
    assert cli("compare", *files, "--column", "nobody").status == 2


def test_a_recording_that_the_model_was_trained_on(compare):
    night = scoring(1)
    _, out, err = compare(night, replace(prediction_of(night, 1), trained_on=True), "--json")
    assert (json.loads(out)["trained_on"], "trained on this recording" in err) == (True, True)
    assert compare(night, prediction_of(night, 1)).err == ""


def test_calling_every_n_epoch_wake_does_not_pass_as_perfect(compare):
    scored = Hypnogram.of(["W", "N2", "REM", "NREM"] * 20, start=START)
    called = Hypnogram.of(["W", "N2", "REM", "W"] * 19 + ["W", "N2", "REM", "N3"], start=START)
    _, out, err = compare(scored, called, "--json")
    scores = json.loads(out)
    assert (scores["kappa"], scores["certain_errors"], scores["accuracy_with_partial_labels"]) == (1, 19, 61 / 80)
    assert "Do not trust these scores" in err


def test_totals_get_a_bias_and_limits_of_agreement(tmp_path, cli):
    for folder in ("scored", "staged"):
        for number, extra in enumerate((10, 20, 60)):
            sleep = 200 + (extra if folder == "staged" else 0)
            stages = ["W"] * (360 - sleep) + ["N2"] * sleep
            write_hypnogram(Hypnogram.of(stages, start=START), tmp_path / folder / f"night_{number}.csv")
    found = json.loads(cli("compare", tmp_path / "scored", tmp_path / "staged", "--json").out)["sleep_totals"]
    spread = 1.96 * statistics.stdev([5, 10, 30])
    sleep = [found["total_sleep_minutes"][name] for name in ("count", "reference", "bias", "lower", "upper")]
    assert sleep == pytest.approx([3, 100, 15, 15 - spread, 15 + spread])
    assert found["sleep_latency_minutes"]["bias"] == -15
    out = cli("compare", tmp_path / "scored" / "night_2.csv", tmp_path / "staged" / "night_2.csv").out
    assert "Total sleep (min) 100.0 130.0 +30.0 +10.0 -9.6 to +29.6" in " ".join(out.split())  # hours: 10, 20 and 0
