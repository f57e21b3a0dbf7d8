import numpy as np
import pytest

from sleepnet.core.errors import DoNotTrustWarning
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.evaluation.trust import lasting_patterns
from sleepnet.inference.alerts import Alerts
from tests.support import START


def told(*runs):
    """What is said, with its epoch, of runs of (epochs, stage, flags)."""
    counts, stages, flags = zip(*runs, strict=True)
    hypnogram = Hypnogram.of(np.repeat(stages, counts), flags=np.repeat(flags, counts).astype(np.uint32), start=START)
    alerts, said = Alerts(), []
    for epoch in range(len(hypnogram)):
        alerts.add(hypnogram, epoch)
        said += [(epoch, str(text)) for texts in alerts.news() for text in texts]
    return said, hypnogram


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        (Flag.LOW_VOLTAGE, "low voltage"),
        (Flag.SUPPRESSION, "suppression"),
        (Flag.RHYTHMIC_DISCHARGE, "rhythmic discharge"),
        (Flag.NOT_EEG, "not EEG"),
    ],
)
def test_a_pattern_is_told_after_four_minutes_then_hourly_and_when_it_ends(flag, name):
    said, _ = told((200, "N2", 0), (150, "N3", flag), (30, "N2", 0))
    assert [epoch for epoch, _ in said] == [207, 327, 357]
    assert said[0][1].startswith("Do not trust these stages: since 2024-02-03 23:40:00") and f"({name})" in said[0][1]
    assert "has ended" in said[2][1]


@pytest.mark.parametrize("length", [7, 8])
def test_live_and_offline_agree_on_what_lasts(length):
    said, hypnogram = told((50, "N2", 0), (length, "N3", Flag.SUPPRESSION), (50, "N2", 0))
    assert bool(said) == bool(lasting_patterns(hypnogram)) == (length == 8)


def test_a_lost_signal_is_told_once_by_its_own_name():
    said, _ = told((20, "W", 0), (100, "?", Flag.FLAT))
    assert [epoch for epoch, _ in said] == [27] and "no usable signal (flat signal)" in said[0][1]


def test_scattered_doubt_adds_up_over_an_hour():
    often = [(2, "N2", Flag.UNFAMILIAR), (1, "N2", 0)] * 40
    said, _ = told((120, "N2", 0), *often)
    assert [epoch for epoch, _ in said] == [210] and "unlike training data" in said[0][1]
    assert told(*[(1, "N2", Flag.LOW_CONFIDENCE), (2, "N2", 0)] * 100)[0] == []


def test_the_share_that_is_told_is_the_one_that_holds():
    alerts, flags = Alerts(), np.repeat([Flag.UNFAMILIAR, 0], [120, 70])
    with pytest.warns(DoNotTrustWarning) as told:
        watched = alerts.watch(Hypnogram.of(["N2"] * 190, flags=flags))
    assert "100% of the last 8 min" in str(told[0].message)
    (finding,) = watched.findings
    assert "42% of the last 1 h" in finding.text and "half" not in finding.text and finding.duration == 190 * 30
