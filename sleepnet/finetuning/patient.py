"""Fitting any model to one patient, from the model file and whatever of the patient's epochs are scored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.core.epochs import Epochs, stretches, within
from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED, Scheme
from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry, Night
from sleepnet.finetuning.steps import finetune_fitted
from sleepnet.inference.model import Model
from sleepnet.inference.shift import stated_low_pass, training_profile
from sleepnet.inference.staging import cleanest_lead
from sleepnet.io.joining import same_patient
from sleepnet.io.scoring import StageCodes, find_scoring, read_scoring
from sleepnet.stagers.pretrained.stager import PretrainedStager
from sleepnet.training.method import FinetuneSettings, method_from

# What a patient's recordings offer for fine-tuning: every scored epoch, and a bounded part of the unscored signal.

FEWEST_EPOCHS = 10
_LEAST_SHARE = 0.5  # of the hours asked for must be scored and usable
_UNSCORED_EPOCHS = 2880  # a day of unscored signal is ample, and bounds time and memory
_PIECE_EPOCHS = 30


def _hours_end(scoring: Hypnogram, hours: float, name: str) -> float:
    """From the first scored epoch, by the clock: gaps count as time."""
    if not 0 < hours < np.inf:
        raise InputError(f"The hours to fine-tune on are {hours:g}. Give a number above 0, such as 4.")
    scored = scoring.onsets[(scoring.stages != UNSCORED) & (scoring.onsets > -1e-3)]
    if not len(scored):
        raise InputError(f"{name} has no scored epoch within the recording. Check that the scoring is of this night.")
    return float(scored[0]) + hours * 3600


def first_hours(scoring: Hypnogram, hours: float, name: str) -> Hypnogram:
    """The scoring with all after its first hours unscored."""
    return scoring.without(scoring.onsets >= _hours_end(scoring, hours, name) - 1e-3)


def check_hours(night: Night, scheme: Scheme, hours: float, name: str, quietly: bool = False) -> None:
    scored = int(night.candidates(scheme).any(axis=1).sum()) * EPOCH_SECONDS / 3600
    if scored < (needed := max(2 * FEWEST_EPOCHS * EPOCH_SECONDS / 3600, _LEAST_SHARE * hours)):
        raise InputError(
            f"{name} has {scored:.2g} h of scored, usable signal in the {hours:g} h asked for, and fine-tuning needs "
            f"{needed:.2g} h. Score more, or leave out the hours to learn from whatever is scored."
        )
    if scored < 0.9 * hours and not quietly:
        warn(f"Only {scored:.1f} h of the {hours:g} h asked for are scored and usable in {name}.")


def _break(after: Epochs) -> Epochs:
    """One unusable epoch in place of what is left out, so that no state or transition crosses it."""
    last = after[-1:]
    return replace(last, onsets=last.onsets + EPOCH_SECONDS, usable=np.zeros(1, dtype=bool))


def patient_night(source: Source, scoring: Hypnogram, recordings: int = 1, until: float = np.inf) -> Night:
    """One of so many ``recordings``, up to ``until`` seconds. Row k of its scoring belongs to row k of its epochs.

    Of a long recording it keeps the quarter-hours that hold a scored epoch, and others at even steps.
    An unscored epoch whose signal is not sleep is unusable here, since it has nothing to teach.
    """
    offset = scoring.grid_offset
    count = math.floor((min(source.duration, until) - offset + 1e-3) / EPOCH_SECONDS)
    stages = scoring.on_grid(offset, max(count, 0) + 1).stages
    every = max(1, math.ceil(count * recordings / _UNSCORED_EPOCHS))
    pieces = np.arange(len(stages)) // _PIECE_EPOCHS
    wanted = (pieces // 4 % every == 0) | np.isin(pieces, pieces[stages != UNSCORED])
    parts: list[Epochs] = []
    labels, done = [], 0
    for chunk in map(cleanest_lead, within(source.chunks(offset), -np.inf, until)):
        edges = [0, *(np.flatnonzero(np.diff(wanted[done : done + len(chunk)])) + 1).tolist(), len(chunk)]
        for first, stop in pairwise(edges):
            if wanted[done + first]:
                parts.append(Epochs.joined([chunk[first:stop]]))  # a copy, so that the rest of the chunk is freed
                labels.append(stages[done + first : done + stop])
            elif parts[-1].usable[-1]:
                parts.append(_break(parts[-1]))
                labels.append(np.array([UNSCORED]))
        done += len(chunk)
    epochs, kept = Epochs.joined(parts), np.concatenate(labels)
    epochs = replace(epochs, usable=epochs.usable & ((epochs.flags & NOT_SLEEP == 0) | (kept != UNSCORED)))
    own = Hypnogram.of(kept, first_onset=offset, scheme=scoring.scheme)
    entry = Entry(source.name, "", age_days=source.age_days)
    return Night(
        entry, epochs, own, source.channel, source.in_microvolts, source.fingerprint, low_pass=stated_low_pass(source)
    )


def end_to_end(nights: Sequence[Night]) -> Night:
    """A patient's recordings as one night, with a break between each and the next."""
    if len(nights) == 1:
        return nights[0]
    parts, stages, elapsed = [], [], 0.0
    for night in nights:
        epochs = replace(night.epochs, onsets=night.epochs.onsets - night.epochs.onsets[0] + elapsed)
        parts += [epochs, _break(epochs)]
        # The one label whose meaning depends on its scheme is spelt out, as the schemes may differ.
        light = night.scoring.scheme is not None and night.scoring.scheme.name == "depth_four"
        stages += [
            np.where(light & (night.scoring.stages == "NSWS"), "LIGHT", night.scoring.stages),
            np.array([UNSCORED]),
        ]
        elapsed = float(epochs.onsets[-1]) + 2 * EPOCH_SECONDS
    return replace(nights[0], epochs=Epochs.joined(parts[:-1]), scoring=Hypnogram.of(np.concatenate(stages[:-1])))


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
