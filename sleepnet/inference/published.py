"""The models that a word stands for: ``pretrained``, ``robustsleepnet``, ``ensemble`` and ``usleep``."""

from dataclasses import replace
from pathlib import Path

from sleepnet.core.epochs import ALL, CENTRAL, ONE_EYE, PRETRAINED, PRETRAINED_POLYGRAPHY, Inputs, Signal
from sleepnet.core.errors import InputError
from sleepnet.core.progress import command_line
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import SCHEMES, Scheme
from sleepnet.inference.model_file import read_model
from sleepnet.inference.trained import TrainedModel, combined
from sleepnet.io.cache import cache_folder
from sleepnet.stagers.pretrained.stager import PretrainedStager
from sleepnet.stagers.pretrained.trees import checked_file
from sleepnet.stagers.protocol import Fitted

ROBUSTSLEEPNET, ENSEMBLE, USLEEP = "robustsleepnet", "ensemble", "usleep"
MODEL_NAMES = (ENSEMBLE, PRETRAINED, ROBUSTSLEEPNET, USLEEP)
INPUTS = {
    PRETRAINED: Inputs.of(eeg=CENTRAL, cleaner_side=True, features=(PRETRAINED, PRETRAINED_POLYGRAPHY)),
    ROBUSTSLEEPNET: Inputs(
        (Signal("eeg", "eeg", ALL, KINDS["eeg"].band), Signal("eog", "eog", ALL, KINDS["eog"].band, required=False))
    ),
    USLEEP: Inputs(
        (
            Signal("eeg", "eeg", CENTRAL, rate=128, design="zero_phase", cleaner_side=True),
            Signal("eog", "eog", ONE_EYE, rate=128, design="zero_phase", required=False),
        )
    ),
}


def model_name(path: str | Path) -> str | None:
    """Give the word back if it names a published model, and no file has that name."""
    return str(path) if str(path) in MODEL_NAMES and not Path(path).is_file() else None


def downloaded_file(name: str) -> Path:
    """Give the place in the cache of a model that ``sleepnet download`` converts."""
    return cache_folder() / "models" / f"{name}.sleepnet"


def as_published(name: str, fitted: Fitted, scheme: Scheme = SCHEMES["five"]) -> TrainedModel:
    """Make a model of published weights, which has learnt from no cohort of the user's."""
    training = {"dataset": "published", "simulated": False, "subjects": None, "epochs": {}, "fingerprints": []}
    return TrainedModel(scheme, INPUTS[name], fitted, {"name": name, "kind": name}, training)


def _downloaded(name: str, scheme: Scheme) -> TrainedModel:
    file, command = downloaded_file(name), command_line("download", name)
    if not file.is_file():
        raise InputError(
            f"The weights of {name} are not on this computer yet. Get them once with `{command}` (without internet, "
            "add --from DIR), or use the model pretrained, which needs no download."
        )
    try:
        fitted = read_model(file).fitted
    except InputError as error:
        raise InputError(f"The weights of {name} in {file} cannot be read. Get them again with `{command}`.") from error
    return as_published(name, replace(fitted, stager=replace(fitted.stager, scheme=scheme)), scheme)  # type: ignore[type-var]


def published_model(name: str, scheme: Scheme = SCHEMES["five"]) -> TrainedModel:
    """Open a published model. Nothing is downloaded: a missing one raises `InputError` with the command to run.

    Parameters
    ----------
    name : str
        One of `MODEL_NAMES`.
    scheme : Scheme
        In a coarser one than the five stages, a class has the summed probability of its stages.
    """
    if name == ENSEMBLE:
        return combined([published_model(member, scheme) for member in (PRETRAINED, ROBUSTSLEEPNET)])
    if name == PRETRAINED:
        checked_file("eeg")  # a missing package is found now, not after the recording has been read
        return as_published(name, PretrainedStager(scheme).fitted(), scheme)
    return _downloaded(name, scheme)
