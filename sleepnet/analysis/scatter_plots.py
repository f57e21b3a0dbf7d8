"""The first two principal components, coloured by a label."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.hmm.chain import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 6000


def central_range(points: Floats, fence: float = 2.5) -> Floats:
    """Find lower and upper limits, as (2, dimensions), within ``fence`` interquartile ranges of the quartiles."""
    lowest, low, high, highest = np.percentile(points, [0.5, 25, 75, 99.5], axis=0)
    reach = fence * (high - low)
    return np.array([np.maximum(lowest, low - reach), np.minimum(highest, high + reach)])


def draw_components(
    axes: Axes,
    points: Floats,
    labels: NDArray[np.str_],
    colours: Mapping[str, str],
    title: str,
    legend: bool = True,
    limits: Floats | None = None,
) -> None:
    """Scatter a sample in random order, so that no label hides another. Outliers become crosses on the edge."""
    from matplotlib.lines import Line2D

    points = np.column_stack([points, np.zeros(len(points))])[:, :2]
    low, high = central_range(points) if limits is None else limits
    margin = 0.06 * (high - low) + 1e-6
    inside = np.clip(points, low - margin, high + margin)
    beyond = (inside != points).any(axis=1)
    shown = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    size = float(np.clip(8000 / len(shown), 4, 14))
    for rows, marker, width in ((shown[~beyond[shown]], "o", 0), (shown[beyond[shown]], "x", 0.6)):
        shades = [colours[label] for label in labels[rows]]
        axes.scatter(inside[rows, 0], inside[rows, 1], c=shades, s=size, alpha=0.6, marker=marker, linewidths=width)
    x_limits, y_limits = zip(low - 1.4 * margin, high + 1.4 * margin, strict=True)
    note = f"  (×: {beyond.mean():.1%} lie farther out)" if beyond.any() else ""
    axes.set(xlim=x_limits, ylim=y_limits, xlabel=f"Component 1{note}", ylabel="Component 2", title=title)
    if legend:
        present = set(labels.tolist())
        marks = [Line2D([], [], ls="", marker="o", ms=5, color=c, label=name) for name, c in colours.items()]
        marks = [mark for mark in marks if mark.get_label() in present]
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, -0.16),
            "ncols": 4 if len(marks) < 5 else 6,
        }
        axes.legend(handles=marks, handletextpad=0, columnspacing=0.4, fontsize=8, **place)
