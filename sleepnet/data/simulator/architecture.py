"""A night's stages: cycles with deep sleep early, REM late, and brief awakenings."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.subjects import Subject

W, N1, N2, N3, REM, N = range(6)
ANNOTATIONS = tuple(f"Sleep stage {stage}" for stage in ("W", "N1", "N2", "N3", "R", "N"))

_PER_HOUR = 120
_Bout = tuple[int, float]  # a stage, and its length relative to the other bouts


def draw_stages(subject: Subject, epochs: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """One stage per epoch. A recording shorter than a cycle holds a whole one, compressed."""
    if subject.illness or subject.age_years < 0.25:  # no difference between day and night
        stages = _sleep_period(subject, epochs, rng)
    else:
        parts = []
        for first in range(0, epochs, 24 * _PER_HOUR):
            day = min(epochs - first, 24 * _PER_HOUR)
            night = min(day, round(np.interp(subject.age_years, (3, 20), (11, 9)) * _PER_HOUR))
            parts += [_sleep_period(subject, night, rng), _daytime(subject, day - night, rng)]
        stages = np.concatenate(parts)
    return stages if subject.graded else np.where(np.isin(stages, (N1, N2, N3)), N, stages)


def _daytime(subject: Subject, epochs: int, rng: np.random.Generator) -> NDArray[np.int64]:
    stages = np.full(epochs, W)
    if subject.age_years < 4:
        nap = stages[5 * _PER_HOUR : 7 * _PER_HOUR]
        nap[:] = _sleep_period(subject, 2 * _PER_HOUR, rng)[: len(nap)]
    return stages


def _sleep_period(subject: Subject, epochs: int, rng: np.random.Generator) -> NDArray[np.int64]:
    cycles = max(round(epochs / 2 / subject.cycle_minutes), 1)
    bouts: list[_Bout] = [(W, rng.uniform(0.12, 0.24))]
    for cycle in range(cycles):
        lateness = cycle / (cycles - 1) if cycles > 1 and not subject.illness else 0.5
        bouts += _cycle(subject, lateness, rng, restless=epochs / cycles >= 80)
    bouts.append((W, rng.uniform(0.03, 0.1)))

    stages, weights = (np.array(column) for column in zip(*bouts, strict=True))
    least = int(epochs >= len(bouts))  # every bout gets an epoch, if there are enough
    ends = np.round(np.cumsum(weights) / weights.sum() * (epochs - least * len(bouts))).astype(int)
    return np.repeat(stages, np.diff(ends, prepend=0) + least)


def _cycle(subject: Subject, lateness: float, rng: np.random.Generator, *, restless: bool) -> list[_Bout]:
    rem = subject.rem_share * (0.55 + 0.9 * lateness) * rng.uniform(0.85, 1.15)
    deep = subject.deep_share * (1.9 - 1.8 * lateness) * rng.uniform(0.85, 1.15)
    light = max(0.92 - rem - deep, 0.1)
    descent = rng.uniform(0.4, 0.7)
    plan = [(N1, rng.uniform(0.03, 0.06)), (N2, light * descent), (N3, deep), (N2, light * (1 - descent))]
    if rem:  # a newborn falls asleep into active sleep
        plan.insert(0 if subject.age_years < 0.25 else len(plan), (REM, rem))

    bouts: list[_Bout] = []
    for stage, weight in plan:
        breaks = rng.poisson(weight * (5 if subject.illness else 2.5)) if restless and stage != N1 else 0
        for place, share in enumerate(rng.dirichlet(np.full(breaks + 1, 3.0))):
            if place and stage == N3:
                bouts.append((N2, rng.uniform(0.005, 0.03)))
            elif place:
                bouts += [(W, rng.exponential(0.025 if subject.illness else 0.006)), (N1, rng.exponential(0.006))]
            bouts.append((stage, weight * share))
    awake = 0.2 if subject.illness else 0.08 if subject.age_years < 0.5 else 0.025
    return [*bouts, (W, rng.gamma(2, awake / 2))]
