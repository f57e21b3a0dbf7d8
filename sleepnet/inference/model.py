"""A trained model, ready to stage recordings, and opening one from a file, a run or a built-in name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.core.epochs import CENTRAL, PRETRAINED, PRETRAINED_POLYGRAPHY, Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES, Scheme
from sleepnet.core.validation import checked
from sleepnet.evaluation.runs import fold_done, fold_folder, read_info
from sleepnet.inference.model_file import read_model, save_model
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.inference.stream import Amplifier, LiveStaging, Stream
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.recording import Recording
from sleepnet.stagers.pretrained.stager import EEG_ONLY, SOURCE, PretrainedStager
from sleepnet.stagers.pretrained.trees import checked_file
from sleepnet.stagers.protocol import Fitted, Variant

if TYPE_CHECKING:
    from mne.io import BaseRaw


@dataclass(frozen=True, eq=False, repr=False)
class Model(TrainedModel):
    """A trained model, as `load_model` and `finetune` return it.

    Attributes
    ----------
    classes : tuple of str
        The stages that it tells apart.
    variants : tuple of str
        The ways through the model, the default first.

    Examples
    --------
    >>> model = sleepnet.load_model("pretrained")  # doctest: +SKIP
    >>> model.stage("night.edf").stages[:3]  # doctest: +SKIP
    array(['W', 'W', 'N1'], dtype='<U5')
    """

    def __repr__(self) -> str:
        return f"<Model {self.method['name']}: {' '.join(self.classes)}>"

    @checked(eeg=("text", "a list"), ptt=("a path",))
    def stage(
        self,
        recording: str | Path | BaseRaw | Recording,
        *,
        eeg: str | Sequence[str] | None = None,
        variant: str | None = None,
        causal: bool = False,
        age_years: float | None = None,
        unit: str | None = None,
        ecg: str | None = None,
        ptt: str | Path | None = None,
    ) -> Hypnogram:
        """Stage a recording.

        Parameters
        ----------
        recording : path, mne.io.Raw or Recording
            For a heart model, also a table of beat times.
        eeg : str or list of str, optional
            The derivation to use instead of the model's own, such as ``"C4-M1"``. Several (``"C3-M2,C4-M1"``,
            a list, or ``"all"``) are each staged and then joined, passing over a lead while it is flagged.
        variant : str, optional
            One of `variants`.
        causal : bool
            Use no later epoch, which gives what `stream` gave live.
        age_years : float, optional
            For models that use age, and for a warning if the model knows nobody of that age.
        unit : str, optional
            What a stored value of 1 stands for (``"uV"``, ``"mV"``, ``"100uV"``), if the file does not say rightly.
        ecg, ptt : optional
            For heart models: the ECG channel's label, and a table of pulse transit times.

        Returns
        -------
        Hypnogram
            A stage, probabilities and flags for each whole 30 s epoch.

        Examples
        --------
        >>> model.stage("night.edf", eeg="C3-M2,C4-M1").channel  # doctest: +SKIP
        'C3-M2,C4-M1'
        """
        table = None if ptt is None else Path(ptt)
        source = source_for(self, recording, eeg=eeg, causal=causal, age_years=age_years, ecg=ecg, ptt=table, unit=unit)
        return stage_source(self, source, source.chunks(), variant, causal)

    @checked(eeg=("text", "a list"))
    def stream(
        self,
        channels: Sequence[str],
        rate: float,
        *,
        unit: str = "uV",
        start: datetime | None = None,
        eeg: str | Sequence[str] | None = None,
        variant: str | None = None,
        age_years: float | None = None,
    ) -> Stream:
        """Begin staging live.

        Parameters
        ----------
        channels : list of str
            The labels of the rows that `Stream.push` will get.
        rate : float
            Their sampling rate in Hz.
        unit : str
            What a value of 1 stands for, such as ``"uV"``, ``"V"`` or ``"100uV"``; ``""`` if that is unknown.
        start : datetime, optional
            The clock time of the first sample.
        eeg, variant, age_years
            As for `stage`.

        Examples
        --------
        >>> stream = model.stream(["C3-M2", "C4-M1"], rate=256, eeg="all")  # doctest: +SKIP
        """
        amplifier = Amplifier(channels, rate, unit, start)
        source = source_for(self, amplifier, eeg=eeg, causal=True, age_years=age_years)
        return Stream(LiveStaging(self, source, variant), amplifier)

    @checked()
    def save(self, path: str | Path) -> None:
        """Write the model file, whole or not at all.

        A recording is never replaced, and any other file that sleepnet did not write is moved aside first.

        Examples
        --------
        >>> model.save("patient.sleepnet")  # doctest: +SKIP
        """
        save_model(self, Path(path).expanduser())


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
