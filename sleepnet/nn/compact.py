"""A small encoder for laptops: a log-spectrogram and two convolutions over time."""

import torch
from torch import Tensor, nn

from sleepnet.core.epochs import RATE
from sleepnet.nn.encoder import Encoder

_WINDOW = 2 * RATE
_BINS = 80  # 0.5 to 40 Hz
_FILTERS = 64
_TAPER = torch.hann_window(_WINDOW)


class CompactEncoder(Encoder):
    """Maps (epochs, channels, 3000) at 100 Hz to (epochs, 128)."""

    basis: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        angles = torch.outer(torch.arange(_WINDOW), torch.arange(1, _BINS + 1)) * (2 * torch.pi / _WINDOW)
        basis = torch.cat([angles.cos(), angles.sin()], dim=1) * _TAPER[:, None]
        self.register_buffer("basis", basis, persistent=False)
        self.layers = nn.Sequential(
            nn.BatchNorm2d(channels * _BINS),
            nn.Conv2d(channels * _BINS, _FILTERS, (1, 3), padding=(0, 1), bias=False),
            nn.BatchNorm2d(_FILTERS),
            nn.ReLU(),
            nn.Conv2d(_FILTERS, _FILTERS, (1, 3), padding=(0, 1), bias=False),
            nn.BatchNorm2d(_FILTERS),
            nn.ReLU(),
        )
        self.width = 2 * _FILTERS

    def forward(self, signals: Tensor) -> Tensor:
        seconds = signals.unflatten(2, (-1, RATE)).transpose(1, 2)
        frames = torch.cat([seconds[:, :-1], seconds[:, 1:]], dim=3)  # (epochs, time, channels, window)
        spectrogram = (self._power(frames) + 1e-3).log().flatten(2)
        maps = self.layers(spectrogram.unsqueeze(1).permute(0, 3, 1, 2)).permute(0, 2, 3, 1).squeeze(1)
        return torch.cat([maps.mean(dim=1), maps.amax(dim=1)], dim=1)

    def _power(self, frames: Tensor) -> Tensor:
        """Take each frame's spectrum: by a matrix, which exports to ONNX, or by the quicker FFT to train on a CPU."""
        if self.training and frames.is_cpu:
            squares = torch.view_as_real(torch.fft.rfft(frames * _TAPER)[..., 1 : _BINS + 1]).square()
            return squares[..., 0] + squares[..., 1]
        squares = (frames @ self.basis).square()
        return squares[..., :_BINS] + squares[..., _BINS:]

    def first_convolutions(self) -> list[nn.Module]:
        return [self.layers[1]]

    def last_convolutions(self) -> list[nn.Module]:
        return [self.layers[4]]
