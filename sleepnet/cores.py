"""How many cores this job may use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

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
