import json
import subprocess
import sys
import tracemalloc
import warnings
from datetime import date, datetime, time

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.channels.selection import find_eeg
from sleepnet.io.edf import recording as edf_timeline
from sleepnet.io.edf.recording import read_annotations
from sleepnet.io.opening import is_recording, open_recording

pytestmark = pytest.mark.filterwarnings("error")

HEADER = 768
RECORD = 2 * (100 + 30)


def edf(onsets=range(10), *, kind="EDF+C", count=None, seconds="1", start="03.02.2423.57.00", notes=None, **fields):
    """An EDF+ written out from the specification: one signal, whose samples count up from 0, and annotations."""
    said = {
        "about": "Startdate 03-FEB-2024 X X X",
        "label": "EEG C3-A2",
        "unit": "uV",
        "samples": "100",
        "top": "32767",
    }
    said |= fields
    cells = [("0", 8), ("P1 F 02-MAY-2019 Jansen_Anna", 80), (said["about"], 80), (start, 16), (HEADER, 8), (kind, 44)]
    cells += [(len(onsets) if count is None else count, 8), (seconds, 8), (2, 4)]
    signal = [said["label"], "", said["unit"], -32768, said["top"], -32768, 32767, "", said["samples"], ""]
    annotations = ["EDF Annotations", "", "", -1, 1, -32768, 32767, "", 30, ""]
    for one, other, width in zip(signal, annotations, (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True):
        cells += [(one, width), (other, width)]
    parts = [(text if isinstance(text, bytes) else str(text).encode()).ljust(width) for text, width in cells]
    for record, onset in enumerate(onsets):
        stamp = b"" if onset is None else f"+{onset}\x14\x14\0".encode()
        parts.append((np.arange(100) + 100 * record).astype("<i2").tobytes())
        parts.append((stamp + (notes or {}).get(record, b"")).ljust(60, b"\0"))
    return b"".join(parts)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edf")

    def save(content, name="night.edf"):
        (folder / name).write_bytes(content)
        return folder / name

    return save


def whole(recording, channel=0, **options):
    return np.concatenate([block.samples[0] for block in recording.blocks([channel], **options)])


def test_real_files_read_as_edfio_reads_them(real_data):
    for name, expected in json.loads((real_data / "formats/recordings.json").read_text()).items():
        path = real_data / "formats/recordings" / name
        if not expected["recorded_seconds"]:
            with pytest.raises(InputError, match="no data records"):
                open_recording(path)
            continue
        recording = open_recording(path)
        assert len(recording.channels) == expected["signals"]
        assert recording.recorded_seconds == pytest.approx(expected["recorded_seconds"], abs=1e-4)
        assert sorted({channel.rate for channel in recording.channels}) == expected["rates"]
        first = expected["first_signal"]
        assert (recording.channels[0].label, recording.channels[0].unit) == (first["label"], first["unit"])
        with warnings.catch_warnings(action="ignore"):
            reference = (edfio.read_bdf if path.read_bytes()[0] == 255 else edfio.read_edf)(path)
        blocks = list(recording.blocks(range(len(recording.channels)), seconds=47))
        for index, signal in enumerate(reference.signals):
            wanted = signal.data * {"V": 1e6, "mV": 1e3}.get(signal.physical_dimension, 1)
            ours = np.concatenate([block.samples[index] for block in blocks])
            step = abs(np.diff(signal.physical_range)[0] / np.diff(signal.digital_range)[0])
            slack = step * {"V": 1e6, "mV": 1e3}.get(signal.physical_dimension, 1) / 50
            np.testing.assert_allclose(ours, wanted, rtol=1e-6, atol=slack, err_msg=f"{name} {signal.label}")
        np.testing.assert_array_equal(whole(recording), np.concatenate([block.samples[0] for block in blocks]))
        events = sorted((round(onset, 6), text) for onset, _, text in read_annotations(path).events)
        assert events == sorted((round(note.onset, 6), note.text) for note in reference.annotations if note.text)


def test_real_gaps_and_annotation_files(real_data):
    interrupted = open_recording(real_data / "ucddb/ucddb022.edf")
    covered = [onset for span in interrupted.segments for onset in np.arange(span.onset, span.end, 30)]
    assert covered == [note.onset for note in edfio.read_edf(interrupted.path).annotations]
    assert interrupted.gaps
    scoring = real_data / "formats/scorings/hmc_SN001_sleepscoring.edf"
    assert read_annotations(scoring)[:2] == (None, time(23, 59, 30))
    assert not is_recording(scoring)
    with pytest.raises(InputError, match="annotations but no signals"):
        open_recording(scoring)


def test_bdf_uses_all_24_bits(tmp_path):
    values = np.array([-8388608, -65537, -256, -1, 0, 1, 255, 65536, 8388607, 12345.0])
    signal = edfio.BdfSignal(values, 5, physical_dimension="uV", physical_range=(-8388608, 8388607))
    edfio.Bdf([signal]).write(tmp_path / "night.edf")  # the content decides, not the suffix
    np.testing.assert_array_equal(whole(open_recording(tmp_path / "night.edf")), values)


@given(st.lists(st.tuples(st.integers(1, 400), st.sampled_from([0.25, 1, 30, 3600.5])), min_size=1, max_size=6))
def test_every_gap_is_found_and_no_block_crosses_one(saved, parts):
    onsets, spans, now = [], [], 0.0
    for length, gap in parts:
        onsets += [now + record for record in range(length)]
        spans.append((now, length))
        now += length + gap
    recording = open_recording(saved(edf(onsets, kind="EDF+D")))
    assert list(recording.segments) == spans
    record = 0
    for block in recording.blocks([0], seconds=70):
        length = len(block.samples[0]) // 100
        assert [block.onset + second for second in range(length)] == onsets[record : record + length]
        assert block.samples[0][0] == np.int64(100 * record).astype(np.int16)
        record += length
    assert record == len(onsets)


@pytest.mark.parametrize(("since", "onset", "value"), [(-5, 0, 0), (1.7, 1, 100), (3, 10, 300), (11, 11, 400)])
def test_reading_begins_with_the_record_that_holds_since(saved, since, onset, value):
    recording = open_recording(saved(edf([0, 1, 2, 10, 11], kind="EDF+D")))
    block = next(recording.blocks([0], since=since))
    assert (block.onset, block.samples[0][0]) == (onset, value)
    assert not list(recording.blocks([0], since=12))


def test_a_continuous_file_whose_stamps_jump_has_gaps(saved):
    with pytest.warns(SleepnetWarning, match="jumps are read as gaps"):
        assert open_recording(saved(edf([0, 1, 62, 63]))).gaps == [(2, 60)]


@pytest.mark.parametrize("onsets", [[0, 0, 0, 0], [0, 1, None, 3], [0, 1, 9, 3]])
def test_bad_stamps_are_survived_only_where_the_header_rules_gaps_out(saved, onsets):
    with pytest.warns(SleepnetWarning, match="read as continuous"):
        assert open_recording(saved(edf(onsets))).segments == ((0, 4),)
    with pytest.raises(InputError, match="gaps cannot be placed"):
        open_recording(saved(edf(onsets, kind="EDF+D")))


def test_jitter_and_drift_are_not_gaps(saved):
    assert not open_recording(saved(edf([0, 1.004, 1.998, 3.01], kind="EDF+D"))).gaps
    with pytest.warns(SleepnetWarning, match="drift"):
        assert not open_recording(saved(edf([round(1.01 * record, 2) for record in range(300)]))).gaps


def test_a_sub_second_start_moves_the_clock_and_the_annotations(saved):
    notes = {
        0: b"+30.25\x1530\x14Sleep stage W\x14",
        1: "+1.25\x14réveil\x14second\x14\0-4.75\x14".encode() + b"caf\xe9\x14",
    }
    path = saved(edf([0.25, 1.25], notes=notes))
    recording, annotations = open_recording(path), read_annotations(path)
    assert recording.start == annotations.start == datetime(2024, 2, 3, 23, 57, 0, 250000)
    assert recording.segments == ((0, 2),)
    assert annotations.events == [
        (-5, None, "café"),
        (1, None, "réveil"),
        (1, None, "second"),
        (30, 30, "Sleep stage W"),
    ]


def test_annotations_as_careless_writers_leave_them(saved):
    notes = {
        0: b"+0\x14\x14+0.5\x1530\x14N2\x14",
        1: b"+1\x14\x14in the stamp\x14\0soon\x14lost\x14\0+2,5\x14comma\x14",
    }
    with pytest.warns(SleepnetWarning, match="1 annotations without a readable time"):
        events = read_annotations(saved(edf([None, None], notes=notes))).events
    assert events == [(0.5, 30, "N2"), (1, None, "in the stamp"), (2.5, None, "comma")]


@pytest.mark.parametrize(
    ("about", "start", "day", "clock"),
    [
        ("", "31.12.8401.02.03", date(2084, 12, 31), time(1, 2, 3)),
        ("", "02.01.8501:02:03", date(1985, 1, 2), time(1, 2, 3)),
        ("Startdate 02-AUG-2091 X", "02.08.yy01.02.03", date(2091, 8, 2), time(1, 2, 3)),
        ("Startdate X X X X", "01.01.0101.02.03", None, time(1, 2, 3)),
        ("", "01.01.8501.02.03", None, time(1, 2, 3)),
        ("Startdate 30-FEB-2020", "30.02.2001.02.03", None, time(1, 2, 3)),
        ("", "01.02.2026.00.99", None, None),
    ],
)
def test_dates(saved, about, start, day, clock):
    recording = open_recording(saved(edf(about=about, start=start)))
    assert (recording.start and recording.start.date(), recording.start_time) == (day, clock)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [(b"\xb5V", 1), ("µV", 1), ("μV", 1), (b"\x83\xcaV", 1), ("UV", 1), ("microV", 1), ("mv", 1e3), ("Volt", 1e6)],
)
def test_voltages_come_in_microvolts(saved, unit, factor):
    recording = open_recording(saved(edf(unit=unit)))
    assert recording.channels[0].in_microvolts
    np.testing.assert_allclose(whole(recording), np.arange(1000) * factor, rtol=1e-6)


def test_a_channel_without_a_range_is_not_taken_for_microvolts(saved):
    recording = open_recording(saved(edf(top="-32768")))
    with pytest.warns(SleepnetWarning, match="no valid physical or digital range"):
        assert not find_eeg(recording, "C3-A2").in_microvolts


@pytest.mark.parametrize(
    ("content", "records", "message"),
    [(edf()[:-7], 9, "truncated"), (edf(count=-1), 10, "does not state"), (edf(count=4), 10, "header says 4")],
    ids=["truncated", "unstated", "stale"],
)
def test_a_wrong_record_count_warns(saved, content, records, message):
    with pytest.warns(SleepnetWarning, match=message):
        np.testing.assert_array_equal(whole(open_recording(saved(content))), np.arange(100 * records))


def test_padding_is_not_signal(saved):
    assert open_recording(saved(edf() + bytes(1000))).duration == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "0 bytes"),
        (edf()[1:], "not an EDF"),
        (edf()[:300], "within its header"),
        (edf(count=99999999), "over 31 days"),
        (edf([0], seconds="9999999"), "reads up to 31"),
        (edf([0, 10**9], kind="EDF+D"), "reads up to 31"),
        (edf(seconds="0"), "no positive duration"),
        (edf(seconds="1e-9"), "Hz"),
        (edf(samples="99999999", seconds="999"), "first data record"),
        (edf(samples="90"), "layout"),
        (edf(kind="EDF+D").replace(b"EDF Annotations", b"Something else "), "where its gaps are"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named_without_the_patient(saved, content, message):
    path = saved(content)
    with pytest.raises(InputError, match=message) as refusal:
        open_recording(path)
    assert str(path) in str(refusal.value)
    assert "Jansen" not in str(refusal.value)
    assert is_recording(path)  # so that a cohort reports it and does not pass it over


def test_what_counts_as_a_recording(saved, tmp_path):
    assert all(is_recording(saved(edf(), name)) for name in ("A.EDF", "a.rec", "no suffix"))
    assert not is_recording(saved(edf(), "._night.edf"))
    assert not is_recording(saved(edf(label="Hypnogram"), "night.hyp"))
    table = saved(b"0,W\n" * 100, "stages.csv")
    assert not is_recording(table)
    for path, message in [(table, "not a recording"), (tmp_path, "is a folder"), (tmp_path / "x.edf", "no file")]:
        with pytest.raises(InputError, match=message):
            open_recording(path)


def test_a_growing_file_ends_as_the_finished_one(saved):
    content = edf([0.5, 1.5, 2.5, 8.5, 9.5, 20.5], kind="EDF+D", count=-1)
    recording = open_recording(saved(content[:HEADER]), growing=True)
    samples = []
    for size in [*range(HEADER, len(content), 170), len(content)]:
        since = recording.duration
        saved(content[:size])
        recording.refresh()
        samples += [block.samples[0] for block in recording.blocks([0], since=since)]
    np.testing.assert_array_equal(np.concatenate(samples), np.arange(600))
    saved(content.replace(b"-1      1 ", b"6       1 ", 1))
    recording.refresh()
    assert recording.segments == ((0, 3), (8, 2), (20, 1))
    assert recording.start_time == time(23, 57, 0, 500000)


def test_refreshing_looks_at_new_records_only(saved, monkeypatch):
    content = edf(range(2000), count=-1)
    recording = open_recording(saved(content[:-RECORD]), growing=True)
    looked, stamp = [], edf_timeline.record_stamp
    monkeypatch.setattr(edf_timeline, "record_stamp", lambda *given: looked.append(given[2]) or stamp(*given))
    saved(content)
    recording.refresh()
    assert (recording.duration, set(looked)) == (2000, {1998, 1999})


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (edf(range(5)), "shorter"),
        (edf(range(20), start="03.02.2423.58.00"), "replaced"),
        (edf(range(20))[:HEADER] + edf(range(20))[HEADER + RECORD :], "replaced"),
    ],
    ids=["shorter", "other start", "other samples"],
)
def test_a_file_that_changes_under_the_monitor(saved, later, message):
    recording = open_recording(saved(edf()), growing=True)
    saved(later)
    with pytest.raises(InputError, match=message):
        recording.refresh()


def test_memory_does_not_grow_with_the_file(tmp_path):
    path = tmp_path / "long.edf"
    with path.open("wb") as file:
        file.write(edf([], kind="", count=200_000).replace(b"EDF Annotations", b"Something else "))
        file.truncate(HEADER + 200_000 * RECORD)
    tracemalloc.start()
    samples = sum(len(block.samples[0]) for block in open_recording(path).blocks([0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples == 20_000_000
    assert peak < 4e6


def test_reading_an_edf_imports_no_heavy_library(saved):
    script = (
        "import sys; from sleepnet.io.opening import open_recording;"
        "from sleepnet.io.channels.selection import find_eeg;"
        "find_eeg(open_recording(sys.argv[1]), 'C3-A2'); print({'mne', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, saved(edf())], text=True).strip() == "set()"


SOUND = edf([0, 1, 2, 7, 8], kind="EDF+D", notes={1: b"+1\x1530\x14Sleep stage W\x14"})
FIELDS = [168, 176, 184, 192, 236, 244, 252, *range(448, 528, 8), 688, 696, *range(HEADER + 200, len(SOUND), RECORD)]
ODD = [b"-1", b"0", b"nan", b"inf", b"1e300", b"1e-300", b"99999999", b"0.5", b"", b"\0", b"+9e9\x14\x14", b"1_0"]
EDITS = st.one_of(
    st.tuples(st.integers(0, len(SOUND) - 1), st.binary(min_size=1, max_size=3)),
    st.tuples(st.sampled_from(FIELDS), st.sampled_from(ODD).map(lambda text: text.ljust(8))),
)


@settings(max_examples=600)
@given(st.lists(EDITS, max_size=3), st.none() | st.integers(0, len(SOUND)), st.booleans())
def test_mutated_and_truncated_files_read_or_are_refused(saved, edits, size, growing):
    content = bytearray(SOUND)
    for position, text in edits:
        content[position : position + len(text)] = text
    path = saved(content[:size])
    is_recording(path)
    with warnings.catch_warnings(action="ignore", category=SleepnetWarning):
        for attempt in (
            lambda: read_annotations(path),
            lambda: check_consistent(open_recording(path, growing=growing)),
        ):
            try:
                attempt()
            except InputError as error:
                assert str(path) in str(error)


def check_consistent(recording):
    samples = [block.samples[0] for block in recording.blocks([0])]
    assert all(np.isfinite(part).all() for part in samples)
    assert sum(map(len, samples)) == pytest.approx(recording.recorded_seconds * recording.channels[0].rate)
    assert all(gap.duration > 0 for gap in recording.gaps)
    find_eeg(recording, "C3-A2")
