"""The encoder and the sequence heads as Lightning modules."""

import inspect
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from sleepnet.core.errors import InputError, warn
from sleepnet.nn.encoder import batch_norms, first_layers
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import EpochClassifier, Part, sequence_head
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import Loss, batch_loss

# What the Lightning modules share: the loss, the optimiser, and the logged scores.

Optimizer = Callable[..., torch.optim.Optimizer]
_WARM_UP = 0.1


def one_cycle_share(step: int, steps: int) -> float:
    """Give the share of the learning rate at a step: a linear rise, then half a cosine."""
    return min(1.0, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2


class StageModule(LightningModule):
    """Trains ``network``, which maps a batch's inputs to logits. A step never waits for the device.

    Each pass logs ``train/loss``, ``validation/loss``, ``validation/accuracy`` and ``validation/kappa``.
    """

    def __init__(
        self,
        network: nn.Module,
        classes: int,
        *,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        one_cycle: bool = False,
        loss: Loss | None = None,
        optimizer: Optimizer | None = None,
        absent_stage_offset: float = 0.0,
    ) -> None:
        super().__init__()
        if absent_stage_offset:
            warn("absent_stage_offset has no effect any more, since it gained nothing. Leave it out.")
        self.network, self.classes, self.loss, self.optimizer = network, classes, batch_loss(loss), optimizer
        self.learning_rate, self.weight_decay, self.one_cycle = learning_rate, weight_decay, one_cycle
        self._losses: list[Tensor] = []  # of this pass

    def record_settings(self, settings: dict[str, Any]) -> None:
        """Keep what `load_from_checkpoint` needs, as plain values, so that it loads with ``weights_only``."""
        own = {name: getattr(self, name) for name in ("learning_rate", "weight_decay", "one_cycle")}
        self._set_hparams(settings | own)
        self._hparams_initial, self._log_hyperparams = settings | own, True

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def training_loss(self, batch: Batch) -> Tensor:
        """Compute the loss of one step. A subclass may add terms."""
        return self.loss(self(batch.inputs).float(), batch)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        loss = self.training_loss(batch)
        if batch_idx == 0:
            self._losses.clear()
        self._losses.append(loss.detach())
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        """Log the pass's mean loss once, since `log` at every step slows a small network noticeably."""
        trainer: Any = self.trainer
        if not self._losses:
            return
        if trainer.log_every_n_steps and trainer.global_step % trainer.log_every_n_steps == 0:
            self.log("train/step_loss", self._losses[-1], batch_size=1)
        if trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps:
            mean = torch.stack(self._losses).mean()
            self.log("train/loss", mean, prog_bar=True, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def on_validation_epoch_start(self) -> None:
        self.confusion = torch.zeros(self.classes**2, device=self.device)
        self.loss_and_weight = torch.zeros(2, device=self.device)

    def validation_step(self, batch: Batch) -> None:
        logits = self(batch.inputs).float()
        pairs = batch.candidates.int().argmax(dim=-1) * self.classes + logits.argmax(dim=-1)
        counted = (batch.candidates.sum(dim=-1) == 1) & (batch.weights > 0)
        self.confusion.index_add_(0, pairs.flatten(), counted.flatten().float())
        weight = batch.weights.sum()
        self.loss_and_weight += torch.stack([self.loss(logits, batch) * weight, weight])

    def on_validation_epoch_end(self) -> None:
        self._log_scores("validation")

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Batch) -> Tensor:
        """Give the probability of each class, before any calibration or smoothing."""
        return self(batch.inputs).float().softmax(dim=-1)

    def _log_scores(self, prefix: str) -> None:
        reduce = self.trainer.strategy.reduce
        loss, weight = reduce(self.loss_and_weight, reduce_op="sum").tolist()
        confusion = reduce(self.confusion, reduce_op="sum").view(self.classes, -1).cpu().double()
        scores = {"loss": loss / max(weight, 1e-9)}
        if total := float(confusion.sum()):
            scores["accuracy"] = float(confusion.trace()) / total
            chance = float(confusion.sum(dim=0) @ confusion.sum(dim=1)) / total**2
            scores["kappa"] = (scores["accuracy"] - chance) / (1 - chance) if chance < 1 else 0.0
        for name, value in scores.items():
            self.log(f"{prefix}/{name}", value, prog_bar=name == "kappa", sync_dist=True)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        """Check a batch, and move it unless it was gathered on the device, as sleepnet's are."""
        if not isinstance(batch, Batch):
            raise InputError(f"The loader gives a {type(batch).__name__}. Use a SleepDataModule, or yield a Batch.")
        if (classes := batch.candidates.shape[-1]) != self.classes:
            raise InputError(
                f"The module has {self.classes} classes, and the data {classes}. Build it with classes=data.classes."
            )
        return batch if batch.inputs.device == device else Batch(*(part.to(device) for part in batch))

    def _optimizer(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        settings = {"lr": self.learning_rate, "weight_decay": self.weight_decay}
        if self.optimizer is None:
            # Lightning refuses to clip the gradients of a fused optimiser under mixed precision.
            fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
            return torch.optim.AdamW(parameters, fused=fused, **settings)  # type: ignore[arg-type]
        accepted = inspect.signature(self.optimizer).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
        fixed = getattr(self.optimizer, "keywords", {})
        wanted = [name for name in settings if (takes_any or name in accepted) and name not in fixed]
        return self.optimizer(parameters, **{name: settings[name] for name in wanted})

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if not self.one_cycle or not 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            return optimizer
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle_share(step, int(steps)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Drop the weights of a loss that this module lacks, so that a checkpoint loads without its loss."""
        own, saved = self.state_dict(), checkpoint["state_dict"]
        for name in [name for name in saved if name.startswith("loss.") and name not in own]:
            del saved[name]


def _without_importing(part: Any, argument: str) -> Any:
    """Find the class that a checkpoint names among the torch modules that are already loaded. Import nothing."""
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
        Has no effect.

    Examples
    --------
    >>> EncoderModule("compact", channels=1, classes=5).width
    128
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
    >>> SequenceModule.after(EncoderModule("compact"), "bilstm").classes
    5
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
        """Build a head for a trained encoder. A built-in one starts from the encoder's logits and corrects them."""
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
        return (self.loss(in_context.float(), batch) + self.loss(alone.float(), batch)) / 2
