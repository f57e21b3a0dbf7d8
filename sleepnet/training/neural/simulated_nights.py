"""Simulated nights for a network's training, while few real subjects have every stage.

Where a stage comes from only a few people, a network learns to tell those people apart instead of the stages.
Many varied simulated sleepers, each with every stage, take that shortcut away.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night, stages_held
from sleepnet.data.simulator.randomised import YOUNGEST_YEARS, randomised_night
from sleepnet.training.method import Fold

_ENOUGH_SUBJECTS = 8  # with the rarest stage; from here on, none is simulated
_DRAWS_PER_NIGHT, _MOST_NIGHTS = 300, 64


class Mix(NamedTuple):
    """What to simulate for a cohort."""

    share: float  # of the training draws
    subjects: int  # real ones with the rarest stage
    stages: NDArray[np.bool_]  # the classes that the cohort has; no other is taught
    ages: list[float | None]  # in years, of the subjects whom the simulator can imitate


def _can_be_imitated(night: Night) -> bool:
    """Whether the sleeper is past infancy. Without an age, N2 or N3 is the sign, as an infant's NREM is not graded."""
    if night.entry.age_days is not None:
        return night.entry.age_days >= YOUNGEST_YEARS * DAYS_PER_YEAR
    return bool(np.isin(night.scoring.stages, ("N2", "N3", "LIGHT", "SWS")).any())


def planned_mix(nights: Sequence[Night], scheme: Scheme, most: float) -> Mix:
    """Choose the simulated share. It falls from ``most`` with each infant, and each subject with the rarest stage."""
    held: dict[str, NDArray[np.bool_]] = {}
    for night in nights:
        own = stages_held(night.labels(scheme), len(scheme.classes))
        held[night.entry.subject] = held.get(night.entry.subject, False) | own
    subjects = np.sum(list(held.values()), axis=0)
    fewest = int(min(subjects[subjects > 0], default=_ENOUGH_SUBJECTS))
    asleep = [night for night in nights if not np.isin(night.scoring.stages, ("W", "?")).all()]
    days = [night.entry.age_days for night in asleep if _can_be_imitated(night)]
    older = len(days) / max(len(asleep), 1)
    share = most * max(0.0, 1 - fewest / _ENOUGH_SUBJECTS) * max(0.0, 2 * older - 1)
    return Mix(round(share, 2), fewest, subjects > 0, [None if one is None else one / DAYS_PER_YEAR for one in days])


def simulated_nights(mix: Mix, fold: Fold, draws: int) -> list[Night]:
    """Simulate enough nights for ``draws`` training epochs, at the cohort's ages."""
    nights = []
    for number in range(int(np.clip(mix.share * draws // _DRAWS_PER_NIGHT, 1, _MOST_NIGHTS)) if mix.share else 0):
        random = np.random.default_rng([fold.seed, number, 2])
        night = randomised_night(mix.ages[random.integers(len(mix.ages))], fold.inputs, random)
        absent = night.candidates(fold.scheme)[:, mix.stages].sum(axis=1) == 0
        nights.append(replace(night, scoring=night.scoring.without(absent)))
    return nights


def nights_for_transitions(real: Sequence[Night], simulated: Sequence[Night], scheme: Scheme) -> list[Night]:
    """Choose the nights from which to count an HMM's transitions. Simulated ones replace those that lack stages.

    Counts from such recordings leave the stages much as they are, but make the model too sure of them.
    """
    held = [stages_held(night.labels(scheme), len(scheme.classes)) for night in real]
    complete = [night for night, own in zip(real, held, strict=True) if (own == np.any(held, axis=0)).all()]
    return [*complete, *simulated[:_ENOUGH_SUBJECTS]] if simulated else list(real)
