from datetime import datetime, timedelta

import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.joining import join_recordings
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Span, same_recording
from tests.io.test_alignment import Timed
from tests.support import START


@pytest.fixture
def part(tmp_path):
    def write(first, stop, patient="P17", labels=("EEG C3", "ECG"), rate=10):
        """Each EEG sample is its own time in seconds, so a misplaced one shows."""
        start, seconds = START + timedelta(seconds=first), np.arange(first * rate, stop * rate) / rate
        signals = [
            edfio.EdfSignal(seconds * ("EEG" in label), rate, label=label, physical_dimension="uV") for label in labels
        ]
        edfio.Edf(
            signals,
            patient=edfio.Patient(code=patient),
            recording=edfio.Recording(startdate=start.date()),
            starttime=start.time(),
            annotations=[edfio.EdfAnnotation(5, None, "Care")],
        ).write(tmp_path / f"{first}.edf")
        return tmp_path / f"{first}.edf"

    return write


@pytest.mark.parametrize("since", [0, 95, 150, 9010])
def test_every_sample_keeps_its_time(part, since):
    files = [part(9000, 9100), part(0, 100), part(98, 160, labels=("ECG", "EEG C3")), part(160, 200)]
    joined = join_recordings(files)
    assert (joined.start, joined.segments) == (START, (Span(0, 200), Span(9000, 100)))
    assert joined.fingerprint == open_recording(files[1]).fingerprint
    assert [onset for onset, _, _ in joined.annotations()] == [5, 103, 165, 9005]
    blocks = list(joined.blocks([0], 30, since))
    times = np.concatenate([block.onset + np.arange(len(block.samples[0])) / 10 for block in blocks])
    expected = np.r_[0:2000, 90000:91000] / 10
    assert np.allclose(times, expected[expected >= since])
    assert np.allclose(np.concatenate([block.samples[0] for block in blocks]), times, atol=0.01)


def test_what_cannot_be_joined(part):
    with pytest.raises(InputError, match="different patients") as refusal:
        join_recordings([part(0, 100), part(200, 300, patient="P18")])
    assert "P17" not in str(refusal.value)
    with pytest.raises(InputError, match="begins 90 s before"):
        join_recordings([part(0, 100), part(10, 300)])
    with pytest.raises(InputError, match="at 20 Hz, not 10 Hz"):
        next(join_recordings([part(0, 100), part(200, 300, rate=20)]).blocks([0]))
    with pytest.warns(SleepnetWarning, match="do not say whose"):
        join_recordings([part(0, 100, patient="X"), part(200, 300, patient="X")])


def files_at(day, *starts_and_minutes):
    return [Timed(datetime.fromisoformat(f"{day} {clock}"), minutes / 60) for clock, minutes in starts_and_minutes]


@pytest.mark.filterwarnings("ignore:The files' headers")
@pytest.mark.parametrize(
    ("day", "files"),
    [
        ("2024-10-27", [("01:00", 60), ("02:00", 60), ("02:00", 60), ("03:00", 60)]),
        ("2024-10-27", [("00:00", 240), ("03:00", 60)]),
        ("2024-10-27", [("01:50", 50), ("02:40", 30), ("02:10", 55), ("03:05", 10)]),
        ("2024-10-27", [("02:40", 20), ("02:00", 60), ("03:00", 10)]),
        ("2024-03-31", [("01:00", 60), ("03:00", 60)]),
    ],
)
def test_files_that_follow_one_another_across_a_clock_change(day, files):
    parts = files_at(day, *files)
    joined = join_recordings(sorted(parts, key=lambda part: part.start), timezone="europe/amsterdam")
    assert joined.segments == (Span(0, sum(part.duration for part in parts)),)
    assert [part.duration for part in joined.parts] == [part.duration for part in parts]
    assert joined.timezone == "Europe/Amsterdam"


@pytest.mark.filterwarnings("ignore:The files' headers")
def test_without_a_zone_a_clock_change_is_named():
    with pytest.raises(InputError, match=r"Probably .* end of summer time.*--timezone"):
        join_recordings(files_at("2024-10-27", ("00:00", 240), ("03:00", 60)))
    with pytest.warns(SleepnetWarning, match=r"summer time began.*--timezone"):
        join_recordings(files_at("2024-03-31", ("01:00", 60), ("03:00", 60)))
    with pytest.warns(SleepnetWarning, match=r"out of order.*--timezone"):
        join_recordings(files_at("2024-10-27", ("02:58", 2), ("02:00", 2)))
    with pytest.raises(InputError, match="no time zone 'Holland'"):
        join_recordings(files_at("2024-03-31", ("01:00", 60)), timezone="Holland")


@pytest.mark.parametrize("wave", [np.zeros, lambda count: 50 * np.sin(np.arange(count) * 2 * np.pi * 10 / 128)])
def test_nights_that_open_flat_or_with_a_calibration_are_told_apart(tmp_path, wave):
    def fingerprint(seed, seconds):
        samples = np.r_[wave(150 * 128), np.random.default_rng(seed).normal(0, 20, 300 * 128)][: seconds * 128]
        signal = edfio.EdfSignal(samples, 128, label="EEG", physical_range=(-200, 200))
        edfio.Edf([signal]).write(tmp_path / "night.edf")
        return open_recording(tmp_path / "night.edf").fingerprint

    one, opening = fingerprint(0, 450), fingerprint(0, 40)
    assert not same_recording(one, fingerprint(1, 450))
    assert one == fingerprint(0, 240)
    assert all(same_recording(one, fingerprint(0, seconds)) for seconds in (40, 160, 190, 215))  # while it grows
    assert len(opening) == 16  # all that 0.2.0 stored
