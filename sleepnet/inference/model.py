"""A trained model, ready to stage recordings, and opening one from a file, a run or a built-in name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import SCHEMES, Scheme
from sleepnet.core.validation import checked
from sleepnet.data.covariates import check_given
from sleepnet.inference.model_file import read_model, save_model
from sleepnet.inference.published import MODEL_NAMES, model_name, published_model
from sleepnet.inference.recordings import grid_offset, source_for, stage_source
from sleepnet.inference.stream import Amplifier, LiveStaging, Stream
from sleepnet.inference.trained import TrainedModel, combined
from sleepnet.io.hub import local_file
from sleepnet.io.recording import Recording
from sleepnet.report.hypnogram import Hypnogram, for_users
from sleepnet.stagers.leads import cleanest_lead

if TYPE_CHECKING:
    from mne.io import BaseRaw

    from sleepnet.inference.explanation import Explanation

MODEL_FILE = "model.sleepnet"  # in a fold's folder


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
    >>> sleepnet.load_model("pretrained")
    <Model pretrained: W N1 N2 N3 REM>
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
        timezone: str | None = None,
        clean: bool = True,
        covariates: Mapping[str, float | str] | None = None,
        events: str | Path | None = None,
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
        timezone : str, optional
            The zone of the recorder's clock, such as ``"Europe/Amsterdam"``, if the night spans a clock change.
        clean : bool
            False leaves machines' spectral lines and heartbeats in the EEG.
        covariates : dict, optional
            For a model that was trained with covariates: this patient's values, by name.
        events : path, optional
            An event table, for covariates that change with time, such as a drug.

        Returns
        -------
        Hypnogram
            A stage, probabilities and flags for each whole 30 s epoch, and the findings about them.

        Examples
        --------
        >>> sleepnet.load_model("model.sleepnet").stage("night.edf", eeg="F3-C3,F4-C4").channel
        'F3-C3,F4-C4'
        """
        self.check_gives_stages()
        check_given(self.inputs, covariates or ())
        table = None if ptt is None else Path(ptt)
        source = source_for(
            self,
            recording,
            eeg=eeg,
            causal=causal,
            age_years=age_years,
            ecg=ecg,
            ptt=table,
            unit=unit,
            timezone=timezone,
            events=None if events is None else Path(events),
            clean=clean,
            covariates=covariates,
        )
        return for_users(stage_source(self, source, source.chunks(grid_offset(self, source)), variant, causal))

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
        clean: bool = True,
        covariates: Mapping[str, float | str] | None = None,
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
        eeg, variant, age_years, clean, covariates
            As for `stage`.

        Returns
        -------
        Stream

        Examples
        --------
        >>> stream = sleepnet.load_model("pretrained").stream(["C3-M2", "C4-M1"], rate=256, eeg="all")
        """
        check_given(self.inputs, covariates or ())
        amplifier = Amplifier(channels, rate, unit, start)
        source = source_for(
            self, amplifier, eeg=eeg, causal=True, age_years=age_years, clean=clean, covariates=covariates
        )
        return Stream(LiveStaging(self, source, variant), amplifier)

    @checked(eeg=("text", "a list"), epochs=("a list",), ptt=("a path",))
    def explain(
        self,
        recording: str | Path | BaseRaw | Recording,
        epochs: Sequence[int] | None = None,
        *,
        eeg: str | Sequence[str] | None = None,
        variant: str | None = None,
        age_years: float | None = None,
        unit: str | None = None,
        ecg: str | None = None,
        ptt: str | Path | None = None,
        clean: bool = True,
    ) -> Explanation:
        """Find which seconds, frequency bands and signals carried the stages, by weakening each in turn.

        Parameters
        ----------
        recording : path, mne.io.Raw or Recording
        epochs : list of int, optional
            Indices into the hypnogram, from 0. By default, a typical epoch of each stage.
        eeg, variant, age_years, unit, ecg, ptt, clean
            As for `stage`.

        Returns
        -------
        Explanation
            The explained ``epochs``, a summary of the recording in ``bands`` and ``signals``, and ``write_report``.
        """
        from sleepnet.inference.explanation import explain

        self.check_gives_stages()
        table = None if ptt is None else Path(ptt)
        source = source_for(self, recording, eeg=eeg, age_years=age_years, ecg=ecg, ptt=table, unit=unit, clean=clean)
        return explain(self, source, epochs, variant)

    @checked()
    def embed(
        self, recording: str | Path | BaseRaw | Recording, *, eeg: str | None = None, unit: str | None = None
    ) -> NDArray[np.float32]:
        """Compute the features that a network's encoder finds in each epoch. An ensemble gives its first network's.

        Parameters
        ----------
        recording, eeg, unit
            As for `stage`.

        Returns
        -------
        array (epochs, features)
            NaN where an epoch has no usable signal.

        Examples
        --------
        >>> sleepnet.load_model("model.sleepnet").embed("night.edf").ndim
        2
        """
        if (encoder := self.encoder) is None:
            raise InputError(f"The model {self.method['name']} is no network, so it has no learnt features.")
        stager: Any = encoder.fitted.stager
        chunks = source_for(encoder, recording, eeg=eeg, unit=unit).chunks()
        chunks = chunks if encoder.traits.joins_leads else map(cleanest_lead, chunks)
        return np.vstack([np.where(one.usable[:, None], stager.features(one), np.float32("nan")) for one in chunks])

    @checked()
    def save(self, path: str | Path) -> None:
        """Write the model file, whole or not at all.

        A recording is never replaced, and any other file that sleepnet did not write is moved aside first.

        Examples
        --------
        >>> sleepnet.load_model("model.sleepnet").save("copy.sleepnet")
        """
        save_model(self, Path(path).expanduser())


def load_model(path: str | Path, scheme: Scheme | None = None) -> Model:
    """Open a model. This runs nothing in the file as code, and imports no torch.

    Parameters
    ----------
    path : str or Path
        A ``.sleepnet`` file, an ``hf://`` name, or one of the words ``"ensemble"``, ``"pretrained"``,
        ``"robustsleepnet"`` and ``"usleep"``.
    scheme : Scheme, optional
        For one of those words, the classes into which the five stages are summed. A file keeps its own.

    Examples
    --------
    >>> load_model("pretrained").classes
    ('W', 'N1', 'N2', 'N3', 'REM')
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"load_model takes a model file's path or 'pretrained', not {type(path).__name__}.")
    if name := model_name(path):
        return Model(**vars(published_model(name, scheme or SCHEMES["five"])))
    path = local_file(path).expanduser()
    if not path.is_file():
        raise InputError(
            f"The model file {path} {'is a folder' if path.is_dir() else 'does not exist'}. Make one with "
            f"`sleepnet export RUN --out model.sleepnet`, or give one of the words {', '.join(MODEL_NAMES)}."
        )
    return Model(**vars(read_model(path)))


def combine(*models: Model | str | Path) -> Model:
    """Join models into one that averages their probabilities, and flags the epochs on which they differ.

    Parameters
    ----------
    *models : Model or path
        Two or more, or words such as ``"ensemble"``. Each keeps its own signals.

    Returns
    -------
    Model
        In the coarsest of their schemes. Its further variants give each member's own stages.

    Examples
    --------
    >>> combine("pretrained", "model.sleepnet").variants[:2]
    ('ensemble', 'pretrained')
    """
    if len(models) < 2:
        raise InputError(
            "Combining takes two or more models, as in: sleepnet combine ensemble M.sleepnet --out NEW.sleepnet"
        )
    opened = [model if isinstance(model, Model) else load_model(model) for model in models]
    for model in opened:
        model.check_gives_stages()
    return Model(**vars(combined(opened, "combined")))


def run_model(run: Path, fold: int | Literal["all"] | None = None) -> Model:
    """Open a run's model, with its held-out scores.

    Parameters
    ----------
    run : Path
    fold : int or "all", optional
        By default the first finished fold, since choosing by score would flatter it. ``"all"`` joins every fold's.
    """
    from sleepnet.evaluation.runs import fold_done, fold_folder, read_info  # staging need not wait for these
    from sleepnet.inference.card import with_run_scores
    from sleepnet.stagers.network import ENCODER_FILE

    if (encoder := run / ENCODER_FILE).is_file() and not (fold_folder(run, 0) / MODEL_FILE).exists():
        return load_model(encoder)
    folds = read_info(run).folds
    files = {number: fold_folder(run, number) / MODEL_FILE for number in range(folds) if fold_done(run, number)}
    done = [number for number, file in files.items() if file.exists()]
    if not done:
        raise InputError(f"{run} has no trained model. Run the `sleepnet train` command that made it to its end.")
    if fold == "all":
        if len(done) < folds:
            warn(f"Only {len(done)} of the {folds} folds of {run} are finished, and those are joined.")
        models = [load_model(files[number]) for number in done]
        joined = Model(**vars(combined(models, models[0].method["name"]))) if len(models) > 1 else models[0]
        return with_run_scores(joined, run)
    if fold is not None and fold not in done:
        raise InputError(f"{run} has no finished fold {fold}. Choose one of: {', '.join(map(str, done))}, or all.")
    if fold is None and folds > 1:
        warn(
            f"{run} is a cross-validation, so this is the model of fold {done[0]}, which lacks that fold's test "
            "subjects. Join all folds with --fold all, or train on everybody with folds=none."
        )
    return with_run_scores(load_model(files[done[0] if fold is None else fold]), run)
