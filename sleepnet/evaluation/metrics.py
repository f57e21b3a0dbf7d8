"""How well two sets of stages agree.

Means over classes take only the classes that the scorer used. A patient without REM therefore has
no REM term, and an epoch wrongly called REM still costs the recall of its true class.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepnet.core.errors import warn
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import INDETERMINATE, SCHEMES, UNSCORED, Scheme, class_indices
from sleepnet.core.wording import counted
from sleepnet.evaluation.probabilities import calibration_scores, confidence_bins, pairwise_wins, probabilities_in

_FINEST_FIRST = ("five", "four", "three", "depth_four", "depth_three", "two")
SCORES = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "macro_f1": "Macro-F1",
    "kappa": "κ",
    "auroc": "AUROC",
}
BOOTSTRAP_DRAWS = 500
TRAINED_ON = Finding(
    "trained_on",
    Severity.DO_NOT_TRUST,
    "Do not trust this agreement: the model was trained on this recording, so the scores flatter it. "
    "Judge a model on people whom it has not seen, as the test scores of `sleepnet train` do.",
)
_FLATTERING = 0.05  # of accuracy

Floats = NDArray[np.float64]
Counts = NDArray[np.int64]


def on_same_epochs(other: Hypnogram, reference: Hypnogram) -> Hypnogram:
    """Put ``other`` on the epochs of ``reference``: by clock time if both know it, otherwise by onset."""
    if other.start is not None and reference.start is not None:
        # EDF has no time zones, so both are read as the clock on the wall.
        shift = (other.start.replace(tzinfo=None) - reference.start.replace(tzinfo=None)).total_seconds()
        other = replace(other, first_onset=other.first_onset + shift, start=reference.start)
    return other.on_grid(reference.first_onset, len(reference))


def fills(hypnogram: Hypnogram, scheme: Scheme) -> bool:
    """Test whether a hypnogram tells a scheme's classes apart."""
    if (own := hypnogram.scheme) is not None:
        return all(any(own.stages_in(a) <= scheme.stages_in(b) for b in scheme.classes) for a in own.classes)
    labels = set(hypnogram.stages.tolist()) - {UNSCORED}
    if labels - {"W", INDETERMINATE}:
        labels.discard(INDETERMINATE)
    if labels & {"N1", "N2", "N3"}:
        labels.discard("NREM")  # this scorer gave depths where they could; the other epochs are left out
    if "NSWS" in labels and "REM" not in labels and "REM" in scheme.classes:
        return False
    return bool((scheme.candidates(labels).sum(axis=1) == 1).all())


def common_scheme(one: Hypnogram, other: Hypnogram) -> Scheme:
    """Find the finest scheme that both can fill. A model's own scheme comes first."""
    own = [hypnogram.scheme for hypnogram in (other, one) if hypnogram.scheme is not None]
    choices = own + [SCHEMES[name] for name in _FINEST_FIRST]
    return next(scheme for scheme in choices if fills(one, scheme) and fills(other, scheme))


def number(value: Any) -> float | None:
    """Convert a value for JSON: None where it does not exist."""
    return float(value) if value is not None and np.isfinite(value) else None


def ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """Divide, giving NaN without a warning where the divisor is zero."""
    return np.asarray(np.asarray(above) / np.where(np.asarray(below) > 0, below, np.nan))


def _mean_of_defined(values: Floats) -> Floats:
    return ratio(np.nansum(values, axis=-1), np.isfinite(values).sum(axis=-1))


def confusion_matrix(true: ArrayLike, predicted: ArrayLike, classes: int) -> Counts:
    """Count epochs by class, with scored classes as rows. An epoch with -1 on either side is left out."""
    rows, columns = np.asarray(true, dtype=np.int64), np.asarray(predicted, dtype=np.int64)
    kept = (rows >= 0) & (columns >= 0)
    return np.bincount(rows[kept] * classes + columns[kept], minlength=classes**2).reshape(classes, classes)


def confusion_scores(confusion: NDArray[Any]) -> dict[str, Floats]:
    """Compute the scores of one confusion matrix, or of a stack of them."""
    counts = confusion.astype(np.float64)
    scored, called = counts.sum(axis=-1), counts.sum(axis=-2)
    hits = np.diagonal(counts, axis1=-2, axis2=-1)
    total = scored.sum(axis=-1)
    accuracy = ratio(hits.sum(axis=-1), total)
    chance = ratio((scored * called).sum(axis=-1), total**2)
    recall = ratio(hits, scored)
    f1 = np.where(scored > 0, ratio(2 * hits, scored + called), np.nan)
    # Against a scoring of one class, κ is 0 or 0/0 however good the prediction is.
    informative = (scored > 0).sum(axis=-1) > 1
    return {
        "accuracy": accuracy,
        "balanced_accuracy": _mean_of_defined(recall),
        "macro_f1": _mean_of_defined(f1),
        "kappa": np.where(informative, ratio(accuracy - chance, 1 - chance), np.nan),
        "f1": f1,
        "recall": recall,
        "precision": ratio(hits, called),
    }


def kappa(true: ArrayLike, predicted: ArrayLike, classes: int) -> float:
    """Compute Cohen's κ; NaN unless ``true`` holds two classes or more. -1 on either side is left out."""
    return float(confusion_scores(confusion_matrix(true, predicted, classes))["kappa"])


def macro_f1(true: ArrayLike, predicted: ArrayLike, classes: int) -> float:
    """Average the F1 of the classes in ``true``; NaN if there are none. -1 on either side is left out."""
    return float(confusion_scores(confusion_matrix(true, predicted, classes))["macro_f1"])


def _with_partial_labels(allowed: NDArray[np.bool_], offered: NDArray[np.bool_]) -> Counts:
    """Count the confusion matrix of the partly labelled epochs, in which every stage that may be right is right."""
    kept = allowed.any(axis=1) & offered.any(axis=1) & (allowed.sum(axis=1) + offered.sum(axis=1) > 2)
    shared = (allowed & offered)[kept]
    possible = shared.any(axis=1, keepdims=True)
    true, called = (np.where(possible, shared, side[kept]).argmax(axis=1) for side in (allowed, offered))
    return confusion_matrix(true, called, allowed.shape[1])


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts per recording, from which every score of any selection of recordings follows exactly.

    Groups and bootstrap draws are then small matrix products, and never revisit the epochs.
    """

    scheme: Scheme
    confusions: Counts  # (recordings, classes, classes)
    unpredicted: Counts  # scored epochs that got no stage
    partial: Counts  # epochs whose label spans several classes, such as N in a five-class scheme
    partial_confusions: Counts  # of those epochs; what lies off the diagonal is certainly wrong
    wins: Floats | None  # (classes, recordings, recordings); None without probabilities
    bins: Floats | None  # each recording's `confidence_bins`; None without probabilities

    @classmethod
    def of(cls, pairs: Sequence[tuple[Hypnogram, Hypnogram]], scheme: Scheme) -> Tally:
        """Count (scored, predicted) pairs, each on shared epochs."""
        classes = len(scheme.classes)
        confusions, unpredicted, partial, partial_confusions, ranked, bins = [], [], [], [], [], []
        for scored, predicted in pairs:
            allowed, offered = scored.candidates(scheme), predicted.candidates(scheme)
            true, called = class_indices(allowed), class_indices(offered)
            confusions.append(confusion_matrix(true, called, classes))
            unpredicted.append(((true >= 0) & ~offered.any(axis=1)).sum())
            partial.append(((allowed.sum(axis=1) > 1) | ((true >= 0) & (offered.sum(axis=1) > 1))).sum())
            partial_confusions.append(_with_partial_labels(allowed, offered))
            kept = (true >= 0) & (called >= 0)
            chances = probabilities_in(predicted, scheme)
            if chances is not None and np.isfinite(chances[kept]).all():
                ranked.append((true[kept], chances[kept]))
                bins.append(confidence_bins(true[kept], called[kept], chances[kept]))
        counts = (np.stack(confusions), np.array(unpredicted), np.array(partial), np.stack(partial_confusions))
        if len(ranked) < len(pairs):
            return cls(scheme, *counts, None, None)
        wins = [
            pairwise_wins([p[true == k, k] for true, p in ranked], [p[true != k, k] for true, p in ranked])
            for k in range(classes)
        ]
        return cls(scheme, *counts, np.stack(wins), np.stack(bins))

    def _weighted(self, members: Sequence[int], weights: Floats) -> dict[str, Floats]:
        """Compute scores for each row of ``weights``, which says how often each member counts."""
        confusion = np.tensordot(weights, self.confusions[members], axes=1)
        scores = confusion_scores(confusion)
        scores["auroc"] = np.full(len(weights), np.nan)
        if self.wins is not None:
            positives = confusion.sum(axis=-1)
            negatives = positives.sum(axis=-1, keepdims=True) - positives
            wins = ((weights @ self.wins[:, members][:, :, members]) * weights).sum(axis=-1).T
            scores["auroc"] = _mean_of_defined(ratio(wins, positives * negatives))
        return scores

    def scores(self, members: Sequence[int]) -> dict[str, Any]:
        """Pool the scores of some recordings, as JSON."""
        members = list(members)
        values = self._weighted(members, np.ones((1, len(members))))
        confusion, partial = (counts[members].sum(axis=0) for counts in (self.confusions, self.partial_confusions))
        at_best = confusion_scores(confusion + partial)
        return {
            **{name: number(values[name][0]) for name in SCORES},
            **{
                name: dict(zip(self.scheme.classes, map(number, values[name][0]), strict=True))
                for name in ("f1", "recall", "precision")
            },
            "epochs": int(confusion.sum()),
            "unpredicted": int(self.unpredicted[members].sum()),
            "partly_labelled": int(self.partial[members].sum()),
            "certain_errors": int(partial.sum() - partial.trace()),
            **{f"{name}_with_partial_labels": number(at_best[name]) for name in ("accuracy", "kappa")},
            "macro_f1_all_classes": float(np.nan_to_num(values["f1"][0]).mean()) if confusion.any() else None,
            **calibration_scores(None if self.bins is None else self.bins[members].sum(axis=0)),
            "confusion": confusion.tolist(),
        }

    def intervals(self, members: Sequence[int], subjects: Sequence[str]) -> dict[str, list[float] | None]:
        """Compute 95% intervals by redrawing the members' subjects, each with all their recordings."""
        names, owner = np.unique(subjects, return_inverse=True)
        if len(names) < 2:
            return dict.fromkeys(SCORES)
        even = np.full(len(names), 1 / len(names))
        draws = np.random.default_rng(0).multinomial(len(names), even, size=BOOTSTRAP_DRAWS)
        values = self._weighted(list(members), draws[:, owner].astype(np.float64))
        # A draw that misses a rare class would average over other classes, and so measure something else.
        present = self.confusions[list(members)].sum(axis=(0, 2)) > 0
        comparable = np.isfinite(values["recall"][:, present]).all(axis=1)
        values |= {name: values[name][comparable] for name in ("balanced_accuracy", "macro_f1", "auroc")}
        defined = {name: values[name][np.isfinite(values[name])] for name in SCORES}
        return {name: np.percentile(v, [2.5, 97.5]).tolist() if len(v) else None for name, v in defined.items()}


def certain_errors_finding(scores: Mapping[str, Any]) -> Finding | None:
    """Report the errors that scores leave out: calling an epoch scored N wake is wrong, whatever its depth."""
    if not (errors := scores.get("certain_errors")):
        return None
    kappas = (scores["kappa"], scores["kappa_with_partial_labels"])
    flattered = (scores["accuracy"] or 1) - scores["accuracy_with_partial_labels"] > _FLATTERING
    text = (
        f"{'Do not trust these scores: they' if flattered else 'The scores'} leave out "
        f"{counted(scores['partly_labelled'], 'partly labelled epoch')}, such as N of unknown depth, and {errors:,} of "
        f"those got a stage that is certainly wrong. With them, accuracy is at most "
        f"{scores['accuracy_with_partial_labels']:.3f}"
        + ("." if None in kappas else f", and κ about {kappas[1]:.3f} instead of {kappas[0]:.3f}.")
    )
    return Finding("certain_errors", Severity.DO_NOT_TRUST if flattered else Severity.CAUTION, text)


def scores_of(scored: Hypnogram, predicted: Hypnogram, scheme: Scheme | None = None) -> dict[str, Any]:
    """Compute `agreement`, without its warnings."""
    scheme = scheme or common_scheme(scored, predicted)
    predicted = on_same_epochs(predicted, scored)
    tally = Tally.of([(scored.without(predicted.used_for_finetuning | scored.used_for_finetuning), predicted)], scheme)
    trained_on = predicted.trained_on or scored.trained_on
    return {"scheme": scheme.name, "classes": list(scheme.classes), **tally.scores([0]), "trained_on": trained_on}


def agreement(scored: Hypnogram, predicted: Hypnogram, scheme: Scheme | None = None) -> dict[str, Any]:
    """Compute accuracy, balanced accuracy, macro-F1, κ, AUROC, scores per class and the confusion matrix.

    Parameters
    ----------
    scored, predicted : Hypnogram
        They are aligned by clock time if both know it, and otherwise by onset.
    scheme : Scheme, optional
        By default, the finest one that both can fill.

    Returns
    -------
    dict
        A score that does not exist is None.

    Examples
    --------
    >>> scores = agreement(Hypnogram.of(["W", "W", "N2", "N2"]), Hypnogram.of(["W", "N2", "N2", "N2"]))
    >>> scores["accuracy"], scores["kappa"]
    (0.75, 0.5)
    """
    scores = scores_of(scored, predicted, scheme)
    seen = on_same_epochs(predicted, scored).used_for_finetuning | scored.used_for_finetuning
    if count := int((seen & (scored.stages != UNSCORED)).sum()):
        warn(f"The {count:,} epochs that the model was fine-tuned on are left out of the scores.")
    if scores["trained_on"]:
        announce([TRAINED_ON])
    return scores
