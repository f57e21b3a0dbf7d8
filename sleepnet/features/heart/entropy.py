"""Sample entropy of many windows at once, with the table of matching pairs packed into bits."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def sample_entropy(series: Floats, counts: NDArray[np.intp], tolerances: Floats) -> Floats:
    """With templates of two values. Of each row of ``series``, the first ``counts`` are real."""
    rows, width = series.shape
    real = np.arange(width) < counts[:, None]
    padded = np.where(real, series, np.inf)
    order = np.argsort(padded, axis=1)
    ordered, row = np.take_along_axis(padded, order, axis=1), np.arange(rows)[:, None]
    # The values that match one are a run of the sorted values, so their set is the difference of two running sets.
    lowest, highest = np.zeros((2, rows, width), dtype=np.intp)
    for at, (values, count) in enumerate(zip(ordered, counts.tolist(), strict=True)):
        values, places = values[:count], order[at, :count]
        lowest[at, places] = np.searchsorted(values, values - tolerances[at])
        highest[at, places] = np.searchsorted(values, values + tolerances[at], side="right")
    # Value j is bit j // words of word j % words, so that the next value lies in the next word.
    words = max(-(-width // 64), 2)
    running = np.zeros((words, rows, width + 1), dtype=np.uint64)
    running[order % words, row, np.arange(1, width + 1)] = np.uint64(1) << (order // words).astype(np.uint64)
    running = np.cumsum(running, axis=2).reshape(words, -1)
    matches = running.take(highest + row * (width + 1), axis=1) - running.take(lowest + row * (width + 1), axis=1)
    matches = np.concatenate([matches, matches[:2] >> np.uint64(1)])

    templates = np.maximum(counts - 2, 0)
    bits = np.clip(-((np.arange(words)[:, None] - templates) // words), 0, 64).astype(np.uint64)
    within = (np.uint64(1) << bits) - np.uint64(1)  # the templates that have a next value
    two = matches[:-2, :, :-2] & matches[1:-1, :, 1:-1] & within[..., None]
    two *= real[:, 2:]
    pairs, triples = (
        np.bitwise_count(table).sum(axis=(0, 2), dtype=np.int64) - templates
        for table in (two, two & matches[2:, :, 2:])
    )
    defined = (counts >= 4) & (tolerances > 0) & (triples > 0)
    return np.log(np.divide(pairs, triples, out=np.full(rows, np.nan), where=defined))
