from datetime import datetime, time, timedelta

import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording, Span
from sleepnet.io.scoring import read_scoring, read_scoring_pair

pytestmark = pytest.mark.filterwarnings("error")

EVENING = datetime(2024, 2, 3, 22, 0)


class Timed(Recording):
    """A recording with nothing but its times."""

    def __init__(self, start=EVENING, hours=8.0, start_time=None, segments=None):
        self.path, self.name, self.channels = None, "night.edf", ()
        self.start, self.start_time = start, start.time() if start else start_time
        self.segments = segments or (Span(0.0, hours * 3600),)

    def blocks(self, channels, seconds=1800.0, since=0.0):
        return iter(())


def stages(count):
    return [("W", "N1", "N2", "N3", "REM")[n // 7 % 5] for n in range(count)]


@pytest.fixture
def scoring(tmp_path):
    def write(first, count, form="%Y-%m-%d %H:%M:%S", title="", name="scoring.csv"):
        rows = [f"{first + timedelta(seconds=30 * n):{form}},{stage}\n" for n, stage in enumerate(stages(count))]
        (tmp_path / name).write_text(f"{title}time,stage\n" + "".join(rows))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "form", ["%H:%M:%S", "%I:%M:%S %p", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %H:%M:%S", "%d.%m.%y %H.%M.%S"]
)
@pytest.mark.parametrize(("late", "count"), [(0, 100), (17, 960), (-600, 900), (3 * 3600 + 11, 700)])
def test_clock_times_line_up(scoring, form, late, count):
    hypnogram = read_scoring(scoring(EVENING + timedelta(seconds=late), count, form), Timed())
    assert (hypnogram.first_onset, hypnogram.start) == (late, EVENING)
    assert hypnogram.stages.tolist() == stages(count)


@pytest.mark.parametrize("form", ["%a %d %b %Y %H:%M:%S", "%Y%m%d %H:%M:%S", "d1 %H:%M:%S", "%H:%M:%S-%H:%M:59"])
def test_rarer_clock_times_are_not_passed_over(scoring, form):
    assert read_scoring(scoring(EVENING + timedelta(seconds=617), 900, form), Timed()).first_onset == 617


def test_several_days_without_dates(scoring):
    hypnogram = read_scoring(scoring(EVENING + timedelta(minutes=5), 3 * 2880 - 10, "%H:%M:%S"), Timed(hours=72))
    assert (hypnogram.first_onset, len(hypnogram)) == (300, 3 * 2880 - 10)


def test_a_date_picks_the_night_and_without_one_it_is_not_guessed(scoring):
    second_night = EVENING + timedelta(hours=27)
    assert read_scoring(scoring(second_night, 200), Timed(hours=72)).first_onset == 27 * 3600
    with pytest.raises(InputError, match="in 3 places"):
        read_scoring(scoring(second_night, 200, "%H:%M:%S"), Timed(hours=72))


def test_a_date_in_the_title_may_be_the_evening_before(scoring):
    path = scoring(EVENING + timedelta(hours=2.5), 200, "%H:%M:%S", title="Recording Date:,02/03/2024\n")
    assert read_scoring(path, Timed()).first_onset == 2.5 * 3600


def test_a_pause_of_over_twelve_hours(tmp_path):
    (tmp_path / "s.csv").write_text(
        "time,duration,stage\n22:00:00,30,W\n22:00:30,30,W\n11:00:00,30,N2\n11:00:30,30,N2\n"
    )
    hypnogram = read_scoring(tmp_path / "s.csv", Timed(hours=14))
    assert hypnogram.onsets[hypnogram.stages != "?"].tolist() == [0, 30, 13 * 3600, 13 * 3600 + 30]


def test_an_anonymised_recording_aligns_by_time_of_day(scoring):
    hypnogram = read_scoring(scoring(EVENING + timedelta(hours=3), 200), Timed(None, start_time=time(22)))
    assert (hypnogram.first_onset, hypnogram.start) == (3 * 3600, None)
    with pytest.warns(SleepnetWarning, match="1 January"):
        assert read_scoring(scoring(EVENING, 200), Timed(datetime(2000, 1, 1, 21))).first_onset == 3600


def test_a_recording_without_a_time_says_so(scoring):
    with pytest.warns(SleepnetWarning, match="no start time"):
        assert read_scoring(scoring(EVENING, 900), Timed(None, start_time=time(0))).first_onset == 0


def test_times_from_zero_may_be_time_elapsed(scoring):
    assert read_scoring(scoring(datetime(2024, 1, 1), 960, "%H:%M:%S"), Timed()).first_onset == 0


def test_a_start_within_the_second_is_the_same_start(scoring):
    assert read_scoring(scoring(EVENING, 20), Timed(EVENING.replace(microsecond=394_000))).first_onset == 0


def test_times_marked_utc_are_not_shifted_unnoticed(scoring):
    with pytest.warns(SleepnetWarning, match="UTC"):
        read_scoring(scoring(EVENING - timedelta(hours=1), 960, "%Y-%m-%dT%H:%M:%SZ"), Timed())


@pytest.mark.parametrize(
    ("before", "after"), [("2024-10-27 02:59", "2024-10-27 02:00"), ("2024-03-31 01:59", "2024-03-31 03:00")]
)
def test_time_runs_on_when_the_clocks_change(tmp_path, before, after):
    (tmp_path / "s.csv").write_text(f"time,stage\n{before}:00,W\n{before}:30,W\n{after}:00,N1\n{after}:30,N1\n")
    with pytest.warns(SleepnetWarning, match="changes by an hour"):
        assert read_scoring(tmp_path / "s.csv").stages.tolist() == ["W", "W", "N1", "N1"]


@pytest.mark.parametrize("late", [timedelta(days=1), timedelta(hours=7.5), timedelta(hours=-7.5)])
def test_a_scoring_that_barely_overlaps_gives_both_spans(scoring, late):
    with pytest.raises(InputError) as refusal:
        read_scoring(scoring(EVENING + late, 960), Timed())
    assert f"from {EVENING + late} to {EVENING + late + timedelta(hours=8)}" in str(refusal.value)
    assert "from 2024-02-03 22:00:00 to 2024-02-04 06:00:00" in str(refusal.value)


@pytest.mark.parametrize(("count", "hint"), [(480, "epochs of 60 s"), (1440, "epochs of 20 s"), (700, "700 epochs")])
def test_a_list_of_another_length_is_refused(tmp_path, count, hint):
    (tmp_path / "s.txt").write_text("\n".join(stages(count)))
    with pytest.raises(InputError, match=hint) as refusal:
        read_scoring(tmp_path / "s.txt", Timed())
    assert "lasts 960" in str(refusal.value)


def test_a_list_may_be_an_epoch_short_or_hold_only_the_first_hours(tmp_path):
    (tmp_path / "s.txt").write_text("\n".join(stages(959)))
    assert len(read_scoring(tmp_path / "s.txt", Timed())) == 959
    (tmp_path / "s.txt").write_text("\n".join(stages(240)))
    assert len(read_scoring(tmp_path / "s.txt", Timed(), first_hours=True)) == 240


def test_a_list_that_skips_the_gaps(tmp_path):
    (tmp_path / "s.txt").write_text("W\nN1\nN2\nN3\n")
    with pytest.warns(SleepnetWarning, match="skip the gaps"):
        hypnogram = read_scoring(tmp_path / "s.txt", Timed(segments=(Span(0, 60), Span(150, 60))))
    assert hypnogram.stages.tolist() == ["W", "N1", "?", "?", "?", "N2", "N3"]


def test_a_last_stage_without_a_duration_holds_to_the_end_if_that_is_near(tmp_path):
    (tmp_path / "s.csv").write_text("onset,stage\n0,W\n60,N1\n150,N2\n")
    assert read_scoring(tmp_path / "s.csv", Timed(hours=0.1)).stages.tolist() == ["W"] * 2 + ["N1"] * 3 + ["N2"] * 7
    with pytest.warns(SleepnetWarning, match="counts for one epoch"):
        assert len(read_scoring(tmp_path / "s.csv", Timed())) == 6


def test_an_annotation_file_that_starts_later_than_its_recording(tmp_path):
    day = edfio.Recording(startdate=EVENING.date())
    edfio.Edf([edfio.EdfSignal(np.zeros(600), 1)], recording=day, starttime=time(23, 58)).write(tmp_path / "r.edf")
    stage = [edfio.EdfAnnotation(30, 60, "Sleep stage N")]
    next_day = edfio.Recording(startdate=EVENING.date() + timedelta(days=1))
    edfio.Edf([], recording=next_day, starttime=time(0, 1, 7), annotations=stage).write(tmp_path / "s.edf")
    hypnogram = read_scoring(tmp_path / "s.edf", open_recording(tmp_path / "r.edf"))
    assert (hypnogram.first_onset, hypnogram.stages.tolist()) == (217, ["NREM", "NREM"])


def test_two_scorings_share_an_origin(scoring):
    late = scoring(EVENING + timedelta(hours=3), 200, "%H:%M:%S", name="late.csv")
    first, second = read_scoring_pair(scoring(EVENING, 960), late)
    assert (first.first_onset, second.first_onset) == (0, 3 * 3600)
