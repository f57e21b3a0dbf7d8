"""Training, fine-tuning and scoring models."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

from sleepnet.api.files import SCORING, as_hypnogram, as_model
from sleepnet.core.errors import InputError
from sleepnet.core.findings import announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import LABELS, scheme_named
from sleepnet.core.validation import RECORDING, build, check_type, checked, is_a
from sleepnet.evaluation.metrics import agreement
from sleepnet.io.scoring import StageCodes, read_scoring
from sleepnet.io.scorings.listing import NoStages

if TYPE_CHECKING:
    from sleepnet.api.files import RecordingLike, ScoringLike
    from sleepnet.data.extraction import Source
    from sleepnet.inference.model import Model


@checked(scored=SCORING, predicted=SCORING)
def score(scored: ScoringLike, predicted: ScoringLike, *, scheme: str | None = None) -> dict[str, Any]:
    """Measure the agreement of two scorings of one recording.

    Parameters
    ----------
    scored, predicted : Hypnogram, list of str or path
        The reference, and the stages to judge. A list has a stage for each 30 s epoch, such as ``["W", "N1"]``,
        and must be as long as the other. Hypnograms are aligned by their times.
    scheme : str, optional
        The classes to compare in, such as ``"three"``. By default, the finest that both can fill.

    Returns
    -------
    dict
        ``kappa``, ``accuracy``, ``macro_f1``, the scores per class, the confusion matrix and more.

    Examples
    --------
    >>> score(["W", "W", "N2", "N2"], ["W", "N2", "N2", "N2"])["kappa"]
    0.5
    """
    pair = [as_hypnogram(scored), as_hypnogram(predicted)]
    for own, given in enumerate((scored, predicted)):
        if is_a(given, "a list"):  # it has no times, so it is taken epoch for epoch
            if len(pair[0]) != len(pair[1]):
                raise InputError(
                    f"score(): `scored` has {len(pair[0]):,} epochs and `predicted` has {len(pair[1]):,}. A list has "
                    "no times to align by, so give as many stages in each, or give two Hypnograms."
                )
            other = pair[1 - own]
            pair[own] = Hypnogram.of(pair[own].stages, first_onset=other.first_onset, start=other.start)
    return agreement(pair[0], pair[1], None if scheme is None else scheme_named(scheme))


@checked(recording=(*RECORDING, "a list"), scoring=SCORING)
def finetune(
    model: Model | str | Path,
    recording: RecordingLike | Sequence[RecordingLike],
    scoring: ScoringLike | Sequence[ScoringLike | None] | None = None,
    *,
    hours: float | None = None,
    method: str = "default",
    eeg: str | None = None,
    unit: str | None = None,
    age_years: float | None = None,
    codes: StageCodes = None,
    column: str | None = None,
    seed: int = 0,
    steps: int | None = None,
    batch: int | None = None,
    learning_rate: float | None = None,
    device: str = "auto",
    encoder: str | Callable[..., Any] | None = None,
    sequence: str | Callable[..., Any] | None = None,
) -> Model:
    """Fine-tune a model on one patient's scored epochs. The model that is given stays as it is.

    Parameters
    ----------
    model : Model or path
    recording : path or mne.io.Raw, or a list of them
        The patient's recordings.
    scoring : Hypnogram, list of str, path or mne.Annotations, optional
        For several recordings, a list with one for each. By default a Raw's own annotations, or else the
        scoring in or beside the file.
    hours : float, optional
        Learn from only the first so many scored hours. By default, from every scored epoch.
    method : {"default", "thesis", "no_labels"}
        ``"no_labels"`` needs no scoring.
    eeg, unit, age_years
        As for `Model.stage`.
    codes, column
        As for `read_scoring`.
    seed : int
    steps, batch, learning_rate : optional
        For a network: its schedule, in place of the method's own.
    device : {"auto", "cpu", "cuda", "mps"}
        For a network: where it is trained.
    encoder, sequence : str or class, optional
        For a network with your own parts: their classes, such as ``"mylab.Tiny"``. A model file cannot import them.

    Returns
    -------
    Model

    Examples
    --------
    >>> sleepnet.finetune("pretrained", "night.edf", hours=1).save("patient.sleepnet")
    """
    from sleepnet.finetuning.patient import finetune_model
    from sleepnet.inference.recordings import source_for
    from sleepnet.training.method import FinetuneSettings, Hardware

    if device not in ("auto", "cpu", "cuda", "mps"):
        raise InputError(f"finetune(): there is no device {device!r}. Choose auto, cpu, cuda or mps.")
    hardware, loaded = build(Hardware, {"accelerator": device}, "device"), as_model(model)
    finetuning = FinetuneSettings(method, seed, steps, batch, learning_rate, encoder, sequence, hardware)
    pairs = _paired(recording, scoring)
    sources = [source_for(loaded, one, eeg=eeg, unit=unit, age_years=age_years) for one, _ in pairs]
    stages = [
        None if method == "no_labels" else _scoring(source, *pair, codes, column)
        for source, pair in zip(sources, pairs, strict=True)
    ]
    name = scoring if isinstance(scoring, str | Path) else f"The scoring of {sources[0].name}"
    return finetune_model(loaded, sources, stages, hours, finetuning, name).model


def _paired(recording: Any, scoring: Any) -> list[tuple[Any, Any]]:
    if not is_a(recording, "a list"):
        return [(recording, scoring)]
    scorings = [None] * len(recording) if scoring is None else scoring
    of_stages = is_a(scorings, "a list") and any(isinstance(one, str) and one in LABELS for one in scorings)
    if not len(recording) or of_stages or not is_a(scorings, "a list") or len(scorings) != len(recording):
        raise InputError(
            f"finetune(): `recording` lists {len(recording)} recordings. List at least one, and leave out `scoring` "
            "or give a list with a scoring for each."
        )
    for one, its in zip(recording, scorings, strict=True):
        check_type("finetune", "recording", one, RECORDING)
        if its is not None:
            check_type("finetune", "scoring", its, SCORING)
    return list(zip(recording, scorings, strict=True))


def _scoring(source: Source, recording: Any, scoring: Any, codes: StageCodes, column: str | None) -> Hypnogram:
    from sleepnet.finetuning.patient import scoring_for

    if is_a(scoring, "a Hypnogram") or is_a(scoring, "a list"):
        return as_hypnogram(scoring, source.recording)
    if scoring is not None and scoring is not recording:
        return read_scoring(scoring, source.recording, codes=codes, column=column, first_hours=True)
    if source.recording is not None and is_a(recording, "an mne.io.Raw") and hasattr(recording, "set_annotations"):
        with suppress(NoStages):  # a Raw's annotations may have been changed since its file was read
            return read_scoring(source.recording, codes=codes)
    return scoring_for(source, scoring if is_a(scoring, "a path") else None, codes, column)


def _announced(metrics: dict[str, Any]) -> dict[str, Any]:
    """Raise a run's severe findings as warnings. The others stay in its metrics and its report."""
    from sleepnet.report.run.cautions import run_findings

    announce(finding for finding in run_findings(metrics) if finding.severe)
    return metrics


@checked()
def train(*settings: str, out: str | Path) -> dict[str, Any]:
    """Train as ``sleepnet train`` does.

    Parameters
    ----------
    *settings : str
        The command's settings, each as ``"key=value"``.
    out : path
        The run folder. A run that was stopped there goes on.

    Returns
    -------
    dict
        What ``metrics.json`` holds.

    Examples
    --------
    >>> metrics = sleepnet.train("dataset=psg", "dataset.root=cohort", "model=index", "folds=none", out="run")
    >>> metrics["default"]
    'index'
    """
    from sleepnet.config import commands
    from sleepnet.config.overrides import composed

    with composed("train", settings) as config:
        return _announced(commands.train(config, Path(out).expanduser()))


@checked()
def evaluate(model: Model | str | Path, *settings: str, out: str | Path) -> dict[str, Any]:
    """Score a model on a scored cohort, as ``sleepnet evaluate`` does.

    Parameters
    ----------
    model : Model or path
    *settings : str
        The command's settings, each as ``"key=value"``.
    out : path
        The folder for the predictions, ``metrics.json`` and ``report.html``.

    Returns
    -------
    dict
        What ``metrics.json`` holds.

    Examples
    --------
    >>> metrics = sleepnet.evaluate("model.sleepnet", "dataset=psg", "dataset.root=cohort", out="scores")
    """
    from sleepnet.config import commands
    from sleepnet.config.overrides import composed

    with composed("evaluate", settings) as config, TemporaryDirectory() as scratch:
        file = model if isinstance(model, str | os.PathLike) else Path(scratch, "model.sleepnet")
        if file is not model:
            as_model(model).save(file)
        config.model_file = os.fspath(file)
        return _announced(commands.evaluate(config, Path(out).expanduser()))


@checked(run=("a path", "a Model"), fold=("a whole number", "text"))
def export(
    run: str | Path | Model,
    *,
    fold: int | Literal["all"] | None = None,
    out: str | Path | None = None,
    rate: float | None = None,
    variant: str | None = None,
) -> Model:
    """Take the model out of a run folder, and perhaps write it as a model file or a standalone ONNX file.

    Parameters
    ----------
    run : path or Model
        The ``out`` folder of `train`. With ``out``, also a model or its file.
    fold : int or "all", optional
        Counted from 0; ``"all"`` joins the folds as one ensemble. By default the first that is finished.
    out : path, optional
        The file to write. A name that ends in ``.onnx`` gives a file that runs without sleepnet.
    rate : float, optional
        For an ONNX file: the sampling rate that it takes, in Hz.
    variant : str, optional
        For an ONNX file: the way through the model.

    Returns
    -------
    Model

    Examples
    --------
    >>> metrics = sleepnet.train("dataset=psg", "dataset.root=cohort", "model=index", "folds=none", out="run")
    >>> sleepnet.export("run", out="index.sleepnet")
    <Model index: W N1 N2 N3 REM>
    """
    from sleepnet.inference.exporting import model_to_export
    from sleepnet.inference.model import Model, run_model

    if out is None:
        if isinstance(run, Model) or rate is not None or variant is not None:
            raise InputError("export(): name the file to write with `out`, such as out='model.onnx'.")
        return run_model(Path(run).expanduser(), fold)
    path = Path(out).expanduser()
    model, hertz = model_to_export(run, path, fold, None, rate, variant)
    if hertz is None:
        model.save(path)
    else:
        from sleepnet.inference.standalone import export_standalone

        export_standalone(model, path, hertz, variant)
    return model
