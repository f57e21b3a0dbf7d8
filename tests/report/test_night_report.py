import re
from dataclasses import replace

import numpy as np
import pytest

from sleepnet.flags import Flag
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.staging import marked_seen
from sleepnet.report.night.page import write_night_report
from sleepnet.report.night.tables import duration_text
from sleepnet.stages import SCHEMES
from tests.evaluation.made_runs import START, prediction_of, scoring

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def words_of(tmp_path):
    def written(predicted, **details):
        write_night_report(tmp_path / "night.html", predicted, title="Bed 4", **details)
        body = (tmp_path / "night.html").read_text(encoding="utf-8").partition("<body>")[2]
        return " ".join(re.sub("<[^>]*>", " ", body).split())

    return written


def test_unusable_time_is_neither_sleep_nor_wake(words_of):
    stages = ["W"] * 120 + ["N2"] * 240 + ["?"] * 240 + ["REM"] * 120
    flags = np.where(np.array(stages) == "?", Flag.FLAT, 0).astype(np.uint16)
    words = words_of(Hypnogram.of(stages, flags=flags, start=START), model_facts={"Model": "compact"})
    for expected in (
        "3 Feb 2024, 22:15 to 4 Feb 2024, 04:15",
        "Total sleep 3 h 00 min",
        "Sleep efficiency 75%",
        "Unusable 2 h 00 min 33% of the recording",
        "Flat signal",
        "Model compact",
    ):
        assert expected in words
    assert "Do not trust" not in words


def test_agreement_leaves_out_the_hours_seen(words_of):
    scored = scoring(0, 240)
    wrong_at_first = Hypnogram.of(["W"] * 120 + scored.stages[120:].tolist(), start=START)
    assert "agree on 100% of the 120 epochs" in words_of(marked_seen(wrong_at_first, [(0, 3600)]), scored=scored)


@pytest.mark.parametrize("scheme", ["two", "four", "depth_three"])
def test_other_schemes_with_every_panel_and_no_clock(words_of, scheme):
    scored = scoring(1, stages=("W", "N2", "NREM", "N3", "REM"), start=None)
    predicted = replace(prediction_of(scored, 1, scheme=SCHEMES[scheme]), curves={"index": np.geomspace(1e-3, 1, 120)})
    words = words_of(predicted, scored=scored, spectra=np.random.default_rng(0).random((120, 60)))
    assert "Clock time unknown" in words
    assert "Day against night" not in words
    assert f"(columns) {' '.join(SCHEMES[scheme].classes)} Recall" in words


def test_a_long_recording_is_shown_day_by_day(words_of):
    predicted = prediction_of(scoring(2, 2880 + 1440), 2, skill=9)
    words = words_of(predicted, spectra=np.ones((len(predicted), 60)))
    assert "Day by day" in words
    assert "Sat 3 Feb to Sun 4 Feb 13 h 45 min" in words
    assert "Sun 4 Feb to Mon 5 Feb 22 h 15 min" in words


def test_a_recording_with_no_usable_signal_says_so_and_gives_no_sleep(words_of):
    predicted = prediction_of(scoring(3), 3).without(np.ones(120, dtype=bool))
    words = words_of(predicted, spectra=np.zeros((120, 60)), scored=scoring(3))
    assert words.count("Do not trust") == 1
    assert "Total sleep" not in words


def test_the_first_moments_at_the_bedside(words_of):
    assert "No whole epoch" in words_of(Hypnogram.of([]))
    assert "Usable time 0.5 min" in words_of(prediction_of(scoring(4, 1), 4), spectra=np.ones((1, 60)))


def test_durations_round_to_whole_minutes_from_an_hour():
    assert list(map(duration_text, [0, 59.5, 119.5, None])) == ["0 min", "59.5 min", "2 h 00 min", "–"]
