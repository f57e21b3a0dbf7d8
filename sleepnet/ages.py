"""The age groups of the paediatric studies."""

from bisect import bisect_right

DAYS_PER_YEAR = 365.25
_UPPER_YEARS = (2 / 12, 6 / 12, 1, 3, 5, 9, 13, 18)
AGE_GROUPS = (
    "0-2 months",
    "2-6 months",
    "6-12 months",
    "1-3 years",
    "3-5 years",
    "5-9 years",
    "9-13 years",
    "13-18 years",
    "adult",
)


def age_group(age_days: float | None) -> str | None:
    """The group of an age; a boundary belongs to the older group."""
    if age_days is None:
        return None
    return AGE_GROUPS[bisect_right(_UPPER_YEARS, age_days / DAYS_PER_YEAR + 1e-9)]
