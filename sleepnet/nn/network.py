"""An encoder with its classifiers: one for an epoch alone, a causal LSTM, and perhaps one that sees later epochs."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from torch import Tensor, nn

from sleepnet.core.plugins import qualified_name
from sleepnet.core.stored_names import built_in
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.encoder import width_of
from sleepnet.nn.lstm import Lstm, recurrent_precision

Part = str | Callable[..., nn.Module]  # a built-in name, or a class. A name never causes an import here.
Arguments = Mapping[str, Any] | None


class EpochClassifier(nn.Module):
    """An encoder and a linear layer, from (epochs, channels, 3000) to (epochs, classes)."""

    def __init__(self, encoder: Part, channels: int, classes: int, arguments: Arguments = None) -> None:
        super().__init__()
        if isinstance(encoder, nn.Module):
            self.encoder, encoder = encoder, type(encoder)
        else:
            build = built_in("encoder", encoder) if isinstance(encoder, str) else encoder
            self.encoder = build(channels=channels, **(arguments or {}))
        self.width = width_of(self.encoder, channels)
        self.head = nn.Sequential(Dropout(0.5), nn.Linear(self.width, classes))
        self.settings: dict[str, Any] = {"encoder": qualified_name(encoder), "encoder_args": dict(arguments or {})}
        self.settings |= {"channels": channels, "classes": classes}

    @property
    def linear(self) -> nn.Linear:
        return cast(nn.Linear, self.head[1])

    def forward(self, signals: Tensor) -> Tensor:
        return self.head(self.encoder(signals))


class PluginHead(nn.Module):
    """A user's sequence head, which takes (batch, time, width), in the LSTM's layout of (time, batch, width)."""

    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.plugin = head

    def forward(self, features: Tensor) -> Tensor:
        with recurrent_precision(features.device):
            return self.plugin(features.float().transpose(0, 1).contiguous()).transpose(0, 1)


def sequence_head(sequence: Part, width: int, classes: int, units: int, arguments: Arguments = None) -> nn.Module:
    """Build a head from (time, batch, width) to (time, batch, classes). ``units`` sizes the built-in ones."""
    head: Any
    if isinstance(sequence, str):
        head = built_in("sequence head", sequence)(width, classes, units, **(arguments or {}))
    else:
        head = PluginHead(sequence(width=width, classes=classes, **(arguments or {})))
    head.settings = {"sequence": qualified_name(sequence), "sequence_args": dict(arguments or {})}
    head.settings |= {"width": width, "classes": classes, "units": units}
    return head


def is_causal(head: nn.Module) -> bool:
    """Whether a head uses no later epoch. A plug-in is assumed to use them."""
    return type(head) is Lstm


def head_name(head: nn.Module) -> str:
    """Name a head's variant, its checkpoint and its logs."""
    return "sequence" if isinstance(head, PluginHead) else "lstm" if is_causal(head) else "bilstm"


class Network(nn.Module):
    """An encoder with its classifier (``cnn``), a causal LSTM (``sequence``), and any other head (``offline``)."""

    def __init__(
        self,
        encoder: Part | EpochClassifier,
        channels: int,
        units: int,
        classes: int,
        *,
        sequence: Part = "lstm",
        encoder_args: Arguments = None,
        sequence_args: Arguments = None,
    ) -> None:
        super().__init__()
        built = isinstance(encoder, EpochClassifier)
        self.cnn = (
            cast(EpochClassifier, encoder) if built else EpochClassifier(encoder, channels, classes, encoder_args)
        )
        sizes, causal = (self.cnn.width, classes, units), sequence == "lstm"
        self.sequence = cast(Lstm, sequence_head("lstm", *sizes, sequence_args if causal else None))
        self.offline = None if causal else sequence_head(sequence, *sizes, sequence_args)

    @property
    def heads(self) -> list[nn.Module]:
        """The sequence heads, with the one that stages by default first."""
        return [self.sequence] if self.offline is None else [self.offline, self.sequence]
