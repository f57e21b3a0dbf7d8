import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.events import Event, lights_off_onset, read_events
from sleepnet.io.opening import open_recording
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
    assert lights_off_onset(events) == 33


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
