"""Sleep-wake cycling, read from the aEEG's lower margin."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.dsp.aeeg import MARGIN_SECONDS, moving_mean

MEAN_POINTS = 300 // MARGIN_SECONDS
STEP_POINTS = 30 // MARGIN_SECONDS
LEAST_CHANGE = 0.25
SPIKE_FACTOR = 2.0
LEAST_TOLERANCE_UV = 0.01  # a steadier margin than this is regular, whatever its rounding errors do
VERDICTS = ("none", "immature", "present")
RULE = "two or more complete cycles are 'present', one is 'immature', and none is 'none'"


class Change(NamedTuple):
    seconds: float  # from the first value of the margin
    rise: bool


class CyclingFeatures(NamedTuple):
    changes: int
    cycles: int
    lower_margin_sd_uv: float
    lower_margin_approximate_entropy: float


def margin_without_spikes(percentiles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Remove from the lower margin each 10 s that is over twice or under half the median of the 5 min around it.

    Half a minute of movement lifts a 5 min mean by over 25%, so two movements would pass for a cycle.
    A median follows a lasting change, so those stay.
    """
    from scipy.ndimage import median_filter

    there = np.isfinite(percentiles)
    usual = np.full(len(percentiles), np.nan)
    usual[there] = median_filter(percentiles[there], size=MEAN_POINTS + 1, mode="mirror")
    steady = (percentiles <= usual * SPIKE_FACTOR) & (percentiles >= usual / SPIKE_FACTOR)
    if steady.sum() < there.sum() / 2:  # then they are the pattern, as in burst suppression
        return moving_mean(percentiles)
    # Bridged, not left as holes, which could break up every template of the entropy.
    places = np.arange(len(percentiles))
    return moving_mean(np.where(there, np.interp(places, places[steady], percentiles[steady]), np.nan))


def abrupt_changes(lower: NDArray[np.float64]) -> list[Change]:
    """Find where a 5 min mean differs by over 25% from the one before. Each step counts once."""
    if len(lower) < 2 * MEAN_POINTS:
        return []
    windows = sliding_window_view(lower, MEAN_POINTS)
    counts = np.isfinite(windows).sum(axis=1)
    means = np.nansum(windows, axis=1) / np.where(counts >= MEAN_POINTS / 2, counts, np.nan)
    before, after = means[:-MEAN_POINTS:STEP_POINTS], means[MEAN_POINTS::STEP_POINTS]
    step = after - before
    runs = [
        (run, rise) for rise in (False, True) for run in stretches((step if rise else -step) > LEAST_CHANGE * before)
    ]
    changes: list[Change] = []
    ended = 0
    for run, rise in sorted(runs, key=lambda found: found[0].start):
        # A change that hovers around 25% is still one change.
        if not (changes and changes[-1].rise == rise and (run.start - ended) * STEP_POINTS < MEAN_POINTS):
            steepest = run.start + int(np.abs(step[run]).argmax())
            changes.append(Change((steepest * STEP_POINTS + MEAN_POINTS) * MARGIN_SECONDS, rise))
        ended = run.stop
    return changes


def cycling_features(lower: NDArray[np.float64], changes: Sequence[Change]) -> CyclingFeatures:
    cycles = sum(not one.rise and following.rise for one, following in pairwise(changes))
    return CyclingFeatures(len(changes), cycles, float(np.nanstd(lower, ddof=1)), approximate_entropy(lower))


def rule_verdict(features: CyclingFeatures) -> str:
    return VERDICTS[min(features.cycles, 2)]


def approximate_entropy(series: NDArray[np.float64]) -> float:
    """Compute approximate entropy, with templates of two values and a tolerance of 0.2 SD. No template spans a hole."""
    close = np.abs(series[:, None] - series) <= max(0.2 * float(np.nanstd(series)), LEAST_TOLERANCE_UV)
    two = close[:-1, :-1] & close[1:, 1:]
    three = two[:-1, :-1] & close[2:, 2:]

    def regularity(matches: NDArray[np.bool_]) -> float:
        whole = matches.diagonal()
        return float(np.log(matches.sum(axis=1)[whole] / whole.sum()).mean())

    return regularity(two) - regularity(three)
