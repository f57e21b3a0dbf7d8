"""A `Hypnogram` as a table, as statistics, as a plot and as MNE annotations. Its methods call these."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.flags import flag_text
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.validation import checked
from sleepnet.evaluation.statistics_rows import statistics_row
from sleepnet.io.events import read_events
from sleepnet.io.hypnogram_files import annotation_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mne import Annotations
    from mne.io import BaseRaw
    from pandas import DataFrame


def to_dataframe(hypnogram: Hypnogram) -> DataFrame:
    import pandas as pd

    columns = {
        "onset": hypnogram.onsets,
        "duration": np.full(len(hypnogram), EPOCH_SECONDS),
        "time": pd.to_datetime(hypnogram.times or [pd.NaT] * len(hypnogram)),
        "stage": hypnogram.stages.tolist(),
        "confidence": hypnogram.confidence,
    }
    if hypnogram.scheme is not None and hypnogram.probabilities is not None:
        columns |= {f"p_{name}": hypnogram.probabilities[:, at] for at, name in enumerate(hypnogram.scheme.classes)}
    columns |= {"flag": list(map(flag_text, hypnogram.flags.tolist())), "channel": hypnogram.channel}
    return pd.DataFrame(columns | dict(hypnogram.curves)).rename_axis("epoch")


@checked(events=("a path",))
def statistics(hypnogram: Hypnogram, events: str | Path | None = None) -> dict[str, Any]:
    return statistics_row(hypnogram, read_events(events, hypnogram) if events else ())


@checked(scored=("a Hypnogram",), ax=("matplotlib Axes",))
def plot(hypnogram: Hypnogram, scored: Hypnogram | None = None, ax: Axes | None = None) -> Figure:
    from matplotlib import pyplot

    from sleepnet.report.night.plots import hypnogram_figure
    from sleepnet.report.plots import plot_hypnogram

    if not len(hypnogram):
        raise InputError("The hypnogram has no epochs, so there is nothing to plot. Check how it was sliced.")
    if ax is not None:
        if scored is not None:
            raise InputError("plot(): `ax` holds one hypnogram. Leave it out, or plot `scored` in other axes.")
        plot_hypnogram(ax, hypnogram)
        return ax.figure.figure
    return hypnogram_figure(hypnogram, scored, figure=pyplot.figure())


@checked(raw=("an mne.io.Raw",))
def to_annotations(hypnogram: Hypnogram, raw: BaseRaw | None = None) -> Annotations:
    import mne

    texts = list(map(annotation_text, hypnogram.stages.tolist()))
    # Without an origin, MNE counts onsets from the first sample; with one, from before any cropping.
    origin = None if raw is None else raw.annotations.orig_time
    shift = raw.first_time if raw is not None and origin is not None else 0.0
    return mne.Annotations(hypnogram.onsets + shift, EPOCH_SECONDS, texts, orig_time=origin)
