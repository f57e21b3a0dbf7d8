"""The recent past of a value, which is all the context that live staging has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.hmm.chain import Floats


def trailing(
    statistic: Callable[[Floats, int], Floats],
    values: Floats,
    usable: NDArray[np.bool_],
    window: int,
    memory: dict[str, Any],
) -> Floats:
    """A running statistic of each epoch and up to ``window - 1`` before it, back to the last unusable one."""
    result = values.copy()
    recent = values[:0]
    for span in stretches(usable):
        earlier = memory.get("recent", values[:0]) if span.start == 0 else values[:0]
        recent = np.concatenate([earlier, values[span]])
        result[span] = statistic(recent, window)[len(earlier) :]
    if len(usable):
        memory["recent"] = recent[-window:].copy() if usable[-1] else values[:0]
    return result


def running_mean(values: Floats, window: int) -> Floats:
    """Average each row with those before it. Sums run in one order however a night is cut, so results are equal."""
    sums = values.copy()
    for lag in range(1, min(window, len(values))):
        sums[lag:] += values[:-lag]
    return np.asarray((sums.T / np.minimum(np.arange(1, len(values) + 1), window)).T)


def running_median(values: Floats, window: int) -> Floats:
    padded = np.concatenate([np.full(window - 1, np.nan), values])
    return np.asarray(np.nanmedian(np.lib.stride_tricks.sliding_window_view(padded, window), axis=1))
