import os
import time

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sleepnet
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.io.opening import open_recording
from sleepnet.review.finetune_button import held_back
from sleepnet.review.scoring_file import Score, ScoringFile, suggested_epochs

STAGES = ["W", "N1", "N2", "N3", "REM", "NREM", "?"]


@pytest.fixture(scope="module")
def recording(adults):
    return open_recording(adults / "adult_01.edf")


def scores(stages):
    return {epoch: stage and Score(stage, "scorer", "yes") for epoch, stage in stages.items()}


def save_as_a_spreadsheet(path, text):
    path.write_bytes(("\ufeff" + text.replace(",", ";").replace("\n", "\r\n")).encode())
    os.utime(path, (0, time.time() - 5))


def read_back(path, recording):
    return sleepnet.read_scoring(path, recording).on_grid(0.0, 120).stages.tolist()


@pytest.mark.filterwarnings("error::sleepnet.core.errors.SleepnetWarning")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dictionaries(st.integers(0, 119), st.sampled_from(STAGES), min_size=1)
    | st.builds(lambda step: dict.fromkeys(range(3, 120, step), "N2"), st.integers(1, 25))
)
def test_any_scoring_reads_back_without_a_word(tmp_path, recording, stages):
    path = tmp_path / "scoring.csv"
    path.unlink(missing_ok=True)
    ScoringFile(path, recording).change(scores(stages))
    assert ScoringFile(path, recording).stages == stages
    if set(stages.values()) != {"?"}:
        assert read_back(path, recording) == [stages.get(epoch, "?") for epoch in range(120)]


def test_a_scorers_own_table_is_taken_up_on_its_grid_and_kept(tmp_path, recording):
    path, text = tmp_path / "scoring.csv", "onset;duration;stage;remark\n10;30;Wake;restless\n40;30;?;\n70;30;N2;\n"
    path.write_text(text)
    scoring = ScoringFile(path, recording)
    assert (scoring.offset, scoring.stages, path.read_text()) == (10, {0: "W", 1: "?", 2: "N2"}, text)
    with pytest.warns(SleepnetWarning, match="backup-1"):
        scoring.change(scores({1: "N1"}))
    assert (tmp_path / "scoring.backup-1.csv").read_text() == text
    again = sleepnet.read_scoring(path, recording)
    assert (again.first_onset, again.stages.tolist()) == (10, ["W", "N1", "N2"])


def test_an_edit_while_the_page_is_open_is_not_written_over(tmp_path, recording):
    scoring = ScoringFile(tmp_path / "scoring.csv", recording)
    scoring.change(scores({0: "W", 1: "W"}))
    scoring.path.write_text(scoring.path.read_text().replace(",W,", ",REM,", 1))
    scoring.change(scores({2: "N1", 1: None}))
    assert read_back(scoring.path, recording)[:4] == ["REM", "?", "N1", "?"]


@pytest.mark.filterwarnings("ignore:.*backup")
def test_a_spreadsheets_edits_are_taken_in_and_keys_pressed_since_it_opened_are_kept(tmp_path, recording):
    scoring = ScoringFile(tmp_path / "scoring.csv", recording)
    for epoch, stage in enumerate(["W", "N1", "?", "N2"]):
        scoring.change(scores({epoch: stage}))
    header, first, _, *rest = scoring.path.read_text().splitlines(keepends=True)
    scoring.change(scores({4: "N3"}))
    save_as_a_spreadsheet(scoring.path, "".join([header, first.replace(",W,", ",R,"), *rest]))
    scoring.refresh()
    expected = scores({0: "REM", 2: "?", 3: "N2", 4: "N3"})
    assert scoring.scores == ScoringFile(scoring.path, recording).scores == expected
    assert "2 edits" in scoring.news and ",N1," in (tmp_path / ".scoring.csv.before-edit").read_text()

    save_as_a_spreadsheet(scoring.path, scoring.path.read_text().replace(",N2,", ",N7,"))
    scoring.refresh()
    assert scoring.scores == expected and "N7" in scoring.news


@pytest.mark.parametrize("suffix", [".edf", ".tsv"])
def test_a_scoring_of_any_format_is_taken_up_and_left_as_it_is(tmp_path, recording, suffix):
    theirs = tmp_path / f"theirs{suffix}"
    stages = ["W", "?", "N2", *["?"] * 30]  # nobody has looked at the end
    sleepnet.write_hypnogram(Hypnogram.of(stages, first_onset=42, start=recording.start), theirs)
    before, scoring = theirs.read_bytes(), ScoringFile(tmp_path / "scoring.csv", recording, start_from=theirs)
    scoring.change(scores({4: "N3"}))
    again = ScoringFile(scoring.path, recording, start_from=theirs)
    assert (again.offset, again.stages, theirs.read_bytes()) == (12, {1: "W", 2: "?", 3: "N2", 4: "N3"}, before)


def test_another_nights_scoring_and_a_models_stages_are_refused(tmp_path, adults, recording):
    other, path = open_recording(adults / "adult_02.edf"), tmp_path / "scoring.csv"
    ScoringFile(path, other).change(scores({0: "W"}))
    with pytest.raises(InputError, match="scoring of another recording"):
        ScoringFile(path, recording)
    sleepnet.write_hypnogram(sleepnet.read_scoring(other.path, other), tmp_path / "other.csv")
    with pytest.raises(InputError, match="same night"):
        ScoringFile(tmp_path / "other.csv", recording)
    sleepnet.write_hypnogram(sleepnet.load_model("pretrained").stage(recording), tmp_path / "staged.csv")
    with pytest.raises(InputError, match="a model's stages"):
        ScoringFile(tmp_path / "staged.csv", recording)


def test_suggestions_are_gone_on_with_until_they_are_done(tmp_path, recording):
    scoring, usable = ScoringFile(tmp_path / "scoring.csv", recording), Hypnogram.of(["W"] * 120)
    first = suggested_epochs(usable, scoring, 10)
    scoring.change(dict.fromkeys(first[:4], Score("W")))
    assert len(first) == 10 and suggested_epochs(usable, scoring, 10) == first
    scoring.change(dict.fromkeys(first, Score("W")))
    assert len(set(suggested_epochs(usable, scoring, 10)) - set(first)) == 10


@pytest.mark.parametrize("step", [1, 7, 240])
def test_a_fifth_is_held_back_and_neighbours_stay_together(step):
    scored = (np.arange(200 * step) % step) == 0
    scoring = Hypnogram.of(np.where(scored, "N2", "?"))
    held = held_back(scoring, Hypnogram.of(["W"] * len(scored)))
    assert 35 <= held.sum() <= 45 and not (held & ~scored).any()
    assert not set(np.flatnonzero(held) // 10) & set(np.flatnonzero(scored & ~held) // 10)
