"""Scaling exponents of many series at once: Higuchi's dimension and detrended fluctuation."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

HIGUCHI_LAGS = 10


def higuchi_dimension(series: NDArray[np.float32]) -> NDArray[np.float64]:
    """Compute Higuchi's fractal dimension of each row, with lags 1 to 10."""
    lags = range(1, HIGUCHI_LAGS + 1)
    lengths = np.empty((len(series), len(lags)))
    for lag in lags:
        steps = series[:, lag:] - series[:, :-lag]
        lengths[:, lag - 1] = np.vecdot(np.abs(steps, out=steps), _higuchi_weights(series.shape[1], lag))
    return -_log_slope(lags, lengths)


def fluctuation_exponent(
    centred: NDArray[Any], boxes: Sequence[int], counts: NDArray[np.intp] | None = None
) -> NDArray[np.float64]:
    """Compute the DFA exponent of each zero-mean row, over boxes that do not overlap.

    With ``counts``, only that many leading values of a row are real. NaN if the longest box does not fit.
    """
    rows, width = centred.shape
    counts = np.full(rows, width) if counts is None else counts
    walk = np.cumsum(centred, axis=1, dtype=np.float64)
    squares = np.zeros((rows, width + 1))
    np.cumsum(walk * walk, axis=1, out=squares[:, 1:])
    variances = np.empty((rows, len(boxes)))
    for column, box in enumerate(boxes):
        # What a line leaves unexplained is the sum of squares less its projection, so no line is ever drawn.
        whole, fitting = width // box, counts // box
        trends = walk[:, : whole * box].reshape(rows, whole, box) @ _line_basis(box)
        if (fitting < whole).any():
            trends[np.arange(whole) >= fitting[:, None]] = 0
        trends = trends.reshape(rows, 2 * whole)
        variances[:, column] = (squares[np.arange(rows), fitting * box] - np.vecdot(trends, trends)) / (fitting * box)
    return _log_slope(boxes, variances) / 2


@cache
def _higuchi_weights(samples: int, lag: int) -> NDArray[np.float32]:
    """Weigh the steps. Step i lies on curve i mod lag, whose length is normalised by its own number of steps."""
    steps = (samples - 1 - np.arange(samples - lag) % lag) // lag
    return ((samples - 1) / (steps * lag**3)).astype(np.float32)


@cache
def _line_basis(box: int) -> NDArray[np.float64]:
    ramp = np.arange(box) - (box - 1) / 2
    return np.stack([np.full(box, box**-0.5), ramp / np.linalg.norm(ramp)], axis=1)


def _log_slope(scales: Sequence[int], values: NDArray[np.float64]) -> NDArray[np.float64]:
    x = np.log(scales) - np.log(scales).mean()
    return (np.log(values) * x).sum(axis=1) / (x @ x)
