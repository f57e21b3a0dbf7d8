"""The aEEG background patterns of Hellström-Westas, by van der Steen's limits."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.dsp.aeeg import MARGIN_SECONDS, AeegTrace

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
MOST_ABNORMAL_PIECES = 2  # with more, a section is not called normal voltage
_NEWBORN_UPPER_UV = (10.0, 25.0)


@dataclass(frozen=True)
class AgeReference:
    """What van der Steen (2021) found at one age, among 115 ventilated children.

    The counts are her Tables 1, 4 and 5. She shows the amplitudes only as figures, so the values in µV are those of
    her discussion: a newborn's upper margin lies at 10 to 25 µV, and amplitudes are 2.5 µV higher from one month
    and 5 to 6 µV higher from two years.
    """

    group: str
    under_years: float
    children: int
    rise_uv: float  # over a newborn's amplitudes
    backgrounds: tuple[int, int, int]  # sections with CNV, DNV and BS
    cycling: tuple[int, int, int]  # CNV sections with none, immature and present

    @property
    def usual_upper_uv(self) -> tuple[float, float]:
        return _NEWBORN_UPPER_UV[0] + self.rise_uv, _NEWBORN_UPPER_UV[1] + self.rise_uv

    def judge_amplitude(self, upper_margin_uv: float) -> str:
        low, high = self.usual_upper_uv
        return "low" if upper_margin_uv <= low else "high" if upper_margin_uv > high else "usual"

    def describe(self) -> str:
        low, high = self.usual_upper_uv
        return (
            f"At {self.group}, the usual upper margin is taken as {low:g} to {high:g} µV, and the "
            f"backgrounds' limits are raised by {self.rise_uv:g} µV. Only {self.children} children stand behind "
            "this, all ventilated (van der Steen 2021), and their aEEG was computed with another filter. "
            "It is no normal range, and has not been validated."
        )


REFERENCES = (
    AgeReference("0-1 month", 1 / 12, 28, 0.0, (135, 49, 2), (22, 37, 76)),
    AgeReference("1-6 months", 0.5, 37, 2.5, (189, 5, 2), (21, 49, 119)),
    AgeReference("6-12 months", 1, 19, 2.5, (79, 4, 2), (5, 19, 55)),
    AgeReference("1-2 years", 2, 12, 2.5, (51, 0, 1), (10, 10, 31)),
    AgeReference("2-5 years", 5, 9, 5.5, (49, 0, 0), (26, 15, 8)),
    AgeReference("5-18 years", 19, 10, 5.5, (37, 3, 5), (17, 10, 5)),
)


def reference_for(age_days: float | None) -> AgeReference | None:
    """Find the reference for an age; None for an adult, or an unknown age."""
    if age_days is None:
        return None
    return next((one for one in REFERENCES if age_days / DAYS_PER_YEAR + 1e-9 < one.under_years), None)


def piece_patterns(trace: AeegTrace, first: float, last: float, rise_uv: float = 0.0) -> Counter[str]:
    """Count the 10 min pieces of each pattern between two times, in seconds."""
    onsets = np.arange(first, last - PIECE_SECONDS / 2, PIECE_SECONDS)
    return Counter(filter(None, (_pattern(trace, at, min(at + PIECE_SECONDS, last), rise_uv) for at in onsets)))


def abnormal_text(pieces: Counter[str], but: str | None = None) -> str:
    """Say how long each pattern below normal voltage lasts, such as ``20 min of flat trace``."""
    found = [(name, count) for name, count in pieces.most_common() if name not in (_NORMAL_VOLTAGE, but)]
    return " and ".join(f"{count * PIECE_SECONDS // 60} min of {BACKGROUNDS[name]}" for name, count in found)


def background(trace: AeegTrace, first: float, last: float, rise_uv: float = 0.0) -> str:
    """Name the pattern of at least two thirds of the 10 min pieces between two times.

    A normal majority does not outvote half an hour of flat trace, low voltage or burst suppression.
    ``rise_uv`` lifts the limits of both margins, which are a newborn's, for an older child.
    """
    votes = piece_patterns(trace, first, last, rise_uv)
    if not votes or max(votes.values()) < DOMINANT * votes.total():
        return INDETERMINATE
    pattern = votes.most_common(1)[0][0]
    if pattern != _NORMAL_VOLTAGE:
        return pattern
    if votes.total() - votes[pattern] > MOST_ABNORMAL_PIECES:
        return INDETERMINATE
    # Quiet sleep dips under 5 µV in a healthy newborn, so these two are told apart over the whole section.
    return "CNV" if np.nanmean(trace.margins.lower[margin_rows(first, last)]) > LOWER_UV + rise_uv else "DNV"


def margin_rows(first: float, last: float) -> slice:
    return slice(max(round(first / MARGIN_SECONDS), 0), max(round(last / MARGIN_SECONDS), int(last > 0)))


def _pattern(trace: AeegTrace, first: float, last: float, rise_uv: float) -> str | None:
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
