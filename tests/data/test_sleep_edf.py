from collections import Counter

import edfio
import numpy as np
import pytest

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.data.cohort import list_cohort
from sleepnet.data.sleep_edf import sleep_period
from sleepnet.io.opening import open_recording
from sleepnet.io.scoring import read_scoring


def test_subjects_and_hypnograms_come_from_the_file_names(tmp_path):
    pairs = {"SC4011E0": "SC4011EH", "SC4012E0": "SC4012EC", "ST7011J0": "ST7011JP"}
    for recording, hypnogram in pairs.items():
        edfio.Edf([edfio.EdfSignal(np.zeros(60), 1)]).write(tmp_path / f"{recording}-PSG.edf")
        stages = [edfio.EdfAnnotation(0, 60, "Sleep stage W")]
        edfio.Edf([], annotations=stages).write(tmp_path / f"{hypnogram}-Hypnogram.edf")
    entries = list_cohort(tmp_path, "sleep_edf")
    assert [entry.subject for entry in entries] == ["SC401", "SC401", "ST701"]
    assert [entry.scoring.name[:8] for entry in entries] == list(pairs.values())


def test_the_sleep_period_keeps_wake_on_each_side():
    assert sleep_period(Hypnogram.of(["W"] * 5 + ["N1", "W", "REM", "?"]), wake_minutes=1) == slice(3, 9)
    assert sleep_period(Hypnogram.of(["W"] * 5)) == slice(0, 5)


def test_the_excerpt_aligns_by_clock_time(real_data):
    (entry,) = list_cohort(real_data / "sleep_edf", "sleep_edf")
    scoring = read_scoring(entry.scoring, open_recording(entry.recording))
    assert scoring.first_onset == -861 * 30
    assert Counter(scoring.on_grid(0, 232).stages.tolist()) == {"W": 161, "N1": 5, "N2": 28, "N3": 38}


@pytest.mark.parametrize(("night", "epochs"), [("SC4001EC", 841), ("SC4002EC", 1127)])
def test_the_hypnograms_trim_to_the_published_counts(real_data, night, epochs):
    scoring = read_scoring(real_data / "sleep_edf_hypnograms" / f"{night}-Hypnogram.edf")
    assert (scoring.stages[sleep_period(scoring)] != "?").sum() == epochs
