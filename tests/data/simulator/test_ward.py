import edfio
import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.subjects import W, draw_subject
from sleepnet.data.simulator.ward import Drug, _infusions, _stages


def slow_power_awake(folder):
    """Median delta power of true wake, off and on the drug, read with edfio and pandas alone."""
    events = pd.read_csv(folder / "events.csv", parse_dates=["time", "end"])
    truth = pd.read_csv(folder / "truth/P01.csv", parse_dates=["time"]).set_index("time")
    for path in sorted(folder.glob("*.edf")):
        edf = edfio.read_edf(path)
        assert not edf.annotations
        hz, density = welch(edf.signals[0].data.reshape(-1, 30 * 128), 128, nperseg=512)
        times = pd.date_range(edf.startdatetime, periods=len(density), freq="30s")
        truth.loc[times, "delta"] = density[:, (hz >= 0.5) & (hz < 4)].sum(axis=1)
    assert (truth.delta.isna() == (truth.stage == "?")).all()
    truth["on"] = [((events.time <= time) & (time < events.end)).any() for time in truth.index]
    return truth[truth.stage == "W"].groupby("on").delta.median().tolist()


@pytest.mark.parametrize(("slowing", "least", "most"), [(30, 2.5, 50), (0, 0.6, 1.6)])
def test_the_drug_slows_the_waking_eeg_as_asked(tmp_path, slowing, least, most):
    assert len(simulate_cohort(tmp_path, "ward", 1, 2, drug=Drug(slowing))) == 2
    off, on = slow_power_awake(tmp_path)
    assert least < on / off < most


def test_the_drug_comes_mostly_at_night_and_adds_the_sleep_asked_for():
    rng = np.random.default_rng(0)
    night = np.arange(2880 * 60) % 2880 < 1440
    dosed = _infusions(night, rng)
    assert dosed[night].mean() > 1.5 * dosed[~night].mean() > 0.2
    asleep = _stages(draw_subject("picu", 0, rng), 0.4 + dosed * 12 / 60, 2 * night + dosed, rng) != W
    assert 60 * (asleep[dosed].mean() - asleep[~dosed].mean()) == pytest.approx(12, abs=0.05)


def test_a_ward_can_be_simulated_again_and_other_profiles_have_no_drug(cli, tmp_path):
    for _ in range(2):
        assert cli("simulate", tmp_path, "--profile", "ward", "--subjects", 1, "--hours", 0.5).status == 0
    assert not list(tmp_path.rglob("*backup*"))
    assert "--profile ward" in cli("simulate", tmp_path / "other", "--drug-sleep", 5).err


def test_a_newborn_has_active_quiet_and_indeterminate_sleep(tmp_path):
    edf = edfio.read_edf(simulate_cohort(tmp_path, "newborn", 1, 0.5)[0])
    stages = np.array([note.text.split()[-1] for note in edf.annotations])
    assert set(stages) == {"W", "AS", "QS", "IS"}
    seconds = edf.get_signal("EEG C3").data.reshape(len(stages), 15, -1).std(axis=2)
    swing = seconds.std(axis=1) / seconds.mean(axis=1)
    assert np.median(swing[stages == "QS"]) > 1.3 * np.median(swing[stages == "AS"])  # tracé alternant
