"""Changes that leave an epoch's stage as it is, made to a whole batch on its own device."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sleepnet.core.epochs import EPOCH_SAMPLES, RATE

# The equaliser's bands, and how far each moves. The middle ones move least, as they set the running amplitude.
_BANDS_HZ, _BAND_SPREADS = (0.5, 1.5, 5, 12, 25, 45), (0.8, 0.5, 0.4, 0.4, 0.8, 1.3)


@cache
def _band_shapes(device: torch.device) -> Tensor:
    """Make triangles over the logarithm of frequency, as (bands, frequencies)."""
    octaves = np.log(np.fft.rfftfreq(EPOCH_SAMPLES, 1 / RATE) + 1e-3)
    shapes = [np.interp(octaves, np.log(_BANDS_HZ), peak) for peak in np.diag(_BAND_SPREADS)]
    return torch.tensor(np.array(shapes), dtype=torch.float32, device=device)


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
    equaliser_db : float
        Each channel's spectrum is bent by a smooth random curve of about this size, as by another montage.
    low_pass : float
        The share of the channels that get a recorder's low-pass, between 25 and 50 Hz.
    line_noise : float
        Half of the channels get a steady tone between 18 and 48 Hz, as aliased mains hum gives, of up to this
        share of the epoch's mean absolute amplitude.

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
    equaliser_db: float = 0.0
    low_pass: float = 0.0
    line_noise: float = 0.0

    def __call__(self, signals: Tensor) -> Tensor:
        count, channels, _ = signals.shape
        device = signals.device
        if self.shift_seconds or self.stretch:
            signals = self._replayed(signals)
        draws = 2 * torch.rand((count, channels, 3), device=device) - 1
        if self.noise:
            # One row of noise serves the batch: its level and sign still differ by epoch, at far less cost.
            level = self.noise * draws[..., :1] * signals.abs().mean(dim=2, keepdim=True)
            signals = signals.addcmul(level, torch.randn((channels, EPOCH_SAMPLES), device=device))
        if self.equaliser_db or self.low_pass:
            signals = self._filtered(signals)
        if self.line_noise:
            signals = self._with_tone(signals)
        if self.gain == 1 and not self.polarity:
            return signals
        gain = (draws[..., 1:2] * math.log(self.gain)).exp()
        return signals * (torch.where(draws[..., 2:3] < 0, -gain, gain) if self.polarity else gain)

    def _filtered(self, signals: Tensor) -> Tensor:
        shape, device = signals.shape[:2], signals.device
        hertz = torch.arange(EPOCH_SAMPLES // 2 + 1, device=device) * (RATE / EPOCH_SAMPLES)
        curves = torch.randn((*shape, len(_BANDS_HZ)), device=device) @ _band_shapes(device)
        draws = torch.rand((*shape, 2), device=device)
        edges = torch.where(draws[..., :1] < self.low_pass, 25 + 25 * draws[..., 1:], math.inf)
        gains = (curves * (self.equaliser_db * math.log(10) / 20)).exp()
        gains *= (1 + (hertz / edges).square().square().square()).rsqrt()
        return torch.fft.irfft(torch.fft.rfft(signals) * gains)

    def _with_tone(self, signals: Tensor) -> Tensor:
        draws = torch.rand((*signals.shape[:2], 2), device=signals.device)
        level = self.line_noise * (2 * draws[..., :1] - 1).relu() * signals.abs().mean(dim=2, keepdim=True)
        angles = (18 + 30 * draws[..., 1:]) * (2 * math.pi / RATE) * torch.arange(EPOCH_SAMPLES, device=signals.device)
        return signals.addcmul(level, angles.sin())

    def _replayed(self, signals: Tensor) -> Tensor:
        """Play each epoch in a loop, from another start and at another speed, by linear interpolation."""
        count, channels, _ = signals.shape
        device, reach = signals.device, min(round(self.shift_seconds * RATE), EPOCH_SAMPLES // 2)
        starts = torch.randint(-reach, reach + 1, (count, 1, 1), device=device) % EPOCH_SAMPLES
        speeds = 1 + self.stretch * (2 * torch.rand((count, 1, 1), device=device) - 1)
        places = torch.addcmul(starts.float(), speeds, torch.arange(EPOCH_SAMPLES, device=device).float())
        rows, loop = places.long().expand(-1, channels, -1), signals.repeat(1, 1, 2 + math.ceil(self.stretch))
        if not self.stretch:
            return loop.gather(2, rows)
        return loop.gather(2, rows).lerp_(loop[..., 1:].gather(2, rows), places.frac_())
