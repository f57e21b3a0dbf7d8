"""Dropout that draws eight decisions per random number. On a CPU, torch's own takes a tenth of a step."""

import torch
from torch import Tensor, nn

_LEVELS = 128


class Dropout(nn.Module):
    def __init__(self, share: float) -> None:
        super().__init__()
        self.dropped = round(share * _LEVELS)

    def forward(self, values: Tensor) -> Tensor:
        if not self.training or values.device.type != "cpu":
            return nn.functional.dropout(values, self.dropped / _LEVELS, self.training)
        words = torch.empty((values.numel() + 7) // 8, dtype=torch.int64).random_()
        draws = words.view(torch.uint8)[: values.numel()].view(values.shape) & (_LEVELS - 1)
        kept = (draws >= self.dropped).view(torch.uint8).to(values.dtype)
        return values * kept.mul_(_LEVELS / (_LEVELS - self.dropped))
