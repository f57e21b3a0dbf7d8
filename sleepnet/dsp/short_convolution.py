"""The convolution of a short sequence as three matrix products, with under half the direct arithmetic.

In the Fourier domain a convolution is one complex product per frequency, and a complex product takes three real ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Transforms(NamedTuple):
    """The convolution is ``inverse @ ((signal @ x) * (kernel @ taps))``."""

    signal: NDArray[np.float32]  # (products, length)
    kernel: NDArray[np.float32]  # (products, size)
    inverse: NDArray[np.float32]  # (length, products)


def fourier_transforms(length: int, size: int, valid: bool = False) -> Transforms:
    """Make the matrices that convolve ``length`` values with ``size`` taps. With ``valid``, nothing is padded."""
    period = length if valid else length + size // 2  # what wraps around meets only padding, or is dropped
    times, taps = np.arange(length), np.arange(size) - (size - 1) // 2
    signal, kernel, inverse = [], [], []
    for harmonic in range(period // 2 + 1):
        angle = 2 * np.pi * harmonic / period
        a, b = np.cos(angle * times), -np.sin(angle * times)
        c, d = np.cos(angle * taps), np.sin(angle * taps)
        if harmonic == 0 or 2 * harmonic == period:
            signal += [a]
            kernel += [c]
            inverse += [a / period]
        else:  # (a + ib)(c + id) has real part c(a + b) - b(c + d) and imaginary part c(a + b) + a(d - c)
            signal += [a + b, a, b]
            kernel += [c, d - c, c + d]
            inverse += [2 * (a + b) / period, 2 * b / period, -2 * a / period]
    outputs = np.transpose(inverse)[-taps[0] : length - taps[-1]] if valid else np.transpose(inverse)
    return Transforms(*(np.ascontiguousarray(rows, np.float32) for rows in (signal, kernel, outputs)))
