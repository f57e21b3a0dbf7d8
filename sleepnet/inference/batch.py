"""Staging many recordings: what to stage and where to write it, what is done already, and doing the rest.

Each finished job leaves a note in the user's cache folder, so the output folder holds nothing but results. A job is
done while its inputs, its settings and its outputs are all as the note says. Without a note it is merely redone.
"""

import hashlib
import json
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet import __version__
from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import DoNotTrustWarning, InputError, SleepnetWarning, warn
from sleepnet.core.findings import Finding, Note, announce, raise_warning
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import Outcome, held_warnings, on_all_cores
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry
from sleepnet.evaluation.metrics import TRAINED_ON
from sleepnet.evaluation.trust import Stretch, doubtful, least_certain
from sleepnet.inference.model import Model, load_model
from sleepnet.inference.night_report import events_for, without_file_names, write_report
from sleepnet.inference.published import ENSEMBLE, ROBUSTSLEEPNET, downloaded_file, model_name
from sleepnet.inference.recordings import grid_offset, source_for, stage_source
from sleepnet.io.cache import cache_folder, file_state
from sleepnet.io.events import Event, read_events
from sleepnet.io.hub import local_file
from sleepnet.io.hypnogram_files import SUFFIXES, check_hypnogram_suffix, write_hypnogram
from sleepnet.io.joining import join_recordings
from sleepnet.io.outputs import check_output, check_report, file_digest, write_json
from sleepnet.io.scoring import find_scoring, read_scoring
from sleepnet.io.scorings.search import files_in, named_after
from sleepnet.report.spectrogram import epoch_spectra

_SAMPLES_BESIDE = (".eeg", ".dat", ".fdt")  # of a BrainVision or EEGLAB header
_BYTES_WORTH_PROCESSES = 400 * 2**20  # about a second's work, which is what a process takes to start
_BYTES_OF_A_REPORT, _BYTES_OF_A_FILE = 200 * 2**20, 20 * 2**20  # their cost, as bytes of recording


@dataclass(frozen=True)
class StagingSettings:
    """The flags of ``sleepnet stage`` that shape a hypnogram or its report."""

    model: Path
    eeg: str | None = None
    unit: str | None = None
    variant: str | None = None
    causal: bool = False
    ecg: str | None = None
    ptt: Path | None = None
    scoring: Path | None = None
    codes: str | None = None
    column: str | None = None
    events: Path | None = None
    timezone: str | None = None
    clean: bool = True
    covariates: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class StagingJob:
    """One hypnogram to make, and where it and its report go."""

    entry: Entry
    files: tuple[Path, ...]  # one recording or table of beats, or a patient's recordings to join
    out: Path
    report: Path | None = None

    @property
    def outputs(self) -> list[Path]:
        return [self.out, self.report] if self.report else [self.out]


def by_patient(entries: Sequence[Entry]) -> list[list[Entry]]:
    """Group the recordings to join: by subject code, and all together where they have none."""
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.subject if entry.code else "", []).append(entry)
    return list(groups.values())


def plan_jobs(
    groups: Sequence[Sequence[Entry]], out: Path, report: Path | None, suffix: str, several: bool
) -> list[StagingJob]:
    """Make a job for each group of recordings. With ``several``, ``out`` and ``report`` are folders."""

    def place(target: Path, entry: Entry, ending: str) -> Path:
        if not several and not target.is_dir():
            return target
        if target.suffix.lower() in (*SUFFIXES, ".html", ".htm") and not target.is_dir():
            raise InputError(f"{target} names one file, but there are several recordings. Give a folder instead.")
        return target / f"{entry.name}{ending}"

    jobs = []
    for first, *others in groups:
        files = tuple(file for entry in (first, *others) if (file := entry.recording or entry.beats))
        entry = replace(first, scoring=None) if others else first  # that scoring is of one file alone
        jobs.append(StagingJob(entry, files, place(out, entry, suffix), report and place(report, entry, ".html")))
    return jobs


def check_outputs(jobs: Sequence[StagingJob], inputs: Sequence[Path | None]) -> None:
    """Raise `InputError` if an output would overwrite a recording, an input or a scorer's work."""
    listed = [file for job in jobs for file in (*job.files, job.entry.scoring, job.entry.beats, job.entry.ptt)]
    known = {(state.st_dev, state.st_ino): file for file in (*inputs, *listed) if (state := _state(file))}
    for job in jobs:
        check_hypnogram_suffix(job.out)
        for output in job.outputs:
            state = _state(output)
            check = check_report if output is job.report else check_output
            check(output, [state and known.get((state.st_dev, state.st_ino))])
        for recording in job.files:
            if _is_scoring_of(job.out, recording):
                raise InputError(
                    f"{job.out} is the scoring of {recording.name}, and would be overwritten. Choose another --out."
                )


def _state(path: Path | None) -> os.stat_result | None:
    return path.stat() if path is not None and path.exists() else None


def _is_scoring_of(out: Path, recording: Path) -> bool:
    if not out.exists() or out.resolve().parent != recording.resolve().parent:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern a scoring that is not being used
        try:
            return out.samefile(find_scoring(recording) or recording) and read_scoring(out).scheme is None
        except InputError:
            return out.stem == recording.stem


def _model_file(settings: StagingSettings) -> Path:
    """Give the file that holds the model's weights, which for a word is in the cache."""
    name = model_name(settings.model)
    return downloaded_file(ROBUSTSLEEPNET if name == ENSEMBLE else name) if name else local_file(settings.model)


def inputs_digest(job: StagingJob, settings: StagingSettings) -> str:
    """Digest all that would change a job's outputs. Take it before the work, as a file may grow."""
    entry = job.entry
    files = [
        _model_file(settings),
        settings.ptt,
        settings.scoring,
        settings.events,
        entry.beats,
        entry.ptt,
        entry.scoring,
    ]
    for file in job.files:
        files += [file, *(file.with_suffix(suffix) for suffix in _SAMPLES_BESIDE)]
        if job.report:
            files += [one for one in named_after(file, files_in(file.parent)) if one.resolve() != job.out.resolve()]
    sizes = [(str(file.resolve()), file_state(file)) for file in files if file is not None and file.is_file()]
    options = [model_name(settings.model), *(value for value in astuple(settings) if not isinstance(value, Path))]
    return hashlib.sha256(
        repr((__version__, options, entry.age_days, entry.label, dict(entry.groups), sizes)).encode()
    ).hexdigest()


def _note_of(job: StagingJob) -> Path:
    return cache_folder() / "staged" / hashlib.sha256(os.fsencode(job.out.resolve())).hexdigest()[:32]


def _contents(job: StagingJob) -> list[str]:
    return [file_digest(output).decode() for output in job.outputs]


def note_done(job: StagingJob, inputs: str, cautions: list[Warning]) -> None:
    """Note a job as done, with its warnings, since a result that is not to be trusted stays so on the next run."""
    raised = [
        [type(one).__name__, str(one), one.finding and one.finding.as_json(), one.recording]
        for one in cautions
        if isinstance(one, SleepnetWarning)
    ]
    with suppress(OSError):
        note = _note_of(job)
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_json(note, {"inputs": inputs, "outputs": _contents(job), "warnings": raised}, guarded=False)


def _noted_warning(kind: str, text: str, finding: dict[str, object] | None, recording: str) -> Warning:
    warning = {one.__name__: one for one in (Note, SleepnetWarning, DoNotTrustWarning)}[kind](text)
    warning.finding, warning.recording = finding and Finding.from_json(finding), recording
    return warning


def warnings_if_done(job: StagingJob, inputs: str) -> list[Warning] | None:
    """Give the warnings that the job gave, if it is done; else None."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        note = json.loads(_note_of(job).read_bytes())
        if note["inputs"] == inputs and note["outputs"] == _contents(job):
            return [_noted_warning(*stored) for stored in note["warnings"]]
    return None


@dataclass(frozen=True)
class Staged:
    """What there is to say of a finished job."""

    summary: str
    uncertain: tuple[Stretch, ...] = ()
    earlier: bool = False  # it was found done


@lru_cache(maxsize=1)
def _loaded(path: Path, state: object) -> Model:
    return load_model(path)


def model_of(settings: StagingSettings) -> Model:
    """Load the model, once in each process for as long as its file stays the same."""
    file = _model_file(settings)
    return _loaded(settings.model, (file.resolve(), file.is_file() and file_state(file)))


def stage_jobs(
    jobs: Sequence[StagingJob], settings: StagingSettings, *, resume: bool, review: int = 0
) -> Iterator[Outcome[Staged]]:
    """Yield an outcome for each job, in order. One that is refused does not stop the others.

    With ``resume``, a job whose outputs are up to date is not redone. ``review`` asks for that many of each
    hypnogram's least certain stretches.
    """
    digests = [inputs_digest(job, settings) for job in jobs]
    done = [warnings_if_done(job, digest) if resume else None for job, digest in zip(jobs, digests, strict=True)]
    waiting = [(job, digest) for job, digest, found in zip(jobs, digests, done, strict=True) if found is None]
    size = sum(file.stat().st_size + _BYTES_OF_A_FILE for job, _ in waiting for file in job.files if file.is_file())
    size += _BYTES_OF_A_REPORT * sum(job.report is not None for job, _ in waiting)
    outcomes = on_all_cores(partial(_do, settings, review), waiting, worthwhile=size > _BYTES_WORTH_PROCESSES)
    for job, earlier in zip(jobs, done, strict=True):
        if earlier is None:
            yield next(outcomes)
            continue
        for warning in earlier:
            raise_warning(warning)
        uncertain = tuple(least_certain(read_scoring(job.out), review)) if review > 0 else ()
        yield Outcome(Staged("already staged", uncertain, earlier=True), None, tuple(earlier))
    next(outcomes, None)  # lets the workers end


def _do(settings: StagingSettings, review: int, work: tuple[StagingJob, str]) -> Staged:
    job, digest = work
    model = model_of(settings)
    with held_warnings() as cautions:
        source = _source(model, job, settings)
        # What the report needs is read first, so that a slip in it costs no staging.
        scored = _scoring(job, source, settings) if job.report else None
        events = _events(job, source, settings) if job.report else []
        spectra: list[NDArray[np.float32]] = []

        def chunks() -> Iterator[Epochs]:
            for epochs in source.chunks(grid_offset(model, source)):
                if job.report and epochs.eeg:
                    spectra.append(epoch_spectra(epochs.eeg.samples))
                yield epochs

        hypnogram = stage_source(model, source, chunks(), settings.variant, settings.causal)
        if scored is not None and hypnogram.trained_on:  # the page says so beside the agreement
            announce([TRAINED_ON], source.name)
    write_hypnogram(hypnogram, job.out)
    if job.report:
        beside = [other for file in job.files for other in named_after(file, files_in(file.parent))]
        files = [*job.files, *beside, settings.scoring or job.entry.scoring, settings.events]
        write_report(
            job.report,
            hypnogram,
            job.entry.label if job.entry.code or len(job.files) > 1 else job.files[0].name,
            source=source,
            spectra=np.concatenate(spectra) if spectra else None,
            model=model,
            variant=model.fitted.variant_name(settings.variant, settings.causal),
            scored=scored,
            events=events,
            cautions=without_file_names(
                (str(one) for one in cautions if not getattr(one, "finding", None)), source.name, files
            ),
        )
    note_done(job, digest, cautions)
    return Staged(_summary(hypnogram, model), tuple(least_certain(hypnogram, review)) if review > 0 else ())


def _source(model: Model, job: StagingJob, settings: StagingSettings) -> Source:
    entry, kinds = job.entry, {signal.kind for signal in model.inputs.signals if signal.read}
    recording = (
        join_recordings(job.files, settings.unit, timezone=settings.timezone) if len(job.files) > 1 else job.files[0]
    )
    if entry.beats and model.inputs.eeg is None and "ecg" in kinds and len(job.files) == 1 and not settings.ecg:
        recording = entry.beats  # as in training
    return source_for(
        model,
        recording,
        eeg=settings.eeg,
        unit=settings.unit,
        causal=settings.causal,
        age_years=None if entry.age_days is None else min(entry.age_days / DAYS_PER_YEAR, 120),
        ecg=settings.ecg,
        timezone=settings.timezone,
        clean=settings.clean,
        covariates={**entry.groups, **dict(settings.covariates)},
        events=settings.events,
        subject=entry.subject if entry.code else None,
        ptt=settings.ptt or (entry.ptt if "ptt" in kinds else None),
    )


def _scoring(job: StagingJob, source: Source, settings: StagingSettings) -> Hypnogram | None:
    """Read the recording's scoring. Raise if the user named it and it is unreadable; otherwise warn and give None."""
    named = settings.scoring or job.entry.scoring
    try:
        file = named or (find_scoring(job.files[0]) if source.recording and len(job.files) == 1 else None)
        if file is None:
            return None
        scored = read_scoring(file, source.recording, codes=settings.codes, column=settings.column, first_hours=True)
    except InputError as error:
        if settings.scoring:
            raise
        warn(f"The report shows no scoring: {error}")
        return None
    return scored if named or scored.scheme is None else None


def _events(job: StagingJob, source: Source, settings: StagingSettings) -> list[Event]:
    if settings.events and job.entry.code:
        return read_events(settings.events, source.recording, job.entry.subject)
    return events_for(source.recording, settings.events)


def _summary(hypnogram: Hypnogram, model: Model) -> str:
    not_sleep = hypnogram.flags & NOT_SLEEP > 0
    counts = Counter(hypnogram.stages[~not_sleep].tolist()) + Counter({"not sleep or wake": int(not_sleep.sum())})
    names = (*model.classes, UNSCORED, "not sleep or wake")
    stages = ", ".join(f"{name} {counts[name]}" for name in names if counts[name])
    hours = len(hypnogram) * EPOCH_SECONDS / 3600
    return f"{hours:.1f} h of {hypnogram.channel}; epochs {stages}; {doubtful(hypnogram).mean():.0%} flagged"
