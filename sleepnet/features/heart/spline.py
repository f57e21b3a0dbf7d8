"""A cubic spline, as ``scipy.interpolate.CubicSpline``, whose import takes longer than a day's splines."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def cubic_spline(times: Floats, values: Floats, grid: Floats) -> Floats:
    """The not-a-knot spline through two or more points, at the times in ``grid``."""
    if len(times) < 4:
        return np.asarray(np.polynomial.Polynomial.fit(times, values, len(times) - 1)(grid))
    widths = np.diff(times)
    secants = np.diff(values) / widths
    slopes = _slopes(widths, secants)
    bend = (slopes[:-1] + slopes[1:] - 2 * secants) / widths
    cubic, square = bend / widths, (secants - slopes[:-1]) / widths - bend
    piece = np.clip(np.searchsorted(times, grid, side="right") - 1, 0, len(widths) - 1)
    since = grid - times[piece]
    return np.asarray(values[piece] + since * (slopes[piece] + since * (square[piece] + since * cubic[piece])))


def _slopes(widths: Floats, secants: Floats) -> Floats:
    """At each point, from a tridiagonal system solved by Thomas's algorithm."""

    def end(outer: int, inner: int) -> float:
        near, far = widths[outer], widths[inner]
        return float(((3 * near + 2 * far) * far * secants[outer] + near**2 * secants[inner]) / (near + far))

    below = [0.0, *widths[1:].tolist(), float(widths[-1] + widths[-2])]
    above = [float(widths[0] + widths[1]), *widths[:-1].tolist(), 0.0]
    diagonal = [float(widths[1]), *(2 * (widths[:-1] + widths[1:])).tolist(), float(widths[-2])]
    right = [end(0, 1), *(3 * (widths[1:] * secants[:-1] + widths[:-1] * secants[1:])).tolist(), end(-1, -2)]
    for row in range(1, len(right)):
        factor = below[row] / diagonal[row - 1]
        diagonal[row] -= factor * above[row - 1]
        right[row] -= factor * right[row - 1]
    slope = 0.0
    for row in reversed(range(len(right))):
        slope = right[row] = (right[row] - above[row] * slope) / diagonal[row]
    return np.array(right)
