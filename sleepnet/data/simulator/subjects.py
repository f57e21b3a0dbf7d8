"""Who is simulated, and how they sleep: age, traits, and a night's stages."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

PROFILES = ("adult", "child", "picu", "newborn", "ward")  # a profile's place seeds it, so add new ones at the end

W, N1, N2, N3, REM, N = range(6)
STAGES = ("W", "N1", "N2", "N3", "REM", "NREM")
_PER_HOUR = 120
_Bout = tuple[int, float]  # a stage, and its length relative to the other bouts

# The paediatric age groups in years, in an order that gives even a small cohort a spread of ages.
_CHILD_AGES = ((5, 9), (0.02, 0.16), (1, 3), (13, 18), (0.17, 0.49), (3, 5), (9, 13), (0.5, 1))
_KNOTS = (0, 0.5, 1, 3, 8, 15, 25, 70)
_BY_AGE = {
    "gain": (1.0, 1.25, 1.4, 1.5, 1.45, 1.3, 1.05, 0.85),
    "alpha_hz": (3, 4.5, 6, 8, 9, 9.8, 10.2, 9.5),
    "theta_hz": (3, 3.8, 4.2, 4.8, 5.3, 5.8, 6, 6),
    "spindle_hz": (13, 13, 12.6, 12, 12.3, 13, 13.2, 13.3),
    "heart_rate": (135, 122, 112, 95, 80, 68, 60, 64),
    "breaths": (42, 32, 28, 23, 19, 16, 14, 15),
    "cycle_minutes": (50, 55, 60, 70, 85, 90, 92, 92),
    "rem_share": (0.48, 0.33, 0.29, 0.25, 0.22, 0.22, 0.23, 0.2),
    "deep_share": (0.3, 0.32, 0.32, 0.32, 0.3, 0.26, 0.22, 0.13),
}


@dataclass(frozen=True)
class Illness:
    """What intensive care does to one patient's sleep and to its recording."""

    slowing: float  # µV of slow activity in every stage, wake included
    slowing_hz: float
    drug_beta: float  # µV of the fast activity that benzodiazepines bring, mostly in sleep
    drug_hz: float
    contrast: float  # how much of the usual difference between stages is left
    sides: str  # "left", "right" or "both"
    hum_lead: str | None


@dataclass(frozen=True)
class Subject:
    age_years: float
    gain: float
    alpha_hz: float  # the waking rhythm, which is slower than alpha in young children
    theta_hz: float
    spindle_hz: float
    spindle_gain: float
    heart_rate: float  # per minute, in N2
    breaths: float  # per minute
    cycle_minutes: float
    rem_share: float
    deep_share: float
    graded: bool  # whether a scorer could tell N1, N2 and N3 apart; otherwise NREM is scored N
    illness: Illness | None
    newborn: bool = False  # has tracé alternant, and is scored as active and quiet sleep


def draw_subject(profile: str, number: int, rng: np.random.Generator) -> Subject:
    """Draw subject ``number`` (from 0) of a cohort. The number sets the age group, so small cohorts vary too."""
    if profile == "newborn":
        return replace(subject_of_age(round(rng.uniform(0.003, 0.075), 3), rng), newborn=True)
    youngest, oldest = (20, 65) if profile == "adult" else _CHILD_AGES[number % len(_CHILD_AGES)]
    return subject_of_age(round(rng.uniform(youngest + 0.002, oldest - 0.002), 3), rng, profile == "picu", number)


def subject_of_age(age: float, rng: np.random.Generator, ill: bool = False, number: int = 0) -> Subject:
    """Draw the traits of a sleeper of ``age`` years, healthy or in intensive care."""
    usual = {name: float(np.interp(age, _KNOTS, values)) for name, values in _BY_AGE.items()}

    def about(name: str, spread: float) -> float:
        return usual[name] * float(np.exp(spread * np.clip(rng.standard_normal(), -2, 2)))

    unclear = ill and number % 8 == 6  # with the infants, this makes N over a third of all epochs
    spindles = float(np.interp(age, (0.1, 0.3), (0, 1))) * rng.uniform(0.75, 1.25)
    return Subject(
        age_years=age,
        gain=about("gain", 0.3 if ill else 0.13),
        alpha_hz=about("alpha_hz", 0.06) * (rng.uniform(0.6, 0.85) if ill else 1),
        theta_hz=about("theta_hz", 0.06) * (rng.uniform(0.75, 1) if ill else 1),
        spindle_hz=about("spindle_hz", 0.035),
        spindle_gain=0 if unclear else spindles * (0.55 if ill else 1),
        heart_rate=about("heart_rate", 0.07) * (1.12 if ill else 1),
        breaths=about("breaths", 0.08),
        cycle_minutes=about("cycle_minutes", 0.08) * (0.6 if ill else 1),
        rem_share=(0 if number % 3 == 1 else rng.uniform(0.04, 0.1)) if ill else about("rem_share", 0.1),
        deep_share=about("deep_share", 0.15),
        graded=age >= 0.5 and not unclear,
        illness=_draw_illness(number, rng) if ill else None,
    )


def _draw_illness(number: int, rng: np.random.Generator) -> Illness:
    sides = {3: "right", 5: "left", 7: "right"}.get(number % 8, "both")
    leads = {"left": ["F3", "C3"], "right": ["F4", "C4"], "both": ["F3", "C3", "F4", "C4"]}[sides]
    return Illness(
        slowing=float(np.exp(rng.uniform(np.log(7), np.log(24)))),
        slowing_hz=rng.uniform(1, 3),
        drug_beta=rng.uniform(2, 7) if rng.random() < 0.6 else 0.0,
        drug_hz=rng.uniform(14, 24),
        contrast=rng.uniform(0.4, 0.7),
        sides=sides,
        hum_lead=str(rng.choice(leads)) if number % 2 == 0 else None,
    )


def stage_annotations(subject: Subject, stages: NDArray[np.int64]) -> list[str]:
    """Spell each epoch's stage as a scorer would. A newborn's sleep is indeterminate where it changes its kind."""
    if not subject.newborn:
        return [f"Sleep stage {('W', 'N1', 'N2', 'N3', 'R', 'N')[stage]}" for stage in stages]
    names = np.select([stages == W, stages == REM], ["W", "AS"], "QS")
    changes = np.flatnonzero((stages[1:] != stages[:-1]) & (stages[1:] != W) & (stages[:-1] != W))
    names[changes + 1] = "IS"
    return [f"Sleep stage {name}" for name in names]


def draw_stages(subject: Subject, epochs: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Draw a stage for each epoch, with deep sleep early and REM late. A recording shorter than a cycle holds one."""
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
