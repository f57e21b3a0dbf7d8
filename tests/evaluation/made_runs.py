"""Made-up hypnograms and runs, for the tests of scores and reports."""

from datetime import datetime

import numpy as np

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES, class_indices
from sleepnet.evaluation.results import FinetunedStages, FoldResult, Prediction, RunInfo
from sleepnet.evaluation.runs import claim_run, save_fold

FIVE = SCHEMES["five"]
START = datetime(2024, 2, 3, 22, 15)


def scoring(seed, epochs=120, stages=FIVE.classes, start=START):
    rng = np.random.default_rng(seed)
    return Hypnogram.of(np.repeat(rng.choice(stages, epochs), rng.integers(2, 12, epochs))[:epochs], start=start)


def prediction_of(scored, seed, skill=2.0, scheme=FIVE):
    """Noisy predictions, with probabilities rounded so that they tie."""
    allowed = scored.candidates(scheme)
    weights = np.exp(np.random.default_rng(seed).normal(size=allowed.shape) + skill * allowed).round() + 1
    probabilities = weights / weights.sum(axis=1, keepdims=True)
    stages = np.array(scheme.classes)[probabilities.argmax(axis=1)]
    details = {"start": scored.start, "first_onset": scored.first_onset}
    return Hypnogram.of(stages, scheme=scheme, probabilities=probabilities, **details)


def labels(hypnogram, scheme=FIVE):
    return class_indices(hypnogram.candidates(scheme))


def fold_result(fold, folds=2, per_fold=2, hours=(), epochs=120):
    subjects = [f"s{number}" for number in range(folds * per_fold)]
    numbers = range(fold * per_fold, (fold + 1) * per_fold)
    predictions = []
    for number in numbers:
        scored = scoring(number, epochs)
        predicted = {"cnn": prediction_of(scored, 100 + number, 1.5), "lstm": prediction_of(scored, 200 + number)}
        tuned = tuple(FinetunedStages(h, h * 3600, prediction_of(scored, 300 + number, 3 + h)) for h in hours)
        groups = {"ward": "AB"[number % 2]}
        predictions.append(
            Prediction(f"night{number}", subjects[number], scored, predicted, 30.0 + 900 * (number % 2), groups, tuned)
        )
    test = tuple(subjects[number] for number in numbers)
    rest = tuple(subject for subject in subjects if subject not in test)
    return FoldResult(fold, rest[1:], rest[:1], test, "lstm", tuple(predictions), 0.5 + fold / 10, 12.0)


def run_info(folds=2, simulated=False, dataset="psg", model="cnn_lstm", **settings):
    return RunInfo(dataset, "five", model, folds, simulated, {"seed": 0, "folds": {"k": folds}} | settings)


def write_run(run, info=None, only=None, **details):
    info = info or run_info()
    claim_run(run, info)
    for fold in range(info.folds) if only is None else only:
        save_fold(run, fold_result(fold, info.folds, **details))
    return run
