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


def draw_components(
    axes: Axes, points: Floats, labels: NDArray[np.str_], colours: Mapping[str, str], title: str, legend: bool = True
) -> None:
    """A sample in random order, so that no label hides another. The farthest 0.5% lie outside the axes."""
    from matplotlib.lines import Line2D

    points = np.column_stack([points, np.zeros(len(points))])[:, :2]
    shown = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    shades = [colours[label] for label in labels[shown]]
    axes.scatter(points[shown, 0], points[shown, 1], c=shades, s=4, alpha=0.6, linewidths=0)
    low, high = np.percentile(points, [0.5, 99.5], axis=0)
    margin = 0.06 * (high - low) + 1e-6
    x_limits, y_limits = zip(low - margin, high + margin, strict=True)
    axes.set(xlim=x_limits, ylim=y_limits, xlabel="Component 1", ylabel="Component 2", title=title)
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
