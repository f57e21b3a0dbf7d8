"""Keeping the live page fresh: its top at every epoch, and the charts below every few minutes."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import warn
from sleepnet.core.findings import Finding
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.inference.alerts import time_text
from sleepnet.inference.live.table import LiveTable
from sleepnet.io.outputs import write_text
from sleepnet.report.live import DAY_EPOCHS, HEARTBEAT_SECONDS, Now, live_frame, live_html
from sleepnet.report.spectrogram import epoch_spectra

_CHART_SECONDS = 120.0
_DRAWING_SHARE = 0.03  # of the time at most, since a week's charts take a while
_LEAST_SECONDS = 1.0


class LivePage:
    """Drawn from the table's rows, so that it shows what was said at the time, whichever model said it."""

    def __init__(self, path: Path, table: LiveTable) -> None:
        self._path, self._table = path, table
        self._failed = False

    def begin(self, title: str, facts: Mapping[str, str], cautions: Callable[[], Sequence[str]]) -> None:
        self._title, self._facts, self._cautions = title, facts, cautions
        self._spectra: list[NDArray[np.float32]] = []
        self._like = Hypnogram.of([])
        self._frame, self._drawn, self._draw_at = "", 0, 0.0
        self._shown: object = None
        self._written_at = -HEARTBEAT_SECONDS

    def add(self, epochs: Epochs, hypnogram: Hypnogram) -> None:
        self._spectra.append(epoch_spectra(epochs.signals[:, 0]))
        self._like = hypnogram

    def _rows(self, last: int | None = None) -> Hypnogram:
        return self._table.hypnogram(self._like, last) if self._spectra else self._like

    def _draw(self) -> None:
        began, hypnogram, facts = time.monotonic(), self._rows(), dict(self._facts)
        if self._spectra:
            self._spectra = [np.concatenate(self._spectra)]
        if len(models := self._table.models) > 1:
            facts |= {f"Stages from {time_text(hypnogram, 30 * one['first_row'])}": one["name"] for one in models}
        spectra = self._spectra[0] if self._spectra and len(self._spectra[0]) == len(hypnogram) else None
        self._frame, self._drawn = live_frame(hypnogram, self._title, spectra, facts, self._cautions()), len(hypnogram)
        if self._drawn:
            self._draw_at = began + max(_CHART_SECONDS, (time.monotonic() - began) / _DRAWING_SHARE)

    def _write(self, data_time: float, alerts: Sequence[Finding], silence: str = "", stopped: str = "") -> None:
        now = Now(self._title, self._rows(DAY_EPOCHS), time.time(), data_time, alerts, silence, stopped)
        try:
            write_text(self._path, live_html(self._frame, now))
            self._failed = False
        except OSError as error:  # a browser may hold the page open; the stages matter more
            if not self._failed:
                warn(f"The report could not be refreshed: {error}")
            self._failed = True
        self._written_at = time.monotonic()

    def _behind(self) -> bool:
        return not self._frame or (bool(self._spectra) and self._drawn != self._table.staged)

    def refresh(self, data_time: float, alerts: Sequence[Finding], silence: str) -> None:
        """Write the page if there is news, or to show that the monitor still runs."""
        shown, waited = (self._table.staged, list(alerts), silence), time.monotonic() - self._written_at
        if waited < (HEARTBEAT_SECONDS if shown == self._shown else _LEAST_SECONDS):
            return
        if self._behind() and time.monotonic() >= self._draw_at:
            self._draw()
        self._write(data_time, alerts, silence)
        self._shown = shown

    def close(self, data_time: float, alerts: Sequence[Finding], why: str) -> None:
        """A page that this run has not staged anything for is left as it is."""
        if self._spectra or self._frame:
            if self._behind():
                self._draw()
            self._write(data_time, alerts, stopped=why)
