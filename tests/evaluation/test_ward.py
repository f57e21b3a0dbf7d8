from dataclasses import replace

import numpy as np
import pytest

from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.evaluation.trust import trust_findings
from tests.evaluation.made_runs import START

EPOCHS = np.arange(960)


def night(flags=0, change=0, **curves):
    """Eight hours that cycle every 90 min, with ``change`` dB added to every band."""
    depth, noise = np.sin(2 * np.pi * EPOCHS / 180), np.random.default_rng(0).normal(0, 1, (3, len(EPOCHS)))
    levels = np.array([22 + 6 * depth, 14 + depth, 8 - 3 * depth]) + noise + change
    curves = dict(zip(("delta_db", "alpha_db", "beta_db"), levels, strict=True)) | curves
    return Hypnogram.of(["N2"] * len(EPOCHS), flags=np.broadcast_to(flags, EPOCHS.shape), curves=curves, start=START)


def during(first, stop):
    return (first <= EPOCHS) & (stop > EPOCHS)


def test_a_night_that_cycles_has_no_finding():
    assert trust_findings(night()) == ()


def test_removed_lines_are_listed_by_frequency_and_time():
    hertz = np.select([during(0, 120), during(120, 480), during(700, 703)], [10.0, 8.0, 31.0], np.nan)
    (finding,) = trust_findings(night(line_hz=hertz))
    assert (finding.code, finding.severity, finding.onset, finding.duration) == ("line_removed", "note", 0, 4 * 3600)
    assert "10 Hz (600 a minute) from 3 Feb 22:15:00 to 3 Feb 23:15:00 and 8 Hz" in finding.text
    assert "31 Hz" not in finding.text
    assert trust_findings(night(line_hz=hertz / 4))[0].severity == "caution"  # the brain has such rhythms too


@pytest.mark.parametrize(
    ("flag", "epochs", "code", "severity"),
    [
        (Flag.CLIPPING, 300, "clipping", "caution"),
        (Flag.CLIPPING, 900, "clipping", "do_not_trust"),
        (Flag.SWAY, 400, "sway", "do_not_trust"),
        (Flag.SWEAT, 960, "sweat", "caution"),
        (Flag.ELECTRODE_POP, 960, "electrode_pops", "caution"),
        (Flag.EXCESS_BETA, 960, "excess_beta", "caution"),
        (Flag.MAINS_HUM, 960, "mains_hum", "note"),
        (Flag.RHYTHMIC_DISCHARGE | Flag.SEIZURE_LIKE_RUN, 1, "discharges", "caution"),
        (Flag.RHYTHMIC_DISCHARGE | Flag.PERIODIC_DISCHARGES, 20, "not_sleep", "do_not_trust"),
        (Flag.DISCHARGES_ELSEWHERE, 960, "discharges_elsewhere", "caution"),
    ],
)
def test_each_trouble_has_one_finding_as_severe_as_its_harm(flag, epochs, code, severity):
    (finding,) = trust_findings(night(flags=during(0, epochs) * int(flag)))
    assert (finding.code, finding.severity, finding.duration) == (code, severity, 30 * epochs)
    assert finding.severe == finding.text.startswith("Do not trust")
    assert ("neurophysiologist" in finding.text) == ("DISCHARGE" in flag.name)


def test_odd_epochs_raise_nothing():
    scattered = (EPOCHS % 40 == 0) * int(Flag.RHYTHMIC_DISCHARGE | Flag.PERIODIC_DISCHARGES | Flag.ELECTRODE_POP)
    assert trust_findings(night(flags=scattered | int(Flag.DISAGREEMENT))) == ()


@pytest.mark.parametrize(
    ("decibels", "severity", "words"), [(-6, "caution", "0.5 times"), (12, "do_not_trust", "4 times")]
)
def test_a_step_in_gain_is_timed_and_sized(decibels, severity, words):
    (finding,) = trust_findings(replace(night(change=decibels * during(405, 960)), start=None))
    assert (finding.code, finding.severity, finding.onset) == ("gain_step", severity, 405 * 30)
    assert words in finding.text
    assert trust_findings(night(change=decibels * during(405, 425))) == ()  # a movement does not last


def test_hours_without_cycling_may_be_sedation_unless_they_are_wake():
    def steady(first, stop, beta):
        levels, still = night().curves, {"delta_db": 33, "alpha_db": 23, "beta_db": beta}
        return night(**{name: np.where(during(first, stop), level, levels[name]) for name, level in still.items()})

    (finding,) = (one for one in trust_findings(steady(300, 660, 5)) if one.code == "no_cycling")
    assert finding.severe and "sedation" in finding.text
    assert (finding.onset / 30, finding.duration / 30) == pytest.approx((300, 360), abs=20)
    for other in (steady(300, 480, 5), steady(300, 660, 24)):
        assert "no_cycling" not in [one.code for one in trust_findings(other)]
