import numpy as np
import pytest

from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Channel
from sleepnet.review.montage import offered_leads
from sleepnet.review.traces import TRACE_RATE, DrawnTrace, read_traces
from tests.support import without_records, write_edf

ONE = [(0, 1.0)]


def wave(hertz, seconds):
    return 50 * np.sin(2 * np.pi * hertz * seconds)


@pytest.mark.parametrize("rate", [100, 256, 512])
def test_a_wave_keeps_its_microvolts_and_its_place(tmp_path, rate):
    seconds = np.arange(120 * rate) / rate
    path = write_edf(
        tmp_path / "a.edf", {"C3": wave(11, seconds) + wave(3, seconds) + 400, "M2": wave(3, seconds)}, rate
    )
    (trace,) = read_traces(open_recording(path), [DrawnTrace([(0, 1), (1, -1)], 0.3, 35)], 57.5, 36)
    np.testing.assert_allclose(trace, wave(11, 57.5 + np.arange(36 * TRACE_RATE) / TRACE_RATE), atol=0.6)


@pytest.mark.parametrize(
    ("hertz", "trace", "kept"),
    [
        (0.5, DrawnTrace(ONE, low=0.5), 0.707),
        (35, DrawnTrace(ONE, high=35), 0.707),
        (50, DrawnTrace(ONE, notch=50), 0),
        (45, DrawnTrace(ONE, notch=50), 1),
        (50, DrawnTrace(ONE), 1),
    ],
)
def test_filters_cut_where_they_say(tmp_path, hertz, trace, kept):
    path = write_edf(tmp_path / "a.edf", {"C3": wave(hertz, np.arange(120 * 250) / 250)}, 250)
    assert read_traces(open_recording(path), [trace], 30, 30).std() * np.sqrt(2) == pytest.approx(50 * kept, abs=0.5)


def test_a_gap_stays_empty_and_moves_nothing(tmp_path):
    whole = write_edf(tmp_path / "a.edf", {"C3": wave(1.3, np.arange(120 * 256) / 256)}, stages=["W"])
    recording = open_recording(without_records(whole, tmp_path / "b.edf", 10, 17))
    (trace,), times = (
        read_traces(recording, [DrawnTrace(ONE)], -3, 36),
        np.arange(-3 * TRACE_RATE, 33 * TRACE_RATE) / TRACE_RATE,
    )
    expected = np.where((times < 0) | ((times >= 10) & (times < 17)), np.nan, wave(1.3, times))
    np.testing.assert_allclose(trace, expected, atol=0.6)


@pytest.mark.parametrize(
    ("labels", "shown"),
    [
        ("F3 F4 C3 C4 O1 O2 M1 M2 E2 E1 Chin ECG", ["E1-M2", "E2-M2", "F4-M1", "C4-M1", "O2-M1", "Chin"]),
        ("C3-A2 LOC-A2 SpO2", ["LOC-A2", "C3-A2"]),
        ("Fpz-Cz Pz-Oz", ["Fpz-Cz", "Pz-Oz"]),
        ("left right", ["left", "right"]),
    ],
)
def test_the_first_montage_is_the_one_that_scorers_know(labels, shown):
    leads = offered_leads([Channel(label, 256, "uV", True) for label in labels.split()], [])
    assert [lead["name"] for lead in leads if lead["shown"]] == shown
    assert sum(len(lead["terms"]) == 1 for lead in leads) == len(labels.split())


def test_the_cleaned_view_lacks_a_machines_line_and_keeps_the_eeg_in_its_place(tmp_path):
    seconds = np.arange(600 * 256) / 256
    eeg = np.random.default_rng(0).normal(0, 20, len(seconds))
    pure, machine = (
        open_recording(write_edf(tmp_path / f"{size}.edf", {"C3-M2": eeg + size * wave(9.7, seconds)}))
        for size in (0, 1)
    )
    (expected,) = read_traces(pure, [DrawnTrace(ONE, 0.3, 35)], 447, 36)
    raw, cleaned = read_traces(machine, [DrawnTrace(ONE, 0.3, 35), DrawnTrace(ONE, 0.3, 35, cleaned=True)], 447, 36)
    assert (raw - expected).std() == pytest.approx(50 / np.sqrt(2), rel=0.02) and (cleaned - expected).std() < 5
