"""The age group as features."""

import numpy as np

from sleepnet.ages import AGE_GROUPS, age_group
from sleepnet.features.columns import Features

AGE_FEATURES = tuple("age_" + group.replace("-", "_").replace(" ", "_") for group in AGE_GROUPS)


def age_features(age_days: float | None, count: int) -> Features:
    """One column per age group, 1 for the patient's, for ``count`` epochs. All NaN if the age is unknown."""
    group = age_group(age_days)
    row = [np.nan if group is None else group == each for each in AGE_GROUPS]
    return np.tile(np.array(row, dtype=np.float32), (count, 1)), AGE_FEATURES
