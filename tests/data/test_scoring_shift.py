import warnings
from dataclasses import replace

import numpy as np
import pytest

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import SleepnetWarning
from sleepnet.data.dataset import Dataset
from sleepnet.data.scoring_shift import find_shift, slow_wave_power
from sleepnet.data.store import prepare_cohort
from sleepnet.io.scoring import read_scoring


def shifted(night, seconds):
    scoring = replace(night.scoring, first_onset=night.scoring.first_onset + seconds)
    scoring = scoring.on_grid(night.scoring.first_onset, len(scoring))  # what falls outside the recording is lost
    found = find_shift(scoring, float(night.epochs.onsets[0]), slow_wave_power(night.epochs))
    return found and found.seconds


def test_real_shifts_are_found_and_real_scorings_pass(real_data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nights = prepare_cohort(Dataset(root=real_data / "ucddb", unit="100uV"), Inputs.of(eeg="EEG"))
    assert not [one for one in caught if "shifted" in str(one.message)]
    whole = next(night for night in nights if night.entry.name == "ucddb018")
    assert [shifted(whole, seconds) for seconds in (0, 300, -300, 3600, -3600)] == [None, 300, -300, 3600, -3600]


def test_prepare_gives_the_size_of_a_shift(night, adults, tmp_path):
    assert [shifted(one, 0) for one in prepare_cohort(Dataset(root=adults), Inputs())] == [None] * 5
    (tmp_path / "late.txt").write_text("\n".join(np.roll(read_scoring(night).stages, 10)))
    (tmp_path / "manifest.csv").write_text(f"subject,recording,scoring\n1,{night},late.txt\n")
    for _ in ("prepared", "read from the store"):
        with pytest.warns(SleepnetWarning, match=r"late\.txt seems shifted .* by 5 min .* earlier"):
            prepare_cohort(Dataset(root=tmp_path), Inputs())
