"""Folds by subject. Which stages a subject has shapes the split; nothing finer about their labels does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import age_group
from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme, class_indices
from sleepnet.core.validation import require
from sleepnet.data.night import Night, stages_held


@dataclass(frozen=True)
class Folds:
    """How subjects are split: the ``folds`` config group."""

    kind: Literal["kfold", "loso", "none", "cohorts"] = "kfold"
    k: int = 5
    validation: float = 0.15  # share of the training subjects
    test: tuple[str, ...] = ()  # the cohorts to leave out in turn; all if empty

    def __post_init__(self) -> None:
        require("folds", self, at_least={"k": 2, "validation": 0})
        if self.validation >= 1:
            raise InputError(f"folds.validation is {self.validation}, but is a share of the subjects: use 0 to 0.5.")


@dataclass(frozen=True)
class Split:
    """The subjects of one fold."""

    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]


def _stages_held(nights: Sequence[Night], subjects: list[str], scheme: Scheme) -> NDArray[np.bool_]:
    """Mark each subject's stages, as (subjects, classes). A stage that nobody holds goes to whoever has most of it."""
    labels: dict[str, list[NDArray[np.int64]]] = {subject: [] for subject in subjects}
    for night in nights:
        labels[night.entry.subject].append(class_indices(night.scoring.candidates(scheme)))
    joined, classes = list(map(np.concatenate, labels.values())), len(scheme.classes)
    counts = np.array([np.bincount(one[one >= 0], minlength=classes) for one in joined])
    return np.array([stages_held(one, classes) for one in joined]) | (counts >= counts.max(axis=0).clip(1))


def _validation(pool: list[int], held: NDArray[np.bool_], share: float, random: np.random.Generator) -> list[int]:
    """Choose validation subjects who cover many stages, while training keeps two thirds of each stage's subjects."""
    subjects_with_stage = held[pool].sum(axis=0)
    wanted = max(1, round(share * len(pool))) if share > 0 else 0
    left = random.permutation(pool)
    chosen: list[int] = []
    while len(chosen) < wanted and len(left) > 2:
        taken = held[chosen].sum(axis=0)
        spare = left[held[left].any(axis=1) & (3 * (taken + held[left]) <= subjects_with_stage).all(axis=1)]
        if not len(spare):
            break
        chosen.append(int(spare[(held[spare] & (taken == 0)).sum(axis=1).argmax()]))
        left = left[left != chosen[-1]]
    return chosen


def _by_cohort(nights: Sequence[Night], subjects: list[str], wanted: Sequence[str]) -> list[list[int]]:
    """Give the subjects of each cohort that is to be left out."""
    cohort_of: dict[str, str] = {}
    for entry in (night.entry for night in nights):
        if not (cohort := entry.groups.get("cohort")):
            raise InputError(
                f"folds=cohorts needs each recording's cohort, and {entry.name} has none. Use dataset=several, or "
                "fill in a column 'cohort' in the manifest."
            )
        if cohort_of.setdefault(entry.subject, cohort) != cohort:
            raise InputError(f"The subject {entry.subject} is in two cohorts. Give each person one cohort.")
    cohorts = list(dict.fromkeys(cohort_of.values()))
    if len(cohorts) < 2:
        raise InputError(f"folds=cohorts needs two scored cohorts, and there is only {cohorts[0]}. Use folds=kfold.")
    if unknown := [name for name in wanted if name not in cohorts]:
        raise InputError(f"folds.test names '{unknown[0]}'. The scored cohorts are: {', '.join(cohorts)}.")
    return [[at for at, one in enumerate(subjects) if cohort_of[one] == name] for name in wanted or cohorts]


def _test_sets(
    nights: Sequence[Night], subjects: list[str], held: NDArray[np.bool_], folds: Folds, seed: int
) -> list[list[int]]:
    """Give each fold's test subjects, as places in ``subjects``."""
    if folds.kind == "none":
        return [[]]
    if folds.kind == "cohorts":
        return _by_cohort(nights, subjects, folds.test)
    count = folds.k if folds.kind == "kfold" else max(2, len(subjects))
    if count > len(subjects):
        fewer = f"folds.k={len(subjects)}, " if len(subjects) > 1 else ""
        raise InputError(
            f"{count} folds need at least {count} subjects, and the cohort has {len(subjects)}. "
            f"Use {fewer}more subjects, or folds=none to train without testing."
        )
    order = list(range(len(subjects)))
    if folds.kind == "kfold":
        # Dealt out in turn, those with the rarest stages first, so that like subjects land in different folds.
        ages = {night.entry.subject: age_group(night.entry.age_days) or "" for night in nights}
        rarest = np.argsort(held.sum(axis=0), kind="stable")
        shuffled = np.random.default_rng(seed).permutation(len(subjects)).tolist()
        order = sorted(shuffled, key=lambda one: ((~held[one, rarest]).tolist(), ages[subjects[one]]))
    return [order[fold::count] for fold in range(count)]


def split_subjects(nights: Sequence[Night], scheme: Scheme, folds: Folds, seed: int) -> list[Split]:
    """Split a cohort's subjects into training, validation and test subjects for each fold.

    Parameters
    ----------
    nights : list of Night
        The scored recordings. All of a subject's stay together.
    scheme : Scheme
    folds : Folds
    seed : int

    Returns
    -------
    list of Split
    """
    subjects = sorted({night.entry.subject for night in nights})
    held = _stages_held(nights, subjects, scheme)
    splits = []
    for fold, test in enumerate(_test_sets(nights, subjects, held, folds, seed)):
        pool = sorted(set(range(len(subjects))) - set(test))
        validation = _validation(pool, held, folds.validation, np.random.default_rng([seed, fold]))
        groups = (set(pool) - set(validation), validation, test)
        splits.append(Split(*(tuple(subjects[one] for one in sorted(group)) for group in groups)))
    return splits
