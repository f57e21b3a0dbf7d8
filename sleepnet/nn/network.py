"""An encoder with its two classifiers: one for an epoch alone, and an LSTM for an epoch and its past."""

from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor, nn

from sleepnet.errors import InputError
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.encoder import Encoder


def encoder_named(name: str) -> type[Encoder]:
    module = f"sleepnet.nn.{name}"
    if not name.isidentifier() or find_spec(module) is None or not hasattr(import_module(module), "ENCODER"):
        raise InputError(f"There is no encoder '{name}'. Use cnn or compact, or add sleepnet/nn/{name}.py.")
    return import_module(module).ENCODER


class EpochClassifier(nn.Module):
    def __init__(self, encoder: Encoder, classes: int) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = nn.Sequential(Dropout(0.5), nn.Linear(encoder.width, classes))

    def forward(self, signals: Tensor) -> Tensor:
        return self.head(self.encoder(signals))


class SequenceClassifier(nn.Module):
    """Two forward LSTM layers plus a shortcut, on features laid out as (time, batch, width)."""

    cnn_weight: Tensor
    cnn_bias: Tensor

    def __init__(self, width: int, units: int, classes: int) -> None:
        super().__init__()
        self.dropout = Dropout(0.5)
        self.lstm = nn.LSTM(width, units, num_layers=2, dropout=0.5)
        self.shortcut = nn.Sequential(nn.Linear(width, units, bias=False), nn.BatchNorm1d(units), nn.ReLU())
        self.head = nn.Linear(units, classes)
        # A fixed copy of the CNN's classifier, whose logits are added. At zero, this is the thesis's network.
        self.register_buffer("cnn_weight", torch.zeros(classes, width))
        self.register_buffer("cnn_bias", torch.zeros(classes))

    def step(self, features: Tensor, state: tuple[Tensor, Tensor] | None) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        features = self.dropout(features)
        remembered, after = self.lstm(features, state)
        direct = self.shortcut(features.flatten(0, 1)).view_as(remembered)
        start = nn.functional.linear(features, self.cnn_weight, self.cnn_bias)
        return start + self.head(self.dropout(remembered + direct)), after

    def forward(self, features: Tensor) -> Tensor:
        return self.step(features, None)[0]


class Network(nn.Module):
    def __init__(self, encoder: str, channels: int, units: int, classes: int) -> None:
        super().__init__()
        self.cnn = EpochClassifier(encoder_named(encoder)(channels), classes)
        self.sequence = SequenceClassifier(self.cnn.encoder.width, units, classes)

    @torch.no_grad()
    def build_on_cnn(self, afresh: bool) -> None:
        """Make the LSTM add to the CNN's present logits; ``afresh``, it adds nothing yet."""
        self.sequence.cnn_weight.copy_(self.cnn.head[1].get_parameter("weight"))
        self.sequence.cnn_bias.copy_(self.cnn.head[1].get_parameter("bias"))
        if afresh:
            self.sequence.head.weight.zero_()
            self.sequence.head.bias.zero_()
