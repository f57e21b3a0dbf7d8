import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError
from sleepnet.features.ptt import ptt_features, read_ptt_channel
from sleepnet.io.channels.selection import find_channel
from sleepnet.io.opening import open_recording


def test_statistics_of_a_ramp_skip_dropouts():
    seconds = np.arange(600.0)
    milliseconds = np.where(seconds % 2, 0, 100 + seconds)
    values, names = ptt_features(seconds[::-1], milliseconds[::-1], np.array([300.0, 900.0]))
    found = dict(zip(names, values[0], strict=True))
    assert (found["ptt_min_ms"], found["ptt_max_ms"], found["ptt_mean_ms"], found["ptt_iqr_ms"]) == (280, 548, 414, 134)
    assert len(names) == 12 and np.isnan(values[1]).all()


def read(path, values, unit):
    edfio.Edf([edfio.EdfSignal(values, 16, label="PTT", physical_dimension=unit)]).write(path)
    recording = open_recording(path)
    return read_ptt_channel(recording, find_channel(recording, "ptt"))


@pytest.mark.parametrize(("unit", "value"), [("ms", 250), ("s", 0.25), ("", 250), ("", 0.25)])
def test_a_channel_is_read_in_milliseconds(tmp_path, unit, value):
    seconds, milliseconds = read(tmp_path / "a.edf", np.repeat([0.0, value], 160), unit)
    np.testing.assert_allclose(seconds, np.arange(10, 20, 0.25))
    np.testing.assert_allclose(milliseconds, 250, rtol=1e-4)


def test_a_channel_without_transit_times_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no pulse transit times"):
        read(tmp_path / "a.edf", np.linspace(0, 5, 160), "ms")
