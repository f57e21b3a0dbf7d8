"""What an encoder offers. A plug-in needs none of it: any torch module will do."""

from abc import ABC, abstractmethod

import torch
from torch import nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.core.errors import InputError


class Encoder(nn.Module, ABC):
    """Built from the number of channels; maps (epochs, channels, 3000) to (epochs, width)."""

    width: int

    @abstractmethod
    def first_convolutions(self) -> list[nn.Module]:
        """List the layers that ``recipe.first_layer_l2`` acts on."""

    @abstractmethod
    def last_convolutions(self) -> list[nn.Module]:
        """List the layers that the thesis's fine-tuning retrains."""


def width_of(encoder: nn.Module, channels: int) -> int:
    """Find how many features an encoder gives. A plug-in is tried, which also builds its lazy layers."""
    if isinstance(encoder, Encoder):
        return encoder.width
    modes = {module: module.training for module in encoder.modules()}
    with torch.no_grad():
        features = encoder.eval()(torch.zeros(3, channels, EPOCH_SAMPLES))
    for module, training in modes.items():
        module.training = training
    if not isinstance(features, torch.Tensor) or features.ndim != 2 or len(features) != 3:
        found = tuple(features.shape) if isinstance(features, torch.Tensor) else f"a {type(features).__name__}"
        raise InputError(f"The encoder maps (3, {channels}, {EPOCH_SAMPLES}) to {found}, not to (3, width).")
    return features.shape[1]


def _weighted_layers(encoder: nn.Module) -> list[nn.Module]:
    return [layer for layer in encoder.modules() if any(one.ndim > 1 for one in layer.parameters(recurse=False))]


def first_layers(encoder: nn.Module) -> list[nn.Module]:
    """List an encoder's `first_convolutions`, or else its first layer that has a weight matrix."""
    named = getattr(encoder, "first_convolutions", None)
    return list(named()) if named else _weighted_layers(encoder)[:1]


def last_layers(encoder: nn.Module) -> list[nn.Module]:
    """List an encoder's `last_convolutions`, or else its last layer that has a weight matrix."""
    named = getattr(encoder, "last_convolutions", None)
    return list(named()) if named else _weighted_layers(encoder)[-1:]


def batch_norms(network: nn.Module) -> list[nn.modules.batchnorm._BatchNorm]:
    """List the batch norms of any kind that keep running statistics."""
    kind = nn.modules.batchnorm._BatchNorm
    return [layer for layer in network.modules() if isinstance(layer, kind) and layer.track_running_stats]
