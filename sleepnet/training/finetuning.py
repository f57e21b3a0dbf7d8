"""Fitting any model to one patient, from the model file and the patient's first hours."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry, Night
from sleepnet.epochs import Epochs, stretches, within
from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.model import Model
from sleepnet.io.scoring import StageCodes, find_scoring, read_scoring
from sleepnet.stages import EPOCH_SECONDS, UNSCORED, Scheme
from sleepnet.training.method import Adaptation, method_from

_FEWEST_EPOCHS = 20
_LEAST_SHARE = 0.5  # of the hours asked for must be scored and usable
_UNLABELLED_HOURS = 24.0


@dataclass(frozen=True)
class Finetuned:
    model: Model
    first: float  # seconds from the start of the recording
    last: float
    epochs: dict[str, int]  # fully labelled epochs learnt from, per class
    partial: int


def _first_hours(scoring: Hypnogram, hours: float, name: str) -> tuple[float, float]:
    """From the first scored epoch, by the clock: gaps count as time."""
    if not 0 < hours < np.inf:
        raise InputError(f"The hours to fine-tune on are {hours:g}. Give a number above 0, such as 4.")
    scored = scoring.onsets[(scoring.stages != UNSCORED) & (scoring.onsets > -1e-3)]
    if not len(scored):
        raise InputError(f"{name} has no scored epoch within the recording. Check that the scoring is of this night.")
    return float(scored[0]), float(scored[0]) + hours * 3600


def first_scored_hours(night: Night, scheme: Scheme, hours: float, name: str) -> Night:
    """The part of a night to learn from, if it can teach this scheme anything."""
    first, last = _first_hours(night.scoring, hours, name)
    onsets = night.epochs.onsets
    part = night.part(slice(np.searchsorted(onsets, first - 1e-3), np.searchsorted(onsets, last - 1e-3)))
    candidates = part.candidates(scheme)
    count, needed = int(candidates.any(axis=1).sum()), max(_FEWEST_EPOCHS, _LEAST_SHARE * hours * 3600 / EPOCH_SECONDS)
    if count < needed:
        raise InputError(
            f"{name} has {count * EPOCH_SECONDS / 3600:.2g} h of scored, usable signal in the {hours:g} h asked for, "
            f"and fine-tuning needs {needed * EPOCH_SECONDS / 3600:.2g} h. Score more, or change the hours."
        )
    if (part.labels(scheme) < 0)[candidates.any(axis=1)].mean() > 0.5 and not _fills(night.scoring, scheme):
        labels = ", ".join(sorted(set(part.scoring.stages.tolist()) - {UNSCORED}))
        raise InputError(
            f"{name} is scored as {labels}, which cannot fill this model's classes ({', '.join(scheme.classes)}). "
            "Score in more detail, or fine-tune a model of a coarser scheme."
        )
    return part


def _fills(scoring: Hypnogram, scheme: Scheme) -> bool:
    """Whether a scoring ever tells apart the classes that its partial labels leave open."""
    candidates = scoring.candidates(scheme)
    sizes = candidates.sum(axis=1)
    return not (sizes > 1).any() or bool((candidates[sizes == 1].any(axis=0) & candidates[sizes > 1].any(axis=0)).any())


def finetune_model(
    model: Model,
    source: Source,
    scoring: Hypnogram | None,
    hours: float | None,
    adaptation: Adaptation,
    name: str | Path,
) -> Finetuned:
    """Without a ``scoring``, only the signal is adapted to. The model that is given stays as it is."""
    if scoring is None:
        scoring = Hypnogram.of([])
        first, last = _first_hours(Hypnogram.of(["W"]), _UNLABELLED_HOURS if hours is None else hours, str(name))
    else:
        first, last = _first_hours(scoring, hours or 0, str(name))
    if not (chunks := list(within(source.chunks(scoring.grid_offset), first, last))):
        raise InputError(f"{source.name} ends before the first epoch of {name}. Check that they are of one night.")
    epochs = Epochs.joined(chunks)
    aligned = scoring.on_grid(float(epochs.onsets[0]), len(epochs))
    night = Night(
        Entry(source.name, "", age_days=source.age_days), epochs, aligned, source.channel, source.in_microvolts
    )
    if len(scoring):
        night = first_scored_hours(night, model.scheme, hours or 0, str(name))
        scored = int(night.candidates(model.scheme).any(axis=1).sum()) * EPOCH_SECONDS
        if scored < 0.9 * (last - first):
            warn(f"Only {scored / 3600:.1f} h of the {hours:g} h asked for are scored and usable in {name}.")
    elif epochs.usable.sum() < _FEWEST_EPOCHS:
        raise InputError(f"{source.name} has under 10 minutes of usable signal. Give a longer recording.")
    fitted = method_from(model.method).adapt(model.fitted, night, model.scheme, adaptation)
    onsets, candidates, labels = night.epochs.onsets, night.candidates(model.scheme), night.labels(model.scheme)
    counts = {stage: int((labels == index).sum()) for index, stage in enumerate(model.classes)}
    learnt = stretches(night.scoring.stages != UNSCORED)
    step = {
        "method": adaptation.method,
        "recording": source.fingerprint,
        "hours": hours,
        "seconds": [[float(onsets[span.start]), float(onsets[span.stop - 1]) + EPOCH_SECONDS] for span in learnt],
        "epochs": counts,
    }
    inputs = model.inputs
    if source.derivations:  # the model now knows this derivation, so it must not change sides again
        inputs = replace(inputs, eeg=source.derivations[0].name, cleaner_side=False)
    personal = replace(model, inputs=inputs, fitted=fitted, finetuning=(*model.finetuning, step))
    partial = int(candidates.any(axis=1).sum()) - sum(counts.values())
    return Finetuned(personal, float(onsets[0]), float(onsets[-1]) + EPOCH_SECONDS, counts, partial)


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
