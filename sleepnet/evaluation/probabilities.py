"""What a model's probabilities are worth: how well they rank epochs, and how honest they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import Scheme

Floats = NDArray[np.float64]
Classes = NDArray[np.int64]

CALIBRATION = {"mean_confidence": "Mean confidence", "ece": "ECE", "brier": "Brier"}
BINS = 10
_FALSE_POSITIVE_RATES = np.linspace(0, 1, 41) ** 2  # closer together where a ROC curve bends


def probabilities_in(predicted: Hypnogram, scheme: Scheme) -> Floats | None:
    """Sum probabilities into a scheme's classes; None if its own classes do not fit into them."""
    if predicted.probabilities is None or predicted.scheme is None:
        return None
    merge = scheme.candidates(predicted.scheme.classes, predicted.scheme)
    return predicted.probabilities @ merge if (merge.sum(axis=1) == 1).all() else None


def pairwise_wins(positives: Sequence[Floats], negatives: Sequence[Floats]) -> Floats:
    """Count how often a positive of recording i outranks a negative of recording j; a tie counts half."""
    owners = np.repeat(np.arange(len(positives)), [len(values) for values in positives])
    values = np.concatenate(positives)
    order = np.argsort(values)  # sorted queries make the searches several times faster
    values, owners = values[order], owners[order]
    wins = np.zeros((len(positives), len(negatives)))
    for column, others in enumerate(map(np.sort, negatives)):
        beaten = (others.searchsorted(values, "left") + others.searchsorted(values, "right")) / 2
        wins[:, column] = np.bincount(owners, beaten, minlength=len(positives))
    return wins


def roc_curve(positive: NDArray[np.bool_], probability: Floats) -> dict[str, Any] | None:
    """Compute one class's AUROC against the rest, and its curve at fixed false positive rates."""
    if positive.all() or not positive.any():
        return None
    _, rank = np.unique(-probability, return_inverse=True)
    false, true = (np.append(0, np.bincount(rank, side).cumsum()) / side.sum() for side in (~positive, positive))
    return {
        "auroc": float(np.diff(false) @ (true[1:] + true[:-1]) / 2),
        "false_positive_rate": _FALSE_POSITIVE_RATES.round(6).tolist(),
        "true_positive_rate": np.interp(_FALSE_POSITIVE_RATES, false, true).round(4).tolist(),
    }


def confidence_bins(true: Classes, called: Classes, probabilities: Floats) -> Floats:
    """Sum the epochs, confidence, hits and squared error in each bin of confidence, as (4, `BINS`)."""
    confidence = probabilities[np.arange(len(called)), called]
    squared = ((probabilities - np.eye(probabilities.shape[1])[true]) ** 2).sum(axis=1)
    bins = np.clip((confidence * BINS).astype(np.int64), 0, BINS - 1)
    sums = (np.ones(len(true)), confidence, true == called, squared)
    return np.array([np.bincount(bins, values, minlength=BINS) for values in sums], dtype=np.float64)


def calibration_scores(bins: Floats | None) -> dict[str, float | None]:
    """Compute the mean confidence, expected calibration error and Brier score of some `confidence_bins`."""
    if bins is None or not (epochs := bins[0].sum()):
        return dict.fromkeys(CALIBRATION)
    sums = (bins[1].sum(), np.abs(bins[1] - bins[2]).sum(), bins[3].sum())
    return {name: float(total / epochs) for name, total in zip(CALIBRATION, sums, strict=True)}


def reliability_curve(bins: Floats) -> list[dict[str, Any]]:
    """Give the mean confidence and the accuracy in each bin that holds an epoch."""
    return [
        {"epochs": round(epochs), "confidence": confidence / epochs, "accuracy": hits / epochs}
        for epochs, confidence, hits, _ in bins.T.tolist()
        if epochs
    ]
