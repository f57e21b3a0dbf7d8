"""Simulated nights for a network's training, while few real subjects hold every stage.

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
from sleepnet.data.night import Night
from sleepnet.data.simulator.randomised import YOUNGEST_YEARS, randomised_night
from sleepnet.training.method import Fold

_ENOUGH_SUBJECTS = 8  # with the rarest stage; from here on, none is simulated
_FEWEST_EPOCHS = 5  # of a stage, for a subject to hold it
_DRAWS_PER_NIGHT, _MOST_NIGHTS = 300, 64


class Mix(NamedTuple):
    share: float  # of the training draws
    holders: int  # real subjects with the rarest stage
    stages: NDArray[np.bool_]  # the classes that the cohort has; no other is taught
    ages: list[float | None]  # in years, of the subjects whom the simulator can imitate


def stages_held(night: Night, scheme: Scheme) -> NDArray[np.bool_]:
    labels = night.labels(scheme)
    return np.bincount(labels[labels >= 0], minlength=len(scheme.classes)) >= _FEWEST_EPOCHS


def _can_be_imitated(night: Night) -> bool:
    """Not an infant. Without an age, N2 or N3 in the scoring is the sign, as an infant's NREM is not graded."""
    if night.entry.age_days is not None:
        return night.entry.age_days >= YOUNGEST_YEARS * DAYS_PER_YEAR
    return bool(np.isin(night.scoring.stages, ("N2", "N3", "LIGHT", "SWS")).any())


def planned_mix(nights: Sequence[Night], scheme: Scheme, most: float) -> Mix:
    """The share is ``most`` at first. It fades as subjects with the rarest stage are added, and with the infants."""
    held: dict[str, NDArray[np.bool_]] = {}
    for night in nights:
        held[night.entry.subject] = held.get(night.entry.subject, False) | stages_held(night, scheme)
    holders = np.sum(list(held.values()), axis=0)
    fewest = int(min(holders[holders > 0], default=_ENOUGH_SUBJECTS))
    asleep = [night for night in nights if not np.isin(night.scoring.stages, ("W", "?")).all()]
    days = [night.entry.age_days for night in asleep if _can_be_imitated(night)]
    older = len(days) / max(len(asleep), 1)
    share = most * max(0.0, 1 - fewest / _ENOUGH_SUBJECTS) * max(0.0, 2 * older - 1)
    return Mix(round(share, 2), fewest, holders > 0, [None if one is None else one / DAYS_PER_YEAR for one in days])


def simulated_nights(mix: Mix, fold: Fold, draws: int) -> list[Night]:
    """As many as so many training ``draws`` need, of the cohort's own ages."""
    nights = []
    for number in range(int(np.clip(mix.share * draws // _DRAWS_PER_NIGHT, 1, _MOST_NIGHTS)) if mix.share else 0):
        random = np.random.default_rng([fold.seed, number, 2])
        night = randomised_night(mix.ages[random.integers(len(mix.ages))], fold.inputs, random)
        absent = night.candidates(fold.scheme)[:, mix.stages].sum(axis=1) == 0
        nights.append(replace(night, scoring=night.scoring.without(absent)))
    return nights


def nights_for_transitions(real: Sequence[Night], simulated: Sequence[Night], scheme: Scheme) -> list[Night]:
    """Recordings that lack stages would skew an HMM's counts, so some simulated nights stand in for them."""
    held = [stages_held(night, scheme) for night in real]
    complete = [night for night, own in zip(real, held, strict=True) if (own == np.any(held, axis=0)).all()]
    return [*complete, *simulated[:_ENOUGH_SUBJECTS]] if simulated else list(real)
