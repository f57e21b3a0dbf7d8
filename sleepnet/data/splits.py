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
from sleepnet.data.night import Night

_FEWEST_EPOCHS = 5  # with fewer, a subject cannot stand in for a stage's other subjects


@dataclass(frozen=True)
class Folds:
    kind: Literal["kfold", "loso", "none"] = "kfold"
    k: int = 5
    validation: float = 0.15  # share of the training subjects

    def __post_init__(self) -> None:
        require("folds", self, at_least={"k": 2, "validation": 0})
        if self.validation >= 1:
            raise InputError(f"folds.validation is {self.validation}, but is a share of the subjects: use 0 to 0.5.")


@dataclass(frozen=True)
class Split:
    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]


def _stages_held(nights: Sequence[Night], subjects: list[str], scheme: Scheme) -> NDArray[np.bool_]:
    counts = np.zeros((len(subjects), len(scheme.classes)), dtype=int)
    for night in nights:
        labels = class_indices(night.scoring.candidates(scheme))
        counts[subjects.index(night.entry.subject)] += np.bincount(labels[labels >= 0], minlength=counts.shape[1])
    return np.asarray(counts >= np.clip(counts.max(axis=0), 1, _FEWEST_EPOCHS))


def _validation(pool: list[int], held: NDArray[np.bool_], share: float, random: np.random.Generator) -> list[int]:
    """Cover as many stages as can be spared: training keeps two thirds of each stage's subjects."""
    holders = held[pool].sum(axis=0)
    wanted = max(1, round(share * len(pool))) if share > 0 else 0
    left = random.permutation(pool).tolist()
    chosen: list[int] = []
    while len(chosen) < wanted and len(left) > 2:
        taken = held[chosen].sum(axis=0)
        spare = [one for one in left if held[one].any() and (3 * (taken + held[one]) <= holders).all()]
        if not spare:
            break
        chosen.append(max(spare, key=lambda one: int((held[one] & (taken == 0)).sum())))
        left.remove(chosen[-1])
    return chosen


def split_subjects(nights: Sequence[Night], scheme: Scheme, folds: Folds, seed: int) -> list[Split]:
    subjects = sorted({night.entry.subject for night in nights})
    count = {"kfold": folds.k, "loso": max(2, len(subjects)), "none": 1}[folds.kind]
    if count > len(subjects):
        fewer = f"folds.k={len(subjects)}, " if len(subjects) > 1 else ""
        raise InputError(
            f"{count} folds need at least {count} subjects, and the cohort has {len(subjects)}. "
            f"Use {fewer}more subjects, or folds=none to train without testing."
        )
    held = _stages_held(nights, subjects, scheme)
    ages = {night.entry.subject: age_group(night.entry.age_days) or "" for night in nights}
    order = list(range(len(subjects)))
    if folds.kind == "kfold":
        # Dealt out in turn, those with the rarest stages first, so that like subjects land in different folds.
        rarest = np.argsort(held.sum(axis=0), kind="stable")
        shuffled = np.random.default_rng(seed).permutation(len(subjects)).tolist()
        order = sorted(shuffled, key=lambda one: ((~held[one, rarest]).tolist(), ages[subjects[one]]))
    splits = []
    for fold in range(count):
        test = [] if folds.kind == "none" else order[fold::count]
        pool = sorted(set(order) - set(test))
        validation = _validation(pool, held, folds.validation, np.random.default_rng([seed, fold]))
        groups = (set(pool) - set(validation), validation, test)
        splits.append(Split(*(tuple(subjects[one] for one in sorted(group)) for group in groups)))
    return splits
