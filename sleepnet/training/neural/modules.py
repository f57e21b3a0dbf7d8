"""The encoder and the sequence heads as Lightning modules."""

import sys
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from sleepnet.errors import InputError
from sleepnet.nn.encoder import batch_norms, first_layers
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import EpochClassifier, Part, sequence_head
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.stage_module import StageModule


def _without_importing(part: Any, argument: str) -> Any:
    """A checkpoint names a plug-in's class as text. That may pick a torch module that is loaded, but imports none."""
    if not isinstance(part, str) or "." not in part:
        return part
    module, _, name = part.rpartition(".")
    found = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"The {argument} {part} is not loaded. Import the class, and pass it as {argument}={name}.")
    return found


class EncoderModule(StageModule):
    """An encoder with a linear classifier, which stages each epoch alone. Train it on a `SleepDataModule`.

    Each pass logs ``train/loss``, ``validation/loss``, ``validation/accuracy`` and ``validation/kappa``.

    Parameters
    ----------
    encoder : str or class
        ``"cnn"``, ``"compact"``, or a torch module that is built as ``encoder(channels=channels, **encoder_args)``
        and maps (epochs, channels, 3000) to (epochs, width).
    channels, classes : int
        The data module's attributes of these names.
    encoder_args : dict, optional
        Further arguments of the encoder: numbers, text and lists of them.
    first_layer_l2 : float
        A penalty on the squared weights of the encoder's first layer.
    learning_rate, weight_decay : float, keyword only
        Of the optimiser; 1e-3 and 0 by default.
    one_cycle : bool, keyword only
        Warm up, then let the learning rate fall to nothing by the Trainer's last step. Off by default.
    loss : callable, keyword only
        ``loss(logits, labels)`` as in torch, or ``loss(logits, batch)``. By default, `PartialLabelLoss`.
    optimizer : callable, keyword only
        Such as ``torch.optim.SGD``. By default, AdamW.
    absent_stage_offset : float, keyword only
        In training, lowers the logits of the stages that an epoch's recording lacks. 0 by default.

    Examples
    --------
    >>> encoder = EncoderModule("compact", data.channels, data.classes)  # doctest: +SKIP
    >>> lightning.Trainer(max_epochs=5).fit(encoder, data)  # doctest: +SKIP
    """

    network: EpochClassifier

    def __init__(
        self,
        encoder: Part = "cnn",
        channels: int = 1,
        classes: int = 5,
        encoder_args: Mapping[str, Any] | None = None,
        first_layer_l2: float = 0.0,
        **training: Any,
    ) -> None:
        if not isinstance(encoder, EpochClassifier):
            encoder = EpochClassifier(_without_importing(encoder, "encoder"), channels, classes, encoder_args)
        super().__init__(encoder, encoder.settings["classes"], **training)
        self.first_layer_l2 = first_layer_l2
        self.record_settings(encoder.settings | {"first_layer_l2": first_layer_l2})

    @property
    def width(self) -> int:
        """The number of features that the encoder gives for an epoch."""
        return self.network.width

    def training_loss(self, batch: Batch) -> Tensor:
        loss = super().training_loss(batch)
        if self.first_layer_l2:
            first = first_layers(self.network.encoder)
            squares = sum(weight.square().sum() for layer in first for weight in layer.parameters())
            loss = loss + self.first_layer_l2 / 2 * squares
        return loss


class SequenceModule(StageModule):
    """A sequence head, which stages an epoch among its neighbours. Train it on `SleepDataModule.sequences`.

    It logs what `EncoderModule` logs, and takes the same keyword-only arguments.

    Parameters
    ----------
    sequence : str or class
        ``"lstm"``, ``"bilstm"``, or a torch module that is built as ``sequence(width=width, classes=classes,
        **sequence_args)`` and maps (batch, time, width) to (batch, time, classes).
    width, classes : int
        The encoder module's attributes of these names.
    sequence_args : dict, optional
        Further arguments of the head: numbers, text and lists of them.
    units : int
        The size of a built-in head's state.

    Examples
    --------
    >>> head = SequenceModule.after(encoder, "bilstm")  # doctest: +SKIP
    >>> lightning.Trainer(max_epochs=8).fit(head, data.sequences(encoder))  # doctest: +SKIP
    """

    def __init__(
        self,
        sequence: Part = "lstm",
        width: int = 128,
        classes: int = 5,
        sequence_args: Mapping[str, Any] | None = None,
        units: int = 128,
        **training: Any,
    ) -> None:
        head: Any = sequence
        if not isinstance(head, nn.Module):
            head = sequence_head(_without_importing(sequence, "sequence"), width, classes, units, sequence_args)
        elif not hasattr(head, "settings"):
            raise InputError(f"sequence takes the class {type(head).__name__} itself, with sequence_args for it.")
        settings: Any = head.settings
        super().__init__(head, settings["classes"], **training)
        self.window: int | None = None  # the length of the sequences that it was trained on
        self.record_settings(settings)

    @classmethod
    def after(cls, encoder: EncoderModule, sequence: Part = "lstm", **arguments: Any) -> "SequenceModule":
        """A head for a trained encoder. A built-in one starts from the encoder's answers and learns to correct them."""
        module = cls(sequence, encoder.width, encoder.classes, **arguments)
        if isinstance(module.network, Lstm):
            module.network.start_from(encoder.network.linear, afresh=True)
        return module

    def training_loss(self, batch: Batch) -> Tensor:
        self.window = len(batch.inputs)
        return super().training_loss(batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["window"] = self.window

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.window = checkpoint.get("window")


class JointModule(StageModule):
    """Trains an encoder and a sequence head together, on signals of shape (time, batch, channels, 3000).

    The loss of the encoder's own classifier is added, so that the variants that use it stay valid.
    """

    def __init__(self, cnn: EpochClassifier, head: nn.Module, **training: Any) -> None:
        super().__init__(nn.ModuleDict({"cnn": cnn, "head": head}), cnn.settings["classes"], **training)
        self.train()
        for norm in batch_norms(cnn):  # a few sequences hold too few stages and people to measure statistics on
            norm.eval()

    def _logits(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        parts: Any = self.network
        features = parts.cnn.encoder(signals.flatten(0, 1)).unflatten(0, signals.shape[:2])
        return parts.head(features), parts.cnn.head(features)

    def forward(self, inputs: Tensor) -> Tensor:
        return self._logits(inputs)[0]

    def training_loss(self, batch: Batch) -> Tensor:
        in_context, alone = self._logits(batch.inputs)
        return (self.adjusted_loss(in_context, batch) + self.adjusted_loss(alone, batch)) / 2
