"""The recent past of a value, which is all the context that live staging has."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.hmm.chain import Floats


def trailing_mean(values: Floats, usable: NDArray[np.bool_], window: int, memory: dict[str, Any]) -> Floats:
    """The mean of each epoch and up to ``window - 1`` before it, back to the last unusable one.

    Every sum runs in the same order however a night is cut into calls, so a tree takes the same branch.
    """
    means = values.copy()
    recent = values[:0]
    for span in stretches(usable):
        earlier = memory.get("recent", values[:0]) if span.start == 0 else values[:0]
        recent = np.concatenate([earlier, values[span]])
        sums = recent.copy()
        for lag in range(1, min(window, len(recent))):
            sums[lag:] += recent[:-lag]
        counts = np.minimum(np.arange(1, len(recent) + 1), window)
        means[span] = (sums.T / counts).T[len(earlier) :]
    if len(usable):
        memory["recent"] = recent[-window:].copy() if usable[-1] else values[:0]
    return means
