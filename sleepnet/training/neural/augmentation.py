"""Changes that leave an epoch's stage as it is, made to a whole batch on its own device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sleepnet.epochs import EPOCH_SAMPLES, RATE


@dataclass(frozen=True)
class Augmentation:
    """Random changes to a batch of shape (epochs, channels, 3000). The defaults change nothing.

    Parameters
    ----------
    shift_seconds : float
        Each epoch is rotated in time by up to this much either way.
    gain : float
        Each channel is multiplied or divided by up to this.
    polarity : bool
        Whether half of the channels are turned upside down.
    noise : float
        The most white noise to add, as a share of the epoch's mean absolute amplitude.
    stretch : float
        Each epoch plays up to this share faster or slower, as rhythms differ between people.

    Examples
    --------
    >>> Augmentation(shift_seconds=15, gain=1.4)(torch.zeros(8, 1, 3000)).shape
    torch.Size([8, 1, 3000])
    """

    shift_seconds: float = 0.0
    gain: float = 1.0
    polarity: bool = False
    noise: float = 0.0
    stretch: float = 0.0

    def __call__(self, signals: Tensor) -> Tensor:
        count, channels, _ = signals.shape
        device = signals.device
        if reach := min(round(self.shift_seconds * RATE), EPOCH_SAMPLES // 2):
            wrapped = torch.cat([signals[..., -reach:], signals, signals[..., :reach]], dim=2)
            shifts = torch.randint(2 * reach + 1, (count,), device=device)
            signals = wrapped.unfold(2, EPOCH_SAMPLES, 1)[torch.arange(count, device=device), :, shifts]
        if self.stretch:
            signals = self._stretched(signals)
        draws = 2 * torch.rand((count, channels, 3), device=device) - 1
        if self.noise:
            # One row of noise serves the batch: its level and sign still differ by epoch, at far less cost.
            level = self.noise * draws[..., :1] * signals.abs().mean(dim=2, keepdim=True)
            signals = signals.addcmul(level, torch.randn((channels, EPOCH_SAMPLES), device=device))
        if self.gain == 1 and not self.polarity:
            return signals
        gain = (draws[..., 1:2] * math.log(self.gain)).exp()
        return signals * (torch.where(draws[..., 2:3] < 0, -gain, gain) if self.polarity else gain)

    def _stretched(self, signals: Tensor) -> Tensor:
        """Linear interpolation, wrapping round at the end."""
        count, channels, _ = signals.shape
        speeds = 1 + self.stretch * (2 * torch.rand((count, 1, 1), device=signals.device) - 1)
        places = speeds * torch.arange(EPOCH_SAMPLES, device=signals.device)
        before = places.long()
        twice = torch.cat([signals, signals], dim=2)
        rows = before.expand(-1, channels, -1)
        return twice.gather(2, rows).lerp_(twice[..., 1:].gather(2, rows), places - before)
