from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from scipy.io import savemat

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.channels.selection import find_channel, find_eeg
from sleepnet.io.opening import is_recording, open_recording

pytestmark = pytest.mark.filterwarnings("error")

MICROVOLTS = np.random.default_rng(0).normal(0, 20, (3, 6000))
LABELS = ["F3", "C3", "X1"]


def raw_of(microvolts=MICROVOLTS):
    raw = mne.io.RawArray(microvolts * 1e-6, mne.create_info(LABELS, 100, ["eeg", "eeg", "ecg"]), verbose=False)
    return raw.set_meas_date(datetime(2024, 2, 3, 23, 57, tzinfo=UTC))


def everything(recording):
    return np.hstack([np.array(block.samples) for block in recording.blocks([0, 1, 2], seconds=7)])


def write_fif(folder):
    raw_of().save(folder / "night_raw.fif", verbose=False)
    return folder / "night_raw.fif"


def write_brainvision(folder):
    (MICROVOLTS.T * 2).astype("<f4").tofile(folder / "night.eeg")
    common = "[Common Infos]\nCodepage=UTF-8\nDataFile=night.eeg\n"
    (folder / "night.vmrk").write_text(f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n")
    (folder / "night.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile=night.vmrk\nDataFormat=BINARY\n"
        "DataOrientation=MULTIPLEXED\nNumberOfChannels=3\nSamplingInterval=10000\n[Binary Infos]\n"
        "BinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\nCh1=F3,,0.5,µV\nCh2=C3,,0.5,µV\nCh3=X1,,0.5,µV\n",
        encoding="utf-8",
    )
    return folder / "night.vhdr"


def write_eeglab(folder):
    labels = np.array([(label,) for label in LABELS], dtype=[("labels", "O")])
    fields = {"nbchan": 3, "trials": 1, "pnts": 6000, "srate": 100.0, "xmin": 0.0, "xmax": 59.99, "event": []}
    savemat(folder / "night.set", fields | {"data": MICROVOLTS, "chanlocs": labels}, appendmat=False)
    return folder / "night.set"


@pytest.mark.parametrize("write", [write_fif, write_brainvision, write_eeglab])
def test_other_formats_give_microvolts_or_one_message(tmp_path, capsys, write):
    path = write(tmp_path)
    recording = open_recording(path)
    np.testing.assert_allclose(everything(recording), MICROVOLTS, atol=1e-3)
    assert find_eeg(recording, "F3-C3").in_microvolts
    assert [file for file in tmp_path.iterdir() if is_recording(file)] == [path]
    assert capsys.readouterr().out == ""
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=path.name):
        open_recording(path)


def test_a_missing_companion_file_is_named(tmp_path):
    path = write_brainvision(tmp_path)
    with pytest.raises(InputError, match=r"Give night\.vhdr"):
        open_recording(tmp_path / "night.eeg")
    (tmp_path / "night.eeg").unlink()
    with pytest.raises(InputError, match=r"night\.eeg"):
        open_recording(path)


@pytest.mark.parametrize("dated", [True, False])
def test_a_cropped_raw_keeps_its_clock_and_its_gaps(dated):
    raw = raw_of() if dated else raw_of().set_meas_date(None)
    raw.set_annotations(mne.Annotations([20, 40], [5, 5], ["BAD_ACQ_SKIP", "BAD_blink"]))
    recording = open_recording(raw.crop(10))
    assert recording.start == (datetime(2024, 2, 3, 23, 57, 10) if dated else None)
    assert recording.segments == ((0, 10), (15, 35))
    block = next(recording.blocks([1, 1, 0], since=12))
    assert block.onset == 15
    np.testing.assert_allclose(block.samples, MICROVOLTS[[1, 1, 0], 2500:], atol=1e-3)
    assert find_channel(recording, "ecg").name == "X1"


def test_samples_that_are_not_numbers():
    spoilt = MICROVOLTS.copy()
    spoilt[:2, 1000:2000] = spoilt[:2, 5500:] = np.nan
    spoilt[0, 50:53] = np.inf
    raw = raw_of(spoilt)
    recording = open_recording(raw)
    assert recording.segments == ((0, 10), (20, 35))
    with pytest.warns(SleepnetWarning, match="'F3' has samples that are not numbers"):
        samples = everything(recording)
    assert np.isfinite(samples).all()
    np.testing.assert_allclose(samples[0, 49:54], MICROVOLTS[0, [49, 49, 49, 49, 53]], atol=1e-3)
    assert np.isinf(raw.get_data()[0, 50])
    with pytest.raises(InputError, match="no usable samples"):
        open_recording(raw_of(MICROVOLTS * np.nan))


def test_time_that_mne_has_spliced_is_pointed_out(real_data):
    with pytest.warns(SleepnetWarning, match="joined from 2 parts, first at 60 s"):
        open_recording(mne.concatenate_raws([raw_of(), raw_of()], verbose=False))
    raw = mne.io.read_raw_edf(real_data / "formats/recordings/edfreader__edfPlusD.edf", verbose="error")
    with pytest.warns(SleepnetWarning, match="gaps, which MNE has joined"):
        open_recording(raw)


def test_an_array_is_not_a_recording():
    with pytest.raises(InputError, match="not ndarray"):
        open_recording(MICROVOLTS)
