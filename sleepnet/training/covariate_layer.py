"""Fitting a network's `CovariateLayer`, once its encoder and heads are trained."""

from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import warn
from sleepnet.core.wording import listed
from sleepnet.data.covariates import CovariateCoding
from sleepnet.hmm.chain import Floats
from sleepnet.inference.staging import NightEvidence
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.covariate_layer import CovariateLayer, crossed, log_odds
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.method import Fold

_PENALTIES = (np.inf, 1e-1, 1e-2, 1e-3, 1e-4)  # on the squared weights, against the mean loss of an epoch
_SLIGHT_PENALTY = 1e-4
_MOST_NIGHTS, _MOST_EPOCHS, _INNER_FOLDS = 200, 30_000, 4


def _loss(weights: Floats, inputs: Floats, offsets: Floats, candidates: NDArray[np.bool_]) -> tuple[float, Floats]:
    """The mean loss of labels that may be partial, and its gradient."""
    probabilities = softmax(offsets + inputs @ weights)
    allowed = probabilities * candidates + 1e-30
    total = allowed.sum(axis=1, keepdims=True)
    return float(-np.log(total).mean()), inputs.T @ (probabilities - allowed / total) / len(inputs)


def fit_weights(
    probabilities: Floats, coded: Floats, candidates: NDArray[np.bool_], subjects: NDArray[np.intp]
) -> Floats:
    """Fit a logistic regression on top of a head, as firmly held to zero as is best for held-out subjects.

    Parameters
    ----------
    probabilities, candidates : array (epochs, classes)
        What the head says, and the classes that each epoch may be.
    coded : array (epochs, covariates)
    subjects : array (epochs,)
        Numbered from 0.

    Returns
    -------
    array (classes * covariates, classes)
        All zero if the covariates do not help.
    """
    from scipy.optimize import minimize

    # The head's own bias, from balanced training, gets weights that are fitted and dropped: it is not the covariates'.
    inputs, classes = np.hstack([crossed(probabilities, coded), probabilities]), probabilities.shape[1]
    offsets, folds = log_odds(probabilities), subjects % _INNER_FOLDS

    def fitted(rows: NDArray[np.bool_], penalty: float) -> Floats:
        used = np.arange(inputs.shape[1]) >= (inputs.shape[1] - classes if penalty == np.inf else 0)
        penalties = np.r_[np.full(inputs.shape[1] - classes, penalty), np.full(classes, _SLIGHT_PENALTY)][used, None]
        given = inputs[rows][:, used], offsets[rows], candidates[rows]

        def objective(flat: Floats) -> tuple[float, Floats]:
            weights = flat.reshape(-1, classes)
            loss, gradient = _loss(weights, *given)
            return loss + float((penalties * weights**2).sum()) / 2, (gradient + penalties * weights).ravel()

        weights = np.zeros((inputs.shape[1], classes))
        start = weights[used].ravel()
        weights[used] = minimize(objective, start, jac=True, method="L-BFGS-B", tol=1e-6).x.reshape(-1, classes)
        return weights

    def held_out_loss(penalty: float) -> float:
        held = [folds == fold for fold in np.unique(folds)]
        return sum(
            rows.sum() * _loss(fitted(~rows, penalty), inputs[rows], offsets[rows], candidates[rows])[0]
            for rows in held
        )

    penalty = min(_PENALTIES, key=held_out_loss) if np.ptp(folds) else _PENALTIES[2]
    return fitted(np.ones(len(inputs), bool), penalty)[:-classes]


def with_covariate_layer(fitted: Fitted, fold: Fold) -> Fitted:
    """Give a trained network the fold's covariates, if there are any. It learns from training and validation nights."""
    coding = CovariateCoding.fitted(fold.inputs.covariates, fold.train)
    if not coding.width:
        return fitted
    stager, random = cast(NetworkStager, fitted.stager), np.random.default_rng(fold.seed)
    nights = [*fold.train, *fold.validation]
    nights = [nights[number] for number in np.sort(random.permutation(len(nights))[:_MOST_NIGHTS])]
    evidence = [NightEvidence.of(stager, [night.epochs]).evidence for night in nights]
    candidates = np.concatenate([night.candidates(fold.scheme) for night in nights])
    rows = random.permutation(np.flatnonzero(candidates.any(axis=1)))[:_MOST_EPOCHS]
    coded = np.concatenate([coding(night.epochs) for night in nights])[rows].astype(np.float64)
    numbers = np.unique([night.entry.subject for night in nights], return_inverse=True)[1]
    subjects = np.repeat(numbers, [len(night.epochs) for night in nights])[rows]
    weights = {
        head: fit_weights(np.concatenate([one[head] for one in evidence])[rows], coded, candidates[rows], subjects)
        for head in stager.temperatures
    }
    if not weights[fitted.variant(None).source].any():
        names = listed([column.name for column in coding.columns])
        warn(f"Knowing {names} did not help the network on held-out subjects, so it gets no weight.")
    return replace(fitted, stager=replace(stager, covariates=CovariateLayer(coding, weights)))
