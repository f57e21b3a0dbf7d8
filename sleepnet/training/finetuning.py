"""Fitting any model to one patient, from the model file and whatever of the patient's epochs are scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.data.extraction import Source
from sleepnet.data.night import Night
from sleepnet.epochs import stretches
from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.model import Model
from sleepnet.inference.shift import training_profile
from sleepnet.io.patients import same_patient
from sleepnet.io.scoring import StageCodes, find_scoring, read_scoring
from sleepnet.stagers.pretrained.stager import PretrainedStager
from sleepnet.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.training.blend import finetune_fitted
from sleepnet.training.method import FinetuneSettings, method_from
from sleepnet.training.patient import (
    FEWEST_EPOCHS,
    check_hours,
    end_to_end,
    first_hours,
    patient_night,
)

_ALREADY_GOOD = "These epochs show no correction that would clearly help, so the model's stages stay much as they were."


@dataclass(frozen=True)
class Finetuned:
    model: Model
    first: float  # seconds from the start of the first recording to what was learnt from
    last: float
    epochs: dict[str, int]  # fully labelled epochs learnt from, per class
    partial: int
    note: str = ""  # why the stages may be as they were


def _night(source: Source, scoring: Hypnogram | None, hours: float | None, name: str, recordings: int) -> Night:
    if scoring is None:
        until = np.inf if hours is None else max(hours * 3600, EPOCH_SECONDS)
        return patient_night(source, Hypnogram.of([]), recordings, until)
    night = patient_night(source, scoring if hours is None else first_hours(scoring, hours, name), recordings)
    if (night.scoring.stages == UNSCORED).all() and (scoring.stages != UNSCORED).any():
        raise InputError(f"{source.name} ends before the first epoch of {name}. Check that they are of one night.")
    return night


def _check_enough(night: Night, model: Model, labelled: bool, name: str) -> None:
    if not labelled and night.epochs.usable.sum() < 2 * FEWEST_EPOCHS:
        raise InputError(f"{night.entry.name} has under 10 minutes of usable signal. Give a longer recording.")
    candidates = night.candidates(model.scheme)
    if labelled and (count := int((candidates.any(axis=1) & ~candidates.all(axis=1)).sum())) < FEWEST_EPOCHS:
        raise InputError(
            f"{name} has {count} scored epochs with a usable signal, and fine-tuning needs {FEWEST_EPOCHS}. "
            "Score more with `sleepnet review --epochs 120`, or use --no-labels."
        )


def _counts(night: Night, model: Model) -> dict[str, int]:
    labels = night.labels(model.scheme)
    return {stage: int((labels == index).sum()) for index, stage in enumerate(model.classes)}


def _record(night: Night, model: Model, hours: float | None, method: str) -> dict[str, Any]:
    """What the model file keeps of one recording, so that later scores can leave out just these epochs."""
    onsets, learnt = night.epochs.onsets, stretches(night.scoring.stages != UNSCORED)
    return {
        "method": method,
        "recording": night.fingerprint,
        "hours": hours,
        "seconds": [[float(onsets[span.start]), float(onsets[span.stop - 1]) + EPOCH_SECONDS] for span in learnt],
        "epochs": _counts(night, model),
        "profile": training_profile([night], model.scheme),
    }


def _check_one_patient(sources: Sequence[Source]) -> None:
    first = sources[0]
    if len({source.fingerprint for source in sources}) < len(sources):
        raise InputError("One recording is given twice, which would count its epochs twice. Give each once.")
    for other in sources[1:]:
        if first.recording and other.recording and same_patient(first.recording, other.recording) is False:
            warn(f"The headers of {first.name} and {other.name} give different patients. Fine-tuning is meant for one.")
        if other.channel != first.channel:
            warn(f"{other.name} gives {other.channel}, where {first.name} gives {first.channel}.")


def finetune_model(
    model: Model,
    source: Source | Sequence[Source],
    scoring: Hypnogram | Sequence[Hypnogram | None] | None,
    hours: float | None,
    finetuning: FinetuneSettings,
    name: str | Path,
    progress: Callable[[float], None] | None = None,
) -> Finetuned:
    """A new model for one patient, from one recording or several, each with its scoring or None.

    ``hours`` limits each scoring to its first hours; None takes every scored epoch. The unscored signal is used
    either way. ``name`` is the scoring's, for messages, and ``progress`` gets the share that is done.
    """
    sources = [source] if isinstance(source, Source) else list(source)
    scorings = [scoring] * len(sources) if scoring is None or isinstance(scoring, Hypnogram) else list(scoring)
    report, labelled = progress or (lambda _: None), any(one is not None for one in scorings)
    _check_one_patient(sources)
    nights = []
    for one, stages in zip(sources, scorings, strict=True):
        own = str(name) if len(sources) == 1 else f"The scoring of {one.name}"
        nights.append(_night(one, stages, None if labelled and stages is None else hours, own, len(sources)))
        if stages is not None and hours is not None:
            check_hours(nights[-1], model.scheme, hours, own)
        report(0.1 * len(nights) / len(sources))
    night = end_to_end(nights)
    _check_enough(night, model, labelled, str(name))
    if progress:
        finetuning = replace(finetuning, progress=lambda done, total: report(0.1 + 0.85 * done / total))
    fitted = finetune_fitted(method_from(model.method), model.fitted, night, model.scheme, finetuning)
    report(1.0)

    inputs = model.inputs
    if sources[0].eeg:  # the model now knows this derivation, so it must not change sides again
        inputs = replace(inputs, eeg=sources[0].eeg, cleaner_side=False)
    steps = [_record(one, model, hours, finetuning.method) for one in nights]
    finetuned = replace(model, inputs=inputs, fitted=fitted, finetuning=(*model.finetuning, *steps))
    counts, scored = _counts(night, model), night.candidates(model.scheme).any(axis=1)
    onsets = night.epochs.onsets[scored if labelled else slice(None)]
    partial = int(scored.sum()) - sum(counts.values())
    uncorrected = labelled and isinstance(fitted.stager, PretrainedStager) and fitted.stager.correction is None
    note = _ALREADY_GOOD if uncorrected else ""
    return Finetuned(finetuned, float(onsets[0]), float(onsets[-1]) + EPOCH_SECONDS, counts, partial, note)


def scoring_for(source: Source, file: str | Path | None, codes: StageCodes, column: str | None) -> Hypnogram:
    """The named scoring, or the one in or beside the recording. A model's own stages are used only when named."""
    path = source.recording.path if source.recording else Path(source.name)
    if (found := file or (path and find_scoring(path))) is None:
        raise InputError(
            f"{source.name} has no scoring in it or beside it. Name one with --scoring, or use --no-labels."
        )
    scoring = read_scoring(found, source.recording, codes=codes, column=column, first_hours=True)
    if file is None and scoring.scheme is not None:
        raise InputError(f"{found} holds a model's stages. If a scorer has corrected them, name it with --scoring.")
    return scoring
