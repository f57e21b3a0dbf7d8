"""What an encoder offers. ``model.encoder`` names a module here, whose ENCODER is the class."""

from abc import ABC, abstractmethod

from torch import nn


class Encoder(nn.Module, ABC):
    """Built from the number of channels; maps (epochs, channels, 3000) to (epochs, width)."""

    width: int

    @abstractmethod
    def first_convolutions(self) -> list[nn.Module]:
        """The layers that ``recipe.first_layer_l2`` acts on."""

    @abstractmethod
    def last_convolutions(self) -> list[nn.Module]:
        """The layers that the thesis's fine-tuning retrains."""
