import subprocess
import time

import numpy as np
import pytest

import sleepnet
from tests.support import command, leads_of, without_records, write_edf


@pytest.fixture(scope="module")
def finished(night, tmp_path_factory):
    """Half an hour with a flat lead and a gap."""
    samples, folder = leads_of(night)[:, : 256 * 1800], tmp_path_factory.mktemp("finished")
    samples[:, 256 * 300 : 256 * 390] = 0
    whole = write_edf(folder / "whole.edf", {"EEG F3": samples[0], "EEG C3": samples[1]})
    return without_records(whole, folder / "night.edf", 1000, 1100)


def rows_in(table):
    return table.read_text(encoding="utf-8").count("\n") - 1 if table.exists() else 0


def test_a_growing_file_is_followed_through_a_kill(model_file, model, finished, tmp_path, cli):
    content, growing, table = bytearray(finished.read_bytes()), tmp_path / "growing.edf", tmp_path / "live.csv"
    content[236:244] = b"-1      "
    header = int(content[184:192])
    record = (len(content) - header) // 1700
    growing.write_bytes(content[:300])
    words = ("monitor", model_file, "--follow", growing, "--out", table)
    with subprocess.Popen(command(*words), stdout=subprocess.PIPE, text=True) as process, growing.open("ab", 0) as file:
        for seconds, rows in ((95.5, 3), (610.25, 20), (1200.5, 43)):
            file.write(content[file.tell() : header + int(seconds * record)])
            while rows_in(table) < rows and process.poll() is None:
                time.sleep(0.02)
            assert rows_in(table) == rows
        assert "Another `sleepnet monitor`" in cli(*words).err
        assert process.stdout.readline().startswith("2024-02-03 22:00:00  W")
        process.kill()
        file.write(content[file.tell() :])
    table.write_bytes(table.read_bytes()[:-20])  # as if the kill had come in mid-row

    outcome = cli(*words, "--stop-after-idle", 0.1, "--report", tmp_path / "live.html")
    assert (outcome.status, len(outcome.out.splitlines())) == (0, 60 - 42)
    live, causal = sleepnet.read_scoring(table), model.stage(finished, causal=True)
    assert rows_in(table) == 60 and live.stages.tolist() == causal.stages.tolist()
    assert np.flatnonzero(live.stages == "?").tolist() == [10, 11, 12, 33, 34, 35, 36]
    np.testing.assert_allclose(live.probabilities, causal.probabilities, atol=1e-4)
    assert "live, with no later epoch" in (tmp_path / "live.html").read_text(encoding="utf-8")


def test_another_recordings_table_is_left_alone(model_file, finished, night, tmp_path, cli):
    table = tmp_path / "live.csv"
    cli("stage", model_file, night, "--causal", "--out", table)
    before = table.read_bytes()
    outcome = cli("monitor", model_file, "--follow", finished, "--out", table, "--stop-after-idle", 0.1)
    assert outcome.status == 2 and "holds something else" in outcome.err
    assert table.read_bytes() == before


def test_it_says_which_variant_it_uses_and_why_it_stops(night, tmp_path, cli):
    samples = leads_of(night, ("EEG C3", "EEG C4"))[:, : 256 * 300] / 100
    path, table = write_edf(tmp_path / "a.edf", {"C3-A2": samples[0], "C4-A1": samples[1]}, unit=""), tmp_path / "a.csv"
    words = ("--unit", "100uV", "--eeg", "C3-A2,C4-A1")
    outcome = cli("monitor", "pretrained", "--follow", path, "--out", table, "--stop-after-idle", 0.1, *words)
    assert outcome.status == 0 and "C3-A2,C4-A1" in outcome.err and "with the causal variant" in outcome.err
    assert "Stopped, because no data came" in outcome.err and "give a longer time" in outcome.err
    causal = sleepnet.load_model("pretrained").stage(path, causal=True, unit="100uV", eeg="C3-A2,C4-A1")
    np.testing.assert_allclose(sleepnet.read_scoring(table).probabilities, causal.probabilities, atol=1e-4)
