import csv

import edfio
import numpy as np
import pytest

SECONDS = np.arange(300 * 200) / 200
NOISE = np.random.default_rng(0).normal(size=len(SECONDS))
LEADS = {
    "EEG F3-C3": 40 * np.sin(2 * np.pi * 6 * SECONDS) + NOISE,
    "EOG ROC-LOC": 30 * np.sin(2 * np.pi * SECONDS) + NOISE,
    "EMG Chin": 5 * NOISE,
    "ECG": 1000 * np.exp(-0.5 * ((SECONDS % 0.5 - 0.25) / 0.01) ** 2) + NOISE,
}


def written(path, leads, rate=200):
    edfio.Edf([edfio.EdfSignal(x, rate, label=name, physical_dimension="uV") for name, x in leads.items()]).write(path)
    return path


@pytest.fixture
def features(cli, tmp_path):
    def run(source, *flags):
        table = tmp_path / "features.csv"
        assert cli("features", source, "--out", table, *flags).out.startswith("Wrote")
        return list(csv.DictReader(table.read_text(encoding="utf-8").splitlines()))

    return run


def families(rows):
    return {name.split("_")[0] for name in rows[0] if "_" in name}


def test_everything_that_the_recording_has(features, tmp_path):
    rows = features(written(tmp_path / "a.edf", LEADS), "--age-years", "0.25")
    assert len(rows) == 10 and len(rows[0]) == 4 + 50 + 4 + 2 + 99 + 9
    expected = {"eeg_theta_power_uv2": 800, "eog_rapid_power_uv2": 450, "heart_rate_mean_bpm": 120, "age_2_6_months": 1}
    assert {name: float(rows[5][name]) for name in expected} == pytest.approx(expected, rel=0.02)


def test_signals_can_be_chosen(features, tmp_path):
    assert families(features(written(tmp_path / "a.edf", LEADS), "--signals", "eeg,emg")) == {"eeg", "emg"}
    assert families(features(written(tmp_path / "a.edf", {"ECG": LEADS["ECG"], "PTT": 0 * NOISE}))) == {"heart"}


def test_tables_of_beats_and_transit_times(features, tmp_path):
    beats = np.arange(0, 300, 0.75)
    np.savetxt(tmp_path / "beats.csv", beats, header="seconds", comments="")
    np.savetxt(tmp_path / "ptt.csv", np.c_[beats, 0 * beats + 210], delimiter=",", header="seconds,ptt_ms", comments="")
    row = features(tmp_path / "beats.csv", "--ptt", tmp_path / "ptt.csv")[4]
    assert (float(row["heart_rate_mean_bpm"]), float(row["ptt_median_ms"])) == (80, 210)


def test_a_machines_line_is_measured_unless_cleaning_is_asked_for(features, tmp_path):
    path = written(tmp_path / "a.edf", {"EEG F3-C3": LEADS["EEG F3-C3"]})
    recorded, cleaned = (float(features(path, *flag)[5]["eeg_theta_power_uv2"]) for flag in ((), ["--clean"]))
    assert recorded == pytest.approx(800, rel=0.02) and cleaned < 8


def test_flat_signals_give_flags_and_no_infinity(features, tmp_path):
    rows = features(written(tmp_path / "a.edf", {name: lead * (SECONDS < 150) for name, lead in LEADS.items()}))
    assert "flat" not in rows[2]["flag"] and "flat" in rows[8]["flag"]
    assert rows[8]["eeg_gamma_delta_ratio"] == rows[8]["heart_rate_mean_bpm"] == ""
    assert not any("inf" in cell or "nan" in cell for row in rows for cell in row.values())


def test_a_stated_unit_scales_the_amplitudes_and_leaves_the_relative_features(features, tmp_path):
    path = written(tmp_path / "a.edf", {"EEG F3-C3": LEADS["EEG F3-C3"]})
    assert float(features(path, "--unit", "2uV")[5]["eeg_theta_power_uv2"]) == pytest.approx(3200, rel=0.02)
    plain, louder = (features(path, "--signals", "eeg_relative", "--unit", unit)[5] for unit in ("uV", "1.5uV"))
    assert float(plain["eeg_relative_theta_median_db"]) == pytest.approx(0, abs=0.1)  # the sine is the whole amplitude
    assert all(float(louder[name]) == pytest.approx(float(plain[name]), abs=1e-3) for name in list(plain)[4:])


def test_a_cohort_gets_a_table_each_with_its_ages_and_one_bad_file_stops_nothing(cli, features, tmp_path):
    (cohort := tmp_path / "cohort").mkdir()
    for name, seconds in (("a", 300), ("b", 10), ("c", 60)):
        written(cohort / f"{name}.edf", {label: lead[: 200 * seconds] for label, lead in LEADS.items()})
    (cohort / "manifest.csv").write_text("subject,recording,age_years\nA,a.edf,0.25\nB,b.edf,1\nC,c.edf,7\n")
    outcome = cli("features", cohort, "--out", tmp_path / "tables")
    assert outcome.status == 2 and "1 of 3" in outcome.err and "b.edf" in outcome.err
    assert sorted(path.name for path in (tmp_path / "tables").iterdir()) == ["a.csv", "c.csv"]
    features(cohort / "a.edf", "--age-years", "0.25")
    assert (tmp_path / "tables" / "a.csv").read_bytes() == (tmp_path / "features.csv").read_bytes()
    assert "folder" in cli("features", cohort, "--out", tmp_path / "one.csv").err


def test_an_edited_table_is_kept_and_a_recording_is_refused(cli, features, tmp_path):
    path = written(tmp_path / "a.edf", {"EEG F3-C3": LEADS["EEG F3-C3"]})
    (tmp_path / "features.csv").write_text("my notes")
    features(path)
    assert (tmp_path / "features.backup-1.csv").read_text() == "my notes"
    assert cli("features", path, "--out", written(tmp_path / "b.edf", LEADS)).status == 2


@pytest.mark.parametrize(
    ("seconds", "rate", "flags", "cause"),
    [
        (10, 200, (), "no whole 30 s epoch"),
        (60, 64, (), "gamma"),
        (60, 200, ("--signals", "heart"), "no ECG"),
        (60, 200, ("--signals", "brain"), "Choose among"),
        (60, 200, ("--eeg", "all"), "several derivations"),
        (60, 200, ("--age-years", "-1"), "not an age"),
    ],
)
def test_refusals(cli, tmp_path, seconds, rate, flags, cause):
    path = written(tmp_path / "a.edf", {"EEG F3-C3": 10 * NOISE[: seconds * rate]}, rate)
    outcome = cli("features", path, "--out", tmp_path / "f.csv", *flags)
    assert outcome.status == 2 and cause in outcome.err and not (tmp_path / "f.csv").exists()
