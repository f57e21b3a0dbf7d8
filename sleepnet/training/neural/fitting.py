"""Running one phase of training to its end, from wherever an earlier attempt stopped."""

from typing import Any

from lightning import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from sleepnet.errors import warn
from sleepnet.progress import say
from sleepnet.training.method import Fold
from sleepnet.training.neural import checkpoints
from sleepnet.training.neural.callbacks import History, ProgressLine, StopOnNan
from sleepnet.training.neural.loaders import ExamplesDataModule
from sleepnet.training.neural.recipe import Phase
from sleepnet.training.neural.stage_module import StageModule
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning, run_trainer, threads_each, torch_threads

Rows = list[dict[str, float]]
_IF_NAN = "Lower the recipe's learning_rate, or try trainer.precision=fp32, in a new run folder."


def _loggers(fold: Fold, name: str) -> list[Any]:
    if fold.extensions.loggers is None:
        return [TensorBoardLogger(fold.folder / "logs", name=name, version="", default_hp_metric=False)]
    return fold.extensions.loggers(fold.folder / "logs", name)


def _users_callbacks(fold: Fold) -> list[Callback]:
    """In a small cohort only some folds have validation subjects, and the others must not end the run."""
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
    schedule = phase.described(data.train_examples.size, "epochs" if name == "cnn" else "sequences")
    arguments = fold.extensions.trainer()
    limits = ("max_epochs", "max_steps", "max_time", "limit_train_batches", "fast_dev_run")
    schedule += "".join(f", with trainer.{limit}={arguments[limit]}" for limit in limits if limit in arguments)
    done = len(checkpoints.load_checkpoint(running)["history"]) if running.exists() else 0
    say(f"{title}: {schedule}." + (f" Resuming after pass {done}." if done else ""))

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
            logger=_loggers(fold, name) or False,
            default_root_dir=fold.folder / "logs" / name,
            limit_val_batches=0 if data.validation_examples is None else None,
        )
        run_trainer(trainer, module, data, running if running.exists() else None)


def fit_phase(module: StageModule, data: ExamplesDataModule, phase: Phase, name: str, fold: Fold) -> Rows:
    """Leave the final weights in ``module.network``, on the CPU, and return a row of scores for each pass."""
    finished = checkpoints.finished_checkpoint(fold.folder, name)
    if finished.exists():
        say(f"{f'{fold.title} {name}'.strip()}: already trained.")
    else:
        _train(module, data, phase, name, fold)
    result = checkpoints.load_checkpoint(finished)
    checkpoints.running_checkpoint(fold.folder, name).unlink(missing_ok=True)
    module.network.cpu().load_state_dict(result["weights"])
    return list(result["history"])
