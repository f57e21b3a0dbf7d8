import io
from dataclasses import replace
from datetime import datetime

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.io.hypnogram_files import csv_header, csv_rows, write_hypnogram
from sleepnet.io.opening import open_recording
from sleepnet.io.scoring import read_scoring

pytestmark = pytest.mark.filterwarnings("error::sleepnet.core.errors.SleepnetWarning")

START = datetime(2024, 2, 3, 23, 45, 17)


def predicted(scheme="five", count=60, start=START, first_onset=0.0):
    rng, classes = np.random.default_rng(0), SCHEMES[scheme].classes
    probabilities = rng.dirichlet([1] * len(classes), count)
    hypnogram = Hypnogram.of(
        np.array(classes)[probabilities.argmax(axis=1)],
        scheme=SCHEMES[scheme],
        probabilities=probabilities,
        flags=rng.integers(0, 128, count).astype(np.uint32),
        first_onset=first_onset,
        start=start,
        channel="=F3-C3, left",
        curves={"index": rng.normal(size=count)},
    )
    return hypnogram.without(np.arange(count) % 7 == 3)


def recording(path, start=START):
    day = edfio.Recording(startdate=start.date())
    edfio.Edf([edfio.EdfSignal(np.zeros(1800), 1)], recording=day, starttime=start.time()).write(path / "night.edf")
    return open_recording(path / "night.edf")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".edf"])
@pytest.mark.parametrize(
    ("scheme", "start", "first_onset", "count"),
    [
        *((scheme, START, 0, 60) for scheme in SCHEMES),
        ("two", None, -12.5, 2),
        ("five", START.replace(microsecond=250_000), 47, 1),
    ],
)
def test_every_format_reads_back(tmp_path, suffix, scheme, start, first_onset, count):
    written = predicted(scheme, count, start, first_onset)
    write_hypnogram(written, tmp_path / f"night{suffix}")
    read = read_scoring(tmp_path / f"night{suffix}")
    assert read.stages.tolist() == written.stages.tolist()
    assert (read.first_onset, read.start, read.scheme) == (first_onset, start, written.scheme)
    assert read.channel == written.channel
    if suffix != ".edf":
        np.testing.assert_allclose(read.probabilities, written.probabilities, atol=1e-6)
        np.testing.assert_allclose(read.curves["index"], written.curves["index"], rtol=1e-6)
        np.testing.assert_array_equal(read.flags, written.flags)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".edf"])
@pytest.mark.parametrize("stages", [["?", "?"], ["NREM", "?", "W"]])
def test_a_scoring_without_a_model_reads_back(tmp_path, suffix, stages):
    written = Hypnogram.of(stages, start=datetime(2024, 2, 3, 22))
    write_hypnogram(written, tmp_path / f"night{suffix}")
    read = read_scoring(tmp_path / f"night{suffix}")
    assert (read.stages.tolist(), read.start, read.scheme) == (stages, written.start, None)


def test_the_csv_is_as_promised():
    hypnogram = Hypnogram.of(
        ["W", "?"],
        scheme=SCHEMES["two"],
        probabilities=np.array([[0.75, 0.25], [np.nan, np.nan]]),
        flags=np.array([0, 10], dtype=np.uint32),
        start=START,
        channel="=cmd",
    )
    assert csv_header(hypnogram) == "onset,duration,time,stage,confidence,p_W,p_SLEEP,flag,channel\n"
    assert csv_rows(hypnogram) == [
        "0,30,2024-02-03T23:45:17,W,0.750000,0.750000,0.250000,,'=cmd\n",
        "30,30,2024-02-03T23:45:47,?,,,,flat|mains_hum,'=cmd\n",
    ]


def test_mne_reads_the_annotations(tmp_path):
    write_hypnogram(Hypnogram.of(["W", "REM", "NREM"], first_onset=30), tmp_path / "night.edf")
    annotations = mne.read_annotations(tmp_path / "night.edf")
    assert annotations.onset.tolist() == [30, 60, 90]
    assert list(annotations.description) == ["Sleep stage W", "Sleep stage R", "Sleep stage N"]


@pytest.mark.parametrize(
    "times", ["%d-%m-%Y %H:%M", "%m/%d/%y %H:%M", "%M:%S.0", "%I:%M:%S", "45325,99", "########", ""]
)
@pytest.mark.parametrize(("separator", "decimal", "encoding"), [(";", ",", "cp1252"), ("\t", ".", "utf-16")])
def test_a_csv_corrected_in_a_spreadsheet(tmp_path, times, separator, decimal, encoding):
    staged = predicted()
    table = pd.read_csv(io.StringIO(csv_header(staged) + "".join(csv_rows(staged))))
    table["time"] = [moment.strftime(times) for moment in staged.times]
    table.loc[[0, 3, 5, 6], "stage"] = ["wake ", "n2", "R", None]
    table["note"] = "é; checked"
    table.sort_values("confidence").to_csv(tmp_path / "s.csv", sep=separator, decimal=decimal, encoding=encoding)
    read = read_scoring(tmp_path / "s.csv", recording(tmp_path))
    expected = staged.stages.copy()
    expected[[0, 3, 5, 6]] = ["W", "N2", "REM", "?"]
    assert (read.stages.tolist(), read.first_onset) == (expected.tolist(), 0)


def test_a_spreadsheet_that_groups_thousands(tmp_path):
    staged = predicted()
    table = pd.read_csv(io.StringIO(csv_header(staged) + "".join(csv_rows(staged))))
    table["onset"] = [f"{onset:,}".replace(",", ".") for onset in table["onset"]]
    table["p_W"] *= 1e6
    table.to_csv(tmp_path / "s.csv", sep=";", index=False)
    read = read_scoring(tmp_path / "s.csv")
    assert (read.stages.tolist(), read.probabilities) == (staged.stages.tolist(), None)


def test_a_csv_of_another_night_is_refused(tmp_path):
    write_hypnogram(replace(predicted(), start=START.replace(day=5)), tmp_path / "s.csv")
    with pytest.raises(InputError, match="same night"):
        read_scoring(tmp_path / "s.csv", recording(tmp_path))


def test_an_unknown_suffix(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.edf"):
        write_hypnogram(predicted(), tmp_path / "night.xlsx")


FINDINGS = (
    Finding("infant", "do_not_trust", 'Do not trust these stages; the "model", é, saw no infant.'),
    Finding("clipping", "caution", "It clips [a little].", 95.5, 300),
    Finding("line", "note", "=A line at 12 Hz was removed.", 600),
)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".edf"])
@pytest.mark.parametrize(("first_onset", "count"), [(0, 300), (7200, 4)])
def test_findings_and_the_time_zone_read_back(tmp_path, suffix, first_onset, count):
    written = predicted(count=count, start=datetime(2024, 10, 27, 1, 30), first_onset=first_onset)
    written = replace(written, timezone="Europe/Amsterdam", findings=FINDINGS)
    write_hypnogram(written, tmp_path / f"night{suffix}")
    read = read_scoring(tmp_path / f"night{suffix}")
    assert read.findings == (FINDINGS if first_onset == 0 else FINDINGS[:1])
    assert (read.start, read.timezone, read.first_onset) == (written.start, "Europe/Amsterdam", first_onset)
    assert read.times[round((7200 - first_onset) / 30)].isoformat() == "2024-10-27T02:30:00+01:00"
    assert read.stages.tolist() == written.stages.tolist()
    assert list(read.curves) == ([] if suffix == ".edf" else ["index"])


def test_a_severe_finding_outlives_cutting_the_table_in_a_spreadsheet(tmp_path):
    write_hypnogram(replace(predicted(), findings=FINDINGS), tmp_path / "night.csv")
    pd.read_csv(tmp_path / "night.csv")[30:].to_csv(tmp_path / "part.csv", sep=";", index=False)
    assert [(one.code, one.severe) for one in read_scoring(tmp_path / "part.csv").findings] == [("infant", True)]
