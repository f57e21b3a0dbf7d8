"""Fine-tuning any model on one patient. The command, the API, the scoring page and a study all come in here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.core.epochs import ALL, Inputs, stretches
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity, announce, by_severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import listed
from sleepnet.data.extraction import Source
from sleepnet.data.night import Night
from sleepnet.finetuning.nights import FEWEST_EPOCHS, check_hours, end_to_end, first_hours, read_night, seen_stages
from sleepnet.finetuning.steps import finetuned_stager
from sleepnet.inference.model import Model
from sleepnet.inference.shift import training_profile
from sleepnet.inference.staging import NightEvidence
from sleepnet.io.joining import same_patient
from sleepnet.io.scoring import StageCodes, find_scoring, read_scoring
from sleepnet.stagers.ensemble import EnsembleStager, Member
from sleepnet.stagers.pretrained.stager import PretrainedStager
from sleepnet.stagers.protocol import Variant
from sleepnet.training.method import FinetuneSettings

_ALREADY_GOOD = "These epochs show no correction that would clearly help, so the model's stages stay much as they were."
_LARGE_CHANGE, _FEW_EPOCHS = 1.5, 10  # in how often a stage is given: a ratio, and a difference


@dataclass(frozen=True)
class Finetuned:
    """A fine-tuned model, with what it learnt from."""

    model: Model
    first: float  # seconds from the start of the first recording to what was learnt from
    last: float
    epochs: dict[str, int]  # fully labelled epochs learnt from, per class
    partial: int
    note: str = ""  # why the stages may be as they were
    findings: tuple[Finding, ...] = ()


def _night(source: Source, scoring: Hypnogram | None, hours: float | None, name: str, recordings: int) -> Night:
    if scoring is None:
        until = np.inf if hours is None else max(hours * 3600, EPOCH_SECONDS)
        return read_night(source, Hypnogram.of([]), recordings, until)
    night = read_night(source, scoring if hours is None else first_hours(scoring, hours, name), recordings)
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


def _check_one_patient(sources: Sequence[Source]) -> None:
    first = sources[0]
    if len({source.fingerprint for source in sources}) < len(sources):
        raise InputError("One recording is given twice, which would count its epochs twice. Give each once.")
    for other in sources[1:]:
        if first.recording and other.recording and same_patient(first.recording, other.recording) is False:
            warn(f"The headers of {first.name} and {other.name} give different patients. Fine-tuning is meant for one.")
        if other.channel != first.channel:
            warn(f"{other.name} gives {other.channel}, where {first.name} gives {first.channel}.")


def _counts(night: Night, model: Model) -> dict[str, int]:
    labels = night.labels(model.scheme)
    return {stage: int((labels == index).sum()) for index, stage in enumerate(model.classes)}


def _record(night: Night, model: Model, hours: float | None, method: str) -> dict[str, Any]:
    """Describe one recording for the model file, so that later scores can leave out just its scored epochs."""
    onsets, learnt = night.epochs.onsets, stretches(night.scoring.stages != UNSCORED)
    return {
        "method": method,
        "recording": night.fingerprint,
        "hours": hours,
        "seconds": [[float(onsets[span.start]), float(onsets[span.stop - 1]) + EPOCH_SECONDS] for span in learnt],
        "epochs": _counts(night, model),
        "profile": training_profile([night], model.scheme),
    }


def _with_derivations_used(inputs: Inputs, source: Source) -> Inputs:
    """Keep each EEG to the derivation that was learnt, so that it changes sides no more. One of all leads stays so."""
    asked = {signal.name: signal.derivation for signal in source.inputs.signals}
    signals = [
        replace(signal, derivation=",".join(lead.name for lead in leads), cleaner_side=False)
        if signal.kind == "eeg"
        and (leads := source.leads.get(signal.name))
        and not signal.derivation == asked[signal.name] == ALL
        else signal
        for signal in inputs.signals
    ]
    return replace(inputs, signals=tuple(signals))


def _stages_not_scored(before: Model, after: Model, night: Night) -> Finding | None:
    """Find the stages that the scored epochs lack, and how often the model gave them elsewhere, before and after."""
    candidates = night.candidates(before.scheme)
    lacking, unscored = np.array(before.classes)[~seen_stages(candidates)].tolist(), ~candidates.any(axis=1)
    if not lacking:
        return None
    old, new = (
        NightEvidence.of(model.fitted.stager, [night.epochs])
        .decoded(model.fitted.variant(None), model.scheme, None, "")
        .stages[unscored]
        for model in (before, after)
    )
    counts = {stage: (int((old == stage).sum()), int((new == stage).sum())) for stage in lacking}
    moved = [
        f"{'lost' if now < then else 'invented'} {stage}"
        for stage, (then, now) in counts.items()
        if abs(now - then) >= _FEW_EPOCHS and max(then, now) > _LARGE_CHANGE * min(then, now)
    ]
    text = f"The epochs that this model was fine-tuned on held little or no {listed(lacking, 'or')}."
    if total := int((new != UNSCORED).sum()):
        changes = [f"{stage} went from {then:,} to {now:,}" for stage, (then, now) in counts.items()]
        text += f" Among the other {total:,} epochs, {listed(changes)}."
    if moved:
        text += f" Fine-tuning may have {listed(moved)}."
    text += " Nothing has checked such stages: score epochs spread over the whole recording, with `sleepnet review`."
    return Finding("stages_not_scored", Severity.CAUTION if moved or "REM" in lacking else Severity.NOTE, text)


def finetune_model(
    model: Model,
    source: Source | Sequence[Source],
    scoring: Hypnogram | Sequence[Hypnogram | None] | None,
    hours: float | None,
    finetuning: FinetuneSettings,
    name: str | Path,
    progress: Callable[[float], None] | None = None,
) -> Finetuned:
    """Make a new model for one patient, and announce what its scored epochs could not teach.

    Parameters
    ----------
    model : Model
    source : Source or sequence of Source
        The patient's recordings.
    scoring : Hypnogram or None, or one for each recording
        The unscored signal is used too.
    hours : float or None
        Limits each scoring to its first hours. None takes every scored epoch.
    finetuning : FinetuneSettings
    name : str or Path
        The scoring's, for messages.
    progress : callable, optional
        Is told the share that is done, from 0 to 1.

    Returns
    -------
    Finetuned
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
    finetuned = replace(model, fitted=finetuned_stager(model, night, finetuning))
    findings = by_severity([_stages_not_scored(model, finetuned, night) if labelled else None])
    for one in sources:
        announce(one.findings, one.name)
    announce(findings)
    report(1.0)

    stored = {"findings": [finding.as_json() for finding in findings]}
    steps = [_record(one, model, hours, finetuning.method) | stored for one in nights]
    inputs = _with_derivations_used(model.inputs, sources[0])
    finetuned = replace(finetuned, inputs=inputs, finetuning=(*model.finetuning, *steps))
    counts, scored = _counts(night, model), night.candidates(model.scheme).any(axis=1)
    onsets = night.epochs.onsets[scored if labelled else slice(None)]
    partial, stager = int(scored.sum()) - sum(counts.values()), finetuned.fitted.stager
    note = _ALREADY_GOOD if labelled and isinstance(stager, PretrainedStager) and stager.correction is None else ""
    return Finetuned(finetuned, float(onsets[0]), float(onsets[-1]) + EPOCH_SECONDS, counts, partial, note, findings)


def cross_fit(
    model: Model, source: Source, scorings: Sequence[Hypnogram], finetuning: FinetuneSettings | None = None
) -> list[Hypnogram]:
    """Fine-tune a model on each of several scorings of one recording, and stage all of it with each result.

    The recording is read twice in all, and in flat memory.

    Parameters
    ----------
    model : Model
    source : Source
    scorings : sequence of Hypnogram
        At least two, on the same epochs, and alike wherever two of them score one.
    finetuning : FinetuneSettings, optional

    Returns
    -------
    list of Hypnogram
        For each scoring, the likeliest stages with their probabilities. They carry no findings.
    """
    first, stages = scorings[0], np.stack([scoring.stages for scoring in scorings])
    every = replace(first, stages=stages[(stages != UNSCORED).argmax(axis=0), np.arange(len(first))])
    night = _night(source, every, None, "the checked epochs", 1)
    rows = np.round((night.epochs.onsets - first.first_onset) / EPOCH_SECONDS).astype(int).clip(0, len(first) - 1)
    members = []
    for number, scoring in enumerate(scorings):
        own = replace(night, scoring=night.scoring.without(scoring.stages[rows] == UNSCORED))
        _check_enough(own, model, True, f"A part of the checks of {source.name}")
        fitted = finetuned_stager(model, own, finetuning or FinetuneSettings())
        members.append(Member(f"part {number}", fitted, model.scheme))
    evidence = NightEvidence.of(EnsembleStager(model.scheme, tuple(members)), source.chunks(first.grid_offset))
    start = source.recording.start if source.recording else None
    return [evidence.decoded(Variant(member.name), model.scheme, start, source.channel) for member in members]


def scoring_for(source: Source, file: str | Path | None, codes: StageCodes, column: str | None) -> Hypnogram:
    """Read the named scoring, or the one in or beside the recording. A model's own stages are used only when named."""
    path = source.recording.path if source.recording else Path(source.name)
    if (found := file or (path and find_scoring(path))) is None:
        raise InputError(
            f"{source.name} has no scoring in it or beside it. Name one with --scoring, or use --no-labels."
        )
    scoring = read_scoring(found, source.recording, codes=codes, column=column, first_hours=True)
    if file is None and scoring.scheme is not None:
        raise InputError(f"{found} holds a model's stages. If a scorer has corrected them, name it with --scoring.")
    return scoring
