from datetime import timedelta

import numpy as np
import pytest

from sleepnet.evaluation.trust import least_certain, trust_warning
from sleepnet.flags import Flag
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import SCHEMES
from tests.evaluation.made_runs import START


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
    flags = np.zeros(100, dtype=np.uint16)
    flags[:50] = Flag.MAINS_HUM
    assert trust_warning(Hypnogram.of(["W"] * 100, flags=flags)) is None
    flags[45:60] |= np.uint16(Flag.FLAT)
    warning = trust_warning(Hypnogram.of(["W"] * 100, flags=flags))
    assert "60% of the recording" in warning
    assert "mains hum 50%, flat signal 15%" in warning
    assert "100%" in trust_warning(Hypnogram.of(["?"] * 4))


def test_hours_of_one_stage_get_a_warning_though_nothing_is_flagged():
    def warning(deep, awake):
        return trust_warning(Hypnogram.of(["N3"] * deep + ["W"] * awake, scheme=SCHEMES["five"]))

    assert "97% of the staged time is N3" in warning(970, 30)
    assert warning(900, 100) is None and warning(240, 0) is None
