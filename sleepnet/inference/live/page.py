"""Keeping the live page fresh: its top at every epoch, and the charts below every few minutes."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import warn
from sleepnet.core.findings import Finding, by_severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.evaluation.trust import all_findings
from sleepnet.inference.alerts import time_text
from sleepnet.inference.live.table import LiveTable
from sleepnet.io.outputs import write_text
from sleepnet.report.live import DAY_EPOCHS, HEARTBEAT_SECONDS, Now, live_frame, live_html
from sleepnet.report.spectrogram import epoch_spectra

_CHART_SECONDS = 120.0
_DRAWING_SHARE = 0.03  # of the time at most, since a week's charts take a while
_LEAST_SECONDS = 1.0


def _stays_in_view(finding: Finding) -> bool:
    """Say whether a finding belongs at the top of the page: a severe one that is not about some past stretch."""
    return finding.severe and finding.onset is None


class LivePage:
    """Writes the page from the table's rows, so that it shows what was said at the time, whichever model said it."""

    def __init__(self, path: Path, table: LiveTable) -> None:
        self._path, self._table = path, table
        self._failed = False

    def begin(self, title: str, facts: Mapping[str, str]) -> None:
        """Start again at the first epoch. ``facts`` describe the model."""
        self._title, self._facts = title, facts
        self._findings: tuple[Finding, ...] = ()  # of the whole recording, when it was last drawn
        self._spectra: list[NDArray[np.float32]] = []
        self._like = Hypnogram.of([])
        self._frame, self._drawn, self._draw_at = "", 0, 0.0
        self._shown: object = None
        self._written_at = -HEARTBEAT_SECONDS

    def add(self, epochs: Epochs, hypnogram: Hypnogram) -> None:
        """Take in the next epochs and their stages."""
        if epochs.eeg is not None:
            self._spectra.append(epoch_spectra(epochs.eeg.samples))
        self._like = hypnogram

    def _rows(self, last: int | None = None) -> Hypnogram:
        return self._table.hypnogram(self._like, last) if len(self._like) else self._like

    def _draw(self) -> None:
        began, hypnogram, facts = time.monotonic(), self._rows(), dict(self._facts)
        if self._spectra:
            self._spectra = [np.concatenate(self._spectra)]
        if len(models := self._table.models) > 1:
            facts |= {
                f"Stages from {time_text(hypnogram, hypnogram.first_onset + EPOCH_SECONDS * one['first_row'])}": one[
                    "name"
                ]
                for one in models
            }
        spectra = self._spectra[0] if self._spectra and len(self._spectra[0]) == len(hypnogram) else None
        self._findings = all_findings(hypnogram)
        below = [one for one in self._findings if not _stays_in_view(one)]
        self._frame, self._drawn = live_frame(hypnogram, self._title, spectra, facts, below), len(hypnogram)
        if self._drawn:
            self._draw_at = began + max(_CHART_SECONDS, (time.monotonic() - began) / _DRAWING_SHARE)

    def _write(self, data_time: float, alerts: Sequence[Finding], silence: str = "", stopped: str = "") -> None:
        lasting = filter(_stays_in_view, [*self._findings, *self._like.findings])
        findings = by_severity({one.code: one for one in [*lasting, *alerts]}.values())
        now = Now(self._title, self._rows(DAY_EPOCHS), time.time(), data_time, findings, silence, stopped)
        try:
            write_text(self._path, live_html(self._frame, now))
            self._failed = False
        except OSError as error:  # a browser may hold the page open; the stages matter more
            if not self._failed:
                warn(f"The report could not be refreshed: {error}")
            self._failed = True
        self._written_at = time.monotonic()

    def _behind(self) -> bool:
        return not self._frame or (len(self._like) > 0 and self._drawn != self._table.staged)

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
        """Write the page a last time, unless this run has staged nothing for it."""
        if len(self._like) or self._frame:
            if self._behind():
                self._draw()
            self._write(data_time, alerts, stopped=why)
