import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.epochs import stretches
from sleepnet.stagers.network import SlidingWindows


def logits_of(head, usable, length, chunk):
    features, windows = np.arange(len(usable), dtype=np.float32)[:, None], SlidingWindows(head, length, 2)
    for first in range(0, len(usable), chunk):
        windows.push(features[first : first + chunk], usable[first : first + chunk])
    return windows.logits()


@given(st.lists(st.integers(0, 9), min_size=1, max_size=80), st.integers(1, 9), st.integers(1, 30))
def test_windows_cover_each_epoch_cross_no_gap_and_ignore_the_chunks(draws, length, chunk):
    usable = np.array(draws) > 0

    def head(window):
        assert len(window) == length and usable[int(window.min()) : int(window.max()) + 1].all()
        return np.hstack([window, np.full_like(window, window.max())])

    found = logits_of(head, usable, length, chunk)
    np.testing.assert_allclose(found[:, 0], np.arange(len(usable)) * usable)
    np.testing.assert_array_equal(found, logits_of(head, usable, length, len(usable)))
    for span in stretches(usable):  # every epoch but a stretch's last has seen a later one
        assert length == 1 or (found[span, 1] > found[span, 0])[:-1].all()
