import runpy
from pathlib import Path

import edfio
import numpy as np
import pytest
from mne.datasets.sleep_physionet import age

from sleepnet.data.cohort import list_cohort


def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "data_prep" / f"{name}.py"))["main"]


@pytest.mark.parametrize("out", ["exports/manifest.csv", "elsewhere/manifest.csv"])
def test_the_drafted_manifest_lists_the_same_cohort(tmp_path, capsys, out):
    folder = tmp_path / "exports"
    (folder / "ward").mkdir(parents=True)
    for name in ("007.edf", "ward/=b.edf"):
        edfio.Edf([edfio.EdfSignal(np.zeros(60), 1)]).write(folder / name)
    (folder / "007.txt").write_text("W\nN1\n")
    unlisted = list_cohort(folder)
    words = [str(folder), "--out", str(tmp_path / out)]
    assert script("draft_manifest")(words) == 0
    assert "Fill in the scoring of: =b" in capsys.readouterr().out
    assert list_cohort((tmp_path / out).parent) == unlisted
    assert script("draft_manifest")(words) == 2  # the user's edits are never overwritten


@pytest.mark.parametrize(("subjects", "nights"), [(20, 39), (78, 153)])
def test_fetching_asks_mne_for_the_published_nights(tmp_path, monkeypatch, capsys, subjects, nights):
    asked = []

    def pretend(name, digest, folder, *more):
        asked.append(name)
        return str(Path(folder, name)), False

    monkeypatch.setattr(age, "_fetch_one", pretend)
    assert script("fetch_sleep_edf")(["--subjects", str(subjects), "--out", str(tmp_path)]) == 0
    assert (len(set(asked)), len({name[:5] for name in asked})) == (2 * nights, subjects)
    assert f"dataset.root={tmp_path / 'physionet-sleep-data'}" in capsys.readouterr().out


def test_fetching_without_a_connection(tmp_path, monkeypatch, capsys):
    def offline(*arguments):
        raise ConnectionError("no route")

    monkeypatch.setattr(age, "_fetch_one", offline)
    assert script("fetch_sleep_edf")(["--out", str(tmp_path)]) == 2
    assert "dataset.root" in capsys.readouterr().err
