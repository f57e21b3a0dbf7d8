"""A trial augmentation that lays rhythmic movement and clipping over a quarter of the epochs. It is not a default.

From this folder: ``sleepnet train … augmentation._target_=troubled_augmentation.troubled``. Then give the fold
models to ward_troubles.py. Sweat, electrode pops and a drug's beta are held out of it.
"""

import math

import torch

from sleepnet.neural import Augmentation

USUAL = Augmentation(15, 1.4, True, stretch=0.15, equaliser_db=3, low_pass=0.5, line_noise=0.25)


def troubled(signals: torch.Tensor) -> torch.Tensor:
    signals = USUAL(signals)
    some, rest = signals.tensor_split([len(signals) // 4])
    draws = torch.rand(*some.shape[:2], 8, device=some.device).split(1, dim=2)
    rate, wander, pace, harmonics, size, rescaled, clipped, start = draws
    seconds = torch.arange(3000, device=some.device) / 100
    hertz = 0.4 * (3 / 0.4) ** rate
    phase = 2 * math.pi * (hertz * (seconds + 0.3 * wander * torch.sin(seconds * (0.1 + 0.4 * pace))) + start)
    wave = phase.sin() + harmonics * (0.6 * (2 * phase + 1).sin() + 0.3 * (3 * phase + 2).sin())
    level = 8**size
    some = some + level * some.abs().mean(dim=2, keepdim=True) * wave
    some = some / (1 + 0.3 * (level * rescaled) ** 2).sqrt()  # as the running amplitude would
    limit = torch.where(clipped < 0.2, 1 + 5 * clipped, 99) * some.abs().mean(dim=2, keepdim=True)
    return torch.cat([some.clamp(-limit, limit).clamp(-8, 8), rest])
