"""Named columns of features, and their assembly into one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import AGE_GROUPS, age_group

Columns = dict[str, NDArray[Any]]
Features = tuple[NDArray[np.float32], tuple[str, ...]]


def prefixed(prefix: str, columns: Columns) -> Columns:
    """Put a prefix before each column's name."""
    return {f"{prefix}_{name}": column for name, column in columns.items()}


def assemble(batches: Sequence[Columns]) -> Features:
    """Stack batches of epochs as (epochs, features). An infinity becomes NaN: the value does not exist."""
    with np.errstate(over="ignore"):
        values = np.concatenate([np.stack(list(batch.values()), axis=1).astype(np.float32) for batch in batches])
    values[~np.isfinite(values)] = np.nan
    return values, tuple(batches[0])


AGE_FEATURES = tuple("age_" + group.replace("-", "_").replace(" ", "_") for group in AGE_GROUPS)


def age_features(age_days: float | None, count: int) -> Features:
    """Make a column per age group, with 1 for the patient's, for ``count`` epochs; NaN if the age is unknown."""
    group = age_group(age_days)
    row = [np.nan if group is None else group == each for each in AGE_GROUPS]
    return np.tile(np.array(row, dtype=np.float32), (count, 1)), AGE_FEATURES
