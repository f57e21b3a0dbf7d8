import warnings

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.channels.selection import all_eeg, central_eeg, eeg_sides, eye_lead, find_channel, find_eeg
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Channel, Recording

pytestmark = pytest.mark.filterwarnings("error")


class Labels(Recording):
    """Labels, divided by |, and no samples."""

    def __init__(self, labels, rate=256.0):
        self.name, self.segments = "night.edf", ()
        self.channels = tuple(Channel(label, rate, "uV", True) for label in labels.split("|"))

    def blocks(self, channels, seconds=1800.0, since=0.0):
        return iter(())


def signs(derivation):
    return " ".join(f"{'+' if sign > 0 else '-'}{index}" for index, sign in derivation.leads)


@pytest.mark.parametrize(
    ("labels", "wanted", "name", "leads"),
    [
        ("EEG C3|EEG F3|EEG A1", "F3-C3", "F3-C3", "+1 -0"),
        ("F3-Ref|EEG C3-REF", "f3-c3", "F3-C3", "+0 -1"),
        ("EEG C4|EEG M1|EEG C4-M1", "C4-A1", "C4-M1", "+2"),
        ("C4A1|C3A2", "C3-M2", "C3-A2", "+1"),
        ("C3:M2|F3:M2", "F3-C3", "F3-C3", "+1 -0"),
        ("EEG(C3_A2)|C4/A1", "C3 - A2", "C3-A2", "+0"),
        ("C3-F3|F4-C4", "F3-C3", "F3-C3", "-0"),
        ("T3-T5|T4-T6", "T7-P7", "T3-T5", "+0"),
        ("F3-M2|C3-M1|M1M2", "F3-C3", "F3-C3", "+0 -2 -1"),
        ("FP1-F3|F3-C3", "Fp1-C3", "Fp1-C3", "+0 +1"),
        ("F3-LE|C3-AVG|F3-AVG", "F3-C3", "F3-C3", "+2 -1"),
        ("F3-A1A2|C3-A1+A2", "F3-C3", "F3-C3", "+0 -1"),
        ("C3-M2 (Imp)|C3-M2 filtered|EEG C3-M2", "C3-A2", "C3-M2", "+2"),
        ("Fpz.|Cz..|PSG_F3", "Fpz-Cz", "Fpz-Cz", "+0 -1"),
        ("EEG FPZ-CZ|EEG Pz-Oz", "Fpz-Cz", "Fpz-Cz", "+0"),
        ("01-A2|02-A1", "O2-M1", "O2-A1", "+1"),
        ("F1|F10|C3", "F10-C3", "F10-C3", "+1 -2"),
        ("EEG(sec)|EEG", "eeg", "EEG", "+1"),
        ("left|right", "right-left", "right - left", "+1 -0"),
        ("EEG F3|EEG F3", "EEG F3#2", "F3", "+1"),
    ],
)
def test_derivations_as_devices_name_them(labels, wanted, name, leads):
    found = find_eeg(Labels(labels), wanted)
    assert (found.name, signs(found)) == (name, leads)


@pytest.mark.parametrize(
    ("labels", "wanted", "name", "message"),
    [
        ("EEG F4|EEG C4|EEG F3", "F3-C3", "F4-C4", "mirror"),
        ("C4-M1|F4-M1", "C3-A2", "C4-M1", "mirror"),
        ("EOG E1|EEG Fpz-Cz|EEG ECG|EMG", "F3-C3", "Fpz-Cz", "only EEG"),
        ("EEG|ECG", "F3-C3", "EEG", "only EEG"),
        ("EEG C3|EEG A2", "F3-C3", "C3-A2", "only EEG"),
        ("Ch1|SpO2", "F3-C3", "Ch1", "only EEG"),
        ("C3-M2|C4-M1", "C3", "C3-M2", "by itself"),
        ("F3|C3|F3", "F3-C3", "F3-C3", "2 channels 'F3'"),
    ],
)
def test_every_fallback_is_said(labels, wanted, name, message):
    with pytest.warns(SleepnetWarning, match=message):
        assert find_eeg(Labels(labels), wanted).name == name


@pytest.mark.parametrize("labels", ["F3-M2|C3-M1", "F3|C3-AVG", "EEG Fpz-Cz|EEG Pz-Oz", "ECG", "Flow", "Ch1|Ch2"])
def test_no_guess_is_made(labels):
    with pytest.raises(InputError, match="--eeg") as refusal:
        find_eeg(Labels(labels), "F3-C3")
    assert all(label in str(refusal.value) for label in labels.split("|"))


def test_a_trend_is_not_eeg():
    with pytest.raises(InputError, match="too slowly"):
        find_eeg(Labels("F3-C3", rate=1.0), "F3-C3")


def test_sides():
    assert [side.name for side in eeg_sides(Labels("F3|F4|C3|C4"), "F4-C4")] == ["F4-C4", "F3-C3"]
    assert [side.name for side in eeg_sides(Labels("F3|F4|C3|C4"), "C3-C4")] == ["C3-C4"]
    assert [side.name for side in eeg_sides(Labels("Fpz-Cz"), "Fpz-Cz")] == ["Fpz-Cz"]


@pytest.mark.parametrize(
    ("kind", "labels", "leads"),
    [
        ("eog", "EOG LOC|EOG ROC", "+1 -0"),
        ("eog", "EOG E1|EOG E2", "+1 -0"),
        ("eog", "Unspec EOG re|Unspec EOG li", "+0 -1"),
        ("eog", "EOG(L)|EOG(R)", "+1 -0"),
        ("eog", "E1-M2|E2-M1|E2:A2", "+2 -0"),
        ("eog", "LOCA2|ROCA1", "+1 -0"),
        ("eog", "EEG LOC-Ref|EEG ROC-Ref", "+1 -0"),
        ("eog", "LOC|LOC-ROC", "-1"),
        ("eog", "EOG vertical|EOG horizontal", "+1"),
        ("emg", "EMG Leg L|EMG EMG Chin", "+1"),
        ("emg", "EMG LAT|EMG Chin1", "+1"),
        ("emg", "EMG been li|Unspec kin EMG", "+1"),
        ("emg", "Chin1|Chin2|Chin3", "+0 -1"),
        ("emg", "Chin1|Chin2|Chin1-Chin2", "+2"),
        ("emg", "EMG tibialis|EMG", "+1"),
        ("ecg", "ECG HR|EKG", "+1"),
        ("ecg", "ECG I|ECG III|ECG II", "+2"),
        ("ecg", "ECG L|ECG R", "+0 -1"),
        ("ecg", "V5|MLII", "+1"),
        ("ptt", "Pleth|PTT", "+1"),
    ],
)
def test_hospital_labels(kind, labels, leads):
    assert signs(find_channel(Labels(labels), kind)) == leads


def test_a_leg_is_not_a_chin_unless_it_is_named():
    with pytest.raises(InputError, match="no chin EMG"):
        find_channel(Labels("EMG Leg R|EMG LAT"), "emg")
    assert signs(find_channel(Labels("EMG Leg R|EMG LAT"), "emg", "LAT")) == "+1"


@given(st.text("CFAMEOGz1234-:# ", max_size=30), st.text("CFAM1234-:# ", max_size=8))
def test_any_label_is_found_or_refused(labels, wanted):
    recording = Labels(labels.replace("  ", "|"))
    with warnings.catch_warnings(action="ignore", category=SleepnetWarning):
        try:
            assert all(0 <= index < len(recording.channels) for index, _ in find_eeg(recording, wanted).leads)
        except InputError as error:
            assert "Its channels are" in str(error)


def written(path, **channels):
    signals = [edfio.EdfSignal(x, 100, label=name, physical_dimension=unit) for name, (x, unit) in channels.items()]
    edfio.Edf(signals).write(path)
    return open_recording(path)


NOISE = np.random.default_rng(0).normal(0, 20, (2, 30_000))


def test_leads_in_different_units_give_their_difference(tmp_path):
    recording = written(tmp_path / "a.edf", F3=(NOISE[0] / 1e3, "mV"), C3=(NOISE[1], "uV"), Flow=(NOISE[0], ""))
    derivation = find_eeg(recording, "F3-C3")
    (block,) = recording.blocks([index for index, _ in derivation.leads])
    derived = sum(sign * samples for (_, sign), samples in zip(derivation.leads, block.samples, strict=True))
    assert derivation.in_microvolts
    np.testing.assert_allclose(derived, NOISE[0] - NOISE[1], atol=0.01)


@pytest.mark.parametrize(
    ("scale", "unit", "message"),
    [(1, "", "no unit"), (1, "a.u.", "unknown unit"), (1, "mV", "implausible"), (1e-3, "uV", "implausible")],
)
def test_a_doubtful_unit_switches_thresholds_off(tmp_path, scale, unit, message):
    recording = written(tmp_path / "a.edf", EEG=(NOISE[0] * scale, unit))
    with pytest.warns(SleepnetWarning, match=f"{message}.*µV are switched off"):
        assert not find_eeg(recording, "EEG").in_microvolts


def test_offsets_artefacts_and_flat_lines_do_not_discredit_a_unit(tmp_path):
    troubled = np.concatenate([NOISE[0, :10_000] * 400, np.zeros(10_000), NOISE[0, :10_000]]) + 50_000
    assert find_eeg(written(tmp_path / "a.edf", EEG=(troubled, "uV")), "EEG").in_microvolts


def test_leads_on_unrelated_scales_are_not_subtracted(tmp_path):
    with pytest.raises(InputError, match="cannot be subtracted"):
        find_eeg(written(tmp_path / "a.edf", F3=(NOISE[0], "uV"), C3=(NOISE[1], "")), "F3-C3")


def test_a_real_nox_export(real_data):
    recording = open_recording(real_data / "formats/recordings/rsleep_nox__subject1.edf")
    found = [find_eeg(recording, "C4-A1"), *(find_channel(recording, kind) for kind in ("eog", "emg", "ecg", "ptt"))]
    labels = [[recording.channels[index].label for index, _ in one.leads] for one in found]
    assert labels == [["C4-M1"], ["E2", "E1"], ["1-F"], ["ECG"], ["PTT"]]


@pytest.mark.parametrize(
    ("labels", "name", "as_trained"),
    [
        *[(f"Fp1-{to}|F3-{to}|C3-{to}|C4-{to}|O1-{to}", f"C3-{to}", False) for to in ("G2", "AVG", "Cz", "FCz", "CAR")],
        ("Fp1-G2|C4-G2|A1-G2", "C4-A1", True),
        ("Fp1-Fpz|C4-Fpz", "C4-Fpz", True),
        ("O2-M1|F4-M1|C4-Cz", "F4-M1", False),
        ("Cz-Oz|Fz-Cz|C3-Cz|Fp1-Fp2", "C3-Cz", False),
        ("Fp1-F3|F3-C3|C3-P3", "F3-C3", False),
        ("EEG1|EEG2|EEG3|EOG-L|EEG3_Off", "EEG3", True),
        ("EEG(sec)|EEG", "EEG", True),
        ("EEG L1(Fp1)|EEG R1(Fp2)|EEG L2(F7)|EEG R2(F8)", "EEG L2(F7)", False),
        ("L1|R1|L2|R2", "L2", False),
        ("CrossEEG|LeftEEG|RightEEG", "RightEEG", False),
        ("EEG L|EEG R|dX|BATT", "EEG L", False),
        ("EEG|ECG", "EEG", True),
    ],
)
def test_the_lead_for_a_pretrained_model(labels, name, as_trained):
    recording = Labels(labels)
    chosen, fits = central_eeg(recording)
    assert (find_eeg(recording, chosen).name, fits) == (name, as_trained)


def test_a_montage_that_is_only_a_guess_says_so():
    with pytest.warns(SleepnetWarning, match="'EEG3' is taken to be C4-M1, as in MESA"):
        assert find_eeg(Labels("EEG1|EEG2|EEG3"), "C4-M1").name == "EEG3"
    with pytest.raises(InputError, match="no EEG derivation C4-M1"):
        find_eeg(Labels("EEG1|EEG2|EEG3|EEG4"), "C4-M1")


def test_all_leads_against_any_common_reference_are_taken_against_the_mastoids():
    assert all_eeg(Labels("F3-G2|C4-G2|A1-G2|A2-G2")) == ["C4-A1", "F3-A2"]


@pytest.mark.parametrize(
    ("labels", "reference", "leads"),
    [
        ("EOG LOC-ROC", "", ((0, 0.5),)),
        ("E2-E1", "M2", ((0, -0.5),)),
        ("ROC-A1|LOC-A2|LOC-ROC", "M2", ((1, 1),)),
        ("E2|E1|M1|M2", "M2", ((1, 1), (3, -1))),
        ("E2-G2|E1-G2|A2-G2", "M2", ((1, 1), (2, -1))),
    ],
)
def test_the_left_eye_has_one_sign_and_size_however_it_is_stored(labels, reference, leads):
    assert eye_lead(Labels(labels).channels, "left", reference).leads == leads


def test_a_rate_that_would_cost_too_much_is_refused():
    with pytest.raises(InputError, match=r"199,999 Hz.* up to 20,000 Hz"):
        find_eeg(Labels("C4-M1", 199_999.0), "C4-M1")
