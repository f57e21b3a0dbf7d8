"""Changes that leave an epoch's stage as it is, made to a whole batch on its own device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sleepnet.epochs import EPOCH_SAMPLES, RATE

_COLOUR_TERMS = 4


@dataclass(frozen=True)
class Augmentation:
    shift_seconds: float = 0.0  # the epoch is rotated by up to this much either way
    gain: float = 1.0  # each channel is multiplied or divided by up to this
    polarity: bool = False
    noise: float = 0.0  # the most white noise, as a share of the epoch's mean absolute amplitude
    colour: float = 1.0  # like gain, but varying smoothly with frequency, as skulls and amplifiers do

    def __call__(self, signals: Tensor) -> Tensor:
        count, channels, _ = signals.shape
        device = signals.device
        if reach := min(round(self.shift_seconds * RATE), EPOCH_SAMPLES // 2):
            wrapped = torch.cat([signals[..., -reach:], signals, signals[..., :reach]], dim=2)
            shifts = torch.randint(2 * reach + 1, (count,), device=device)
            signals = wrapped.unfold(2, EPOCH_SAMPLES, 1)[torch.arange(count, device=device), :, shifts]
        draws = 2 * torch.rand((count, channels, 3 + _COLOUR_TERMS), device=device) - 1
        if self.colour != 1:
            signals = self._coloured(signals, draws[..., 3:])
        if self.noise:
            # One row of noise serves the batch: its level and sign still differ by epoch, at far less cost.
            level = self.noise * draws[..., :1] * signals.abs().mean(dim=2, keepdim=True)
            signals = signals.addcmul(level, torch.randn((channels, EPOCH_SAMPLES), device=device))
        if self.gain == 1 and not self.polarity:
            return signals
        gain = (draws[..., 1:2] * math.log(self.gain)).exp()
        return signals * (torch.where(draws[..., 2:3] < 0, -gain, gain) if self.polarity else gain)

    def _coloured(self, signals: Tensor, draws: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):
            octaves = torch.linspace(1, 1 + RATE / 2, EPOCH_SAMPLES // 2 + 1, device=signals.device).log()
            terms = torch.arange(1, _COLOUR_TERMS + 1, device=signals.device)[:, None]
            curves = (terms * octaves * (math.pi / math.log(1 + RATE / 2))).cos() / terms
            return torch.fft.irfft(torch.fft.rfft(signals) * (draws @ curves * math.log(self.colour)).exp().float())
