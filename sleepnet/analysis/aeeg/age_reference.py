"""What van der Steen (2021) found at each age in 115 ventilated children, to judge an aEEG against.

The counts are her Tables 1, 4 and 5. She shows the amplitudes only as figures, so the values in µV are those of
her discussion: a newborn's upper margin lies at 10 to 25 µV, and amplitudes are 2.5 µV higher from one month
and 5 to 6 µV higher from two years.
"""

from dataclasses import dataclass

from sleepnet.ages import DAYS_PER_YEAR

_NEWBORN_UPPER_UV = (10.0, 25.0)


@dataclass(frozen=True)
class AgeReference:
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
    """None for an adult, or an unknown age."""
    if age_days is None:
        return None
    return next((one for one in REFERENCES if age_days / DAYS_PER_YEAR + 1e-9 < one.under_years), None)
