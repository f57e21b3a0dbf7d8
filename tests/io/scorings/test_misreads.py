"""Scorings that are easily read wrongly without a word. Every input is made here."""

import json
from datetime import UTC, datetime, time, timedelta
from itertools import groupby

import edfio
import mne
import numpy as np
import openpyxl
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Span
from sleepnet.io.scoring import find_scoring, read_scoring
from sleepnet.io.scorings.listing import Reading
from tests.io.test_alignment import Timed

pytestmark = pytest.mark.filterwarnings("error::sleepnet.core.errors.SleepnetWarning")

START = datetime(2024, 2, 13, 23, 57)
HOUR = "W*20 N1*10 N2*20 N3*20 N2*20 REM*20 W*10"
SHORT = "W*2 N1*1 N2*2 N3*2 N2*2 REM*2 W*1"
CHANGES = [(0, "W"), (600, "N1"), (900, "N2"), (1500, "N3"), (2100, "N2"), (2700, "REM"), (3300, "W")]


def epochs(text):
    return [stage for run in text.split() for stage in [run.split("*")[0]] * int(run.split("*")[1])]


def runs(hypnogram):
    return " ".join(f"{stage}*{len(list(same))}" for stage, same in groupby(hypnogram.stages.tolist()))


def at(seconds, form="%H:%M:%S"):
    return f"{START + timedelta(seconds=seconds):{form}}"


def recorded(seconds, **options):
    return Timed(START, seconds / 3600, **options)


def write_recording(path, seconds=360):
    path.parent.mkdir(parents=True, exist_ok=True)
    signal = edfio.EdfSignal(np.zeros(seconds), 1, label="EEG")
    edfio.Edf([signal], recording=edfio.Recording(startdate=START.date()), starttime=START.time()).write(path)
    return path


@pytest.fixture
def read(tmp_path):
    def read_lines(lines, recording=None, name="night.csv", codes=None, column=None, **told):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_scoring(tmp_path / name, recording, codes=codes, column=column, told=Reading(**told))

    return read_lines


def log(pauses=((1350, 300),), words=("PAUSED", "RECORDING RESUMED"), last=(), changes=CHANGES):
    """An event log of the hour's stages, whose clock runs on through the pauses."""

    def late(seconds):
        return seconds + sum(length for onset, length in pauses if onset < seconds)

    events = [(0, "START RECORDING"), *((late(onset), f"STAGE - {stage}") for onset, stage in changes)]
    events += [
        (late(onset) + step, word) for onset, length in pauses for step, word in zip((0, length), words, strict=True)
    ]
    events += [(late(onset), text) for onset, text in last]
    return [f"{at(onset)}.00\t{text}" for onset, text in sorted(events, key=lambda event: event[0])]


@pytest.mark.parametrize(
    "lines",
    [
        log(),
        log(pauses=((100, 47), (1350, 253), (2000, 900))),
        log(words=("Recording stopped", "Start Recording")),
        log(pauses=((1350, 95),), last=[(3590, "LIGHTS ON"), (3600, "PAUSED")]),
        log(changes=[(30 * n, stage) for n, stage in enumerate(epochs(HOUR))], pauses=((1337, 123),)),
    ],
)
def test_a_pause_that_the_recording_lacks_is_taken_out(read, lines):
    scoring = read(lines, recorded(3600))
    assert (runs(scoring), scoring.first_onset) == (HOUR, 0)


def test_a_stage_cannot_begin_in_the_last_seconds_of_the_recording(read):
    assert runs(read(log(), recorded(3610))) == HOUR


def test_a_pause_that_the_recording_holds_stays_in(read):
    longer = HOUR.replace("N1*10 N2*20", "N1*10 N2*30")
    assert runs(read(log(last=[(3600, "END OF STUDY")]), recorded(3900))) == longer
    assert runs(read(log(), recorded(3900, segments=(Span(0, 1350), Span(1650, 2250))))) == longer
    with pytest.warns(SleepnetWarning, match="paused for 300 s.*is taken to"):
        assert runs(read(log(), recorded(3900))) == longer


def test_a_pause_that_the_lengths_do_not_settle_is_asked_about(read):
    with pytest.raises(InputError, match=r"paused for 300 s.*--pauses.*dataset\.pauses"):
        read(log(), recorded(4800))
    assert runs(read(log(), recorded(4800), pauses="skipped")).startswith(HOUR[:-3])
    with pytest.warns(SleepnetWarning, match="paused for 300 s"):
        read(log())


def test_a_respiratory_pause_is_no_pause(read):
    assert (
        runs(read(log(pauses=(), last=[(700, "Respiratory pause"), (720, "Breathing resumed")]), recorded(3600)))
        == HOUR
    )


@pytest.mark.parametrize("header", [[], ["Epoch,Time,Event"]])
@pytest.mark.parametrize("number", [lambda s: s // 30 + 1, lambda s: s // 30])
def test_the_clock_shows_that_a_column_counts_epochs(read, header, number):
    lines = [f"{number(onset)},{at(onset)}.00,Stage - {stage}" for onset, stage in CHANGES]
    scoring = read(header + lines, recorded(3600))
    assert (runs(scoring), scoring.first_onset) == (HOUR, 0)


@pytest.mark.parametrize("unit", [1 / 60, 256, 1000])
def test_the_clock_shows_the_unit_of_the_onsets(read, unit):
    lines = [f"{onset * unit:.0f},{at(onset)},{stage}" for onset, stage in CHANGES]
    assert runs(read(["onset,time,stage", *lines], recorded(3600))) == HOUR


@pytest.mark.parametrize("name", ["epoch", "onset"])
def test_two_time_columns_show_a_pause_or_are_refused(read, name):
    def table(clock):
        rows = enumerate(epochs(HOUR))
        return [
            f"{name},time,stage",
            *(f"{n + 1 if name == 'epoch' else 30 * n},{at(clock(30 * n))},{s}" for n, s in rows),
        ]

    assert runs(read(table(lambda seconds: seconds + 300 * (seconds >= 1350)), recorded(3600))) == HOUR
    with pytest.raises(InputError, match=f"two columns, '{name}' and 'time'"):
        read(table(lambda seconds: seconds - 600 * (seconds >= 1350)), recorded(3600))


def test_epoch_numbers_alone_are_not_taken_for_seconds(read):
    lines = [f"{onset // 30 + 1},{stage}" for onset, stage in CHANGES]
    with pytest.raises(InputError, match="'epoch'"):
        read(lines, recorded(3600))
    assert runs(read(["epoch,stage", *lines], recorded(3600))) == HOUR


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("name", ["night.txt", "night.csv", "night-annot.fif"])
def test_mne_annotations_of_a_cropped_recording(tmp_path, name, dated):
    raw = mne.io.RawArray(np.zeros((1, 3600)), mne.create_info(["C3"], 1, "eeg"), verbose="error")
    raw.set_meas_date(START.replace(tzinfo=UTC) if dated else None)
    raw.set_annotations(mne.Annotations(30 * np.arange(120), 30, [f"Sleep stage {s}" for s in epochs(HOUR)]))
    raw.crop(300).annotations.save(tmp_path / name, verbose="error")
    expected = (HOUR.replace("W*20", "W*10"), 0)
    inside = read_scoring(raw)
    assert (runs(inside), inside.first_onset) == expected
    raw.set_annotations(None).save(tmp_path / "night_raw.fif", verbose="error")
    scoring = read_scoring(find_scoring(tmp_path / "night_raw.fif"), open_recording(tmp_path / "night_raw.fif"))
    assert (runs(scoring), scoring.first_onset) == expected


CODES = {"W": 0, "N1": 1, "N2": 2, "N3": 3, "REM": 5}
WORKBOOK_CODES = "0=W,1=N1,2=N2,3=N3,5=REM,6=?,7=?,-1=?"


def chart(step):
    points = [(timedelta(days=12) + step * ((n + 1) // 2), 6 if n else -1) for n in range(1, 31)]
    return [("Stage Time", "Stage"), (timedelta(days=12), 0), *points]


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.active.append((0, "Surname"))
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("step", [timedelta(days=1), timedelta(minutes=5)])
def test_a_charts_data_is_never_the_scoring(tmp_path, step):
    rows = [(str(n + 1), str(CODES[stage]), "7") for n, stage in enumerate(epochs(HOUR))]
    path = workbook(tmp_path / "a.xlsx", chart(step), [("Epoch", "User-Defined Stage", "CAST-Defined Stage"), *rows])
    assert runs(read_scoring(path, codes=WORKBOOK_CODES)) == HOUR
    path = workbook(tmp_path / "b.xlsx", chart(step), [("Epoch", "Stage A", "Stage B"), *rows])
    with pytest.raises(InputError, match=r"several stage columns.*--column"):
        read_scoring(path, codes=WORKBOOK_CODES)
    assert runs(read_scoring(path, codes=WORKBOOK_CODES, column="Stage A")) == HOUR
    with pytest.raises(InputError, match="chart"):
        read_scoring(workbook(tmp_path / "c.xlsx", chart(step)), codes=WORKBOOK_CODES)


def per_row(text, rows=30):
    return [stage for stage in epochs(text) for _ in range(rows)]


@pytest.mark.parametrize(
    "above",
    [
        ["x,x,x,13.02.2024,23:57:00,14.02.2024,00:03:00"],
        ["Start time: 2024-02-13 23:57:00", "End time: 2024-02-14 00:03:00"],
    ],
)
def test_a_code_a_second_between_two_stated_times(read, above):
    codes = {"W": "11", "REM": "12", "N1": "13", "N2": "14", "N3": "15"}
    scoring = read([*above, *map(codes.get, per_row(SHORT))], codes={code: stage for stage, code in codes.items()})
    assert (runs(scoring), scoring.start) == (SHORT, START)


@pytest.mark.parametrize("rows", [3, 6, 30, 120])
def test_the_recordings_length_and_the_runs_show_how_long_a_row_lasts(read, rows):
    assert runs(read(per_row(HOUR, rows), recorded(3600))) == HOUR


def test_a_code_a_second_with_nothing_to_measure_against(read):
    night = "W*13 N1*1 N2*47 N3*61 N2*2 REM*19 W*1 N2*33 REM*28 W*3"
    with pytest.warns(SleepnetWarning, match="one stage per second"):
        assert runs(read(per_row(night))) == night
    with pytest.warns(SleepnetWarning, match=r"--epoch-seconds 1 .*dataset\.epoch_seconds"):
        read(per_row(HOUR))
    assert runs(read(per_row(HOUR), epoch_seconds=1)) == HOUR
    assert len(read(epochs("W*1560 N2*1320") * 3)) == 3 * 2880  # days of long runs, which are epochs


@pytest.mark.parametrize(("written", "start"), [(b"23.56.60", START), (b"23.59.60", datetime(2024, 2, 14))])
def test_a_sixtieth_second_carries_over(tmp_path, read, written, start):
    path = write_recording(tmp_path / "night.edf", 420)
    path.write_bytes(path.read_bytes().replace(b"23.57.00", written))
    rows = [f"{start + timedelta(seconds=60 + 30 * n):%H:%M:%S},{stage}" for n, stage in enumerate(epochs(SHORT))]
    scoring = read(["time,stage", *rows], open_recording(path))
    assert (runs(scoring), scoring.first_onset, scoring.start) == (SHORT, 60, start)


@pytest.mark.parametrize("late", [0, 600])
@pytest.mark.parametrize("form", [str, at, lambda seconds: at(seconds, "%Y-%m-%d %H:%M:%S")])
@pytest.mark.parametrize("header", ["end", "End time", "epoch_end", "EpochEnd", "Time (end of epoch)", "Eindtijd"])
def test_a_header_that_says_end(read, header, form, late):
    rows = [f"{form(late + 30 * (n + 1))},{stage}" for n, stage in enumerate(epochs(HOUR))]
    scoring = read([f"{header},stage", *rows], recorded(3600 + late))
    assert (runs(scoring), scoring.first_onset) == (HOUR, late)


@pytest.mark.parametrize("form", [str, at])
def test_ends_that_only_the_span_or_a_remark_shows(read, form):
    rows = ["time,stage", *(f"{form(30 * (n + 1))},{stage}" for n, stage in enumerate(epochs(HOUR)))]
    with pytest.warns(SleepnetWarning, match="read as the ends"):
        scoring = read(rows, recorded(3600))
    assert (runs(scoring), scoring.first_onset) == (HOUR, 0)
    assert read(rows, recorded(3630)).first_onset == 30
    assert read(rows, recorded(3600), times="start").first_onset == 30
    assert read(["# Times are the end of each epoch", *rows], recorded(3900)).first_onset == 0


@pytest.mark.parametrize("form", [str, at])
def test_ends_of_whole_stages(read, form):
    ends = [onset for onset, _ in CHANGES[1:]] + [3600]
    rows = [f"{form(end)},{stage}" for end, (_, stage) in zip(ends, CHANGES, strict=True)]
    assert runs(read(["until,stage", *rows], recorded(3600))) == HOUR
    with pytest.raises(InputError, match="--times end"):
        read(["time,stage", *rows], recorded(3600))
    assert runs(read(["time,stage", *rows], recorded(3600), times="end")) == HOUR


@pytest.mark.parametrize("unit", [1, 1000, 10**9])
@pytest.mark.parametrize("header", ["timestamp,stage", "onset,stage", "epoch,stage", "unix_time,stage", ""])
def test_unix_timestamps(read, header, unit):
    zero = int(START.replace(tzinfo=UTC).timestamp())
    lines = [header, *(f"{(zero + 30 * n) * unit},{stage}" for n, stage in enumerate(epochs(HOUR)))]
    scoring = read(lines, recorded(3600))
    assert (runs(scoring), scoring.first_onset, read(lines).start) == (HOUR, 0, START)
    with pytest.warns(SleepnetWarning, match=r"UTC\+1"):
        assert read(lines, Timed(START + timedelta(hours=1), 1)).first_onset == 0


def test_newborn_states(read):
    words = ["AW", "QW", "ASI", "AS", "IS", "QS HVS", "QS TA", "QS", "IS", "ASII", "LVI", "W"]
    assert (
        runs(read(["Epoch,Stage", *(f"{n},{w}" for n, w in enumerate(words, 1))]))
        == "W*2 REM*2 IS*1 NREM*3 IS*1 REM*2 W*1"
    )
    words = ["Quiet wake", "Active sleep 1", "AS-2", "Quiet sleep (TA)", "QS-HVS", "Tracé alternant", "Active sleep II"]
    assert runs(read(words)) == "W*1 REM*2 NREM*3 REM*1"


def test_wonambi_with_one_rater_or_several(read):
    def rater(name, stages):
        words = {"W": "Wake", "REM": "REM", "?": "Unknown"}
        listed = "".join(
            f"<epoch><epoch_start>{30 * n}</epoch_start><epoch_end>{30 * n + 30}</epoch_end>"
            f"<stage>{words.get(stage, 'NREM' + stage[-1])}</stage><quality>Good</quality></epoch>"
            for n, stage in enumerate(stages)
        )
        return f'<rater name="{name}"><bookmarks/><events/><stages>{listed}</stages></rater>'

    head = f'<annotations version="5"><dataset><start_time>{START.isoformat()}</start_time></dataset>'
    scoring = read([head, rater("new", "?" * 12), rater("a", epochs(SHORT)), "</annotations>"])
    assert (runs(scoring), scoring.start) == (SHORT, START)
    two = [head, rater("b", "W" * 12), rater("a", epochs(SHORT)), "</annotations>"]
    with pytest.raises(InputError, match=r"several raters: 'b', 'a'.*--column"):
        read(two)
    assert runs(read(two, column="a")) == SHORT


@pytest.mark.parametrize("note", ["Sleep_stage_{} duration: 30", "{}", "{} LA OA", "SLEEP-{cap} 30 {cap} ROC-LOC"])
@pytest.mark.parametrize(
    "when",
    [
        lambda s: f"[{at(s)}.000 {at(s, '%d/%m/%Y')}] {100 * s:8}",
        lambda s: f"[{at(s)}.000] {100 * s:8}",
        lambda s: f"{s // 60:5}:{s % 60:02}.000 {100 * s:8}",
        lambda s: f"{s:9.3f} {s / 60:9.5f} {s / 3600:9.7f}",
    ],
)
def test_rdann(read, when, note):
    lines = ["      Time   Sample #  Type  Sub Chan  Num\tAux"]
    for n, stage in enumerate(epochs(SHORT), 2):
        text = note.format(
            stage[0] if stage in ("W", "REM") else stage[1], cap=stage.replace("W", "S0").replace("N", "S")
        )
        lines.append(f'{when(30 * n)}     "    0    0    0\t{text}')
    for recording in (recorded(420), Timed(None, 420 / 3600)):
        with pytest.warns(SleepnetWarning) if "[" in lines[1] and recording.start is None else np.errstate():
            scoring = read(lines, recording, name="night.txt")
        assert (runs(scoring), scoring.first_onset) == (SHORT, 60)


@pytest.mark.parametrize("name", ["night.allscore.txt", "night.stg.txt", "night_1.txt", "night.ids", "night.STA"])
def test_scorings_are_found_under_other_endings(tmp_path, name):
    night = write_recording(tmp_path / "night.edf")
    (tmp_path / name).write_text("\n".join(epochs(SHORT)))
    assert find_scoring(night) == tmp_path / name
    (tmp_path / "night.eannot").write_text("W\n" * 12)
    assert find_scoring(night) == tmp_path / "night.eannot"


def test_another_recordings_scoring_is_not_taken(tmp_path):
    night, other = write_recording(tmp_path / "night.edf"), write_recording(tmp_path / "night_1.edf")
    for name in ("night_1.txt", "night_12.txt", "night2.txt"):
        (tmp_path / name).write_text("\n".join(epochs(SHORT)))
    assert (find_scoring(night), find_scoring(other)) == (None, tmp_path / "night_1.txt")


def test_stanfords_three_columns(read):
    lines = [f"{n + 1}\t{CODES[stage]}\t0" for n, stage in enumerate(epochs(SHORT))]
    assert runs(read(lines, name="night.STA", codes=WORKBOOK_CODES)) == SHORT


@pytest.mark.parametrize(
    ("events", "sidecar"),
    [
        ("sub-1/eeg/sub-1_task-sleep_acq-scoring_events.tsv", "task-sleep_acq-scoring_events.json"),
        ("sub-1/eeg/sub-1_task-sleep_acq-scoring1_events.tsv", "task-sleep_acq-scoring_events.json"),
        ("sub-1/sub-1_task-sleep_events.tsv", "sub-1/sub-1_task-Sleep_events.json"),
        ("task-sleep_events.tsv", "Task-SLEEP_Events.JSON"),
    ],
)
def test_bids_events_under_another_label_or_above(tmp_path, events, sidecar):
    night = write_recording(tmp_path / "sub-1/eeg/sub-1_task-sleep_eeg.edf")
    (tmp_path / "dataset_description.json").write_text("{}")
    night.with_name("sub-1_task-sleep_events.tsv").write_text("onset\tduration\ttrial_type\n3.5\t0\tLights off\n")
    night.with_name("sub-1_task-nap_events.tsv").write_text("onset\tduration\tstage\n0\t360\tW\n")
    levels = dict(zip("123456", ["Wake", "REM", "N1", "N2", "N3", "A"], strict=True))
    (tmp_path / sidecar).write_text(json.dumps({"Staging": {"Levels": levels}}))
    rows = [f"{30 * n}\t0\t{code}\n" for n, code in enumerate("613445544221")]
    (tmp_path / events).write_text("onset\tduration\tstaging\n" + "".join(rows))
    assert find_scoring(night) == tmp_path / events
    assert runs(read_scoring(tmp_path / events)) == "?*1 W*1 N1*1 N2*2 N3*2 N2*2 REM*2 W*1"


def test_events_are_written_with_a_sidecar(tmp_path):
    write_hypnogram(Hypnogram.of(epochs(SHORT)), tmp_path / "sub-1_events.tsv")
    sidecar = json.loads((tmp_path / "sub-1_events.json").read_text())
    assert list(sidecar) == (tmp_path / "sub-1_events.tsv").read_text().splitlines()[0].split("\t")
    assert set(sidecar["trial_type"]["Levels"]) == {"W", "N1", "N2", "N3", "REM", "?"}
    assert runs(read_scoring(tmp_path / "sub-1_events.tsv")) == SHORT


def test_annotations_keep_the_time_of_an_anonymised_night_and_what_is_not_sleep(tmp_path):
    flags = np.zeros(12, dtype=np.uint32)
    flags[3:6], flags[5:7] = Flag.SUPPRESSION, Flag.NOT_EEG
    written = Hypnogram.of(epochs(SHORT), first_onset=60, start_time=time(23, 57), flags=flags, trained_on=True)
    write_hypnogram(written, tmp_path / "stages.edf")
    assert edfio.read_edf(tmp_path / "stages.edf").starttime == time(23, 57)
    back = read_scoring(tmp_path / "stages.edf")
    assert (runs(back), back.start, back.start_time, back.trained_on) == (SHORT, None, time(23, 57), True)
    assert back.flags.tolist() == flags.tolist()


def test_what_no_night_looks_like_is_refused_or_doubted(read):
    with pytest.raises(InputError, match=r"less than an epoch.*onset \(min\)"):
        read(["time,stage", *(f"{onset / 60:g},{stage}" for onset, stage in CHANGES)])
    with pytest.raises(InputError, match="real sleep does not"):
        read(["onset,stage", *(f"{onset * 256},{stage}" for onset, stage in CHANGES)])
    with pytest.raises(InputError, match="chart's data"):
        read(["time,stage", *(f"{288 + 24 * ((n + 1) // 2)}:00:00,{'?' if n else 'W'}" for n in range(30))])
    with pytest.warns(SleepnetWarning, match="only 5 of its 905 epochs"):
        read(epochs("?*900 W*5"))


def test_a_few_epochs_picked_from_days_are_no_fault(read):
    rows = [f"{7200 * n},30,{at(7200 * n, '%Y-%m-%dT%H:%M:%S')},{stage}" for n, stage in enumerate(epochs(SHORT) * 10)]
    scoring = read(["onset,duration,time,stage", *rows], recorded(10 * 86400))
    assert scoring.stages[::240].tolist() == epochs(SHORT) * 10
    assert (scoring.stages != "?").sum() == 120


def test_brainvision_dates_its_pauses(tmp_path):
    np.arange(360 * 32, dtype="<f4").tofile(tmp_path / "night.eeg")
    (tmp_path / "night.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=night.eeg\n"
        "MarkerFile=night.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\n"
        "SamplingInterval=31250\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=F3-C3,,1,µV\n",
        encoding="utf-8",
    )
    stages = [f"Mk{n + 3}=Comment,Sleep stage {stage},{960 * n + 1},960,0\n" for n, stage in enumerate(epochs(SHORT))]
    (tmp_path / "night.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\nDataFile=night.eeg\n"
        "[Marker Infos]\nMk1=New Segment,,1,1,0,20240213235700000000\nMk2=New Segment,,5761,1,0,20240214000500000000\n"
        + "".join(stages)
    )
    recording = open_recording(tmp_path / "night.vhdr")
    assert recording.gaps == [Span(180, 300)]
    block = next(recording.blocks([0], since=490))
    assert (block.onset, round(float(block.samples[0][0]))) == (490, 190 * 32)
    assert runs(read_scoring(tmp_path / "night.vhdr", recording)) == "W*2 N1*1 N2*2 N3*1 ?*10 N3*1 N2*2 REM*2 W*1"
    assert open_recording(tmp_path / "night.vhdr", unit="mV").gains == {0: 1000}


def test_matlabs_newer_format_names_the_missing_package(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepnet.io.mne_recording.find_spec", lambda name: None)
    (tmp_path / "night.set").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n")
    with pytest.raises(InputError, match="pip install pymatreader"):
        open_recording(tmp_path / "night.set")


@pytest.mark.parametrize(
    "words",
    [
        ("PAUSED - bathroom", "RESUMED (back in bed)"),
        ("Recording paused by user", "Recording resumed by user"),
        ("Study paused (impedance check)", "Study resumed"),
    ],
)
def test_a_pause_with_a_remark(read, words):
    assert runs(read(log(words=words), recorded(3600), "night.txt")) == HOUR


def test_a_pause_that_no_line_ends_is_warned_of(read):
    with pytest.warns(SleepnetWarning, match="paused, and no line says"):
        read(log(words=("PAUSED", "Video on")), recorded(3900), "night.txt")


def test_epoch_numbers_beside_seconds_without_a_header(read):
    assert runs(read([f"{onset // 30 + 1},{onset},{stage}" for onset, stage in CHANGES], recorded(3600))) == HOUR


@pytest.mark.parametrize("unit", [0.001, 30, 60])
def test_the_steps_show_the_unit_of_the_durations(read, unit):
    night = "W*22 N1*6 N2*20 N3*32 REM*30 W*10"
    rows, onset = ["time,duration,stage"], 0
    for stage, count in (run.split("*") for run in night.split()):
        rows.append(f"{at(onset)},{30 * int(count) / unit:.0f},{stage}")
        onset += 30 * int(count)
    assert runs(read(rows)) == night


def test_a_chart_with_more_rows_than_the_scoring(tmp_path):
    heights = [{"W": 5, "REM": 3, "N1": 2, "N2": 1, "N3": 0}[stage] for stage in epochs(HOUR)]
    steps = [("x", "y"), *((30 * (n + edge), y) for n, y in enumerate(heights) for edge in (0, 1))]
    samples = [("Time", "Stage"), *((5 * n, heights[n // 6]) for n in range(720))]
    scoring = [("Epoch", "Stage"), *enumerate((CODES[stage] for stage in epochs(HOUR)), 1)]
    assert runs(read_scoring(workbook(tmp_path / "a.xlsx", steps, scoring), codes=WORKBOOK_CODES)) == HOUR
    with pytest.raises(InputError, match="several sheets"):  # nothing tells which of the two is the scoring
        read_scoring(workbook(tmp_path / "b.xlsx", samples, scoring), codes=WORKBOOK_CODES)
