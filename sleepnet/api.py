"""The functions of the Python API that join several steps. `sleepnet.__all__` lists the whole of it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.evaluation.metrics import agreement
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.io import scoring as scorings
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.stages import scheme_named

if TYPE_CHECKING:
    from mne.io import BaseRaw


def read_recording(source: str | Path | BaseRaw) -> Recording:
    """Open a recording file or wrap an ``mne.io.Raw``. Samples are read only when they are needed.

    Examples
    --------
    >>> [channel.label for channel in sleepnet.read_recording("night.edf").channels]  # doctest: +SKIP
    ['EEG F3', 'EEG C3', 'EEG A2']
    """
    return open_recording(source)


def read_scoring(
    path: str | Path,
    recording: str | Path | BaseRaw | Recording | None = None,
    *,
    codes: scorings.StageCodes = None,
    column: str | None = None,
) -> Hypnogram:
    """Read the stages in a file. With a ``recording``, onsets count from its first sample.

    ``codes`` says what bare numbers mean, and ``column`` names a table's stage column.

    Examples
    --------
    >>> sleepnet.read_scoring("stages.txt", codes="0=W,1=REM,2=N1").stages[:2]  # doctest: +SKIP
    array(['W', 'W'], dtype='<U5')
    """
    opened = recording if recording is None or isinstance(recording, Recording) else open_recording(recording)
    return scorings.read_scoring(path, opened, codes=codes, column=column)


def score(scored: Hypnogram, predicted: Hypnogram, *, scheme: str | None = None) -> dict[str, Any]:
    """The agreement of two hypnograms, in ``scheme`` or else the finest that both can fill.

    Examples
    --------
    >>> score(Hypnogram.of(["W", "W", "N2", "N2"]), Hypnogram.of(["W", "N2", "N2", "N2"]))["kappa"]
    0.5
    """
    return agreement(scored, predicted, None if scheme is None else scheme_named(scheme))


def finetune(
    model: Model | str | Path,
    recording: str | Path | BaseRaw | Recording,
    scoring: Hypnogram | str | Path | None = None,
    *,
    hours: float | None = None,
    method: str = "default",
    eeg: str | None = None,
    age_years: float | None = None,
    seed: int = 0,
) -> Model:
    """A new model for one patient, from the first ``hours`` of their scoring.

    Without ``scoring``, it lies in or beside the recording. ``method`` is ``"default"``, ``"thesis"``,
    or ``"no_labels"``, which needs neither a scoring nor hours.

    Examples
    --------
    >>> sleepnet.finetune("model.sleepnet", "night.edf", hours=4).save("patient.sleepnet")  # doctest: +SKIP
    """
    from sleepnet.training.finetuning import finetune_model, scoring_for
    from sleepnet.training.method import Adaptation

    adaptation = Adaptation(method, seed)
    loaded = model if isinstance(model, Model) else load_model(model)
    source = source_for(loaded, recording, eeg=eeg, age_years=age_years)
    if method == "no_labels":
        stages = None
    else:
        stages = scoring if isinstance(scoring, Hypnogram) else scoring_for(source, scoring, None, None)
    name = scoring if isinstance(scoring, str | Path) else f"The scoring of {source.name}"
    return finetune_model(loaded, source, stages, hours, adaptation, name).model


def train(*settings: str, out: str | Path) -> dict[str, Any]:
    """Train as ``sleepnet train`` does, with the same settings, and return what ``metrics.json`` holds.

    Examples
    --------
    >>> sleepnet.train("dataset=psg", "dataset.root=cohort", "folds=none", out="run")  # doctest: +SKIP
    >>> model = sleepnet.export("run")  # doctest: +SKIP
    """
    from sleepnet.config import commands
    from sleepnet.config.overrides import composed

    with composed("train", list(settings)) as config:
        return commands.train(config, Path(out))


def export(run: str | Path, *, fold: int | None = None) -> Model:
    """The model of a run folder's fold; by default the first. `Model.save` writes it as a file."""
    from sleepnet.inference.export import run_model

    return run_model(Path(run), fold)
