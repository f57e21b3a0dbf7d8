"""The aEEG background patterns of Hellström-Westas, by van der Steen's limits."""

from collections import Counter

import numpy as np

from sleepnet.dsp.aeeg import MARGIN_SECONDS, Trace

INDETERMINATE = "indeterminate"
BACKGROUNDS = {
    "CNV": "continuous normal voltage",
    "DNV": "discontinuous normal voltage",
    "BS": "burst suppression",
    "LV": "low voltage",
    "FT": "flat trace",
    INDETERMINATE: "no one pattern",
}
ABSENT_UV, LOWER_UV, UPPER_UV, BURST_UV = 2.0, 5.0, 10.0, 25.0
PIECE_SECONDS = 600
LEAST_SUPPRESSED = 0.2  # of a piece
LEAST_BURSTS = 3  # in a piece; one or two are as likely to be artefacts
DOMINANT = 2 / 3  # of a section's pieces
_NORMAL_VOLTAGE = "CNV or DNV"


def background(trace: Trace, first: float, last: float, rise_uv: float = 0.0) -> str:
    """The pattern of at least two thirds of the 10 min pieces between two times.

    ``rise_uv`` lifts the limits of both margins, which are a newborn's, for an older child.
    """
    onsets = np.arange(first, last - PIECE_SECONDS / 2, PIECE_SECONDS)
    patterns = (_pattern(trace, onset, min(onset + PIECE_SECONDS, last), rise_uv) for onset in onsets)
    votes = Counter(filter(None, patterns))
    if not votes or max(votes.values()) < DOMINANT * votes.total():
        return INDETERMINATE
    pattern = votes.most_common(1)[0][0]
    if pattern != _NORMAL_VOLTAGE:
        return pattern
    # Quiet sleep dips under 5 µV in a healthy newborn, so these two are told apart over the whole section.
    return "CNV" if np.nanmean(trace.margins.lower[margin_rows(first, last)]) > LOWER_UV + rise_uv else "DNV"


def margin_rows(first: float, last: float) -> slice:
    return slice(max(round(first / MARGIN_SECONDS), 0), max(round(last / MARGIN_SECONDS), int(last > 0)))


def _pattern(trace: Trace, first: float, last: float, rise_uv: float) -> str | None:
    upper = trace.margins.upper[margin_rows(first, last)]
    upper = upper[np.isfinite(upper)]
    if len(upper) * MARGIN_SECONDS < PIECE_SECONDS / 2:
        return None
    values = trace.between(first, last)
    values = values[np.isfinite(values)]
    # Sparse bursts barely lift the margins, so burst suppression is read from the trace itself.
    extremes = values[(values < ABSENT_UV) | (values > BURST_UV)] > BURST_UV
    bursts = np.count_nonzero(extremes[1:] & ~extremes[:-1])
    if np.mean(values < ABSENT_UV) >= LEAST_SUPPRESSED and bursts >= LEAST_BURSTS:
        return "BS"
    if np.median(upper) < ABSENT_UV:
        return "FT"
    return "LV" if upper.mean() <= UPPER_UV + rise_uv else _NORMAL_VOLTAGE
