import warnings
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import edfio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.events import Event, events_in_scoring, read_events
from sleepnet.io.opening import open_recording
from sleepnet.io.scoring import read_scoring
from tests.io.test_alignment import Timed

pytestmark = pytest.mark.filterwarnings("error")

EVENTS = [Event(1800, 0, "Lights off"), Event(9000, 600, "Midazolam 2 mg"), Event(25200, 0, "Care")]


@pytest.fixture
def read(tmp_path):
    def read_text(text, recording=None):
        (tmp_path / "events.csv").write_text(text, encoding="utf-8")
        return read_events(tmp_path / "events.csv", recording or Timed())  # from 22:00 on 3 February 2024, for 8 h

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "onset,duration,event\n1800,,Lights off\n9000,600,Midazolam 2 mg\n25200,0,Care\n",
        "onset (min);duration (min);label\n420;;Care\n30;;Lights off\n150;10;Midazolam 2 mg\n",
        "time,duration,event\n45325.9375,,Lights off\n45326.0208333,600,Midazolam 2 mg\n45326.2083333,,Care\n",
        "time,end,event\n22:30,,Lights off\n00:30,00:40,Midazolam 2 mg\n05:00,,Care\n",
        "Patient,Date,Time,Duration,What\nDoe,02/03/2024,10:30 PM,,Lights off\n"
        "Doe,02/04/2024,12:30 AM,600,Midazolam 2 mg\n"
        "Doe,02/04/2024,5:00 AM,,Care\n",
        "start\tend\ttext\n2024-02-03T22:30\t\tLights off\n2024-02-04T00:30\t2024-02-04T00:40\tMidazolam 2 mg\n"
        "2024-02-04T05:00\t\tCare\n2024-02-04T05:00\t2024-02-04T05:00:30\tSleep stage W\n",
    ],
)
def test_tables_of_events(read, text):
    assert read(text) == EVENTS


def test_a_log_with_spaces_keeps_each_events_words(read):
    events = read("22:30:00 Lights off\n00:30:00 Midazolam 2 mg\n05:00:00 Care\n")
    assert events == [Event(event.onset, 0, event.text) for event in EVENTS]


@pytest.mark.parametrize(
    "text", ["time,event\n22:30,Lights off\n", "22:30:00,Lights off\n", "onset,label\n1800,Lights off"]
)
def test_a_single_event(read, text):
    assert read(text) == EVENTS[:1]


def test_a_recordings_own_annotations_without_its_stages(tmp_path):
    notes = [(0, 30, "Sleep stage W"), (30, 30, "N2"), (33, None, "Lights off@@EEG F4"), (50, None, "awake")]
    signals = [edfio.EdfSignal(np.zeros(60), 1)]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*note) for note in notes]).write(tmp_path / "a.edf")
    events = read_events(open_recording(tmp_path / "a.edf"))
    assert events == read_events(tmp_path / "a.edf") == [Event(33, 0, "Lights off"), Event(50, 0, "awake")]


def test_lights_in_four_languages():
    for text in ("LightsOff", "lights_out", "Licht uit", "Licht aus", "Lumières éteintes", "LOFF"):
        assert Event(0, 0, text).lights_off
    assert not any(Event(0, 0, text).lights_off for text in ("Lights on", "Light sleep", "Lead off"))


def test_events_that_cannot_be_placed(read):
    with pytest.raises(InputError, match="No event"):
        read("time,event\n2023-02-03 22:30,Care\n")
    with pytest.raises(InputError, match="line 4: '25:99' is not a time"):
        read("time,event\n22:30,Care\n23:30,Care\n25:99,Care\n")
    with pytest.raises(InputError, match="start time is not known"):
        read("time,event\n22:30,Care\n", Timed(None))
    with pytest.warns(SleepnetWarning, match="no dates"):
        assert [event.onset / 3600 for event in read("time,event\n23:00,Care\n22:30,Care\n", Timed(hours=48))] == [
            1,
            24.5,
        ]


@pytest.mark.parametrize(
    "times",
    [
        "2355|0005",
        "23.55|0.05",
        "23,55|00,05",
        "2355|5",
        "2355h|0005 h",
        "11.55 PM|12.05 AM",
        "235500|000500",
        "23.55 uur|0.05 uur",
        "0.996527778|0.003472222",
        "03-02-2024 2355|04-02-2024 0005",
        "2024-02-03 23.55|00:05",
        "3 Feb 2024 23.55|4 Feb 2024 0005",
        "202402032355|202402040005",
    ],
)
def test_short_clock_times(read, times):
    first, second = times.split("|")
    assert [event.onset for event in read(f"time;event\n{first};Lights off\n{second};Suction\n")] == [6900, 7500]


def test_numbers_that_may_be_seconds_are_decided_by_the_recording_or_refused(read):
    assert read("time,event\n23.5,Care\n")[0].onset == 6600  # a spreadsheet dropped the zero of 23.50
    assert read("onset,event\n2355,Care\n")[0].onset == 2355
    assert read("time,event\n2355,Care\n7290,Care\n")[0].onset == 2355
    with pytest.warns(SleepnetWarning, match="read as seconds"):
        assert read("time,event\n1200,Care\n1500,Care\n")[0].onset == 1200
    for cells in ("2355", "12.30"):
        with pytest.raises(InputError, match="time of day or a number of seconds"):
            read(f"time,event\n{cells},Care\n")


@pytest.mark.parametrize(
    ("column", "cell", "seconds"),
    [
        *[("duration", cell, 300) for cell in ("300", "5 min", "5min.", "5m", "5'", "300 s", "0:05:00", "PT5M")],
        *[("duration", cell, 5400) for cell in ("1.5 h", "1,5 uur", "1h30", "1 hour 30 minutes", "1:30 h")],
        ("duration (min)", "5", 300),
        ("duration (min)", "2 h", 7200),
        ("duration (hh:mm)", "0:05", 300),
        ("duration (mm:ss)", "0:05", 5),
        ("duration;unit", "5;min", 300),
        ("duration", "2 days", 172800),
        ("end", "0130", 9000),
        ("end", "2024-02-05 23:00", 172800),
        ("end", "ongoing", 25200),
    ],
)
def test_durations_and_ends(read, column, cell, seconds):
    assert read(f"time;event;{column}\n2024-02-03 23:00;Care;{cell}\n") == [Event(3600, seconds, "Care")]


@pytest.mark.parametrize(
    ("column", "cell"),
    [("duration", "5 ml"), ("duration", "1:30"), ("duration", "-5"), ("end", "25:99"), ("dose", "1-2")],
)
def test_a_value_that_cannot_be_read_is_never_taken_for_none(read, column, cell):
    with pytest.raises(InputError, match="line 2"):
        read(f"time,event,{column}\n23:00,Care,{cell}\n")


def test_each_child_gets_its_own_rows_and_doses(tmp_path):
    path = tmp_path / "drugs.csv"
    path.write_text(
        "Patient ID;Start date;Start time;End date;End time;Drug;Dose (mg/h)\n"
        "P01;03-02-2024;23:00;04-02-2024;01:00;Midazolam;0,5\n"
        "p-01;04-02-2024;01:00;;;Midazolam;0\n"
        "007;03-02-2024;23:30;;;Ketamine;2 mg\n"
        "all;03-02-2024;22:00;;;Lights off;\n"
    )
    lights = Event(0, 0, "Lights off")
    first = [lights, Event(3600, 7200, "Midazolam", 0.5, "mg/h"), Event(10800, 0, "Midazolam", 0, "mg/h")]
    assert read_events(path, Timed(), "P01") == read_events(path, Timed(), Path("P01_night2.edf")) == first
    assert read_events(path, Timed(), "7") == [lights, Event(5400, 0, "Ketamine", 2, "mg")]
    with pytest.warns(SleepnetWarning, match="no row for the subject 'P011'"):
        assert read_events(path, Timed(), "P011") == [lights]
    with pytest.raises(InputError, match=r"2 subjects.*--name"):
        read_events(path, Timed())


def test_a_subject_that_is_written_once_for_several_rows_is_not_guessed(read):
    with pytest.raises(InputError, match="line 3 names no subject"):
        read("subject,time,event\nP01,23:00,Midazolam\n,23:30,Morphine\nP02,23:00,Ketamine\n")


def test_a_nurses_stage_words_stay_and_a_scorings_go(read):
    events = read("time,event,duration\n23:00,Awake,600\n23:30,REM,\n23:45,N3,30\n")
    assert [event.text for event in events] == ["Awake", "REM", "N3"]
    epochs = "".join(f"{30 * at},30,{'WR'[at // 6]}\n" for at in range(12))
    assert read(f"onset,duration,event\n{epochs}45,0,Lights off\n") == [Event(45, 0, "Lights off")]


def test_events_follow_the_clock_across_the_end_of_summer_time(read):
    night = Timed(datetime(2024, 10, 26, 22), hours=10)
    night.timezone = "Europe/Amsterdam"
    text = "time,event\n2024-10-27 01:00,A\n2024-10-27T02:30+01:00,B\n2024-10-27 04:00,C\n2024-10-27T04:00Z,D\n"
    assert [event.onset / 3600 for event in read(text, night)] == [3, 5.5, 7, 8]


def test_the_ward_files(real_data):
    ward = real_data / "formats" / "ward"
    night = open_recording(ward / "night.edf")
    for name in ("hhmm", "dotted"):
        assert read_events(ward / f"{name}.csv", night) == [Event(300, 0, "Lights off"), Event(900, 0, "Suction")]
    assert [event.duration for event in read_events(ward / "duration.csv", night)] == [300, 120]
    assert [event.text for event in read_events(ward / "two_patients.csv", night, "P02")] == ["Ketamine"]
    assert read_scoring(ward / "sample_stamps.csv", night).first_onset == 55
    scoring = read_scoring(ward / "lights_off.tsv")
    asleep = scoring.onsets[scoring.stages != "W"][0]
    assert asleep - events_in_scoring(ward / "lights_off.tsv", scoring)[0].onset == 600


@pytest.mark.parametrize(
    "text",
    [
        "time,stage,note\n22:00:00,W,\n22:00:30,W,Lights off\n22:01:00,N1,\n",
        "Epoch,Stage,Event\n1,W,\n2,W,Lights off\n3,N1,\n",
        "onset\tduration\tdescription\n0\t60\tSleep stage W\n30\tn/a\tLights off\n60\t30\tSleep stage N1\n",
    ],
)
def test_lights_off_inside_a_scoring(tmp_path, text):
    (tmp_path / "scoring.txt").write_text(text)
    assert events_in_scoring(tmp_path / "scoring.txt", Timed()) == [Event(30, 0, "Lights off")]


CELLS = [
    "2355",
    "23.55",
    "0",
    "",
    "-5",
    "1e99",
    "5 min",
    "24:00",
    "2024-02-03",
    "03/02/24 23:00Z",
    "9999-12-31 23:00",
    "P1",
]
NAMES = ["time", "onset", "date", "end", "end date", "duration", "subject", "dose", "epoch", ""]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(NAMES), min_size=3, max_size=3), st.lists(st.sampled_from(CELLS), min_size=6, max_size=6)
)
def test_any_table_gives_events_or_the_input_error(read, names, cells):
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=SleepnetWarning):
        events = read(f"event,{','.join(names)}\nCare,{','.join(cells[:3])}\nSuction,{','.join(cells[3:])}\n")
        assert all(np.isfinite(event.onset) and event.duration >= 0 for event in events)
