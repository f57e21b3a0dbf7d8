import csv
import warnings

import edfio
import mne
import numpy as np
import pytest
from scipy.signal import find_peaks, welch
from sklearn.metrics import cohen_kappa_score

from sleepnet.core.errors import InputError
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.data.simulator.subjects import N1, N2, N3, REM, N, W, draw_stages, draw_subject


def stages_in(edf):
    return np.array([note.text.split()[-1] for note in edf.annotations if note.text.startswith("Sleep stage")])


def power(signal, low, high):
    """Per epoch."""
    hz, density = welch(signal.reshape(-1, 30 * 256), 256, nperseg=512)
    return density[:, (hz >= low) & (hz < high)].sum(axis=1) / 2


def nights(profile, hours, count):
    for number in range(count):
        rng = np.random.default_rng(number)
        subject = draw_subject(profile, number, rng)
        yield subject, draw_stages(subject, round(hours * 120), rng)


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    sizes = {"adult": (2, 4), "child": (4, 0.5), "picu": (4, 0.5)}
    return {
        profile: [edfio.read_edf(path) for path in simulate_cohort(tmp_path_factory.mktemp(profile), profile, *size)]
        for profile, size in sizes.items()
    }


def test_pretrained_yasa_recognises_the_adults_sleep(cohorts):
    with warnings.catch_warnings(action="ignore"):
        yasa = pytest.importorskip("yasa")
        for edf in cohorts["adult"]:
            eeg = edf.get_signal("EEG C3").data - edf.get_signal("EEG A2").data
            raw = mne.io.RawArray(eeg[None] * 1e-6, mne.create_info(["C3-A2"], 256, "eeg"), verbose=False)
            predicted = yasa.SleepStaging(raw, eeg_name="C3-A2").predict().hypno
            assert cohen_kappa_score(stages_in(edf), [{"WAKE": "W", "REM": "R"}.get(s, s) for s in predicted]) >= 0.6


def test_each_stage_has_its_own_signals(cohorts):
    edf = cohorts["adult"][0]
    stages = stages_in(edf)
    for label, band, highest in [("EEG C3", (8, 11), "W"), ("EEG C3", (12, 15), "N2"), ("EEG F3", (0.5, 2), "N3")]:
        values = power(edf.get_signal(label).data, *band)
        assert max(set(stages), key=lambda stage: np.median(values[stages == stage])) == highest
    chin = power(edf.get_signal("EMG Chin").data, 20, 100)
    assert min(set(stages), key=lambda stage: np.median(chin[stages == stage])) == "R"
    beats = find_peaks(edf.get_signal("ECG").data, height=600)[0]
    intervals, during = np.diff(beats) / 256, stages[beats[1:] // (30 * 256)]
    assert 0.5 < intervals.min() < intervals.max() < 1.5
    assert intervals[during == "W"].mean() < intervals[during == "R"].mean() < intervals[during == "N3"].mean()


def test_infants_have_n_and_a_fast_heart(cohorts):
    schoolchild, infant = cohorts["child"][:2]
    assert set(stages_in(schoolchild)) == {"W", "N1", "N2", "N3", "R"}
    assert set(stages_in(infant)) == {"W", "N", "R"}
    rates = [len(find_peaks(edf.get_signal("ECG").data, height=600)[0]) / 30 for edf in (schoolchild, infant)]
    assert 60 < rates[0] < 110 < rates[1] < 170


def test_intensive_care_has_its_troubles_and_the_sleep_lab_has_none(cohorts):
    def troubles(edf):
        leads = [signal.data for signal in edf.signals if signal.label[:5] in ("EEG F", "EEG C")]
        seconds = leads[0].reshape(-1, 256)
        awake = stages_in(edf) == "W"
        return (
            max(np.median(power(lead, 49, 51)) for lead in leads) > 500,
            (np.ptp(seconds, axis=1) == 0).sum() > 10,
            seconds.reshape(-1, 2560).mean(axis=1).std() > 20,
            len(leads) == 2,
            np.median((power(leads[0], 0.5, 4) / (power(leads[0], 4, 30) + 1))[awake]),
        )

    well, ill = (np.array([troubles(edf) for edf in cohorts[profile]]) for profile in ("child", "picu"))
    assert well[:, :4].sum(axis=0).tolist() == [0, 0, 0, 0]
    assert ill[:, :4].sum(axis=0).tolist() == [2, 4, 4, 1]  # hum, flat lines, drift, one side only
    assert np.median(ill[:, 4]) > 1.5 * np.median(well[:, 4])  # slow while awake


def test_stage_shares():
    adults = np.array([stages for _, stages in nights("adult", 8, 30)])
    shares = np.bincount(adults.ravel(), minlength=6) / adults.size
    assert shares == pytest.approx([0.11, 0.07, 0.45, 0.17, 0.2, 0], abs=0.04)
    early, late = np.hsplit(adults, 2)
    assert (early == N3).sum() > 2 * (late == N3).sum()
    assert (late == REM).sum() > 1.3 * (early == REM).sum()
    ill = np.array([stages for _, stages in nights("picu", 22, 24)])
    assert (ill == N).mean() == pytest.approx(0.33, abs=0.06)
    assert 0 < (ill == REM).mean() < 0.06
    assert not (ill == REM).any(axis=1).all()


@pytest.mark.parametrize("hours", [0.25, 0.5, 1, 2, 50])
@pytest.mark.parametrize("profile", ["adult", "child"])
def test_even_a_short_recording_holds_every_stage(profile, hours):
    for subject, stages in nights(profile, hours, 16):
        assert len(stages) == hours * 120
        assert set(stages) == ({W, N1, N2, N3, REM} if subject.age_years >= 0.5 else {W, N, REM})


def test_the_seed_alone_decides_a_subject(tmp_path):
    def first(name, subjects, seed):
        return simulate_cohort(tmp_path / name, "picu", subjects, 0.05, seed)[0].read_bytes()

    assert first("a", 1, 0) == first("b", 2, 0) != first("a", 1, 1)


def test_the_command_writes_a_cohort_that_mne_reads(cli, tmp_path):
    outcome = cli("simulate", tmp_path / "new", "--profile", "child", "--subjects", 2, "--hours", 0.1)
    assert (outcome.status, "simulated" in outcome.out) == (0, True)
    rows = list(csv.DictReader((tmp_path / "new/manifest.csv").read_text().splitlines()))
    assert len({row["subject"] for row in rows}) == 2
    assert 5 <= float(rows[0]["age_years"]) < 9
    raw = mne.io.read_raw_edf(tmp_path / "new" / rows[0]["recording"], verbose=False)
    assert (raw.info["sfreq"], raw.n_times) == (256, 360 * 256)
    assert raw.annotations.onset.tolist() == list(range(0, 360, 30))


@pytest.mark.parametrize("name", ["manifest.csv", "adult_01.edf", "patient.edf"])
def test_other_peoples_files_are_left_alone(tmp_path, name):
    (tmp_path / name).write_text("subject,recording,age_years\nanna,anna.edf,3\n")
    with pytest.raises(InputError, match=name):
        simulate_cohort(tmp_path, subjects=1, hours=0.01)
    assert [(path.name, "anna" in path.read_text()) for path in tmp_path.iterdir()] == [(name, True)]


@pytest.mark.parametrize("words", ["--hours 0", "--hours nan", "--hours 1e6", "--subjects 0", "--seed -1"])
def test_impossible_settings_are_refused(cli, tmp_path, words):
    assert cli("simulate", tmp_path / "new", *words.split()).status == 2
    assert not (tmp_path / "new").exists()
