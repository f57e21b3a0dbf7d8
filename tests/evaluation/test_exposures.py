from datetime import datetime

import numpy as np
import pytest
from scipy import stats

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.exposures import effect_rows, exposure_states, hour_rows, period_rows
from sleepnet.io.events import Event
from sleepnet.io.exposures import bolus_findings, check_exposures, doses

HOURS = 3600.0 * np.arange(6)


def hourly(*events):
    return doses(HOURS, [Event(3600 * at, 3600 * lasts, *rest) for at, lasts, *rest in events], ["Drug"])[
        "Drug"
    ].tolist()


def test_infusions_boluses_and_overlaps():
    assert hourly((1, 3, "drug", 0.1), (2, 3, "DRUG", 0.2), (0, 6, "other", 9)) == [0, 0.1, 0.3, 0.3, 0.2, 0]
    assert hourly((1, 3, "drug"), (2, 3, "Drug 2 mg"), (0, 6, "drug withheld"), (0, 6, "drugs")) == [0, 1, 1, 1, 1, 0]
    assert hourly((1, 0, "drug", 2), (4, 0, "drug", 3)) == [0, 2, 0, 0, 3, 0]
    assert hourly((1, 0, "drug", 2), (3, 0, "drug", 3), (5, 0, "drug", 0)) == [0, 2, 2, 3, 3, 0]
    assert hourly((0, 0, "drug start", 1), (1, 0, "drug bolus", 5), (3, 0, "drug stopped")) == [1, 6, 1, 0, 0, 0]
    assert [len(bolus_findings([Event(0, lasts, "drug")], ["drug"])) for lasts in (0, 60)] == [1, 0]


def test_an_exposure_must_be_an_event_and_fit_a_column():
    assert "drug withheld" in check_exposures(["drug"], ["Drug", "drug withheld"])[0]
    for names in (["absent"], ["period"], ["drug", "DRUG"]):
        with pytest.raises(InputError, match=names[0]):
            check_exposures(names, ["drug", "period"])


def test_time_without_signal_is_never_wake_and_the_repeated_hour_has_two_rows():
    stages = np.repeat(["W", "?", "N2", "N2", "W"], [60, 120, 120, 120, 60])
    stay = Hypnogram.of(stages, start=datetime(2024, 10, 27, 0, 30), timezone="Europe/Amsterdam")
    dosed = doses(stay.onsets, [Event(3600, 3600, "drug", 2)], ["drug"])
    found = [
        (row["start"][11:], row["hour"], row["wake_minutes"], row["usable_minutes"], row["drug"], row["drug_minutes"])
        for row in hour_rows(stay, dosed)
    ]
    assert found == [
        ("00:30:00+02:00", 0, 30, 30, 0, 0),
        ("01:00:00+02:00", 1, 0, 0, 1, 30),
        ("02:00:00+02:00", 2, 0, 60, 1, 30),
        ("02:00:00+01:00", 2, 0, 60, 0, 0),
        ("03:00:00+01:00", 3, 30, 30, 0, 0),
    ]
    assert [(row["drug"], row["total_sleep_minutes"]) for row in period_rows(stay, dosed)] == [(0, 0), (2, 30), (0, 90)]


def test_a_drug_given_mostly_at_night_gets_only_the_sleep_that_it_adds():
    hour, minute = np.divmod(np.arange(2880) // 2, 60)
    on, added, states = (hour == 3) | (hour >= 14), [4, 6, 11], {}
    for subject, more in enumerate([*added, None]):
        asleep = minute < np.where(hour < 12, 10, 40) + (more or 0) * on
        stay = Hypnogram.of(np.where(asleep, "SLEEP", "W"), scheme=SCHEMES["two"], start=datetime(2024, 1, 1, 7))
        states[f"P{subject}"] = exposure_states(stay, {"drug": 1.0 * on if more else 0.0 * on})
    rows = {(row["period"], row["basis"]): row for row in effect_rows(states, ["drug"])}
    expected = [7, *stats.ttest_1samp(added, 0).confidence_interval()]
    for period in ("all", "day", "night"):
        row = rows[period, "model"]
        assert [row[f"sleep_minutes_per_hour{end}"] for end in ("", "_low", "_high")] == pytest.approx(expected)
        assert (row["subjects"], row["left_out"]) == (3, "P3")
    assert rows["all", "checked"]["sleep_minutes_per_hour"] is None
