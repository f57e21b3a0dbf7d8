"""Changes that leave an epoch's stage as it is, made to a whole batch on its own device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sleepnet.epochs import EPOCH_SAMPLES, RATE


@dataclass(frozen=True)
class Augmentation:
    shift_seconds: float = 0.0  # the epoch is rotated by up to this much either way
    gain: float = 1.0  # each channel is multiplied or divided by up to this
    polarity: bool = False
    noise: float = 0.0  # the most white noise, as a share of the epoch's mean absolute amplitude

    def __call__(self, signals: Tensor) -> Tensor:
        count, channels, _ = signals.shape
        device = signals.device
        if reach := min(round(self.shift_seconds * RATE), EPOCH_SAMPLES // 2):
            wrapped = torch.cat([signals[..., -reach:], signals, signals[..., :reach]], dim=2)
            times = torch.randint(2 * reach + 1, (count, 1, 1), device=device) + torch.arange(
                EPOCH_SAMPLES, device=device
            )
            signals = wrapped.gather(2, times.expand(-1, channels, -1))
        draws = torch.rand((3, count, channels, 1), device=device)
        if self.noise:
            # One row of noise serves the batch: its level and sign still differ by epoch, at far less cost.
            level = self.noise * (2 * draws[0] - 1) * signals.abs().mean(dim=2, keepdim=True)
            signals = signals.addcmul(level, torch.randn((channels, EPOCH_SAMPLES), device=device))
        if self.gain == 1 and not self.polarity:
            return signals
        gain = ((2 * draws[1] - 1) * math.log(self.gain)).exp()
        return signals * (torch.where(draws[2] < 0.5, -gain, gain) if self.polarity else gain)
