"""Unevenly timed values, such as R-R intervals, gathered into one padded row per epoch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.features.columns import Columns

WINDOW_SECONDS = 270.0
CONTEXT_SECONDS = (WINDOW_SECONDS - EPOCH_SECONDS) / 2  # on each side of the epoch
PERCENTILES = (5, 10, 25, 75, 90, 95)


@dataclass(frozen=True, eq=False)
class Windows:
    """Which of a series' values fall in each window. Rows are padded at the end."""

    starts: NDArray[np.float64]
    index: NDArray[np.intp]  # (windows, width) into the series
    real: NDArray[np.bool_]  # false on the padding

    @classmethod
    def around(cls, times: NDArray[np.float64], onsets: NDArray[np.float64], context: float) -> Self:
        """Make a window of each epoch with ``context`` seconds on both sides. ``times`` must be in order."""
        first = np.searchsorted(times, onsets - context)
        counts = np.searchsorted(times, onsets + EPOCH_SECONDS + context) - first
        places = np.arange(counts.max(initial=2))
        return cls(onsets - context, first[:, None] + places, places < counts[:, None])

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """The number of values in each window."""
        return self.real.sum(axis=1)

    def gather(self, series: NDArray[Any], padding: float = np.nan) -> NDArray[np.float64]:
        """Arrange a series' values as (windows, most values), with the rows padded."""
        if not len(series):
            return np.full(self.real.shape, padding)
        return np.where(self.real, series.take(self.index, mode="clip"), padding)


def row_mean(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """Average each row's values that are not NaN. Unlike NumPy, it does not warn of an empty row."""
    return np.nansum(rows, axis=1) / (~np.isnan(rows)).sum(axis=1)


def row_sd(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """Take the sample standard deviation of each row's values that are not NaN."""
    spare = (~np.isnan(rows)).sum(axis=1) - 1
    return np.sqrt(np.nansum((rows - row_mean(rows)[:, None]) ** 2, axis=1) / np.maximum(spare, 0))


def twelve_statistics(rows: NDArray[np.float64], unit: str) -> Columns:
    """Summarise each NaN-padded row by Meester's twelve statistics."""
    ordered = np.sort(rows, axis=1)
    last = np.maximum((~np.isnan(rows)).sum(axis=1, keepdims=True) - 1, 0)
    wanted = (0, 50, 100, *PERCENTILES)
    places = last * (np.array(wanted) / 100)
    below = np.take_along_axis(ordered, np.floor(places).astype(np.intp), axis=1)
    above = np.take_along_axis(ordered, np.ceil(places).astype(np.intp), axis=1)
    at = dict(zip(wanted, (below + (above - below) * (places % 1)).T, strict=True))
    columns = {"min": at[0], "max": at[100], "range": at[100] - at[0], "mean": row_mean(rows), "median": at[50]}
    columns |= {f"p{percent}": at[percent] for percent in PERCENTILES} | {"iqr": at[75] - at[25]}
    return {f"{name}_{unit}": values for name, values in columns.items()}
