"""Named columns of features, and their assembly into one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Columns = dict[str, NDArray[Any]]
Features = tuple[NDArray[np.float32], tuple[str, ...]]


def prefixed(prefix: str, columns: Columns) -> Columns:
    return {f"{prefix}_{name}": column for name, column in columns.items()}


def assemble(batches: Sequence[Columns]) -> Features:
    """Stack batches of epochs as (epochs, features). An infinity becomes NaN: the value does not exist."""
    with np.errstate(over="ignore"):
        values = np.concatenate([np.stack(list(batch.values()), axis=1).astype(np.float32) for batch in batches])
    values[~np.isfinite(values)] = np.nan
    return values, tuple(batches[0])
