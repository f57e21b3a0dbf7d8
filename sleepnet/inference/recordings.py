"""Bringing a recording to a model: its channels, its units, and the hours that the model has seen."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.ages import days_from_years
from sleepnet.data.extraction import Source
from sleepnet.epochs import Epochs
from sleepnet.errors import InputError, concerning, warn
from sleepnet.evaluation.trust import trust_warning
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.staging import NightEvidence, marked_seen
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording

if TYPE_CHECKING:
    from mne.io import BaseRaw

    from sleepnet.inference.model import Model

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


def source_for(
    model: Model,
    recording: str | Path | BaseRaw | Recording,
    *,
    eeg: str | None = None,
    causal: bool = False,
    age_years: float | None = None,
    ecg: str | None = None,
    ptt: Path | None = None,
) -> Source:
    for option, value, family in (("--ecg", ecg, "heart"), ("--ptt", ptt, "ptt")):
        if value is not None and family not in model.inputs.features:
            raise InputError(f"This model has no {family} features. Leave out {option}.")
    inputs = replace(model.inputs, ecg=ecg or model.inputs.ecg)
    if causal and not inputs.causal:
        raise InputError(
            "This model's heart features reach 2 min past each epoch, so it cannot stage live or causally. "
            "Use plain `sleepnet stage` on the finished recording, or an EEG model."
        )
    if eeg is not None and inputs.eeg is None:
        raise InputError("This model reads no EEG. Leave out --eeg.")
    if eeg is not None or causal:  # judging the cleaner side would look into the future
        inputs = replace(inputs, eeg=eeg or inputs.eeg, cleaner_side=False)
    age_days = days_from_years(age_years)
    if isinstance(recording, str | os.PathLike) and Path(recording).suffix.lower() in _TABLES:
        return Source(None, inputs, beats=Path(recording), ptt=ptt, age_days=age_days)
    opened = recording if isinstance(recording, Recording) else open_recording(recording)
    source = Source(opened, inputs, ptt=ptt, age_days=age_days)
    if problem := unit_problem(model, source.name, source.in_microvolts):
        raise InputError(problem)
    return source


def unit_problem(model: Model, name: str, in_microvolts: bool) -> str | None:
    if model.microvolts is None or model.microvolts == in_microvolts:
        return None
    if model.microvolts:
        return (
            f"{name} has no unit that converts to µV, and this model depends on the amplitude in µV. "
            "Correct the unit in the file's header, or use a network trained with recipe=default."
        )
    return (
        f"{name} is in µV, but this model depends on amplitude and learnt from recordings of unknown unit. "
        "Train on recordings with units, or use a network trained with recipe=default."
    )


def seen_seconds(model: Model, fingerprint: str) -> list[tuple[float, float]]:
    """The stretches of a recording whose stages the model was fine-tuned on."""
    own = [step for step in model.finetuning if step["recording"] == fingerprint]
    return [(first, last) for step in own for first, last in step["seconds"]]


def stage_source(
    model: Model, source: Source, chunks: Iterable[Epochs], variant: str | None, causal: bool
) -> Hypnogram:
    chosen, start = model.fitted.variant(variant, causal), source.recording.start if source.recording else None
    with concerning(source.name):
        evidence = NightEvidence.of(model.fitted.stager, chunks, {} if causal else None)
    hypnogram = evidence.decoded(chosen, model.scheme, start, source.channel, {} if causal else None)
    if warning := trust_warning(hypnogram):
        warn(f"{source.name}: {warning}")
    return marked_seen(hypnogram, seen_seconds(model, source.fingerprint)) if model.finetuning else hypnogram


def model_facts(model: Model) -> dict[str, str]:
    """What a reader of a report should know about the model."""
    training = model.training
    cohort = "simulated subjects, so it says nothing about real sleep" if training["simulated"] else "subjects"
    facts = {
        "Model": f"{model.method['name']}, classes {', '.join(model.classes)}",
        "Trained on": f"{training['subjects']} {cohort}",
        "Training epochs": ", ".join(f"{stage} {count:,}" for stage, count in training["epochs"].items()),
    }
    for number, step in enumerate(model.finetuning, 1):
        unseen = [stage for stage, count in step["epochs"].items() if not count]
        lacking = f", with no {', '.join(unseen)}" if unseen else ""
        learnt = f"{sum(last - first for first, last in step['seconds']) / 3600:.1f} scored hours{lacking}"
        facts[f"Fine-tuning {number}"] = "without labels" if step["method"] == "no_labels" else learnt
    return facts


def model_cautions(model: Model) -> list[str]:
    caution = "This model learnt from simulated sleep. Its stages say nothing about a real patient."
    return [caution] if model.training["simulated"] else []
