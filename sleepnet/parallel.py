"""Working through many recordings on all cores, with their warnings and refusals brought back in order."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from sleepnet.cores import available_cores
from sleepnet.errors import InputError, SleepnetWarning

Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_PROCESSES = 16  # each holds a model and a block of signal, and beyond this the disk sets the pace


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """What came of one job: a result, or the reason why there is none."""

    result: Result | None
    refusal: str | None
    warnings: tuple[Warning, ...]


@contextmanager
def held_warnings(*, repeat: bool = True) -> Iterator[list[Warning]]:
    """Yield a list that, once the block ends, holds its distinct warnings. With ``repeat`` they are raised then."""
    held: list[Warning] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SleepnetWarning)
            yield held
    finally:
        held += {str(one.message): one.category(str(one.message)) for one in caught}.values()
        for warning in held if repeat else ():
            warnings.warn(warning, stacklevel=3)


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
            warnings.warn(warning, stacklevel=2)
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
