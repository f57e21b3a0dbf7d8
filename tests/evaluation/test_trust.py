from datetime import timedelta

import numpy as np
import pytest

from sleepnet.core.errors import DoNotTrustWarning
from sleepnet.core.findings import announce
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.trust import lasting_patterns, least_certain, trust_findings
from tests.evaluation.made_runs import START


def trust_warnings(hypnogram):
    return [finding.text for finding in trust_findings(hypnogram)]


def trust_warning(hypnogram):
    return next((finding.text for finding in trust_findings(hypnogram) if finding.severe), None)


def awake_with(confidence):
    probabilities = np.column_stack([confidence, 1 - confidence])
    night = Hypnogram.of(["W"] * len(confidence), scheme=SCHEMES["two"], probabilities=probabilities, start=START)
    return night.without(np.isnan(confidence))


def test_the_least_certain_stretches_come_first_and_do_not_overlap():
    confidence = np.full(200, 0.99)
    confidence[20:30], confidence[100:110], confidence[150:190] = 0.7, 0.55, np.nan
    first, second = least_certain(awake_with(confidence), 2)
    assert (first.onset, first.duration, first.confidence) == (3000, 300, pytest.approx(0.55))
    assert second.time == START + timedelta(minutes=10)
    everything = sorted(least_certain(awake_with(confidence), 1000))
    covered = np.concatenate([np.arange(found.onset, found.onset + found.duration, 30) for found in everything]) / 30
    assert len(set(covered)) == len(covered)
    assert not set(covered) & set(range(150, 190))


def test_short_and_empty_hypnograms():
    assert [found.duration for found in least_certain(awake_with(np.array([np.nan, 0.6, 0.7])), 3)] == [60]
    assert least_certain(Hypnogram.of(["W"] * 20), 3) == least_certain(Hypnogram.of([]), 3) == []


def test_only_a_mostly_flagged_recording_gets_the_warning():
    flags = np.zeros(100, dtype=np.uint32)
    flags[:50] = Flag.HIGH_AMPLITUDE
    assert trust_warning(Hypnogram.of(["W"] * 100, flags=flags)) is None
    flags[45:60] |= np.uint32(Flag.FLAT)
    warning = trust_warning(Hypnogram.of(["W"] * 100, flags=flags))
    assert "60% of the recording" in warning
    assert "high amplitude 50%, flat signal 15%" in warning
    assert "100%" in trust_warning(Hypnogram.of(["?"] * 4))


def test_long_pauses_get_only_a_note():
    flags = np.repeat([0, Flag.MISSING], [30, 70]).astype(np.uint32)
    paused = Hypnogram.of(["W"] * 30 + ["?"] * 70, flags=flags)
    assert trust_warnings(paused) == ["Nothing was recorded for 70% of the time. Sleep totals cover only the rest."]
    flags[:20] = Flag.HIGH_AMPLITUDE
    assert "90% of the recording" in trust_warning(paused)


def test_hours_of_one_stage_get_a_warning_though_nothing_is_flagged():
    def warning(deep, awake):
        return trust_warning(Hypnogram.of(["N3"] * deep + ["W"] * awake, scheme=SCHEMES["five"]))

    assert "97% of the staged time is N3" in warning(970, 30)
    assert warning(900, 100) is None and warning(240, 0) is None


def staged(runs, scheme="five", flagged=()):
    """``runs`` are (stage, hours)."""
    stages = np.repeat([stage for stage, _ in runs], [round(120 * hours) for _, hours in runs])
    flags = np.where(np.isin(np.arange(len(stages)), flagged), Flag.SUPPRESSION, 0).astype(np.uint32)
    return Hypnogram.of(stages, scheme=SCHEMES[scheme], flags=flags, start=START)


DAY = [("N2", 4), ("N3", 3), ("REM", 3), ("W", 14)]


def test_a_pattern_that_lasts_is_warned_of_however_long_the_recording():
    week = staged(DAY * 7, flagged=[5, 6, 7, *range(240, 250), *range(251, 260), 400])
    assert lasting_patterns(week) == [slice(240, 260)]
    with pytest.warns(DoNotTrustWarning, match=r"Bed 4: .*\(suppression\).* 4 Feb 00:15:00 to 4 Feb 00:25:00"):
        announce(trust_findings(week), "Bed 4")
    assert trust_warnings(staged(DAY * 7, flagged=range(100, 107))) == []


def test_a_pattern_in_many_short_pieces_gets_a_note():
    night = staged(DAY[:3], flagged=range(0, 1200, 4))
    assert (trust_warning(night), trust_warnings(night)[0][:30]) == (None, "For 2 h 30 min, in short piece")


@pytest.mark.parametrize(
    ("runs", "scheme", "words", "severe"),
    [
        ([("N2", 12), ("N3", 12)] * 10, "five", "24 h 00 min of sleep per 24 h", True),
        ([("SLEEP", 240)], "two", "24 h 00 min of sleep per 24 h", True),
        ([("W", 23.5), ("SLEEP", 0.5)], "two", "30 min of sleep per 24 h", True),
        (DAY * 4 + [("N2", 24), ("N3", 24)] + DAY * 4, "five", "over 21 h of sleep", True),
        ([("N2", 8), ("N3", 8)], "five", "16 h 00 min of sleep without one epoch of wake", False),
        ([("N2", 2), ("REM", 2), ("W", 1)] * 10, "five", "rare except in newborns", False),
        ([("W", 1), ("N2", 1), ("N3", 6)], "five", "86% of the sleep N3", False),
    ],
)
def test_implausible_totals(runs, scheme, words, severe):
    (warning,) = trust_warnings(staged(runs, scheme))
    assert (words in warning, warning.startswith("Do not trust")) == (True, severe)


def test_a_sound_night_and_a_scorers_totals_get_no_warning():
    assert trust_warnings(staged([("SLEEP", 9)], "two")) == trust_warnings(Hypnogram.of(["N2"] * 2880)) == []


@pytest.mark.parametrize("flag", [Flag.LOW_VOLTAGE, Flag.HIGH_AMPLITUDE])
def test_an_amplitude_that_is_wrong_throughout_points_to_the_unit(flag):
    assert "--unit" in trust_warning(Hypnogram.of(["W"] * 100, flags=[flag] * 100))
    assert "--unit" not in trust_warning(Hypnogram.of(["W"] * 100, flags=[flag] * 70 + [0] * 30))
