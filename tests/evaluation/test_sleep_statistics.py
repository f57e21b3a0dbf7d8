import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.sleep_statistics import parse_day, sleep_statistics
from sleepnet.evaluation.statistics_rows import columns_of, daily_rows, statistics_row
from sleepnet.io.events import Event
from sleepnet.io.scoring import read_scoring


@pytest.mark.filterwarnings("ignore")
def test_real_hypnograms_agree_with_yasa(real_data):
    yasa = pytest.importorskip("yasa")
    paths = sorted((real_data / "sleep_edf_hypnograms").glob("*.edf"))
    assert len(paths) == 32
    for path in paths:
        night = read_scoring(path)
        ours = sleep_statistics(night)
        names = [{"W": "WAKE", "?": "UNS"}.get(stage, stage) for stage in night.stages.tolist()]
        theirs = yasa.Hypnogram(names).sleep_statistics()
        same = {
            "TIB": ours["recorded_minutes"],
            "SPT": ours["sleep_period_minutes"],
            "TST": ours["total_sleep_minutes"],
            "WASO": ours["wake_after_onset_minutes"],
            "WAKE": ours["wake_minutes"],
            "SOL": ours["sleep_latency_minutes"],
            "Lat_REM": ours["sleep_latency_minutes"] + ours["stage_latency_minutes"]["REM"],
            # YASA's efficiency divides by unscored time too.
            "SE": ours["efficiency_percent"] * ours["usable_minutes"] / ours["recorded_minutes"],
            **ours["stage_minutes"],
            **{f"%{stage}": share for stage, share in ours["stage_percent"].items()},
        }
        assert same == pytest.approx({name: theirs[name] for name in same}, abs=1e-4), path.name
        # YASA counts the final awakening as well.
        assert round(theirs["SFI"] * theirs["TST"] / 60) - ours["awakenings"] in (0, 1)


def test_a_night_worked_by_hand():
    stages = ["W", "?", "W", "N1", "N2", "N2", "W", "W", "N2", "?", "W", "REM", "REM", "?", "REM", "W"]
    found = sleep_statistics(Hypnogram.of(stages))
    expected = {
        "total_sleep_minutes": 3.5,
        "unusable_minutes": 1.5,
        "efficiency_percent": pytest.approx(700 / 13),
        "sleep_latency_minutes": 1.0,
        "sleep_period_minutes": 6.0,
        "wake_after_onset_minutes": 1.5,
        "awakenings": 1,
        "stage_latency_minutes": {"N1": 0.0, "N2": 0.5, "REM": 4.0},
        "sleep_bouts": {"count": 4, "mean_minutes": 0.875, "median_minutes": 0.75, "longest_minutes": 1.5},
        "sleep_per_24h_minutes": None,
        "night": None,
    }
    assert {name: found[name] for name in expected} == expected


def test_day_night_and_each_24_hours():
    hours = ["W"] * 4 + ["SLEEP"] * 10 + ["W"] * 4 + ["?"] * 2 + ["W"] * 4 + ["SLEEP"] * 6  # from 18:00 to midnight
    found = sleep_statistics(Hypnogram.of(np.repeat(hours, 120), start=datetime(2024, 2, 28, 17), first_onset=3600))
    assert (found["night"]["total_sleep_minutes"], found["day"]["total_sleep_minutes"]) == (14 * 60, 2 * 60)
    assert found["day"]["unusable_minutes"] == 120
    days = [(day["time"], day["usable_minutes"] / 60, day["total_sleep_minutes"] / 60) for day in found["per_24h"]]
    assert days == [("2024-02-28T12:00:00", 18, 10), ("2024-02-29T12:00:00", 10, 6)]
    assert found["sleep_per_24h_minutes"] == pytest.approx(12 * 60)  # 18:00 to 22:00 was slept on one day of two


@given(
    st.sampled_from(list(SCHEMES.values())),
    st.lists(st.integers(0, 5), max_size=60),
    st.none() | st.datetimes(datetime(2000, 1, 1), datetime(2030, 1, 1)),
)
def test_time_adds_up_in_every_scheme(scheme, picks, start):
    stages = [(*scheme.classes, "?")[pick % (len(scheme.classes) + 1)] for pick in picks]
    found = sleep_statistics(Hypnogram.of(stages, scheme=scheme, start=start))
    json.dumps(found, allow_nan=False)
    sleep = found["total_sleep_minutes"]
    assert sleep + found["wake_minutes"] + found["unusable_minutes"] == len(stages) / 2
    assert found["unusable_minutes"] == stages.count("?") / 2
    assert set(found["stage_minutes"]) == set(scheme.classes) - {"W"}
    assert sum(found["stage_minutes"].values()) == sum(day["total_sleep_minutes"] for day in found["per_24h"]) == sleep


@pytest.mark.parametrize("hours", [21, 24, 35, 37, 60])
@pytest.mark.parametrize("first_hour", [1, 8, 13, 20])
def test_sleep_per_24h_does_not_depend_on_when_the_recording_began(first_hour, hours):
    clock = (first_hour + np.arange(120 * hours) / 120) % 24
    night = Hypnogram.of(np.where((clock >= 20) | (clock < 7), "N2", "W"), start=datetime(2024, 1, 1, first_hour))
    tolerance = 90 if hours < 24 else 1e-6  # three hours that were never recorded are filled in from their neighbours
    assert sleep_statistics(night)["sleep_per_24h_minutes"] == pytest.approx(11 * 60, abs=tolerance)


def test_nights_alone_give_no_sleep_per_24h():
    nights = Hypnogram.of(np.repeat(["N2", "?"] * 3, 120 * 12))
    assert sleep_statistics(nights)["sleep_per_24h_minutes"] is None


def test_time_that_is_not_sleep_counts_in_no_total():
    stages = ["W", "N3", "N3", "N3", "N2", "?", "W", "N2"]
    flags = np.array([Flag.NOT_EEG, Flag.LOW_VOLTAGE, Flag.SUPPRESSION, Flag.MAINS_HUM, 0, Flag.LOW_VOLTAGE, 0, 0])
    row = statistics_row(Hypnogram.of(stages, flags=flags.astype(np.uint32)))
    expected = {"total_sleep": 1.5, "wake": 0.5, "not_sleep": 1.5, "unusable": 0.5, "usable": 2, "n3": 0.5, "rem": 0}
    expected |= {"flagged": 2.5, "flag_low_voltage": 1, "sleep_latency": 0, "sleep_bout_longest": 1}
    assert {name: row[f"{name}_minutes"] for name in expected} == expected
    assert (row["sleep_efficiency_percent"], row["day_total_sleep_minutes"]) == (75, None)


def test_each_day_has_a_row_and_its_own_lights_off():
    days = Hypnogram.of(np.repeat(["W", "N2", "W"] * 2, [1200, 960, 720] * 2), start=datetime(2024, 1, 1, 12))
    events = [Event(9.5 * 3600, 0, "Lights off"), Event(33.75 * 3600, 0, "LIGHTS OUT"), Event(60, 0, "Care")]
    rows = [(row["day"], row["n2_minutes"], row["sleep_latency_minutes"]) for row in daily_rows(days, events)]
    assert rows == [(1, 480, 30), (2, 480, 15)]
    whole = statistics_row(days, events)
    assert (whole["sleep_latency_minutes"], whole["lights_off_time"]) == (30, "2024-01-01T21:30:00")


def minutes_of(*runs, **details):
    return Hypnogram.of(np.repeat(runs[::2], 2 * np.array(runs[1::2])), **details)


def test_the_lights_bound_the_time_in_bed_and_one_sleep_onset_serves_all():
    # A nap with REM and an hour awake, then lights-off; after lights-on, another nap.
    night = minutes_of("N2", 20, "REM", 10, "W", 80, "N2", 90, "W", 15, "REM", 45, "W", 40, "N2", 30)
    row = statistics_row(night, [Event(90 * 60, 0, "Lights off"), Event(270 * 60, 0, "Lights on")])
    expected = {"time_in_bed": 180, "sleep_latency": 20, "wake_after_onset": 15, "final_wake": 10, "rem_latency": 105}
    expected |= {"sleep_period": 150, "total_sleep": 195, "rem": 55, "wake": 135}
    assert {name: row[f"{name}_minutes"] for name in expected} == expected
    assert row["sleep_efficiency_percent"] == 100 * 135 / 180
    to_the_end = statistics_row(night, [Event(90 * 60, 0, "Lights off")])
    assert (to_the_end["time_in_bed_minutes"], to_the_end["wake_after_onset_minutes"]) == (240, 55)


@pytest.mark.parametrize(("lights_on", "in_bed"), [([19, 43], [600, 600]), ([], [900, 900]), ([43], [900, 600])])
def test_time_in_bed_goes_night_by_night(lights_on, in_bed):
    days = minutes_of(*["W", 570, "N2", 240, "W", 30, "N2", 240, "W", 360] * 2, start=datetime(2024, 1, 1, 12))
    events = [Event(3600 * at, 0, "Lights off") for at in (9, 33)] + [
        Event(3600 * at, 0, "Lights on") for at in lights_on
    ]
    whole, each = statistics_row(days, events), daily_rows(days, events)
    assert [(day["time_in_bed_minutes"], day["wake_after_onset_minutes"]) for day in each] == [
        (one, 30) for one in in_bed
    ]
    assert [day["sleep_efficiency_percent"] for day in each] == [100 * 480 / one for one in in_bed]
    assert (whole["wake_after_onset_minutes"], whole["sleep_efficiency_percent"]) == (60, 100 * 960 / sum(in_bed))


@pytest.mark.parametrize(("start", "hours"), [(datetime(2024, 10, 26, 12), 25), (datetime(2024, 3, 30, 12), 23)])
def test_a_day_on_which_the_clock_changes_has_23_or_25_hours(start, hours):
    night = hours - 12
    stay = minutes_of("W", 420, "N2", 60 * night, "W", 300 + 420, start=start, timezone="Europe/Amsterdam")
    first, second = daily_rows(stay)
    assert (first["day_hours"], first["recorded_minutes"], second["start_time"][11:16]) == (hours, 60 * hours, "12:00")
    row = statistics_row(stay)
    assert (row["night_total_sleep_minutes"], row["night_wake_minutes"]) == (60 * night, 0)
    assert (row["sleep_per_24h_minutes"], row["night_share_of_sleep_percent"]) == pytest.approx((720, 100))


def test_daytime_is_a_setting():
    stay = minutes_of("N2", 480, "W", 960, start=datetime(2024, 1, 1))
    assert statistics_row(stay)["night_share_of_sleep_percent"] == pytest.approx(87.5)
    assert statistics_row(stay, day=parse_day("06:30-22:00"))["day_total_sleep_minutes"] == 90
    assert statistics_row(stay, day=parse_day("22:00-06:00"))["day_total_sleep_minutes"] == 360
    for text in ("7", "07:00-07:00", "00:00-24:00", "07:00-25:00", "07:60-19:00", "day"):
        with pytest.raises(InputError, match="07:00-19:00"):
            parse_day(text)


def test_a_newborns_indeterminate_sleep_is_sleep(tmp_path):
    (tmp_path / "baby.txt").write_text("\n".join(["W", "AS", "AS", "IS", "QS", "QS", "T", "?"] * 10))
    row = statistics_row(read_scoring(tmp_path / "baby.txt"))
    expected = {"total_sleep": 30, "indeterminate": 10, "rem": 10, "nrem": 10, "unusable": 5}
    assert {name: row[f"{name}_minutes"] for name in expected} == expected
    assert SCHEMES["newborn"].candidates(["REM", "NREM", "IS"]).tolist() == [[0, 1, 0], [0, 0, 1], [0, 1, 1]]


def test_a_finding_marks_the_days_that_it_concerns():
    finding = Finding("no_cycling", "do_not_trust", "Do not trust this.", 25 * 3600, 7200)
    stay = minutes_of("W", 1560, "N2", 600, start=datetime(2024, 1, 1, 12), findings=[finding])
    found = [(day["warning"], day["sedated_minutes"], day["sleep_while_sedated_minutes"]) for day in daily_rows(stay)]
    assert found == [("", 0, 0), (finding.text, 120, 60)]


def test_rows_of_different_schemes_share_one_header():
    assert columns_of([dict.fromkeys("abz"), dict.fromkeys("abcdz")]) == list("abcdz")
