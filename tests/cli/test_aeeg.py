import csv
from datetime import date, time

import edfio
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE = 64
SECONDS = np.arange(3 * 3600 * RATE) / RATE
TONE = np.sin(2 * np.pi * 10 * SECONDS) / 2  # 1 µV peak to peak
NOISE = np.random.default_rng(0).normal(size=len(SECONDS))  # reads about 1.6 µV


def cycling(cycles):
    """Each cycle is 25 min of a low margin between stretches of a high one."""
    quiet = (SECONDS % 3000 > 1200) & (SECONDS % 3000 < 2700) & (cycles > SECONDS // 3000)
    return NOISE * np.where(quiet, 6, 13)


def written(path, eeg, *others, unit="uV", **details):
    edfio.Edf([edfio.EdfSignal(eeg, RATE, label="EEG P3-P4", physical_dimension=unit), *others], **details).write(path)
    return path


@pytest.fixture
def sections(cli, tmp_path):
    def run(source, *flags):
        outcome = cli("aeeg", source, "--out", tmp_path / "sections.csv", *flags)
        assert outcome.status == 0, outcome.err
        with (tmp_path / "sections.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file)), outcome

    return run


def test_each_background(sections, tmp_path):
    burst = SECONDS % 12 < 3
    patterns = [
        ("CNV", 25 * TONE),
        ("CNV", 10 * NOISE),
        ("DNV", np.where(burst, 40, 3.5) * TONE),
        ("DNV", np.where(burst, 20, 2.5) * NOISE),
        ("BS", np.where(burst, 80, 0) * TONE),
        ("BS", np.where(SECONDS % 45 < 1, 40, 0.5) * NOISE),
        ("BS", np.where(SECONDS % 20 < 10, 80, 1) * TONE),
        ("LV", 6 * TONE),
        ("LV", 3 * NOISE),
        ("FT", 0.5 * NOISE),
        ("indeterminate", np.where(SECONDS < 5400, 10, 0.5) * NOISE),
    ]
    rows, _ = sections(written(tmp_path / "a.edf", np.concatenate([eeg for _, eeg in patterns])))
    assert [row["background"] for row in rows] == [name for name, _ in patterns]
    assert [row["cycling"] for row in rows] == ["none"] * 2 + [""] * 9
    assert float(rows[0]["upper_margin_uv"]) == pytest.approx(25, abs=0.3)


def test_cycles_are_counted_and_reported(sections, tmp_path):
    path = written(
        tmp_path / "a$b$&.edf", np.concatenate([cycling(0), cycling(1), cycling(3), cycling(0)[: 600 * RATE]])
    )
    rows, outcome = sections(path, "--report", tmp_path / "r.html", "--trace", tmp_path / "t.csv")
    found = [(row["changes"], row["cycles"], row["cycling"]) for row in rows]
    assert found == [("0", "0", "none"), ("2", "1", "immature"), ("6", "3", "present")]
    assert "P3-P4" in outcome.out and "last 10 min" in outcome.out
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 4 and "a$b$&amp;.edf" in page
    assert np.loadtxt(tmp_path / "t.csv", delimiter=",", skiprows=1).shape == (3 * 1080 + 60, 3)


def test_movements_and_brief_flat_lines_are_no_cycles(sections, tmp_path):
    disturbed = np.select([SECONDS % 1500 > 1460, SECONDS % 1100 > 1050], [30, 0], 1)
    rows, _ = sections(written(tmp_path / "a.edf", np.concatenate([disturbed * cycling(0), disturbed * cycling(3)])))
    assert [(row["changes"], row["cycles"]) for row in rows] == [("0", "0"), ("6", "3")]


def test_exclusions(sections, tmp_path):
    eeg = np.tile(10 * NOISE, 4)
    eeg[: 1200 * RATE] *= 20  # an artefact, during the first intervention
    eeg[33_000 * RATE : 35_400 * RATE] = 7
    kilohms = np.full(12 * 3600, 4.0)
    kilohms[11_000:12_900] = 25
    impedances = [
        edfio.EdfSignal(values, 1, label=f"Imp {name}", physical_dimension="kOhm")
        for name, values in (("P3", kilohms), ("O1", kilohms + 50))
    ]
    notes = [(0, 1200, "Nursing care for Jane"), (22_000, 2400, "feeding"), (0, 43_200, "Sleep stage W")]
    path = written(tmp_path / "a.edf", eeg, *impedances, annotations=[edfio.EdfAnnotation(*note) for note in notes])
    rows, outcome = sections(path)
    assert [round(float(row["lost_minutes"])) for row in rows] == [20, 32, 0, 40]
    assert [row["background"] for row in rows] == ["CNV", "", "CNV", ""]
    assert float(rows[0]["upper_margin_uv"]) == pytest.approx(float(rows[2]["upper_margin_uv"]), rel=0.02)
    assert "impedance" in rows[1]["note"] and "constant" in rows[3]["note"] and "Jane" not in outcome.out
    assert "intervention" in sections(path, "--exclude", "Feeding")[0][2]["note"]


def test_a_long_flat_line_is_never_outvoted(sections, tmp_path):
    hours = np.arange(10 * 3600 * RATE) / RATE / 3600
    flat = ((hours > 2) & (hours < 4)) | ((hours > 7) & (hours < 7 + 1 / 6)) | (hours > 9)
    rows, outcome = sections(written(tmp_path / "a.edf", np.resize(NOISE, len(hours)) * np.where(flat, 0.3, 10)))
    assert [row["background"] for row in rows] == ["indeterminate", "indeterminate", "CNV"]
    assert [row["note"].split(" min of flat")[0] for row in rows] == ["holds 60", "holds 60", "holds 10"]
    assert "190 min of flat trace" in outcome.err  # with the last hour, which is in no section


def test_night_windows(sections, tmp_path):
    rows, outcome = sections(written(tmp_path / "a.edf", np.tile(10 * NOISE, 2), starttime=time(22)), "--night")
    assert [(float(row["onset"]), row["background"]) for row in rows] == [(3600, "CNV"), (14_400, "")]
    assert "23:00 to 02:00" in outcome.out and "60.0 min lost (not recorded)" in rows[1]["note"]
    _, outcome = sections(written(tmp_path / "a.edf", 10 * NOISE, starttime=time(9)), "--night")
    assert "no part of 23:00 to 05:00" in outcome.out


@pytest.mark.parametrize(("size", "doubt"), [(0, "dead lead"), (0.05, "wrong unit")])
def test_a_flat_trace_that_may_be_a_fault_says_so(sections, tmp_path, size, doubt):
    (row,), outcome = sections(written(tmp_path / "a.edf", size * NOISE))
    assert row["background"] == "FT" and doubt in row["note"] and doubt in outcome.err


@pytest.mark.parametrize("seconds", [1, 600])
def test_a_short_recording_has_a_trace_and_no_verdict(sections, tmp_path, seconds):
    path = written(tmp_path / "a.edf", 50 * TONE[: seconds * RATE])
    (row,), outcome = sections(path, "--report", tmp_path / "r.html")
    assert row["background"] == row["cycling"] == "" and "shorter than one 3 h section" in outcome.out
    assert float(row["upper_margin_uv"]) == pytest.approx(50, abs=2.5)
    assert "<img" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_real_neonatal_sample_is_discontinuous(sections, real_data):
    (row,), _ = sections(real_data / "formats" / "recordings" / "neonatal__eeg_burst_eg.edf")
    assert row["channel"] == "P3-P4" and float(row["lower_margin_uv"]) < 5 < float(row["upper_margin_uv"])


@pytest.mark.parametrize(
    ("unit", "flags", "cause"),
    [("", (), "µV"), ("V", (), "µV"), ("uV", ("--gain", "0"), "gain"), ("uV", ("--train",), "not a table")],
)
def test_refusals_are_one_message(cli, tmp_path, unit, flags, cause):
    path = written(tmp_path / "a.edf", 50 * TONE[:6400], unit=unit)
    outcome = cli("aeeg", path, "--out", tmp_path / "s.csv", *flags)
    assert outcome.status == 2 and cause in outcome.err and outcome.err.count("\n") == 1
    assert not (tmp_path / "s.csv").exists()


def test_a_cohort_is_summarised_labelled_and_trained_on(cli, sections, tmp_path):
    (cohort := tmp_path / "cohort").mkdir()
    for number in range(3):
        written(cohort / f"{number}.edf", (1 + number / 5) * np.concatenate([cycling(0), cycling(3)]))
    written(cohort / "3.edf", NOISE[:6400], unit="")
    manifest = "subject,recording,age_days\nAnn,0.edf,10\nBob,1.edf,20\nCas,2.edf,800\nDee,3.edf,5\n"
    (cohort / "manifest.csv").write_text(manifest)
    rows, outcome = sections(cohort, "--report", tmp_path / "r.html")
    assert [row["age_group"] for row in rows] == ["0-2 months"] * 4 + ["1-3 years"] * 2
    assert "0-2 months 4 2 (50%) 0 2 (50%)" in " ".join(outcome.out.split()) and "3.edf" in outcome.err
    assert cli("aeeg", cohort, "--out", cohort / "manifest.csv").status == 2

    # Labels that contradict the rule show that the verdicts are the model's.
    labels = ["present", "none"] * 3
    with (tmp_path / "labelled.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, [*rows[0], "label"])
        table.writeheader()
        table.writerows(row | {"label": label} for row, label in zip(rows, labels, strict=True))
    model = tmp_path / "svm.json"
    outcome = cli("aeeg", tmp_path / "labelled.csv", "--train", "--out", model, "--report", tmp_path / "t.html")
    assert "6 sections of 3 patients" in outcome.out and "ann" not in model.read_text().lower()
    assert [row["cycling"] for row in sections(cohort, "--model", model)[0]] == labels


def test_amplitudes_are_judged_against_age_and_sections_have_dates(sections, tmp_path):
    eeg = np.concatenate([size * TONE for size in (13, 20, 28)])
    clock = {"starttime": time(22), "recording": edfio.Recording(startdate=date(2024, 2, 28))}
    path = written(tmp_path / "Jansen.edf", eeg, **clock)

    def judged(*flags):
        rows, outcome = sections(path, *flags)
        assert [row["background"] for row in rows] == ["CNV"] * 3
        return [(row["background_for_age"], row["amplitude_for_age"]) for row in rows], outcome.out

    assert judged("--age-years", 0.02)[0] == [("CNV", "usual"), ("CNV", "usual"), ("CNV", "high")]
    older, said = judged("--age-years", 3, "--name", "P7")
    assert older == [("LV", "low"), ("CNV", "usual"), ("CNV", "usual")]
    assert "Only 9 children" in said and "28 Feb 2024, 22:00 to 01:00" in said and "29 Feb 2024, 01:00" in said
    assert "Jansen" not in said + (tmp_path / "sections.csv").read_text()
    assert judged("--age-years", 40)[0] == [("", "")] * 3
