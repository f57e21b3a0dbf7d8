"""The age groups of the paediatric studies."""

from bisect import bisect_right

from sleepnet.core.errors import InputError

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


def days_from_years(age_years: float | None) -> float | None:
    if age_years is not None and not 0 <= age_years <= 120:
        raise InputError(f"The age is {age_years:g} years. Give it in years, from 0 to 120: three months is 0.25.")
    return None if age_years is None else age_years * DAYS_PER_YEAR


def age_group(age_days: float | None) -> str | None:
    """Name the group of an age; a boundary belongs to the older group."""
    if age_days is None:
        return None
    return AGE_GROUPS[bisect_right(_UPPER_YEARS, age_days / DAYS_PER_YEAR + 1e-9)]
