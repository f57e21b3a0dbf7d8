"""Classical classifiers on EEG features (Hiemstra 2021) and on heart features (Meester 2023)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.parallel import available_cores
from sleepnet.core.validation import converted, require
from sleepnet.data.covariates import CovariateCoding
from sleepnet.data.night import Night
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.stagers.classical import ClassicalStager, CohortSummary, Design
from sleepnet.stagers.classifiers import Classifier
from sleepnet.stagers.protocol import Fitted, Variant
from sleepnet.stagers.scaling import Scaling, named_features, signal_of
from sleepnet.training.classical import checks
from sleepnet.training.classical.checks import NOVELTY_PERCENTILE
from sleepnet.training.classical.learners import LEARNERS, Estimator
from sleepnet.training.classical.selection import (
    Examples,
    forward_selection,
    importances,
    learning_curve,
    log_loss,
    mrmr,
    search,
    with_features,
)
from sleepnet.training.decoders import covers, fit_decoder, inverse_shares
from sleepnet.training.method import Fold, Method

_FAMILIES = {"eeg": ("eeg", "eog", "emg"), "eeg_relative": ("eeg", "eog", "emg"), "heart": ("heart",), "ptt": ("ptt",)}
_SHARE_PARAMETERS = ("learning_rate", "subsample", "colsample_bytree", "shrinkage")
_SEARCH_EPOCHS = 5000
_IMPORTANCE_EPOCHS = 1000
_NOVELTY_COMPONENTS = 30
_TEMPERATURES = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)  # none sharpens
_ENOUGH_SUBJECTS = 3
_MOST_EPOCHS = 5000


def _softened(classifier: Classifier, temperature: float) -> Classifier:
    return replace(classifier, frame=replace(classifier.frame, temperature=np.array([temperature])))


def calibrated(estimator: Estimator, train: Examples, validation: Examples) -> Classifier:
    """Fit a classifier, and soften its probabilities as far as unseen subjects call for.

    Where the validation subjects are too few or lack stages, the training subjects are held out in turn as well.
    Those classifiers have learnt from fewer people, which errs towards doubt.
    """
    classifier = estimator.fit(train.columns, train.labels)
    tests = [(classifier, validation.sample(_MOST_EPOCHS, 0))] if len(validation) else []
    if len(np.unique(validation.subjects)) < _ENOUGH_SUBJECTS or not covers(validation.labels, train.shares()):
        inner = train.sample(_MOST_EPOCHS, estimator.seed).folds
        tests += [(estimator.fit(rest.columns, rest.labels), held_out) for rest, held_out in inner]

    def loss(temperature: float) -> float:
        return sum(len(unseen) * log_loss(unseen, _softened(fitted, temperature)) for fitted, unseen in tests)

    return _softened(classifier, min(_TEMPERATURES, key=loss))


@dataclass(frozen=True)
class Classical(Method):
    """Trains a classifier on each epoch's features. docs/classical-models.md describes the settings."""

    kind: ClassVar[str] = "classical"
    takes_covariates: ClassVar[bool] = True

    classifier: str = "xgboost"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    features: Sequence[Literal["eeg", "eeg_relative", "heart", "ptt"]] = ("eeg",)
    age: bool = False
    context: int = 4
    balance: float = 0.0
    sample: int | None = 50_000
    pca: float | None = None
    mrmr: int | None = None
    forward_selection: bool = False
    search: float = 0.0
    objective: Literal["accuracy", "kappa", "auroc"] = "kappa"
    learning_curve: bool = False

    def __post_init__(self) -> None:
        checks.check_types("model", self)
        converted(self.classifier, Literal[*LEARNERS], "model.classifier")
        if isinstance(self.features, str) or not self.features:
            raise InputError(f"model.features cannot be '{self.features}'. Give a list, such as [eeg] or [eeg,heart].")
        if {"eeg", "eeg_relative"} <= set(self.features):
            raise InputError("model.features holds both eeg and eeg_relative, which stands in for it. Choose one.")
        least = {"context": 0, "balance": 0, "search": 0, "sample": 100, "pca": 0.1, "mrmr": 1}
        require("model", self, at_least=least, at_most={"context": 120, "balance": 1, "search": 1, "pca": 0.9999})
        self._check_parameters()

    def _check_parameters(self) -> None:
        defaults = LEARNERS[self.classifier].defaults
        if not isinstance(self.parameters, Mapping) or not set(self.parameters) <= set(defaults):
            raise InputError(
                f"model.parameters cannot be '{self.parameters}'. {self.classifier} takes: {', '.join(defaults)}."
            )
        for name, value in self.parameters.items():
            kind = float | None if defaults[name] is None else int if isinstance(defaults[name], int) else float
            converted(value, kind, f"model.parameters.{name}")
        shares = dict.fromkeys(_SHARE_PARAMETERS, 1)
        require("model.parameters", self.parameters, [*defaults], at_least={"min_samples_split": 2}, at_most=shares)

    @property
    def needs_units(self) -> bool:  # type: ignore[override]
        return "eeg" in self.features

    @property
    def variant_sources(self) -> dict[str, str]:
        return dict.fromkeys(
            ["hmm_f", "gaussians"] if self.classifier == "gaussians" else [self.classifier], self.classifier
        )

    @property
    def _reads_eeg(self) -> bool:
        return bool({"eeg", "eeg_relative"} & set(self.features))

    def inputs(self, wanted: Inputs) -> Inputs:
        return (wanted if self._reads_eeg else wanted.without("eeg", "eog", "emg")).with_features(self.features)

    def check(self, nights: Sequence[Night]) -> None:
        checks.check_signals(nights, [_FAMILIES[family][0] for family in self.features])
        if self.age:
            checks.check_ages(nights, "model.age=true", "model.age=false")

    def fit(self, fold: Fold) -> Fitted:
        checks.check_training(fold.train, fold.scheme)
        design = self._design(fold.train, fold.inputs)
        train = Examples.of(fold.train, design, fold.scheme).sample(self.sample, fold.seed)
        validation = Examples.of(fold.validation, design, fold.scheme) if fold.validation else train.sample(0, 0)
        estimator = Estimator(
            self.classifier,
            tuple(range(train.columns.shape[1])),
            len(fold.scheme.classes),
            {**LEARNERS[self.classifier].defaults, **self.parameters},
            self.pca,
            self.balance,
            fold.seed,
            fold.hardware.threads or available_cores(),
        )
        train = train.completed(estimator)
        notes: dict[str, Any] = {"objective": self.objective}
        estimator, groups = self._selected(estimator, train, design, fold.title, notes)
        classifier = calibrated(estimator, train, validation)

        judged = (validation if len(validation) else train).sample(_IMPORTANCE_EPOCHS, fold.seed)
        notes["importances"] = importances(judged, classifier, groups, fold.seed)
        notes["importances_from"] = "validation" if len(validation) else "training"
        if self.learning_curve:
            notes["learning_curve"] = learning_curve(train, estimator, self.objective)
        stager = self._stager(design, classifier, train, validation)
        weights = inverse_shares(train.shares(), self.balance) if self.balance else None
        variants = {self.classifier: Variant(self.classifier, weights=weights)}
        if self.classifier != "gaussians":
            return Fitted(stager, variants, self.classifier, notes)
        found = [stager.probabilities(design.columns(night.epochs, {})) for night in fold.validation]
        variants["hmm_f"] = fit_decoder("hmm", self.classifier, found, fold.validation, fold.train, fold.scheme)
        return Fitted(stager, variants, "hmm_f", notes)

    def _design(self, nights: Sequence[Night], inputs: Inputs) -> Design:
        signals = {signal for family in self.features for signal in _FAMILIES[family]}
        names = [name for name in nights[0].epochs.feature_names if signal_of(name) in signals]
        values = np.concatenate([named_features(night.epochs, names)[night.epochs.usable] for night in nights])
        varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
        if not varies.any():
            raise InputError(
                f"No feature varies across the training recordings, such as {nights[0].entry.name}. "
                "Check that the right channel was read, with `sleepnet features`."
            )
        present = {age_group(night.epochs.age_days) for night in nights} if self.age else set()
        return Design(
            tuple(name for name, kept in zip(names, varies, strict=True) if kept),
            Scaling.fitted(values[:, varies]),
            self.context,
            tuple(group for group in AGE_GROUPS if group in present),
            CovariateCoding.fitted(inputs.covariates, nights),
        )

    def _selected(
        self, estimator: Estimator, train: Examples, design: Design, title: str, notes: dict[str, Any]
    ) -> tuple[Estimator, dict[str, list[int]]]:
        """Select features, then search for parameters. What was found goes into ``notes``."""
        groups = design.columns_by_feature()
        names, inner = list(groups), train.sample(_SEARCH_EPOCHS, estimator.seed)
        if self.mrmr is not None:
            best = mrmr(train.columns[:, : len(design.names)], train.labels, self.mrmr)
            notes["mrmr"] = [design.names[column] for column in best]
            # Age and covariates say little about a stage by themselves, so mRMR would never keep them.
            names = notes["mrmr"] + names[len(design.names) :]
        if self.forward_selection:
            steps = forward_selection(inner, estimator, {name: groups[name] for name in names}, self.objective, title)
            notes["forward_selection"] = [{"feature": name, "score": score} for name, score in steps.items()]
            names = list(steps) or names
        estimator = with_features(estimator, groups, names)
        if self.search:
            learner = LEARNERS[self.classifier]
            grid = learner.grid if self._reads_eeg else learner.heart_grid or learner.grid
            trials = search(inner, estimator, grid, self.search, self.objective, title)
            notes["search"] = [{"parameters": trial, "score": score} for trial, score in trials]
            if trials:
                estimator = replace(estimator, parameters={**estimator.parameters, **trials[0][0]})
        notes["parameters"] = dict(estimator.parameters)
        return estimator, {name: groups[name] for name in names}

    def _stager(self, design: Design, classifier: Classifier, train: Examples, validation: Examples) -> ClassicalStager:
        now, shares = train.columns[:, : len(design.names)], train.shares()
        gaussians = StageGaussians.fitted(now, train.labels, len(shares), _NOVELTY_COMPONENTS)
        means = np.zeros((len(shares), now.shape[1]))
        for label in np.flatnonzero(shares):
            means[label] = now[train.labels == label].mean(axis=0, dtype=np.float64)
        stager = ClassicalStager(
            self.classifier, design, classifier, gaussians, CohortSummary(shares, means, np.ones(1))
        )
        # One or two validation subjects may happen to be very ordinary; the training epochs set a floor.
        distances = (stager.distances(part.columns.astype(np.float64)) for part in (train, validation) if len(part))
        limit = max(np.percentile(found, NOVELTY_PERCENTILE) for found in distances)
        return replace(stager, reference=CohortSummary(shares, means, np.array([max(limit, 1.0)])))
