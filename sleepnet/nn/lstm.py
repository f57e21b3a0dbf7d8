"""The sequence heads: a causal LSTM, and one that also sees later epochs."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from sleepnet.nn.dropout import Dropout

State = tuple[Tensor, Tensor]
# Asked once, since the exporter cannot trace the question.
CPU_HAS_BF16_KERNELS = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def recurrent_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Turn mixed precision off for recurrent layers, except on a CPU that has bf16 kernels for them.

    Autocast runs cuDNN's in fp16 even when asked for bf16, and small gradients then vanish. oneDNN's fail outright.
    """
    if device.type == "cpu" and CPU_HAS_BF16_KERNELS:
        return nullcontext()
    return torch.autocast(device.type, enabled=False) if torch.amp.is_autocast_available(device.type) else nullcontext()


class Lstm(nn.Module):
    """Two forward LSTM layers beside a shortcut, from (time, batch, width) to (time, batch, classes).

    It follows Jager 2025, who made DeepSleepNet's sequence part (Supratak et al. 2017) run forward only.
    It departs in one way: after `start_from`, it learns a correction to the CNN's logits.
    """

    bidirectional = False
    cnn_weight: Tensor
    cnn_bias: Tensor

    def __init__(self, width: int, classes: int, units: int) -> None:
        super().__init__()
        outputs = 2 * units if self.bidirectional else units
        self.dropout = Dropout(0.5)
        self.lstm = nn.LSTM(width, units, num_layers=2, dropout=0.5, bidirectional=self.bidirectional)
        self.shortcut = nn.Sequential(nn.Linear(width, outputs, bias=False), nn.BatchNorm1d(outputs), nn.ReLU())
        self.head = nn.Linear(outputs, classes)
        # A fixed copy of the CNN's classifier, whose logits are added. At zero, this is the thesis's network.
        self.register_buffer("cnn_weight", torch.zeros(classes, width))
        self.register_buffer("cnn_bias", torch.zeros(classes))

    @torch.no_grad()
    def start_from(self, classifier: nn.Linear, afresh: bool) -> None:
        """Make the output a correction to this classifier's logits. If ``afresh``, the correction starts at zero."""
        self.cnn_weight.copy_(classifier.weight)
        self.cnn_bias.copy_(classifier.bias)
        if afresh:
            self.head.weight.zero_()
            self.head.bias.zero_()

    def step(self, features: Tensor, state: State | None) -> tuple[Tensor, State]:
        """Give the logits, and the state from which the next epochs go on."""
        features = self.dropout(features)
        with recurrent_precision(features.device):
            remembered, after = self.lstm(features.to(self.head.weight.dtype), state)
        direct = self.shortcut(features.flatten(0, 1)).view_as(remembered)
        start = nn.functional.linear(features, self.cnn_weight, self.cnn_bias)
        return start + self.head(self.dropout(remembered + direct)), after

    def forward(self, features: Tensor) -> Tensor:
        return self.step(features, None)[0]


class BiLstm(Lstm):
    """Two bidirectional LSTM layers beside a shortcut, with ``units`` in each direction.

    It follows DeepSleepNet (Supratak et al. 2017). Unlike it, the cells have no peepholes and no state passes
    between sequences: a recording is staged in overlapping windows, which keeps the memory flat.
    """

    bidirectional = True
