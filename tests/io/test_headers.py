"""What a header says about the unit, the filters and the patient."""

import hashlib

import edfio
import mne
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.channels.selection import eeg_names, find_eeg
from sleepnet.io.joining import Patient
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import pass_band
from tests.support import START, write_edf

EEG = np.random.default_rng(0).normal(0, 30, 60 * 100)


def first(recording, channel=0):
    return next(recording.blocks([channel])).samples[0]


@pytest.mark.parametrize(
    ("header", "unit", "factor"), [("", "100uV", 100), ("mV", "uV", 1), ("uV", "mV", 1000), ("?", "0.5 µV", 0.5)]
)
def test_a_stated_unit_replaces_the_headers_and_leaves_the_fingerprint(tmp_path, header, unit, factor):
    path = write_edf(tmp_path / "a.edf", {"EEG C3": EEG / factor}, rate=100, unit=header)
    stored, stated = open_recording(path), open_recording(path, unit=unit)
    assert np.allclose(first(stated), EEG, atol=0.01)
    assert find_eeg(stated, "C3").in_microvolts
    assert np.allclose(first(open_recording(stated, unit=unit)), EEG, atol=0.01)  # stated twice is stated once
    raw = mne.io.read_raw_edf(path, verbose="error")
    assert np.allclose(first(open_recording(raw, unit=unit)), EEG, atol=0.01)
    digest = hashlib.sha256(str(START.time()).encode() + first(stored)[:3000].tobytes())
    assert stated.fingerprint == stored.fingerprint == digest.hexdigest()[:16]


def test_channels_with_a_unit_of_their_own_keep_it(tmp_path):
    units = {"EEG C3": "", "EOG left": "", "EMG chin": "uV", "ECG": "mV", "SpO2": "%"}
    edfio.Edf([edfio.EdfSignal(EEG, 100, label=k, physical_dimension=v) for k, v in units.items()]).write(
        tmp_path / "a.edf"
    )
    assert open_recording(tmp_path / "a.edf", unit="100uV").gains == {0: 100, 1: 100}
    with pytest.warns(SleepnetWarning, match=r"states no unit.*--unit.*dataset\.unit"):
        find_eeg(open_recording(tmp_path / "a.edf"), "C3")


@pytest.mark.parametrize("unit", ["", "100", "0uV", "-1uV", "1,5uV", "Hz", "1e99V"])
def test_what_is_no_unit_is_refused(tmp_path, unit):
    with pytest.raises(InputError, match="uV, mV, V or 100uV"):
        open_recording(write_edf(tmp_path / "a.edf", {"EEG": EEG}, rate=100), unit=unit)


@pytest.mark.parametrize(
    ("text", "band"),
    [
        ("HP:0.3Hz LP:35Hz N:50Hz", (0.3, 35)),
        ("HP: DC; LP: 417 Hz", (None, 417)),
        ("LP:35,00Hz HP:0,30Hz NOTCH:0", (0.3, 35)),
        ("LFF=0.5 HFF=70", (0.5, 70)),
        ("0.5-35 Hz, notch 48-52 Hz", (0.5, 35)),
        ("LP:0.3Hz HP:35Hz", (0.3, 35)),
        ("HP:0.1Hz LP:1kHz", (0.1, 1000)),
        ("HP:-1Hz LP:-1Hz N:-1Hz", (None, None)),
        ("HP:0 LP:0", (None, None)),
        ("Hold during 2 seconds", (None, None)),
    ],
)
def test_prefilters(text, band):
    assert pass_band(text) == band


def test_inspect_shows_the_prefilter(tmp_path, cli):
    edfio.Edf([edfio.EdfSignal(EEG, 100, prefiltering="HP:0.3Hz LP:35Hz")]).write(tmp_path / "a.edf")
    assert open_recording(tmp_path / "a.edf").channels[0].low_pass == 35
    assert "HP:0.3Hz LP:35Hz" in cli("inspect", tmp_path / "a.edf").out


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("P-17 F 02-MAY-2020 Doe_Jane", "p17 X X X", True),
        ("X F 02-MAY-2020 Doe_Jane", "X F 02-MAY-2020 Doe_Jane", True),
        ("Doe, Jane 1234", "Doe, Jane 1234", True),
        ("P17 X X X", "P18 X X X", False),
        ("P17 F 02-MAY-2020 X", "P17 F 03-MAY-2020 X", False),
        ("X M X X", "X F X X", False),
        ("X X X X", "X X X X", None),
        ("X F X Female_33yr", "X F X Female_33yr", None),
        ("0 X 01-JAN-1900 Anonymous", "0 X 01-JAN-1900 Anonymous", None),
        ("", "P17 X X X", None),
    ],
)
def test_patients_are_compared_and_never_shown(one, other, same):
    patient = Patient.of_edf_field(one.encode())
    assert patient.same_as(Patient.of_edf_field(other.encode())) is same
    assert repr(patient) == "Patient()"


def test_all_leads_are_taken_against_the_opposite_mastoid(tmp_path):
    labels = ["EEG O1", "EEG F4", "EEG C3", "EEG A1", "EEG A2", "EOG left", "ECG"]
    recording = open_recording(write_edf(tmp_path / "a.edf", dict.fromkeys(labels, EEG), rate=100))
    assert eeg_names(recording, "all") == ["C3-A2", "F4-A1", "O1-A2"]
    assert eeg_names(recording, "C3-A2, F4-A1") == ["C3-A2", "F4-A1"]
