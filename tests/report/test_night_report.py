import re
from dataclasses import replace

import numpy as np
import pytest

from sleepnet.core.findings import Finding, Severity
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.core.wording import duration_text
from sleepnet.inference.staging import marked_seen
from sleepnet.io.events import Event
from sleepnet.report.night.page import write_night_report
from sleepnet.report.night.plots import Charts, hypnogram_figure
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
    flags = np.where(np.array(stages) == "?", Flag.FLAT, 0).astype(np.uint32)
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


@pytest.mark.parametrize("scheme", ["two", "depth_three"])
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
    assert "A row runs from noon to noon" in words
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


def test_noise_gives_no_sleep_and_a_banner_unlike_a_note(words_of, tmp_path):
    flags = np.where(np.arange(120) < 114, Flag.LOW_VOLTAGE, 0).astype(np.uint32)
    words = words_of(Hypnogram.of(["N3"] * 120, flags=flags, scheme=SCHEMES["five"]), warnings=["A minor note."])
    assert "Not sleep or wake 57 min 95% of the recording" in words
    assert "Sleep efficiency" not in words
    banners = re.findall(
        '<p class="(warning[^"]*)"[^>]*>(.{12})', (tmp_path / "night.html").read_text(encoding="utf-8")
    )
    assert banners == [("warning severe", "Do not trust"), ("warning", "A minor note")]


def test_events_are_listed_and_lights_off_sets_the_latency(words_of):
    events = [Event(600, 0, "Lights off"), Event(900, 120, "Morphine $2 <mg>")]
    words = words_of(Hypnogram.of(["W"] * 60 + ["N2"] * 60, start=START), events=events)
    for expected in ("Sleep latency 20 min", "lights-off, at 3 Feb 22:25:00", "22:30:00 Morphine $2 &lt;mg&gt; 2 min"):
        assert expected in words


def test_doses_of_one_drug_share_a_row_and_darkness_lasts_until_lights_on():
    texts = ["Lights off", "Morphine 2 mg", "morphine 3 mg", "Lights on"]
    events = [Event(900 * place, 0, text) for place, text in enumerate(texts)] + [Event(9000, 0, "After the end")]
    axes = hypnogram_figure(scoring(0), events=events).axes[1]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Lights off", "Morphine"]
    assert axes.lines[1].get_xdata().tolist() == [0.25, 0.5]
    assert axes.collections[0].get_paths()[0].vertices[:, 0].max() == 0.75


def test_agreement_on_a_training_recording_is_not_to_be_trusted(words_of):
    assert "trained on this recording" in words_of(
        replace(prediction_of(scoring(0), 0, 9), trained_on=True), scored=scoring(0)
    )


def test_a_time_of_day_serves_where_the_date_is_anonymised(words_of):
    flags = np.repeat([0, Flag.NOT_EEG], [220, 20]).astype(np.uint32)
    words = words_of(Hypnogram.of(["N2"] * 240, flags=flags, start_time=START.time()))
    for expected in ("From 22:15, date unknown", "from day 2 00:05:00", "Night, 19:00 to 07:00 1 h 50 min"):
        assert expected in words


@pytest.mark.parametrize("last", ["W", "REM", "N3", "?"])
def test_hourly_shares_whichever_stage_ends_the_recording(last):
    stages = (["W"] * 30 + ["N2"] * 20 + ["?"] * 10) * 70 + [last] * 60
    shares = hypnogram_figure(Hypnogram.of(stages, scheme=SCHEMES["five"])).axes[0]
    assert shares.dataLim.intervalx.tolist() == [0, 35.5]


def test_a_scorers_stages_are_not_called_a_models(words_of):
    words = words_of(Hypnogram.of(["W"] * 20 + ["N2"] * 100))
    assert "Stages by the scorer" in words
    assert "model" not in words.lower().partition("where to be careful")[0]
    assert "automatically" not in words


def test_what_was_removed_is_drawn_on_the_spectrogram_above_the_suppression_ratio():
    hour = np.arange(120)
    curves = {"line_hz": np.where(hour >= 60, 10.0, np.nan), "suppression_ratio": np.where(hour < 30, 0.8, 0)}
    figure = Charts(Hypnogram.of(["ACTIVE", "QUIET", "IS"] * 40, curves=curves), spectra=np.ones((120, 60))).overview()
    stages, spectrogram, suppression = figure.axes
    assert [label.get_text() for label in stages.get_yticklabels()] == ["W", "ACTIVE", "IS", "QUIET"]
    lines = [segment.tolist() for one in spectrogram.collections for segment in getattr(one, "get_segments", list)()]
    assert lines == [[[0.5, 10], [1, 10]]]
    assert suppression.patches[0].get_data().values.tolist() == curves["suppression_ratio"].tolist()


def test_the_findings_that_a_hypnogram_carries_are_shown(words_of):
    infant = Finding("age", Severity.DO_NOT_TRUST, "Do not trust these stages: the patient is an infant.")
    assert infant.text in words_of(Hypnogram.of([], findings=[infant]))
