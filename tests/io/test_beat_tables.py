from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepnet.core.errors import InputError
from sleepnet.io.beats import read_beats, read_ptt

BEATS = [0.076, 0.936, 1.828, 2.75, 3.644]


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return tmp_path / "table.csv"


def lines(row):
    return "".join(row.format(n=n, s=s, ms=round(s * 1000), ptt=250 + n) + "\n" for n, s in enumerate(BEATS))


@pytest.mark.parametrize(
    "text",
    [
        lines("{s}"),
        lines("{s}").replace(".", ","),
        "Holter export, bed 4\n\nSeconds\n" + lines("{s}").replace(".", ",") + "\nTotal: 5\n",
        "beat;RR (ms);Tijd [s]\n" + lines("{n};860;{s}").replace(".", ","),
        ",seconds\n" + lines("{n},{s}"),
        "time (ms)\n" + lines("{ms}"),
        "time\ttype\n[ms]\t[]\n" + lines("{ms}\tN"),
        "Time Sample Type\n" + lines("0:00:0{s} {ms} N"),
    ],
)
def test_beats(tmp_path, text):
    np.testing.assert_allclose(read_beats(written(tmp_path, text)), BEATS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("rr\n0.8\n0.9\n0.7\n0.85\n0.8\n", "R-R intervals"),
        ("0\n" * 30 + "2\n" * 20 + "3\n" * 40 + "1\n" * 9, "list of sleep stages"),
        ("0.5\n" * 30 + "1\n" * 20 + "1.5\n" * 40, "do not rise"),
        ("beat\n" + lines("{n}"), "all whole"),
        ("sample\n" + lines("{ms}"), "not samples"),
        ("seconds\n1\noops\n2\n", "line 3: 'oops'"),
        ("seconds\nabout 0.5\n1\n2\n", "line 2"),
        ("time\n23:00:00.1\n23:00:00.9\n", "clock times"),
        ("seconds\n1700000000\n1700000001\n", "31 days"),
        ("a,b\n1,2\n2,3\n", "which column"),
        ("seconds\n", "no numbers"),
    ],
)
def test_bad_beats(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_beats(written(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "seconds,ptt_ms\n" + lines("{s},{ptt}") + "4.4,\n",
        "PTT (s);Time (s)\n" + lines("0.{ptt};{s}").replace(".", ","),
        "seconds,milliseconds\n" + lines("{s},{ptt}"),
        "seconds,pulse transit time\n" + lines("{s},{ptt}"),
        lines("{s},{ptt}"),
    ],
)
def test_pulse_transit_times(tmp_path, text):
    np.testing.assert_allclose(read_ptt(written(tmp_path, text)), [BEATS, [250, 251, 252, 253, 254]])


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 70), st.integers(0, 30), st.text('019.,;-e:\n"x', max_size=4))
def test_damaged_tables_give_rising_times_or_the_input_error(tmp_path, at, lost, noise):
    text = "seconds,ptt\n" + lines("{s},{ptt}")
    path = written(tmp_path, text[:at] + noise + text[at + lost :])
    with suppress(InputError):
        assert (np.diff(read_beats(path)) > 0).all()
    with suppress(InputError):
        assert np.isfinite(read_ptt(path)).all()


def test_a_real_list_of_stages_is_no_beats(real_data):
    with pytest.raises(InputError, match="list of sleep stages"):
        read_beats(real_data / "formats" / "scorings" / "ucddb018_stage.txt")


def test_real_beats(real_data):
    path = real_data / "ecg" / "mitdb100_beats.csv"
    np.testing.assert_array_equal(read_beats(path), np.loadtxt(path, skiprows=1))
