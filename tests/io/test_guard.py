import gzip
import os
from pathlib import Path

import edfio
import numpy as np
import pytest

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.io.cache import cache_folder, file_state, writable_folder
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.outputs import check_output, is_backup, remove_output, write_json, write_text, writing
from sleepnet.io.tables.writing import write_table

pytestmark = pytest.mark.filterwarnings("error")

WRITERS = {
    "a.csv": lambda path, stage: write_hypnogram(Hypnogram.of([stage]), path),
    "a.tsv": lambda path, stage: write_hypnogram(Hypnogram.of([stage]), path),
    "a.edf": lambda path, stage: write_hypnogram(Hypnogram.of([stage]), path),
    "table.csv": lambda path, stage: write_table(path, ["stage"], [[stage]]),
    "a.html": write_text,
    "a.json": write_json,
}


@pytest.fixture(params=["attributes", "notes in the cache"], autouse=True)
def digests(request, monkeypatch):
    if request.param != "attributes":  # as on macOS and Windows
        monkeypatch.delattr(os, "setxattr", raising=False)
        monkeypatch.delattr(os, "getxattr", raising=False)


def backups(folder):
    return sorted(filter(is_backup, folder.iterdir()))


@pytest.mark.parametrize("name", WRITERS)
def test_own_output_is_replaced_and_an_edited_one_is_kept(tmp_path, name):
    path, write = tmp_path / name, WRITERS[name]
    write(path, "W")
    write(path, "N2")
    assert {file.stem for file in tmp_path.iterdir()} == {path.stem}
    edits = []
    for number, stage in enumerate([b"N1", b"N3"], 1):
        edits.append(path.read_bytes().replace(b"N2", stage))
        path.write_bytes(edits[-1])
        with pytest.warns(SleepnetWarning, match=rf"moved to .*{path.stem}\.backup-{number}\{path.suffix}"):
            write(path, "N2")
    assert [file.read_bytes() for file in backups(tmp_path)] == edits
    assert b"N2" in path.read_bytes()


def test_nothing_is_moved_if_nothing_would_be_lost(tmp_path):
    (tmp_path / "same.txt").write_text("W")
    (tmp_path / "empty.edf").touch()
    write_text(tmp_path / "same.txt", "W")
    write_text(tmp_path / "empty.edf", "W")
    (tmp_path / "mine.txt").write_text("by hand")
    with pytest.raises(ZeroDivisionError), writing(tmp_path / "mine.txt"):
        raise ZeroDivisionError
    assert sorted(file.name for file in tmp_path.iterdir()) == ["empty.edf", "mine.txt", "same.txt"]


def test_removing_an_output_keeps_an_edited_one(tmp_path):
    for name in ("own.csv", "edited.csv"):
        write_text(tmp_path / name, "W")
    (tmp_path / "edited.csv").write_text("N2")
    with pytest.warns(SleepnetWarning, match="moved"):
        remove_output(tmp_path / "own.csv")
        remove_output(tmp_path / "edited.csv")
    assert [file.name for file in tmp_path.iterdir()] == ["edited.backup-1.csv"]


def test_no_recording_is_replaced_whatever_its_name(tmp_path):
    edfio.Edf([edfio.EdfSignal(np.zeros(60), 1)]).write(tmp_path / "night.edf")
    edf = (tmp_path / "night.edf").read_bytes()
    contents = {
        "misnamed.csv": edf,
        "cut.edf": edf[:300],
        "night.edf.gz": gzip.compress(edf),
        "bv.vhdr": b"Brain Vision Data Exchange Header File\nDataFile=samples.txt\r\n",
        "samples.txt": b"1 2 3",
        **dict.fromkeys(["bv.eeg", "bv.dat", "bv.vmrk", "lab.set", "lab.fdt", "a_raw.fif", "b.TRC"], b"\1\2"),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    for name, content in (contents | {"night.edf": edf}).items():
        with pytest.raises(InputError, match="is a recording"):
            write_text(tmp_path / name, "W")
        assert (tmp_path / name).read_bytes() == content
    assert not backups(tmp_path)


def test_an_input_is_refused_under_any_name(tmp_path):
    write_text(tmp_path / "in.csv", "W")
    (tmp_path / "link.csv").hardlink_to(tmp_path / "in.csv")
    with pytest.raises(InputError, match="also an input"):
        check_output(tmp_path / "link.csv", [None, tmp_path / "in.csv"])


def test_replacing_a_file_that_is_open_elsewhere_is_tried_again(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(13, "Access is denied")] * 5

    def as_on_windows(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("sleepnet.io.outputs._RETRY_SECONDS", (0, 0))
    with pytest.raises(OSError, match=r"live\.html could not be replaced.*has it open"):
        write_text(tmp_path / "live.html", "first")
    write_text(tmp_path / "live.html", "second")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["second"]


def test_without_a_change_time_an_edit_that_keeps_size_and_date_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepnet.io.cache._HAS_CHANGE_TIME", False)
    path, states = tmp_path / "scoring.csv", []
    for text in ("W\nN2\n", "W\nN2\n", "W\nN3\n"):
        path.write_text(text)
        os.utime(path, ns=(0, 0))
        states.append(file_state(path))
    assert states[0] == states[1] != states[2]


def test_a_cache_that_cannot_be_written_names_the_way_out(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SLEEPNET_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="SLEEPNET_CACHE"):
        writable_folder(cache_folder() / "store")
