"""Doing the jobs of ``sleepnet stage``."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.ages import DAYS_PER_YEAR
from sleepnet.data.extraction import Source
from sleepnet.epochs import Epochs
from sleepnet.errors import DoNotTrustWarning, InputError, warn, warn_do_not_trust
from sleepnet.evaluation.metrics import TRAINED_ON_WARNING
from sleepnet.evaluation.trust import Stretch, doubtful, least_certain
from sleepnet.flags import NOT_SLEEP
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.batch.jobs import StagingJob, StagingSettings
from sleepnet.inference.batch.resuming import inputs_digest, note_done, warnings_if_done
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import load_model
from sleepnet.inference.night_report import events_for, without_file_names, write_report
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.joining import join_recordings
from sleepnet.io.scoring import find_scoring, read_scoring
from sleepnet.io.scorings.search import files_in, named_after
from sleepnet.parallel import Outcome, held_warnings, on_all_cores
from sleepnet.report.spectrogram import epoch_spectra
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_BYTES_WORTH_PROCESSES = 400 * 2**20  # about a second's work, which is what a process takes to start
_BYTES_OF_A_REPORT, _BYTES_OF_A_FILE = 200 * 2**20, 20 * 2**20  # their cost, in the same coin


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
    """Loaded once in each process, for as long as its file stays the same."""
    state = settings.model.stat() if settings.model.exists() else None
    return _loaded(settings.model, state and (state.st_ino, state.st_size, state.st_ctime_ns))


def stage_jobs(
    jobs: Sequence[StagingJob], settings: StagingSettings, *, resume: bool, review: int = 0
) -> Iterator[Outcome[Staged]]:
    """An outcome for each job, in order. One that is refused does not stop the others.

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
            warnings.warn(warning, stacklevel=2)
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
        events = events_for(source.recording, settings.events) if job.report else []
        spectra: list[NDArray[np.float32]] = []

        def chunks() -> Iterator[Epochs]:
            for epochs in source.chunks():
                if job.report and source.derivations:
                    spectra.append(epoch_spectra(epochs.signals[:, 0]))
                yield epochs

        hypnogram = stage_source(model, source, chunks(), settings.variant, settings.causal)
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
            cautions=without_file_names(map(str, cautions), source.name, files),
        )
    if scored is not None and hypnogram.trained_on:  # the page says so beside the agreement
        cautions.append(DoNotTrustWarning(f"{source.name}: {TRAINED_ON_WARNING}"))
        warn_do_not_trust(str(cautions[-1]))
    note_done(job, digest, cautions)
    return Staged(_summary(hypnogram, model), tuple(least_certain(hypnogram, review)) if review > 0 else ())


def _source(model: Model, job: StagingJob, settings: StagingSettings) -> Source:
    entry, features = job.entry, model.inputs.features
    recording = join_recordings(job.files, unit=settings.unit) if len(job.files) > 1 else job.files[0]
    if entry.beats and model.inputs.eeg is None and "heart" in features and len(job.files) == 1 and not settings.ecg:
        recording = entry.beats  # as in training
    return source_for(
        model,
        recording,
        eeg=settings.eeg,
        unit=settings.unit,
        causal=settings.causal,
        age_years=None if entry.age_days is None else min(entry.age_days / DAYS_PER_YEAR, 120),
        ecg=settings.ecg,
        ptt=settings.ptt or (entry.ptt if "ptt" in features else None),
    )


def _scoring(job: StagingJob, source: Source, settings: StagingSettings) -> Hypnogram | None:
    """One that was asked for must be readable. One that was only found may be passed over."""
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


def _summary(hypnogram: Hypnogram, model: Model) -> str:
    not_sleep = hypnogram.flags & NOT_SLEEP > 0
    counts = Counter(hypnogram.stages[~not_sleep].tolist()) + Counter({"not sleep or wake": int(not_sleep.sum())})
    names = (*model.classes, UNSCORED, "not sleep or wake")
    stages = ", ".join(f"{name} {counts[name]}" for name in names if counts[name])
    hours = len(hypnogram) * EPOCH_SECONDS / 3600
    return f"{hours:.1f} h of {hypnogram.channel}; epochs {stages}; {doubtful(hypnogram).mean():.0%} flagged"
