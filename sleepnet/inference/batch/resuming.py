"""Knowing which recordings of a batch are already staged.

Each finished job leaves a note in the user's cache folder, so the output folder holds nothing but results. A job is
done while its inputs, its settings and its outputs are all as the note says. Without a note it is merely redone.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

from sleepnet import __version__
from sleepnet.errors import DoNotTrustWarning, SleepnetWarning
from sleepnet.inference.batch.jobs import StagingJob, StagingSettings
from sleepnet.io.atomic import write_json
from sleepnet.io.cache import cache_folder
from sleepnet.io.guard import file_digest
from sleepnet.io.scorings.search import files_in, named_after

_SAMPLES_BESIDE = (".eeg", ".dat", ".fdt")  # of a BrainVision or EEGLAB header


def inputs_digest(job: StagingJob, settings: StagingSettings) -> str:
    """Changes with anything that would change the job's outputs. Take it before the work, as a file may grow."""
    entry = job.entry
    files = [settings.model, settings.ptt, settings.scoring, settings.events, entry.beats, entry.ptt, entry.scoring]
    for file in job.files:
        files += [file, *(file.with_suffix(suffix) for suffix in _SAMPLES_BESIDE)]
        if job.report:
            files += [one for one in named_after(file, files_in(file.parent)) if one.resolve() != job.out.resolve()]
    states = [(str(file.resolve()), file.stat()) for file in files if file is not None and file.is_file()]
    sizes = [(name, state.st_size, state.st_mtime_ns, state.st_ctime_ns) for name, state in states]
    options = [value for value in astuple(settings) if not isinstance(value, Path)]
    return hashlib.sha256(repr((__version__, options, entry.age_days, entry.label, sizes)).encode()).hexdigest()


def _note_of(job: StagingJob) -> Path:
    return cache_folder() / "staged" / hashlib.sha256(os.fsencode(job.out.resolve())).hexdigest()[:32]


def _contents(job: StagingJob) -> list[str]:
    return [file_digest(output).decode() for output in job.outputs]


def note_done(job: StagingJob, inputs: str, cautions: list[Warning]) -> None:
    """The warnings are kept too: a result that is not to be trusted stays so on the next run."""
    raised = [[isinstance(one, DoNotTrustWarning), str(one)] for one in cautions if isinstance(one, SleepnetWarning)]
    with suppress(OSError):
        note = _note_of(job)
        note.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_json(note, {"inputs": inputs, "outputs": _contents(job), "warnings": raised}, guarded=False)


def warnings_if_done(job: StagingJob, inputs: str) -> list[Warning] | None:
    """The warnings that the job gave, if it is done; else None."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        note = json.loads(_note_of(job).read_bytes())
        if note["inputs"] == inputs and note["outputs"] == _contents(job):
            return [(DoNotTrustWarning if severe else SleepnetWarning)(text) for severe, text in note["warnings"]]
    return None
