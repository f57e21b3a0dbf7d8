import json
from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.evaluation.sleep_statistics import sleep_statistics
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.scoring import read_scoring
from sleepnet.stages import SCHEMES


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
