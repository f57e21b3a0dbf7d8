"""A "same" convolution as three matrix products, with under half the arithmetic of the direct sum.

In the Fourier domain a convolution is one complex product per frequency, and a complex product
takes three real ones. The maps here are short, so the transforms are small matrices too.
"""

import numpy as np
import torch
from torch import Tensor, nn


class FourierConvolution(nn.Module):
    """Applies a convolution's weight to maps laid out as (time, batch, channels). It owns no parameters."""

    of_signal: Tensor
    of_kernel: Tensor
    back: Tensor

    def __init__(self, length: int, size: int) -> None:
        super().__init__()
        period = length + size // 2  # long enough that what wraps around meets only padding
        times, taps = np.arange(length), np.arange(size) - (size - 1) // 2
        of_signal, of_kernel, back = [], [], []
        for harmonic in range(period // 2 + 1):
            angle = 2 * np.pi * harmonic / period
            a, b = np.cos(angle * times), -np.sin(angle * times)
            c, d = np.cos(angle * taps), np.sin(angle * taps)
            if harmonic == 0 or 2 * harmonic == period:
                of_signal += [a]
                of_kernel += [c]
                back += [a / period]
            else:  # (a + ib)(c + id) has real part c(a + b) - b(c + d) and imaginary part c(a + b) + a(d - c)
                of_signal += [a + b, a, b]
                of_kernel += [c, d - c, c + d]
                back += [2 * (a + b) / period, 2 * b / period, -2 * a / period]
        for name, rows in {"of_signal": of_signal, "of_kernel": of_kernel, "back": np.transpose(back)}.items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(rows), dtype=torch.float32), persistent=False)

    def forward(self, maps: Tensor, weight: Tensor) -> Tensor:
        length, batch, inputs = maps.shape
        outputs = len(weight)
        taps = weight.flatten(2).permute(2, 1, 0).flatten(1)
        kernels = (self.of_kernel @ taps).view(-1, inputs, outputs)
        spectra = (self.of_signal @ maps.reshape(length, -1)).view(-1, batch, inputs)
        products = torch.bmm(spectra, kernels)
        return (self.back @ products.flatten(1)).view(length, batch, outputs)
