"""Bringing a recording to a model: its channels, its units, and the hours that the model has seen."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from sleepnet.core.ages import days_from_years
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError, concerning
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.derivations import eeg_derivations
from sleepnet.data.extraction import Source
from sleepnet.data.sleep_edf import sleep_edf_entries
from sleepnet.evaluation.trust import trust_findings
from sleepnet.inference.cautions import age_findings, cohort_findings, model_findings
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.staging import NightEvidence, marked_seen
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.events import read_events
from sleepnet.io.joining import JoinedRecording
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording, same_recording
from sleepnet.stagers.leads import PASSED_OVER
from sleepnet.stagers.multimodal import signal_findings
from sleepnet.stagers.pretrained.stager import EEG_ONLY

if TYPE_CHECKING:
    from mne.io import BaseRaw


_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_HOUR = 120  # epochs
_MOST_NAMED = 4  # leads in one finding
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
    timezone: str | None = None,
    clean: bool = True,
    covariates: Mapping[str, object] | None = None,
    events: Path | None = None,
    subject: str | None = None,
) -> Source:
    """Open a recording and find a model's signals in it.

    The arguments are those of `Model.stage`, and ``subject`` is the code whose rows to take from ``events``.
    """
    inputs, asked = replace(model.inputs, clean=clean and model.inputs.clean), _eeg_text(eeg)
    for kind, value, what in (("eeg", asked, "EEG"), ("ecg", ecg, "ECG"), ("ptt", ptt, "pulse transit time")):
        if value is not None and not any(signal.kind == kind and signal.read for signal in inputs.signals):
            raise InputError(f"This model reads no {what}. Leave out --{kind}.")
    if causal and not inputs.causal:
        raise InputError(
            "This model's heart features reach 2 min past each epoch, so it cannot stage live or causally. "
            "Use plain `sleepnet stage` on the finished recording, or an EEG model."
        )
    if ecg:
        inputs = inputs.edited("ecg", derivation=ecg)
    if asked is not None or causal:  # judging the cleaner side would look into the future
        inputs = inputs.edited("eeg", cleaner_side=False)
    age_days = days_from_years(age_years)
    if isinstance(recording, str | os.PathLike) and Path(recording).suffix.lower() in _TABLES:
        return Source(None, inputs, beats=Path(recording), ptt=ptt, age_days=age_days, columns=covariates)
    opened = open_recording(recording, unit=unit, timezone=timezone)
    given = read_events(events, opened, subject) if events and inputs.covariates else None
    derivations = eeg_derivations(opened, inputs, asked) if asked else ()
    inputs = inputs.edited("eeg", derivation=asked) if asked else inputs
    source = Source(opened, inputs, None, ptt, age_days, derivations, columns=covariates, events=given)
    if problem := unit_problem(model, source.name, source.in_microvolts):
        raise InputError(problem)
    return source


def unit_problem(model: TrainedModel, name: str, in_microvolts: bool) -> str | None:
    """Say why a model that depends on amplitude cannot stage a recording in this unit; None if it can."""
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
    """List the stretches of a recording whose stages the model was fine-tuned on."""
    own = [step for step in model.finetuning if same_recording(step["recording"], fingerprint)]
    return [(first, last) for step in own for first, last in step["seconds"]]


def _files(source: Source) -> list[tuple[str, float]]:
    """List the fingerprint and the onset of each file that a recording joins."""
    if isinstance(recording := source.recording, JoinedRecording):
        return [(part.fingerprint, offset) for part, offset in zip(recording.parts, recording.offsets, strict=True)]
    return [(source.fingerprint, 0.0)]


def _seen_in(model: TrainedModel, source: Source) -> list[tuple[float, float]]:
    return [(first + at, last + at) for file, at in _files(source) for first, last in seen_seconds(model, file)]


def grid_offset(model: TrainedModel, source: Source) -> float:
    """Give the seconds at which the first epoch begins: 0, or on the grid of a scoring that the model learnt from."""
    seen = _seen_in(model, source) if model.finetuning else []
    return round(seen[-1][0], 3) % EPOCH_SECONDS if seen else 0.0


def with_provenance(hypnogram: Hypnogram, model: TrainedModel, source: Source) -> Hypnogram:
    """Add the recording's time of day, and what the model has seen of it, or of each of the files that it joins."""
    return replace(
        marked_seen(hypnogram, _seen_in(model, source)),
        trained_on=any(model.was_trained_on(fingerprint) for fingerprint, _ in _files(source)),
        start_time=source.recording.start_time if source.recording else None,
        timezone=source.recording.timezone if source.recording else "",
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


def _passed_over(evidence: NightEvidence) -> Finding | None:
    """Find the leads that were often left out. The stages look clean while one lead is, so this has to be said."""
    shares = {
        name.removeprefix(PASSED_OVER): marks.sum() / max(evidence.usable.sum(), 1)
        for name, marks in evidence.evidence.items()
        if name.startswith(PASSED_OVER)
    }
    often = [f"{name} in {share:.0%}" for name, share in shares.items() if share >= _OFTEN_PASSED_OVER]
    if not often:
        return None
    others = f", as were {len(often) - _MOST_NAMED} more leads" if len(often) > _MOST_NAMED + 1 else ""
    text = (
        f"Flagged leads were passed over: {', '.join(often[:_MOST_NAMED] if others else often)} of the epochs{others}. "
        "Stage such a lead by itself with --eeg to see its flags."
    )
    return Finding("leads_passed_over", Severity.CAUTION, text)


def _marked_hours(marks: NDArray[np.bool_], first_onset: float) -> tuple[float, float] | None:
    """Find the onset and duration from the first to the last hour in which over half of the epochs are marked."""
    middles = np.flatnonzero(np.convolve(marks, np.ones(_HOUR))[(_HOUR - 1) // 2 :][: len(marks)] > _HOUR / 2)
    if not len(middles):
        return None
    first, stop = max(middles[0] - _HOUR // 2, 0), min(middles[-1] + _HOUR // 2, len(marks))
    return first_onset + float(first * EPOCH_SECONDS), float((stop - first) * EPOCH_SECONDS)


def _swayed_by_eog_or_emg(evidence: NightEvidence, source: str) -> Finding | None:
    """Find the hours in which the EEG alone gives other stages, which is the only sign of a drifting EOG."""
    together, alone = (evidence.evidence[name].argmax(axis=1) for name in (source, EEG_ONLY))
    if (span := _marked_hours(together != alone, evidence.first_onset)) is None:
        return None
    text = (
        "The EOG and EMG change the stage of over half the epochs of an hour. One of them may have come loose, or "
        f"the model may not suit this patient. Look at them, and leave a bad one out with --variant {EEG_ONLY}."
    )
    return Finding("swayed_by_eog_or_emg", Severity.CAUTION, text, *span)


def _members_disagree(hypnogram: Hypnogram) -> Finding | None:
    if (span := _marked_hours(hypnogram.flags & Flag.DISAGREEMENT > 0, hypnogram.first_onset)) is None:
        return None
    text = (
        "The ensemble's members differ on over half the epochs of an hour. One of them may be misled by an artefact, "
        "or may not suit this patient. Look at the epochs flagged disagreement with `sleepnet review`."
    )
    return Finding("members_disagree", Severity.CAUTION, text, *span)


def cohort_of(source: Source) -> str | None:
    """Recognise a night of Sleep-EDF by its file's name."""
    path = source.recording.path if source.recording else None
    return "sleep_edf" if path and sleep_edf_entries([path]) else None


def model_warnings(model: TrainedModel, source: Source) -> list[Finding]:
    """List the `model_findings` that are worth saying aloud. That a model is simulated is no news on a simulation."""
    findings = [finding for finding in model_findings(model) if finding.severity is not Severity.NOTE]
    path = source.recording.path if source.recording else None
    if model.training["simulated"] and path:
        from sleepnet.data.simulator.edf_writer import is_simulated

        return [finding for finding in findings if finding.code != "simulated_model" or not is_simulated(path)]
    return findings


def stage_source(
    model: TrainedModel, source: Source, chunks: Iterable[Epochs], variant: str | None, causal: bool
) -> Hypnogram:
    """Stage a recording, and announce what speaks against the result.

    Parameters
    ----------
    model : TrainedModel
    source : Source
        From `source_for`.
    chunks : iterable of Epochs
        The source's epochs.
    variant : str or None
    causal : bool
        Use no later epoch.

    Returns
    -------
    Hypnogram
        With every finding about the model, the signal and the stages.
    """
    chosen, start = model.fitted.variant(variant, causal), source.recording.start if source.recording else None
    shift, cohort = ShiftCheck(model, source), cohort_of(source)
    with concerning(source.name), closing(_read_ahead(chunks)) as ahead:
        stager = model.for_cohort(cohort).fitted.stager
        evidence = NightEvidence.of(stager, shift.watching(ahead), {} if causal else None)
    hypnogram = evidence.decoded(chosen, model.scheme, start, source.channel, {} if causal else None)
    hypnogram = with_provenance(hypnogram, model, source)
    findings = [
        *source.findings,
        *trust_findings(hypnogram),
        *age_findings(model, source.age_days),
        *cohort_findings(model, cohort),
        *shift.findings(hypnogram),
        _passed_over(evidence),
        _swayed_by_eog_or_emg(evidence, chosen.source) if EEG_ONLY in model.variants else None,
        _members_disagree(hypnogram),
        *signal_findings(hypnogram),
    ]
    announce(findings, source.name)
    announce(model_warnings(model, source))
    return hypnogram.with_findings([*findings, *model_findings(model)])
