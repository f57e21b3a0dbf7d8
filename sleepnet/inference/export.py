"""Taking a fold's model out of a run folder."""

from pathlib import Path

from sleepnet.errors import InputError, warn
from sleepnet.evaluation.runs import fold_done, fold_folder, read_info
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import load_model

MODEL_FILE = "model.sleepnet"


def run_model(run: Path, fold: int | None = None) -> Model:
    """A fold's model; without a number, the first finished one, since choosing by score would flatter it."""
    folds = read_info(run).folds
    done = [
        number for number in range(folds) if fold_done(run, number) and (fold_folder(run, number) / MODEL_FILE).exists()
    ]
    if not done:
        raise InputError(f"{run} has no trained model. Run the `sleepnet train` command that made it to its end.")
    if fold is not None and fold not in done:
        raise InputError(f"{run} has no finished fold {fold}. Choose one of: {', '.join(map(str, done))}.")
    if fold is None and folds > 1:
        warn(
            f"{run} is a cross-validation, so this is the model of fold {done[0]}, which lacks that fold's test "
            "subjects. Choose another with --fold, or train on everybody with folds=none."
        )
    return load_model(fold_folder(run, done[0] if fold is None else fold) / MODEL_FILE)
