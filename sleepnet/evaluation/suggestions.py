"""Which epochs to score, so that a few teach a model the most."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED

_RARE_STAGE_POWER = 0.3  # 0 spreads by time alone; 1 gives every stage as many epochs
_RAREST_SHARE = 0.03


def _filling_gaps(
    rows: NDArray[np.int64], density: NDArray[np.float64], scored: NDArray[np.int64], count: int
) -> NDArray[np.int64]:
    """Each next epoch is the one farthest from all that are scored or chosen."""
    after, chosen = np.searchsorted(scored, rows), []
    distance = np.minimum(*(np.abs(rows - scored[place.clip(0, len(scored) - 1)]) for place in (after - 1, after)))
    for _ in range(count):
        chosen.append(rows[(distance * density).argmax()])
        distance = np.minimum(distance, np.abs(rows - chosen[-1]))
    return np.sort(chosen)


def suggest_epochs(hypnogram: Hypnogram, count: int, scored: NDArray[np.bool_] | None = None) -> NDArray[np.int64]:
    """Up to ``count`` epochs spread over a recording, as indices in order of time.

    They lie a little closer where the model gives a rare stage, and away from the epochs that are already ``scored``.
    Spread epochs teach more than the least certain ones, which crowd at a few odd moments and miss the
    stretches where a model is sure and wrong. Epochs without a stage, or with a signal that is not sleep, come last.
    """
    scored = np.zeros(len(hypnogram), dtype=bool) if scored is None else np.asarray(scored, dtype=bool)
    possible = (hypnogram.stages != UNSCORED) & ~scored
    sound = possible & (hypnogram.flags & int(NOT_SLEEP | Flag.FLAT) == 0)
    rows = np.flatnonzero(sound if sound.sum() >= count else possible)
    if not 0 < count < len(rows):
        return rows[: max(count, 0)]
    _, stage, sizes = np.unique(hypnogram.stages[rows], return_inverse=True, return_counts=True)
    density = np.maximum(sizes[stage] / len(rows), _RAREST_SHARE) ** -_RARE_STAGE_POWER
    if scored.any():
        return _filling_gaps(rows, density, np.flatnonzero(scored), count)
    cumulative, order = np.cumsum(density), np.arange(count)
    chosen = np.searchsorted(cumulative, (order + 0.5) * cumulative[-1] / count)
    # Where two marks fall on one epoch, the later takes the next.
    return rows[np.minimum(np.maximum.accumulate(chosen - order), len(rows) - count) + order]
