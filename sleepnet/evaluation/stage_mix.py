"""Which subjects hold which stages. A score says nothing about a stage that its subjects lack."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sleepnet.core.findings import Finding, Severity
from sleepnet.core.stages import Scheme
from sleepnet.core.wording import listed
from sleepnet.evaluation.results import FoldResult

StageCounts = Mapping[str, Mapping[str, int]]  # by subject, then by class

_MOST_EXPLAINED = 0.25  # of the stages' entropy; whole nights of healthy sleepers stay far below it


def stage_counts(folds: Sequence[FoldResult], scheme: Scheme) -> dict[str, dict[str, int]]:
    """Count each subject's fully labelled epochs by class. Older folds stored only their test subjects."""
    tested: dict[str, Any] = {}
    for night in (night for fold in folds for night in fold.predictions):
        allowed = night.scored.candidates(scheme)
        tested[night.subject] = tested.get(night.subject, 0) + allowed[allowed.sum(axis=1) == 1].sum(axis=0)
    counts = {name: dict(zip(scheme.classes, found.tolist(), strict=True)) for name, found in tested.items()}
    return counts | {name: dict(found) for fold in folds for name, found in fold.stage_counts.items()}


def lacking(counts: StageCounts, subjects: Iterable[str], classes: Sequence[str]) -> list[str] | None:
    """List the classes that none of the subjects has; None if there are none of them, or one is unknown."""
    subjects = list(subjects)
    if not subjects or not set(subjects) <= set(counts):
        return None
    return [name for name in classes if not any(counts[subject].get(name) for subject in subjects)]


def confounding(counts: StageCounts, classes: Sequence[str]) -> dict[str, Any]:
    """Measure whether knowing the subject gives the stage away.

    ``explained`` is Theil's U: the share of the stages' entropy that the subject explains.
    """
    table = np.array([[found.get(name, 0) for name in classes] for found in counts.values()], dtype=float)
    table = table.reshape(-1, len(classes))
    table = table[table.sum(axis=1) > 0]
    subjects = dict(zip(classes, (table > 0).sum(axis=0).tolist(), strict=True))

    def entropy(sizes: Any) -> float:
        shares = sizes[sizes > 0] / sizes.sum()
        return float(-shares @ np.log(shares))

    stages = entropy(table.sum(axis=0))
    explained = (stages + entropy(table.sum(axis=1)) - entropy(table)) / stages if stages else 0.0
    rare = [name for name, count in subjects.items() if 0 < 2 * count < len(table)]
    return {
        "subjects": len(table),
        "subjects_with_stage": subjects,
        "rare_stages": rare,
        "explained": explained,
        "confounded": bool(rare) or explained > _MOST_EXPLAINED,
    }


def confounding_finding(found: Mapping[str, Any]) -> Finding | None:
    """Word a `confounding`. It is severe unless a single stage is somewhat rare."""
    if not found["confounded"]:
        return None
    rare = {name: found["subjects_with_stage"][name] for name in found["rare_stages"]}
    severe = found["explained"] > _MOST_EXPLAINED or sum(4 * count <= found["subjects"] for count in rare.values()) > 1
    cause = f"The stage mix differs greatly among the {found['subjects']} subjects"
    if rare:
        cause = f"Of {found['subjects']} subjects, {listed([f'{name} comes from {n}' for name, n in rare.items()])}"
    text = (
        f"{'Do not trust the overall scores: stages' if severe else 'Stages'} and subjects are confounded. {cause}. "
        "A model can then score well by recognising the person, and fail on a new one. "
        "Judge it by each stage's F1, and by the recordings that hold every stage."
    )
    return Finding("confounded", Severity.DO_NOT_TRUST if severe else Severity.CAUTION, text)
