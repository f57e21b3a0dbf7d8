"""Opening a model: a file, or the word ``pretrained``."""

from os import PathLike
from pathlib import Path

from sleepnet.epochs import CENTRAL, PRETRAINED, PRETRAINED_POLYGRAPHY, Inputs
from sleepnet.errors import InputError
from sleepnet.inference.archive import read_model
from sleepnet.inference.model import Model
from sleepnet.stagers.pretrained.stager import EEG_ONLY, SOURCE, PretrainedStager
from sleepnet.stagers.pretrained.weights import checked_file
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.variants import Variant
from sleepnet.stages import SCHEMES, Scheme


def names_pretrained(path: str | Path) -> bool:
    """Whether this is the word ``pretrained``, and no file has that name."""
    return str(path) == PRETRAINED and not Path(path).is_file()


def pretrained_model(scheme: Scheme = SCHEMES["five"]) -> Model:
    """YASA's published classifiers. In a coarser ``scheme``, a class has the summed probability of its stages."""
    checked_file("eeg")  # a missing package is found now, not after the recording has been read
    return Model(
        scheme,
        Inputs(eeg=CENTRAL, cleaner_side=True, features=(PRETRAINED, PRETRAINED_POLYGRAPHY)),
        Fitted(PretrainedStager(scheme), {name: Variant(name) for name in (SOURCE, EEG_ONLY)}, SOURCE),
        {"name": "pretrained", "kind": "pretrained"},
        {"dataset": "NSRR", "simulated": False, "subjects": None, "epochs": {}, "fingerprints": []},
    )


def load_model(path: str | Path) -> Model:
    """Open a model. This runs nothing in the file as code, and imports no torch.

    Parameters
    ----------
    path : str or Path
        A ``.sleepnet`` file, or ``"pretrained"`` for YASA's published classifier, which needs no training.

    Examples
    --------
    >>> load_model("pretrained").classes
    ('W', 'N1', 'N2', 'N3', 'REM')
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"load_model takes a model file's path or 'pretrained', not {type(path).__name__}.")
    if names_pretrained(path):
        return pretrained_model()
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(
            f"The model file {path} {'is a folder' if path.is_dir() else 'does not exist'}. "
            "Make one with `sleepnet export RUN --out model.sleepnet`, or give the word pretrained."
        )
    return Model(**vars(read_model(path)))
