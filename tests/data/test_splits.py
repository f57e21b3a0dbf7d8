import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.data.night import Entry, Night
from sleepnet.data.splits import Folds, split_subjects

FIVE = SCHEMES["five"]


def cohort(stages_by_subject):
    return [
        Night(Entry(f"s{subject}_{visit}", f"s{subject}"), None, Hypnogram.of(np.repeat(sorted(stages), 10)), "", True)
        for subject, stages in enumerate(stages_by_subject)
        for visit in range(2)
    ]


@given(
    st.lists(st.sets(st.sampled_from(FIVE.classes), min_size=1), min_size=4, max_size=25),
    st.sampled_from([Folds("kfold", 2), Folds("kfold", 4), Folds("loso"), Folds("none", validation=0.5)]),
    st.integers(0, 9),
)
def test_subjects_never_overlap_and_validation_takes_no_stage_away(stages, folds, seed):
    everybody = sorted(f"s{subject}" for subject in range(len(stages)))
    splits = split_subjects(cohort(stages), FIVE, folds, seed)
    for split in splits:
        assert sorted(split.train + split.validation + split.test) == everybody
        train, validation = (
            set().union(*(stages[int(one[1:])] for one in group)) for group in (split.train, split.validation)
        )
        assert validation <= train
    assert sorted(one for split in splits for one in split.test) == ([] if folds.kind == "none" else everybody)


@pytest.mark.parametrize("seed", range(5))
def test_the_few_subjects_with_a_stage_land_in_different_folds(seed):
    stages = [{"W", "N3"}] * 17 + [set(FIVE.classes)] * 2
    for split in split_subjects(cohort(stages), FIVE, Folds(), seed):
        assert len({"s17", "s18"} & set(split.test)) <= 1
        assert len(split.validation) == 2 and not {"s17", "s18"} & set(split.validation)


def test_more_folds_than_subjects():
    with pytest.raises(InputError, match=r"5 folds need at least 5 subjects, and the cohort has 3. Use folds.k=3"):
        split_subjects(cohort([{"W"}] * 3), FIVE, Folds(), 0)
