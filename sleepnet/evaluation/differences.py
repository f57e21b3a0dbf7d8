"""Means with their spread, paired differences, and limits of agreement."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED, Scheme, class_indices
from sleepnet.evaluation.metrics import BOOTSTRAP_DRAWS, number
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES, SleepTotals, counted_stages

Json = Mapping[str, Any]
COMPARED = ("kappa", "macro_f1", "accuracy")


def mean_and_sd(values: Sequence[float | None]) -> dict[str, Any]:
    """Compute the count, mean and sample SD of the values that exist. The SD needs two."""
    known = np.array([value for value in values if value is not None], dtype=float)
    return {
        "count": len(known),
        "mean": float(known.mean()) if len(known) else None,
        "sd": float(known.std(ddof=1)) if len(known) > 1 else None,
    }


def mean_with_interval(values: Sequence[float]) -> tuple[float | None, float | None, float | None]:
    """Compute the mean and its 95% t interval. The interval needs two values."""
    from scipy.special import stdtrit

    found = mean_and_sd(values)
    if found["sd"] is None:
        return found["mean"], None, None
    margin = float(stdtrit(len(values) - 1, 0.975) * found["sd"] / np.sqrt(len(values)))
    return found["mean"], found["mean"] - margin, found["mean"] + margin


def limits_of_agreement(reference: Sequence[float | None], other: Sequence[float | None]) -> dict[str, Any]:
    """Compute Bland and Altman's bias and 95% limits of agreement of ``other`` minus ``reference``.

    Returns
    -------
    dict
        The ``count`` of whole pairs, the ``bias`` with its 95% interval ``bias_low`` to ``bias_high``, and the limits
        ``lower`` and ``upper``: the bias less and plus 1.96 SD. None for what too few pairs cannot give.

    Examples
    --------
    >>> found = limits_of_agreement([400, 300, 350], [410, 320, 380])
    >>> found["bias"], round(found["lower"], 1), round(found["upper"], 1)
    (20.0, 0.4, 39.6)
    """
    differences = [b - a for a, b in zip(reference, other, strict=True) if a is not None and b is not None]
    (bias, low, high), sd = mean_with_interval(differences), mean_and_sd(differences)["sd"]
    lower, upper = (None, None) if sd is None else (bias - 1.96 * sd, bias + 1.96 * sd)
    return {"count": len(differences), "bias": bias, "bias_low": low, "bias_high": high, "lower": lower, "upper": upper}


def _totals(hypnogram: Hypnogram, classes: Any, scheme: Scheme, timing: bool) -> dict[str, float | None]:
    totals = SleepTotals(hypnogram)
    found = totals.within(totals.usable)
    row = {name: found[name] for name in ("total_sleep_minutes", "wake_minutes")}
    for at, name in enumerate(scheme.classes):
        if name not in ("W", "SLEEP"):
            row[f"{name.lower()}_minutes"] = int((classes == at).sum()) * EPOCH_MINUTES
    if timing:
        night = totals.in_bed([[]])
        row["sleep_efficiency_percent"] = found["efficiency_percent"]
        row |= {name: night[name] for name in ("sleep_latency_minutes", "wake_after_onset_minutes")}
    return row


def totals_agreement(
    pairs: Sequence[tuple[Hypnogram, Hypnogram]], scheme: Scheme, *, timing: bool = True
) -> dict[str, dict[str, Any]]:
    """Compute the `limits_of_agreement` of each sleep total, over the epochs that count on both sides.

    Parameters
    ----------
    pairs : sequence of (Hypnogram, Hypnogram)
        The reference and the other stages of each recording, or of each hour, on shared epochs.
    scheme : Scheme
        Its classes get a total each. An epoch with a partial label, such as N, counts only as sleep.
    timing : bool
        Also compare the efficiency, the sleep latency and the wake after sleep onset.

    Returns
    -------
    dict
        By the total's column in `sleepnet stats`: the limits, and the means ``reference`` and ``other``.
    """
    rows = []
    for pair in pairs:
        hidden = np.any([(counted_stages(one) == UNSCORED) | one.used_for_finetuning for one in pair], axis=0)
        if not hidden.all():
            sides = [one.without(hidden) for one in pair]
            classes = np.array([class_indices(one.candidates(scheme)) for one in sides])
            classes = classes[:, (classes >= 0).all(axis=0)]
            rows.append([_totals(one, own, scheme, timing) for one, own in zip(sides, classes, strict=True)])
    found = {}
    for name in rows[0][0] if rows else ():
        known = [(one[name], other[name]) for one, other in rows if None not in (one[name], other[name])]
        reference, other = ([pair[side] for pair in known] for side in (0, 1))
        means = {"reference": mean_and_sd(reference)["mean"], "other": mean_and_sd(other)["mean"]}
        found[name] = means | limits_of_agreement(reference, other)
    return found


def mean_kappa(kappas: Sequence[float | None], subjects: Sequence[str]) -> dict[str, Any]:
    """Average κ over recordings, with a 95% interval from a bootstrap of the subjects."""
    known = [(subject, value) for subject, value in zip(subjects, kappas, strict=True) if value is not None]
    names, owner = np.unique([subject for subject, _ in known], return_inverse=True)
    interval = None
    if len(names) > 1:
        even = np.full(len(names), 1 / len(names))
        weights = np.random.default_rng(0).multinomial(len(names), even, size=BOOTSTRAP_DRAWS)[:, owner]
        interval = np.percentile(weights @ [value for _, value in known] / weights.sum(axis=1), [2.5, 97.5]).tolist()
    return mean_and_sd(kappas) | {"interval": interval}


def paired_test(before: Sequence[float | None], after: Sequence[float | None]) -> dict[str, Any]:
    """Run a two-sided paired t-test over the patients who have both scores, and give the change a 95% interval."""
    from scipy.special import stdtr

    pairs = np.array([pair for pair in zip(before, after, strict=True) if None not in pair], dtype=float).reshape(-1, 2)
    count, changes = len(pairs), pairs[:, 1] - pairs[:, 0]
    result: dict[str, Any] = dict.fromkeys(("before", "after", "change", "low", "high", "t", "p"))
    if count:
        result |= {"before": pairs[:, 0].mean(), "after": pairs[:, 1].mean(), "change": changes.mean()}
    if count > 1:
        error = changes.std(ddof=1) / np.sqrt(count)
        _, result["low"], result["high"] = mean_with_interval(changes.tolist())
        if error > 1e-12:
            t = changes.mean() / error
            result |= {"t": t, "p": 2 * stdtr(count - 1, -abs(t))}
    return {"patients": count, "better": int((changes > 0).sum())} | {name: number(v) for name, v in result.items()}


def paired_difference(reference: Mapping[str, Json], other: Mapping[str, Json]) -> dict[str, dict[str, Any]]:
    """Run a `paired_test` for each of `COMPARED`, from two sets of scores by subject; empty if they share nobody.

    A subject counts if both sides scored as many epochs, in the same classes: a code alone may stand
    for other people in another cohort.
    """

    def scored(scores: Json) -> tuple[int, list[str]]:
        return scores["epochs"] + scores["unpredicted"], list(scores["f1"])

    shared = [name for name in reference if name in other and scored(reference[name]) == scored(other[name])]
    return {
        score: paired_test([reference[name][score] for name in shared], [other[name][score] for name in shared])
        for score in (COMPARED if shared else ())
    }
