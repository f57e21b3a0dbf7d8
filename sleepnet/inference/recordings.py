"""Bringing a recording to a model: its channels, its units, and the hours that the model has seen."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from sleepnet.core.ages import days_from_years
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError, concerning
from sleepnet.core.findings import announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import available_cores
from sleepnet.data.derivations import eeg_derivations
from sleepnet.data.extraction import Source
from sleepnet.evaluation.trust import trust_findings, warn_if_untrusted
from sleepnet.inference.cautions import age_caution, give_caution
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.staging import NightEvidence, marked_seen
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.joining import JoinedRecording
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.stagers.pretrained.context import HOUR, count_around
from sleepnet.stagers.pretrained.stager import EEG_ONLY

if TYPE_CHECKING:
    from mne.io import BaseRaw


_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_OFTEN_PASSED_OVER = 0.1  # of the staged epochs


def _eeg_text(eeg: str | Sequence[str] | None) -> str | None:
    if eeg is None or isinstance(eeg, str):
        return eeg
    if not isinstance(eeg, list | tuple) or not eeg or not all(isinstance(name, str) for name in eeg):
        raise InputError(f"eeg is {eeg!r}. Give a derivation such as 'C4-M1', a list of them, or 'all'.")
    return ",".join(eeg)


def source_for(
    model: TrainedModel,
    recording: str | Path | BaseRaw | Recording,
    *,
    eeg: str | Sequence[str] | None = None,
    causal: bool = False,
    age_years: float | None = None,
    ecg: str | None = None,
    ptt: Path | None = None,
    unit: str | None = None,
) -> Source:
    for option, value, family in (("--ecg", ecg, "heart"), ("--ptt", ptt, "ptt")):
        if value is not None and family not in model.inputs.features:
            raise InputError(f"This model has no {family} features. Leave out {option}.")
    inputs, asked = replace(model.inputs, ecg=ecg or model.inputs.ecg), _eeg_text(eeg)
    if causal and not inputs.causal:
        raise InputError(
            "This model's heart features reach 2 min past each epoch, so it cannot stage live or causally. "
            "Use plain `sleepnet stage` on the finished recording, or an EEG model."
        )
    if asked is not None and inputs.eeg is None:
        raise InputError("This model reads no EEG. Leave out --eeg.")
    if asked is not None or causal:  # judging the cleaner side would look into the future
        inputs = replace(inputs, cleaner_side=False)
    age_days = days_from_years(age_years)
    if isinstance(recording, str | os.PathLike) and Path(recording).suffix.lower() in _TABLES:
        return Source(None, inputs, beats=Path(recording), ptt=ptt, age_days=age_days)
    opened = open_recording(recording, unit=unit)
    derivations = eeg_derivations(opened, inputs, asked) if asked else ()
    source = Source(opened, replace(inputs, eeg=asked or inputs.eeg), None, ptt, age_days, derivations)
    if problem := unit_problem(model, source.name, source.in_microvolts):
        raise InputError(problem)
    return source


def unit_problem(model: TrainedModel, name: str, in_microvolts: bool) -> str | None:
    if model.microvolts is None or model.microvolts == in_microvolts:
        return None
    if model.microvolts:
        return (
            f"{name} has no unit that converts to µV, and this model depends on the amplitude in µV. "
            "State the unit with --unit (dataset.unit= for a cohort), such as --unit uV or --unit 100uV."
        )
    return (
        f"{name} is in µV, but this model depends on amplitude and learnt from recordings of unknown unit. "
        "Train it again with the unit stated (dataset.unit=), and leave out --unit until then."
    )


def seen_seconds(model: TrainedModel, fingerprint: str) -> list[tuple[float, float]]:
    """The stretches of a recording whose stages the model was fine-tuned on."""
    own = [step for step in model.finetuning if step["recording"] == fingerprint]
    return [(first, last) for step in own for first, last in step["seconds"]]


def with_provenance(hypnogram: Hypnogram, model: TrainedModel, source: Source) -> Hypnogram:
    """Add the recording's time of day, and what the model has seen of it, or of each of the files that it joins."""
    recording, files = source.recording, [(source.fingerprint, 0.0)]
    if isinstance(recording, JoinedRecording):
        files = [(part.fingerprint, offset) for part, offset in zip(recording.parts, recording.offsets, strict=True)]
    seen = [(first + at, last + at) for fingerprint, at in files for first, last in seen_seconds(model, fingerprint)]
    return replace(
        marked_seen(hypnogram, seen),
        trained_on=any(model.was_trained_on(fingerprint) for fingerprint, _ in files),
        start_time=recording.start_time if recording else None,
    )


def _read_ahead(chunks: Iterable[Epochs]) -> Generator[Epochs, None, None]:
    """Read and filter the next chunk on another core while this one is staged."""
    chunks = iter(chunks)
    if available_cores() == 1:
        yield from chunks
        return
    # The matrix products here are small, and BLAS's idle threads would spin on the cores that the rest needs.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, chunks, None)
        while (chunk := coming.result()) is not None:
            coming = reader.submit(next, chunks, None)
            yield chunk


def _passed_over(source: Source, evidence: NightEvidence) -> str | None:
    """The stages look clean while one lead is, so what was wrong with the others has to be said."""
    names = [lead.derivations[0].name for lead in (source, *source.other_leads)] if source.other_leads else []
    shares = (evidence.usable & ~evidence.leads_used).sum(axis=1) / max(evidence.usable.sum(), 1)
    often = [
        f"{name} in {share:.0%}" for name, share in zip(names, shares, strict=False) if share >= _OFTEN_PASSED_OVER
    ]
    if not often:
        return None
    return (
        f"Flagged leads were passed over: {', '.join(often)} of the epochs. "
        "Stage such a lead by itself with --eeg to see its flags."
    )


def _swayed_by_eog_or_emg(model: TrainedModel, evidence: NightEvidence, variant: str) -> str | None:
    """A drifting EOG looks like eye movements, and shows only in that the EEG alone tells another story."""
    if EEG_ONLY not in model.variants or variant == EEG_ONLY:
        return None
    together, alone = (evidence.evidence[name].argmax(axis=1) for name in (variant, EEG_ONLY))
    if count_around(together != alone, HOUR).max() <= HOUR / 2:
        return None
    return (
        "The EOG and EMG change the stage of over half the epochs of an hour. One of them may have come loose, or "
        f"the model may not suit this patient. Look at them, and leave a bad one out with --variant {EEG_ONLY}."
    )


def stage_source(
    model: TrainedModel, source: Source, chunks: Iterable[Epochs], variant: str | None, causal: bool
) -> Hypnogram:
    """Stage a source's ``chunks``. What speaks against the result is warned of, and kept in ``source.cautions``."""
    chosen, start = model.fitted.variant(variant, causal), source.recording.start if source.recording else None
    shift = ShiftCheck(model, source)
    with concerning(source.name), closing(_read_ahead(chunks)) as ahead:
        evidence = NightEvidence.of(model.fitted.stager, shift.watching(ahead), {} if causal else None)
    hypnogram = evidence.decoded(chosen, model.scheme, start, source.channel, {} if causal else None)
    hypnogram = with_provenance(hypnogram, model, source)
    warn_if_untrusted(hypnogram, source.name)
    of_leads = _passed_over(source, evidence), _swayed_by_eog_or_emg(model, evidence, chosen.source)
    for caution in (age_caution(model, source.age_days), *of_leads, *shift.warnings(hypnogram)):
        give_caution(source, caution)
    announce(source.findings, source.name)
    return hypnogram.with_findings([*source.findings, *trust_findings(hypnogram)])
