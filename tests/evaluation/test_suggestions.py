import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.evaluation.suggestions import suggest_epochs


def test_one_stage_is_sampled_at_even_steps():
    assert suggest_epochs(Hypnogram.of(["N2"] * 99), 3).tolist() == [16, 49, 82]


def test_a_rare_stage_gets_more_than_its_share_and_noise_gets_none():
    flags = np.where(np.arange(1200) >= 1000, Flag.NOT_EEG, 0).astype(np.uint32)
    chosen = suggest_epochs(Hypnogram.of(["N2"] * 950 + ["REM"] * 50 + ["W"] * 200, flags=flags), 100)
    assert chosen.max() < 1000 and 8 < (chosen >= 950).sum() < 20


def test_more_epochs_fall_between_the_scored_ones():
    night, scored = Hypnogram.of(["N2"] * 1000), np.zeros(1000, dtype=bool)
    scored[suggest_epochs(night, 20)] = True
    assert np.abs(suggest_epochs(night, 20, scored)[:, None] - np.flatnonzero(scored)).min() > 10


@given(st.lists(st.tuples(st.sampled_from(["W", "N2", "REM", "?"]), st.booleans()), max_size=60), st.integers(0, 70))
def test_the_epochs_are_distinct_unscored_and_as_many_as_can_be(epochs, count):
    night, scored = Hypnogram.of([stage for stage, _ in epochs]), np.array([done for _, done in epochs], dtype=bool)
    possible, chosen = np.flatnonzero((night.stages != "?") & ~scored), suggest_epochs(night, count, scored)
    assert len(chosen) == min(count, len(possible)) and (np.diff(chosen) > 0).all() and np.isin(chosen, possible).all()
