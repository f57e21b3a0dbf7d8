from datetime import time

import edfio
import numpy as np
import pandas as pd
import pytest

from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.io.hypnogram_files import write_hypnogram

RATE = 100


def made_night(path, unit="uV"):
    """An hour from 18:30. Noise, and in each epoch of the second half 2 spindles of 13 Hz and 3 slow waves."""
    seconds = np.arange(30 * RATE) / RATE
    waves = np.zeros_like(seconds)
    for first in (2, 8):
        waves[first * RATE : first * RATE + 150] = 40 * np.hanning(150) * np.sin(2 * np.pi * 13 * seconds[:150])
    for first in (14, 19, 24):
        waves[first * RATE : first * RATE + 125] = -70 * np.sin(2 * np.pi * 0.8 * seconds[:125])
    rng = np.random.default_rng(0)
    drift = np.convolve(rng.normal(0, 2, 120 * 3000), np.ones(20), "same")
    epochs = drift.reshape(120, -1) + rng.normal(0, 2, (120, 3000))
    epochs[60:] += waves
    signal = edfio.EdfSignal(epochs.ravel(), RATE, label="EEG C3-M2", physical_dimension=unit)
    recording = edfio.Recording(startdate=pd.Timestamp("2024-02-03").date())
    edfio.Edf([signal], recording=recording, starttime=time(18, 30)).write(path)
    return path


def measured(cli, tmp_path, recording, hypnogram, *more):
    write_hypnogram(hypnogram, tmp_path / "stages" / f"{recording.stem}.csv")
    outcome = cli("microstructure", recording, "--stages", tmp_path / "stages", "--out", tmp_path / "m.csv", *more)
    assert outcome.status == 0 and "made for adults" in outcome.out, outcome.err
    return pd.read_csv(tmp_path / "m.csv").set_index(["stage", "period"])


def test_planted_waves_are_counted_in_unflagged_epochs(cli, tmp_path):
    flags = np.where(np.arange(120) >= 110, Flag.HIGH_AMPLITUDE, 0)
    staged = Hypnogram.of(["N3"] * 60 + ["N2"] * 60, flags=flags)
    rows = measured(cli, tmp_path, made_night(tmp_path / "a.edf"), staged, "--age-years", 30)
    without, planted = rows.loc["N3", "day"], rows.loc["N2", "night"]
    assert (planted.minutes, planted.flagged_minutes) == (25, 5)
    assert planted.spindles_per_minute == pytest.approx(4, abs=0.2)
    assert planted.spindle_frequency_hz == pytest.approx(13, abs=0.1)
    assert planted.slow_waves_per_minute == pytest.approx(6, abs=0.6)
    assert (without.spindles_present, planted.spindles_present, without.slow_waves) == ("no", "yes", 0)
    hz = np.arange(4, 8, 0.25)
    density = 2 * 2**2 / RATE * (1 + (np.sin(np.pi * hz * 20 / RATE) / np.sin(np.pi * hz / RATE)) ** 2)  # of that noise
    assert without.theta_power_uv2 == pytest.approx(density.sum() * 0.25, rel=0.1)
    assert rows.spindles_present["all", "day"] == "no" and ("N2", "day") not in rows.index


def test_an_unknown_unit_gives_spindles_but_no_microvolts(cli, tmp_path):
    row = measured(cli, tmp_path, made_night(tmp_path / "a.edf", ""), Hypnogram.of(["N2"] * 120)).loc["N2", "night"]
    assert row.spindles_per_minute == pytest.approx(4, abs=0.2) and "--unit" in row.warning
    assert row[["slow_waves", "delta_power_uv2"]].isna().all()


def test_an_experts_n2_has_the_spindles_and_n3_the_slow_waves(cli, real_data, tmp_path):
    assert (
        cli("microstructure", real_data / "ucddb/ucddb022.edf", "--unit", "100uV", "--out", tmp_path / "m.csv").status
        == 0
    )
    rows = pd.read_csv(tmp_path / "m.csv").query("period == 'all' and stage != 'all'").set_index("stage")
    assert (rows.spindles_per_minute.idxmax(), rows.slow_waves_per_minute.idxmax()) == ("N2", "N3")
    assert rows.spindles_present["N2"] == "yes" and rows.spindles_per_minute["REM"] < 0.5


def test_a_recording_without_stages_is_refused(cli, tmp_path):
    outcome = cli("microstructure", made_night(tmp_path / "a.edf"), "--out", tmp_path / "m.csv")
    assert outcome.status == 2 and "--stages" in outcome.err and not (tmp_path / "m.csv").exists()
