"""Peaks of an envelope, and running medians of what is measured at them."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray


def separate_peaks(values: NDArray[Any], distance: float) -> NDArray[np.intp]:
    """Local maxima, the highest first, leaving out any within ``distance`` samples of one that was taken."""
    rising = values[1:] > values[:-1]
    left = np.flatnonzero(rising[:-1] & ~rising[1:]) + 1
    taken = [left[:0]]
    while len(left):
        heights, highest, near = values[left], np.ones(len(left), dtype=bool), []
        for apart in range(1, len(left)):
            if not (close := left[apart:] - left[:-apart] < distance).any():
                break
            later_wins = heights[apart:] >= heights[:-apart]
            highest[:-apart] &= ~(close & later_wins)
            highest[apart:] &= ~(close & ~later_wins)
            near.append(close)
        settled = highest.copy()
        for apart, close in enumerate(near, 1):
            settled[:-apart] |= close & highest[apart:]
            settled[apart:] |= close & highest[:-apart]
        taken.append(left[highest])
        left = left[~settled]
    return np.sort(np.concatenate(taken))


def centred_median(values: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """The median of the ``size`` values around each, with the ends mirrored."""
    size = min(size, len(values))
    windows = sliding_window_view(np.pad(values, (size // 2, (size - 1) // 2), mode="reflect"), size)
    return np.sort(windows, axis=1)[:, size // 2]
