"""Working through many recordings on all cores, with their warnings and refusals brought back in order."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.findings import raise_warning, with_notes

_VARIABLE = "OMP_NUM_THREADS"  # joblib sets it for each job of a sweep, and so do most clusters


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    shares = [os.environ.get(name, "") for name in (_VARIABLE, "SLURM_CPUS_PER_TASK")]
    return max(1, min([cores, *(int(share) for share in shares if share.isdigit())]))


@contextmanager
def limited_to(cores: int | None) -> Iterator[None]:
    """Hold this process, and those that it starts, to a number of threads."""
    from threadpoolctl import threadpool_limits

    before = os.environ.get(_VARIABLE)
    os.environ[_VARIABLE] = str(cores or available_cores())
    try:
        with threadpool_limits(available_cores()):
            yield
    finally:
        if before is None:
            del os.environ[_VARIABLE]
        else:
            os.environ[_VARIABLE] = before


Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_PROCESSES = 16  # each holds a model and a block of signal, and beyond this the disk sets the pace


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """What came of one job: a result, or the reason why there is none."""

    result: Result | None
    refusal: str | None
    warnings: tuple[Warning, ...]


def _portable(caught: warnings.WarningMessage) -> Warning:
    """A warning that pickles: sleepnet's own with its finding, and any other as its text."""
    return caught.message if isinstance(caught.message, SleepnetWarning) else caught.category(str(caught.message))


@contextmanager
def held_warnings(*, repeat: bool = True) -> Iterator[list[Warning]]:
    """Yield a list that, once the block ends, holds its distinct warnings. With ``repeat`` they are raised then."""
    held: list[Warning] = []
    try:
        with warnings.catch_warnings(record=True) as caught, with_notes():
            warnings.simplefilter("always", SleepnetWarning)
            yield held
    finally:
        held += {str(one.message): _portable(one) for one in caught}.values()
        for warning in held if repeat else ():
            raise_warning(warning)


def attempt(work: Callable[[Job], Result], job: Job) -> Outcome[Result]:
    """Do one job, holding back its warnings and its `InputError`."""
    with held_warnings(repeat=False) as held:
        try:
            result, refusal = work(job), None
        except InputError as error:
            result, refusal = None, str(error)
    return Outcome(result, refusal, tuple(held))


def on_all_cores(
    work: Callable[[Job], Result], jobs: Sequence[Job], *, worthwhile: bool = True
) -> Iterator[Outcome[Result]]:
    """Yield each job's outcome, in order, after repeating its warnings in this process.

    ``work`` and the jobs must pickle, and results should be small: a worker writes its own files, so memory
    does not grow with the number of jobs. A process takes about a second to start, so unless the work is
    ``worthwhile`` it is done here.
    """
    processes = min(available_cores(), len(jobs), _MOST_PROCESSES) if worthwhile else 1
    for outcome in _in_processes(work, jobs, processes) if processes > 1 else (attempt(work, job) for job in jobs):
        for warning in outcome.warnings:
            raise_warning(warning)
        yield outcome


def _in_processes(work: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> Iterator[Outcome[Result]]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=available_cores() // processes):
        outcomes = Parallel(processes, return_as="generator")(delayed(attempt)(work, job) for job in jobs)
    try:
        yield from outcomes
    except BrokenExecutor as error:
        raise OSError(
            "A worker process was killed, most likely for want of memory. Run the command again, "
            "with OMP_NUM_THREADS=1 set in the environment to take one recording at a time."
        ) from error
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that Ctrl-C left jobs undone
            outcomes.close()
