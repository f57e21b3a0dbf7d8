"""The order of training: the encoder, its sequence head, perhaps both together, and a causal head if one is lacking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from lightning import Callback
from torch import nn

from sleepnet.core.errors import warn
from sleepnet.core.progress import detail, say
from sleepnet.nn.lstm import Lstm
from sleepnet.nn.network import Network, head_name, is_causal
from sleepnet.training.method import Extensions, Fold, Hardware
from sleepnet.training.neural import callbacks as checkpoints
from sleepnet.training.neural.batch_norm import measure_batch_norm
from sleepnet.training.neural.batches import Augment, Examples, ExamplesDataModule
from sleepnet.training.neural.callbacks import History, ProgressLine, StopOnNan
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.logs import loggers
from sleepnet.training.neural.modules import EncoderModule, JointModule, SequenceModule, StageModule
from sleepnet.training.neural.recipe import Phase, Recipe
from sleepnet.training.neural.subjects import Subjects
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning, run_trainer, threads_each, torch_threads

# Running one phase of training to its end, from wherever an earlier attempt stopped.

Scores = list[dict[str, float]]
_IF_NAN = "Lower the recipe's learning_rate, or try trainer.precision=fp32, in a new run folder."


def optimisation(phase: Phase, extensions: Extensions) -> dict[str, Any]:
    """Give the keyword arguments of `StageModule` that follow from a phase and from the user's plug-ins."""
    return {
        "learning_rate": phase.learning_rate,
        "weight_decay": phase.weight_decay,
        "one_cycle": phase.one_cycle,
        "loss": extensions.loss() if extensions.loss else None,
        "optimizer": extensions.optimizer,
    }


def augmentation(recipe: Recipe, extensions: Extensions) -> Augment:
    """Build the user's augmentation, or else give the recipe's."""
    return extensions.augmentation() if extensions.augmentation else recipe.augmentation


def remeasure_batch_norm(encoder: nn.Module, data: ExamplesDataModule, hardware: Hardware) -> None:
    """Measure a trained encoder's batch-norm statistics without dropout, on its first training batches."""
    batches = data.train_dataloader()
    batches.device = training_device(hardware)
    with torch_threads(threads_each(hardware)):
        signals = (batch.inputs.flatten(0, batch.weights.ndim - 1) for batch in islice(batches, _MEASURED_BATCHES))
        measure_batch_norm(encoder.to(batches.device), signals)
    encoder.cpu()


def _users_callbacks(fold: Fold) -> list[Callback]:
    """Build the user's callbacks, less those that monitor validation in a fold that has none."""
    callbacks = []
    for callback in fold.extensions.callbacks():
        if not fold.validation and str(monitor := getattr(callback, "monitor", "")).startswith("validation/"):
            name = type(callback).__name__
            warn(f"{fold.title} has no validation subjects, so it goes without {name}, which monitors {monitor}.")
        else:
            callbacks.append(callback)
    return callbacks


def _train(module: StageModule, data: ExamplesDataModule, phase: Phase, name: str, fold: Fold) -> None:
    running, title = checkpoints.running_checkpoint(fold.folder, name), f"{fold.title} {name}".strip()
    schedule = phase.described(data.train_examples.size, data.train_examples.unit)
    arguments = fold.extensions.trainer()
    limits = ("max_epochs", "max_steps", "max_time", "limit_train_batches", "fast_dev_run")
    schedule += "".join(f", with trainer.{limit}={arguments[limit]}" for limit in limits if limit in arguments)
    done = len(checkpoints.load_checkpoint(running)["history"]) if running.exists() else 0
    detail(f"{title}: {schedule}.")
    if done:
        say(f"{title}: resuming after pass {done}.")

    history = History(phase.patience)
    callbacks: list[Callback] = [StopOnNan(_IF_NAN), history, ProgressLine(title), *_users_callbacks(fold)]
    callbacks += [history.early_stopping] if history.early_stopping else []
    callbacks.append(checkpoints.FinalWeights(checkpoints.finished_checkpoint(fold.folder, name), history))
    if arguments.get("enable_checkpointing", True):
        callbacks.append(checkpoints.ResumeCheckpoint(running, fold.hardware.checkpoint_seconds))
    with quiet_lightning(), torch_threads(threads_each(fold.hardware)):
        trainer = new_trainer(
            fold.hardware,
            callbacks,
            arguments,
            max_epochs=phase.passes,
            logger=loggers(fold, name) or False,
            default_root_dir=fold.folder / "logs" / name,
            limit_val_batches=0 if data.validation_examples is None else None,
        )
        run_trainer(trainer, module, data, running if running.exists() else None)


def fit_phase(module: StageModule, data: ExamplesDataModule, phase: Phase, name: str, fold: Fold) -> Scores:
    """Train a module to the end of a phase, from wherever an earlier attempt stopped.

    The final weights are left in ``module.network``, on the CPU.

    Parameters
    ----------
    name : str
        Names the phase's checkpoints and logs in ``fold.folder``.
    fold : Fold
        Also gives the hardware, and the user's callbacks, loggers and Trainer arguments.

    Returns
    -------
    list of dict
        The loss, the seconds so far and any validation scores of each pass.
    """
    finished = checkpoints.finished_checkpoint(fold.folder, name)
    if finished.exists():
        detail(f"{f'{fold.title} {name}'.strip()}: already trained.")
    else:
        _train(module, data, phase, name, fold)
    result = checkpoints.load_checkpoint(finished)
    checkpoints.running_checkpoint(fold.folder, name).unlink(missing_ok=True)
    module.network.cpu().load_state_dict(result["weights"])
    return list(result["history"])


_MEASURED_BATCHES = 20


@dataclass
class Phases:
    """One fold's training of ``network``, in place. ``groups`` are the training and any validation subjects."""

    network: Network
    groups: Sequence[Subjects]
    recipe: Recipe
    fold: Fold
    history: dict[str, Scores] = field(default_factory=dict)

    def _fit(
        self, name: str, module: StageModule, phase: Phase, examples: Sequence[Examples], augment: Augment | None = None
    ) -> None:
        train, validation = examples[0], examples[1] if len(examples) > 1 else None
        steps = phase.steps_per_pass(train.size)
        data = ExamplesDataModule(train, validation, phase.batch, steps, self.fold.seed, augment)
        self.history[name] = fit_phase(module, data, phase, name, self.fold)

    def _encode(self) -> None:
        for group in self.groups:
            group.encode(self.network.cnn, training_device(self.fold.hardware))

    def train_encoder(self) -> None:
        """Train the encoder and its linear classifier on single epochs."""
        phase, cnn = self.recipe.cnn, self.network.cnn
        if self.recipe.freeze_encoder:
            cnn.encoder.eval().requires_grad_(False)
        module = EncoderModule(
            cnn, first_layer_l2=self.recipe.first_layer_l2, **optimisation(phase, self.fold.extensions)
        )
        examples = [group.single_epochs(phase.balance, phase.max_weight) for group in self.groups]
        self._fit("cnn", module, phase, examples, augmentation(self.recipe, self.fold.extensions))

    def remeasure_batch_norm(self) -> None:
        """Measure the encoder's batch-norm statistics without dropout, on augmented batches like the training's."""
        phase = self.recipe.cnn
        examples = self.groups[0].single_epochs(phase.balance, phase.max_weight)
        steps = phase.steps_per_pass(examples.size)
        data = ExamplesDataModule(
            examples, None, phase.batch, steps, self.fold.seed, augmentation(self.recipe, self.fold.extensions)
        )
        remeasure_batch_norm(self.network.cnn.encoder, data, self.fold.hardware)

    def train_heads(self, pretrained: Sequence[nn.Module] = ()) -> None:
        """Train the heads, and leave the final features in the groups. ``pretrained`` heads are not reset."""
        self._encode()
        for head in self.network.heads:
            if self.recipe.lstm_residual and isinstance(head, Lstm):
                head.start_from(self.network.cnn.linear, afresh=head not in pretrained)
            phase = self.recipe.lstm
            module = SequenceModule(head, **optimisation(phase, self.fold.extensions))
            self._fit(head_name(head), module, phase, self._sequences(head, phase, signals=False))
            if self.recipe.joint and head is self.network.heads[0]:
                phase = self.recipe.joint_phase
                joint = JointModule(self.network.cnn, head, **optimisation(phase, self.fold.extensions))
                self._fit(
                    "joint",
                    joint,
                    phase,
                    self._sequences(head, phase, signals=True),
                    augmentation(self.recipe, self.fold.extensions),
                )
                self._encode()

    def _sequences(self, head: nn.Module, phase: Phase, signals: bool) -> list[Examples]:
        length = self.recipe.sequence_length
        return [
            group.sequences(length, phase.balance, not is_causal(head), signals, phase.max_weight)
            for group in self.groups
        ]
