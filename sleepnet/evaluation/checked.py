"""Sleep totals with 95% intervals, from a model's probabilities and a scorer's checks of a random sample.

This is the difference estimator of survey sampling, known in machine learning as prediction-powered inference:
the model's mean over all epochs, plus its mean error on the sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import LABELS, SCHEMES, UNSCORED, Scheme, class_indices
from sleepnet.core.wording import counted
from sleepnet.evaluation.audit import FEWEST_CHECKS, Checks
from sleepnet.evaluation.metrics import common_scheme, confusion_scores
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES

SLEEP, WAKE, UNSCORABLE, ALL_NREM = "total_sleep", "wake", "unscorable", "all_nrem"
_Z = 1.96
_UNSEEN_ERRORS = 4.0  # added to the squared differences: about the rule of three, where the sample saw no error
_BOOTSTRAP_DRAWS = 1000

Floats = NDArray[np.float64]
Weights = NDArray[np.bool_] | Floats


class Estimate(NamedTuple):
    """A figure with its 95% interval. None stands for what the checks cannot tell."""

    value: float | None = None
    low: float | None = None
    high: float | None = None

    def times(self, factor: float) -> Estimate:
        """Multiply all three, to change their unit."""
        return Estimate(*(None if one is None else one * factor for one in self))


@dataclass(frozen=True, eq=False)
class _Total:
    """What the model and the scorer say of one total, such as N3."""

    name: str
    part_of: str | None  # the totals that share this add up to it; None is the usable time
    everywhere: Floats  # (epochs,) the model's probability
    on_checks: Floats  # (checks,) the same, from a model that did not learn from the check
    certain: Floats  # (checks,) 1 where the answer is this stage
    possible: Floats  # (checks,) also 1 where a partial answer, such as N, leaves it open
    expected: Floats | None  # (checks,) partial answers shared out as the full ones are; None if those are too few

    @cached_property
    def slope(self) -> float:
        """How far to follow the model, from 0 to 1: the slope of the answers on it, between neighbouring checks."""
        model, scorer = np.diff(self.on_checks), np.diff(self.certain if self.expected is None else self.expected)
        return float(np.clip(model @ scorer / (model @ model), 0, 1)) if model @ model > 1e-9 else 0.0


@dataclass(frozen=True, eq=False)
class Checked:
    """A staged recording together with its checks. Build it with `of`.

    Attributes
    ----------
    checks : Checks
    kappa : Estimate
        Cohen's κ of the model against the checks.
    kappa_scheme : str or None
        The scheme of that κ: the finest that both the answers and the model fill.
    findings : tuple of Finding

    Examples
    --------
    >>> from sleepnet.evaluation.audit import checks_of
    >>> scored = Hypnogram.of(["W"] * 200 + ["SLEEP"] * 800)
    >>> staged = Hypnogram.of(["SLEEP"] * 1000, scheme=SCHEMES["two"])  # 500 min, where the scorer has 400
    >>> checks = checks_of(staged, scored.without(np.arange(1000) % 10 != 5))
    >>> [round(minutes) for minutes in Checked.of(staged, checks).minutes()["total_sleep"]]
    [400, 385, 415]
    """

    checks: Checks
    kappa: Estimate
    kappa_scheme: str | None
    findings: tuple[Finding, ...]
    _totals: tuple[_Total, ...]

    @classmethod
    def of(cls, hypnogram: Hypnogram, checks: Checks, fold_models: Sequence[Hypnogram] = ()) -> Checked:
        """Join a model's stages and their checks.

        Parameters
        ----------
        hypnogram : Hypnogram
            The staged recording. If its model learnt from the checked epochs, only the sample is used.
        checks : Checks
        fold_models : sequence of Hypnogram
            To cross-fit: for each fold k, the recording as staged by a model that learnt from
            ``checks.without_fold(k, len(fold_models))`` alone. They take the place of ``hypnogram``'s stages.

        Returns
        -------
        Checked
        """
        scheme = hypnogram.scheme or common_scheme(hypnogram, hypnogram)
        models = [one.on_grid(hypnogram.first_onset, len(hypnogram)) for one in fold_models] or [hypnogram]
        chances = np.stack([_probabilities(one, scheme) for one in models])
        own = (checks.fold_numbers(len(models)), checks.epochs)
        learnt = np.stack([one.used_for_finetuning | one.trained_on for one in models])[own]
        findings, kappa, kappa_scheme = list(checks.findings), Estimate(), None
        if checks.is_random and learnt.any():
            chances[:] = 0
            text = (
                f"The model learnt from {learnt.sum()} of the {len(learnt)} checked epochs, so they cannot test it. "
                "The estimates rest on the sample alone, and there is no κ. `sleepnet study` cross-fits to give both."
            )
            findings.append(Finding("checks_learnt", Severity.CAUTION, text))
        elif checks.is_random:
            called = Hypnogram.of(np.stack([one.stages for one in models])[own], scheme=hypnogram.scheme)
            kappa, kappa_scheme = _kappa(Hypnogram.of(checks.answers.stages[checks.epochs]), called, checks.weights)
        shares = np.bincount(own[0], checks.weights, len(models)) / max(checks.weights.sum(), 1)
        totals = _totals(scheme, np.tensordot(shares, chances, 1), chances[own], checks)
        if checks.is_random:
            findings += _answer_findings(totals)
        return cls(checks, kappa, kappa_scheme, by_severity(findings), totals)

    @property
    def epochs(self) -> int:
        """The number of checked epochs."""
        return len(self.checks.epochs)

    @property
    def unscorable(self) -> int:
        """The number of checked epochs that could not be scored."""
        return int((self.checks.answers.stages[self.checks.epochs] == UNSCORED).sum())

    @property
    def epochs_to_halve(self) -> int | None:
        """About how many more checks would halve the interval of total sleep; None if there is no interval."""
        total, count = int(self.checks.usable.sum()), self.epochs
        if not self.checks.is_random or count >= total:
            return None
        sleep = next(one for one in self._totals if one.name == SLEEP)
        # A model's errors add up with the sample; the allowance for unseen ones does not.
        errors = np.mean(np.diff(sleep.certain - sleep.slope * sleep.on_checks) ** 2)
        sizes = np.arange(count, total + 1)
        variance = (1 - sizes / total) * (errors * (sizes - 1) + _UNSEEN_ERRORS) / (sizes * (sizes - 1))
        return int(np.argmax(variance <= variance[0] / 4))

    def count(self, within: Weights | None = None) -> int:
        """Count the checks in a part of the recording."""
        return self.epochs if within is None else int(np.count_nonzero(within[self.checks.epochs]))

    def minutes(self, within: NDArray[np.bool_] | None = None) -> dict[str, Estimate]:
        """Estimate the minutes of sleep, wake, each stage, and time that cannot be scored.

        Parameters
        ----------
        within : array of bool (epochs,), optional
            A part of the recording, such as its nights. With under 10 checks, it gets no intervals.

        Returns
        -------
        dict of str to Estimate
            By ``total_sleep``, ``wake``, ``unscorable``, and each class in lower case. These three add up to the
            usable time, and the classes to the sleep. ``all_nrem`` sums the NREM classes, if there are several.
        """
        usable = self.checks.usable if within is None else self.checks.usable & within
        return {name: share.times(int(usable.sum()) * EPOCH_MINUTES) for name, share in self.shares(usable).items()}

    def shares(self, weights: Weights) -> dict[str, Estimate]:
        """Estimate the totals of `minutes` as shares of the time, with a weight for each epoch."""
        shares = {one.name: Estimate() for one in self._totals}
        if not self.checks.is_random or not (count := self.count(weights)):
            return shares
        weights = self._normalised(weights)
        values: dict[str | None, float] = {None: 1.0}
        for whole in dict.fromkeys(one.part_of for one in self._totals):
            parts = [one for one in self._totals if one.part_of == whole]
            if whole not in values or any(one.expected is None for one in parts):
                continue
            # The checked epochs themselves are known. The rest of the whole is shared out as the estimates say.
            known = np.array([weights[self.checks.epochs] @ one.certain for one in parts])
            raw = np.array([self._mean(one, one.expected, weights)[0] for one in parts])
            excess = np.maximum(raw - known, 0) + 1e-9 * known + 1e-15
            adjusted = known + max(values[whole] - known.sum(), 0) * excess / excess.sum()
            for one, least, value in zip(parts, known.tolist(), adjusted.tolist(), strict=True):
                values[one.name] = value
                shares[one.name] = Estimate(value)
                if count >= FEWEST_CHECKS:
                    most = 1 - weights[self.checks.epochs] @ (1 - one.possible)
                    low, high = self._interval(one, weights)
                    low, high = min(max(low, least), value), max(min(high, float(most)), value)
                    shares[one.name] = Estimate(value, low, high)
        return shares

    def unclipped_sleep(self, part: NDArray[np.bool_]) -> float | None:
        """Estimate the share of sleep in a part's scorable time; None if it has no check with a stage.

        With few checks the share may lie outside 0 to 1. That keeps it unbiased, as a mean of differences needs.
        """
        if not self.checks.is_random or not self.count(part):
            return None
        scorable = 1 - self._share_of(UNSCORABLE, part)[0]
        return self._share_of(SLEEP, part)[0] / scorable if scorable > 1e-9 else None

    def share_of_sleep(self, weights: Floats, part: NDArray[np.bool_]) -> Estimate:
        """Estimate how much of the weighted sleep falls in a part, from 0 to 1. The interval is by the delta method."""
        sides = [weights * part, weights * ~part]
        if not self.checks.is_random or min(map(self.count, sides)) < FEWEST_CHECKS:
            return Estimate()
        shares = np.array([self._share_of(SLEEP, side) for side in sides])
        (inside, outside), errors = np.sum(sides, axis=1) * np.clip(shares, 0, 1).T
        if not (total := inside + outside):
            return Estimate()
        share, margin = inside / total, _Z * np.hypot(outside * errors[0], inside * errors[1]) / total**2
        return Estimate(*np.clip([share, share - margin, share + margin], 0, 1).tolist())

    def _share_of(self, name: str, weights: Weights) -> tuple[float, float]:
        total = next(one for one in self._totals if one.name == name)
        return self._mean(total, total.certain, self._normalised(weights))

    def _normalised(self, weights: Weights) -> Floats:
        usable = np.where(self.checks.usable, weights, 0.0)
        return np.asarray(usable / usable.sum())

    def _mean(self, total: _Total, answers: Floats | None, weights: Floats) -> tuple[float, float]:
        """Return the estimate of a share and its standard error. ``weights`` sum to 1 over the usable epochs."""
        assert answers is not None
        inside = weights[self.checks.epochs] > 0
        errors = (answers - total.slope * total.on_checks)[inside]
        shares = (self.checks.weights * weights[self.checks.epochs])[inside]
        shares, count = shares / shares.sum(), len(errors)
        mean = float(total.slope * (weights @ total.everywhere) + shares @ errors)
        if count < 2:
            return mean, np.inf
        # With one check to a block, the difference between neighbours stands in for the variance within a block.
        squares = (shares[1:] ** 2 + shares[:-1] ** 2) / 2 @ np.diff(errors) ** 2 + _UNSEEN_ERRORS * np.mean(shares**2)
        unchecked = 1 - count / np.count_nonzero(weights)
        return mean, float(np.sqrt(unchecked * squares * count / (2 * (count - 1))))

    def _interval(self, total: _Total, weights: Floats) -> tuple[float, float]:
        """Partial answers may all be this stage or none of them, so the interval spans both."""
        (low, below), (high, above) = (self._mean(total, one, weights) for one in (total.certain, total.possible))
        unseen = self.checks.unseen * int(self.checks.usable.sum()) / np.count_nonzero(weights)
        return float(np.clip(low, 0, 1) - _Z * below - unseen), float(np.clip(high, 0, 1) + _Z * above + unseen)


def _probabilities(hypnogram: Hypnogram, scheme: Scheme) -> Floats:
    """Return the probability of each class, as (epochs, classes): the stage itself if there are none."""
    stages = hypnogram.candidates(scheme)
    given = stages / np.maximum(stages.sum(axis=1, keepdims=True), 1)
    if hypnogram.probabilities is None:
        return np.asarray(given)
    return np.where(np.isfinite(hypnogram.probabilities).all(axis=1, keepdims=True), hypnogram.probabilities, given)


def _totals(scheme: Scheme, everywhere: Floats, on_checks: Floats, checks: Checks) -> tuple[_Total, ...]:
    """List the totals that a scheme allows, each after the whole that it is a part of."""
    allowed: Any = checks.answers.candidates(scheme)[checks.epochs]
    wake, unscorable = np.array(scheme.classes) == "W", 1.0 - allowed.any(axis=1)
    nrem = np.array([scheme.stages_in(name) <= LABELS["NREM"] for name in scheme.classes])
    grouped = nrem.sum() > 1 and "REM" in scheme.classes
    groups: list[tuple[str, str | None, NDArray[np.bool_]]] = [(SLEEP, None, ~wake), (WAKE, None, wake)]
    if grouped:
        groups.append((ALL_NREM, SLEEP, nrem))
    for name, own, is_nrem in zip(scheme.classes, np.eye(len(wake), dtype=bool), nrem, strict=True):
        if name not in ("W", "SLEEP"):
            groups.append((name.lower(), ALL_NREM if grouped and is_nrem else SLEEP, own))
    totals = [_Total(UNSCORABLE, None, 0 * everywhere[:, 0], 0 * unscorable, unscorable, unscorable, unscorable)]
    for name, part_of, classes in groups:
        possible = allowed[:, classes].any(axis=1)
        certain = possible & ~allowed[:, ~classes].any(axis=1)
        expected: Floats | None = certain.astype(np.float64)
        for label in np.unique(allowed[possible & ~certain], axis=0):
            partial = (allowed == label).all(axis=1)
            # The answers that lie within this one, and settle whether they belong to the total.
            full = allowed.any(axis=1) & ~allowed[:, ~label].any(axis=1) & (possible == certain)
            if expected is None or full.sum() < min(FEWEST_CHECKS, partial.sum()):
                expected = None
            else:
                expected[partial] = certain[full].mean()
        chances = everywhere @ classes, on_checks @ classes
        totals.append(_Total(name, part_of, *chances, 1.0 * certain, 1.0 * possible, expected))
    return tuple(totals)


def _answer_findings(totals: Sequence[_Total]) -> list[Finding]:
    findings, checks = [], len(totals[0].certain)
    if unscorable := int(totals[0].certain.sum()):
        text = (
            f"{unscorable} of the {checks} checked epochs could not be scored. "
            "The estimates count such time as neither sleep nor wake."
        )
        findings.append(
            Finding("checks_unscorable", Severity.CAUTION if unscorable > checks / 10 else Severity.NOTE, text)
        )
    if partial := int(np.any([one.possible > one.certain for one in totals], axis=0).sum()):
        text = (
            f"The scorer left the kind of sleep open in {counted(partial, 'checked epoch')}, as N and IS do. "
            "The stages that those may be get a wider interval, or no estimate."
        )
        findings.append(Finding("checks_partial", Severity.NOTE, text))
    return findings


def _kappa(answers: Hypnogram, called: Hypnogram, weights: Floats) -> tuple[Estimate, str | None]:
    """Compute κ, with an interval from a Bayesian bootstrap of the checked epochs."""
    scheme = common_scheme(answers, called)
    if scheme is not SCHEMES["two"] and np.mean(answers.candidates(scheme).sum(axis=1) > 1) > 0.2:
        # Leaving out so many partial answers would leave κ to the easy epochs.
        coarser = (SCHEMES[name] for name in ("three", "two"))
        scheme = next(
            one
            for one in coarser
            if np.mean(answers.candidates(one).sum(axis=1) > 1) <= 0.2 and called.candidates(one).sum(axis=1).max() <= 1
        )
    classes = len(scheme.classes)
    true, given = class_indices(answers.candidates(scheme)), class_indices(called.candidates(scheme))
    kept = (true >= 0) & (given >= 0)
    if kept.sum() < FEWEST_CHECKS:
        return Estimate(), None
    cells = true[kept] * classes + given[kept]
    counts = np.bincount(cells, weights[kept] / weights[kept].mean(), classes**2).reshape(classes, classes)
    if not np.isfinite(value := float(confusion_scores(counts)["kappa"])):
        return Estimate(), None
    # One more epoch that agrees by chance, and one that agrees: a sample without an error still leaves doubt.
    scored, model = counts.sum(axis=1) / kept.sum(), counts.sum(axis=0) / kept.sum()
    prior = np.outer(scored, model) + np.diag(scored)
    draws = np.random.default_rng(0).gamma(counts + prior, size=(_BOOTSTRAP_DRAWS, classes, classes))
    low, high = np.nanpercentile(confusion_scores(draws)["kappa"], [2.5, 97.5]).tolist()
    return Estimate(value, min(low, value), max(high, value)), scheme.name
