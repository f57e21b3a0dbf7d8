import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.sleep_statistics import sleep_statistics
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


def test_rows_of_different_schemes_share_one_header():
    assert columns_of([dict.fromkeys("abz"), dict.fromkeys("abcdz")]) == list("abcdz")
