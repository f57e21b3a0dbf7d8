from datetime import timedelta

import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.io.joining import join_recordings
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Span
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
