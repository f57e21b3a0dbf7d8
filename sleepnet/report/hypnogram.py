"""The hypnogram that users get, which can show itself as a table, statistics, a plot or MNE annotations."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.core import hypnogram as core
from sleepnet.core.errors import InputError
from sleepnet.core.flags import flag_text
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.validation import checked
from sleepnet.io.events import read_events
from sleepnet.io.hypnogram_files import annotation_text, further_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mne import Annotations
    from mne.io import BaseRaw
    from pandas import DataFrame


class Hypnogram(core.Hypnogram):
    __doc__ = core.Hypnogram.__doc__

    def to_dataframe(self) -> DataFrame:
        """Make a table with a row for each epoch, and the columns of the hypnogram CSV.

        Returns
        -------
        pandas.DataFrame
            ``onset`` and ``duration`` are in seconds.
        """
        import pandas as pd

        columns = {
            "onset": self.onsets,
            "duration": np.full(len(self), EPOCH_SECONDS),
            "time": pd.to_datetime(self.times or [pd.NaT] * len(self)),
            "stage": self.stages.tolist(),
            "confidence": self.confidence,
        }
        if self.scheme is not None and self.probabilities is not None:
            columns |= {f"p_{name}": self.probabilities[:, at] for at, name in enumerate(self.scheme.classes)}
        columns |= {"flag": list(map(flag_text, self.flags.tolist())), "channel": self.channel}
        notes = {
            name: cells for name, cells in further_columns(self, False).items() if name in ("timezone", "findings")
        }
        return pd.DataFrame(columns | dict(self.curves) | notes).rename_axis("epoch")

    @checked(events=("a path",))
    def statistics(self, *, events: str | Path | None = None) -> dict[str, Any]:
        """Compute the sleep statistics, as a row of ``sleepnet stats``.

        Parameters
        ----------
        events : path, optional
            A table or a recording whose lights-off and lights-on bound the time in bed.

        Returns
        -------
        dict
            The unit is in each name, and None is unknown.

        Examples
        --------
        >>> sleepnet.Hypnogram.of(["W"] * 10 + ["N2"] * 30).statistics()["total_sleep_minutes"]
        15.0
        """
        from sleepnet.evaluation.statistics_rows import statistics_row

        return statistics_row(self, read_events(events, self) if events else ())

    @checked(scored=("a Hypnogram",), ax=("matplotlib Axes",))
    def plot(self, scored: core.Hypnogram | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the stages with their probabilities and flags.

        Parameters
        ----------
        scored : Hypnogram, optional
            A scorer's stages, to draw beside these.
        ax : matplotlib Axes, optional
            Draw the stages alone, in these axes.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from matplotlib import pyplot

        from sleepnet.report.night.plots import hypnogram_figure
        from sleepnet.report.plots import plot_hypnogram

        if not len(self):
            raise InputError("The hypnogram has no epochs, so there is nothing to plot. Check how it was sliced.")
        if ax is not None:
            if scored is not None:
                raise InputError("plot(): `ax` holds one hypnogram. Leave it out, or plot `scored` in other axes.")
            plot_hypnogram(ax, self)
            return ax.figure.figure
        return hypnogram_figure(self, scored, figure=pyplot.figure())

    @checked(raw=("an mne.io.Raw",))
    def to_annotations(self, raw: BaseRaw | None = None) -> Annotations:
        """Make an MNE annotation for each epoch, such as ``Sleep stage N2``, for ``raw.set_annotations``.

        Parameters
        ----------
        raw : mne.io.Raw, optional
            Give it to add these to its own: ``raw.annotations + …``.

        Returns
        -------
        mne.Annotations
            Onsets count from the first sample.
        """
        import mne

        texts = list(map(annotation_text, self.stages.tolist()))
        # Without an origin, MNE counts onsets from the first sample; with one, from before any cropping.
        origin = None if raw is None else raw.annotations.orig_time
        shift = raw.first_time if raw is not None and origin is not None else 0.0
        return mne.Annotations(self.onsets + shift, EPOCH_SECONDS, texts, orig_time=origin)


def for_users(hypnogram: core.Hypnogram) -> Hypnogram:
    """Add the methods that stand on statistics and plots. Every public function returns its hypnogram through this."""
    return Hypnogram(**{field.name: getattr(hypnogram, field.name) for field in fields(hypnogram)})
