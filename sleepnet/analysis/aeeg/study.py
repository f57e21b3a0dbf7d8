"""The aEEG of a recording or a cohort from start to end, with its page."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.analysis.aeeg import report as pages
from sleepnet.analysis.aeeg.cohort import AeegCohort, analyse_cohort
from sleepnet.analysis.aeeg.cycling import RULE, rule_verdict
from sleepnet.analysis.aeeg.sections import AeegAnalysis, AeegSettings, analyse_aeeg
from sleepnet.analysis.aeeg.svm import CyclingSvm
from sleepnet.data.night import Entry
from sleepnet.io.recording import Recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 40  # in a cohort's report


class AeegStudy:
    """The settings, and the way that cycling is judged: by the rule, or by the SVM in the file ``model``."""

    def __init__(
        self,
        eeg: str | None = None,
        unit: str | None = None,
        night: bool = False,
        exclude: Sequence[str] = (),
        gain: float = 1.0,
        offset: float = 0.0,
        model: Path | None = None,
    ) -> None:
        svm = CyclingSvm.load(model) if model else None
        self.unit = unit
        self.settings = AeegSettings(eeg, night, tuple(exclude), gain, offset, svm.verdict if svm else rule_verdict)
        self.method = f"Cycling is judged by a rule that has not been validated: {RULE}."
        if svm and model:
            self.method = f"Cycling is judged by the {len(svm.classes)}-class SVM in {model.name}."

    def of_recording(self, recording: Recording, entry: Entry, report: Path | None = None) -> AeegAnalysis:
        analysis = analyse_aeeg(recording, self.settings, entry.age_days)
        if report:
            title = entry.code or (entry.recording.name if entry.recording else entry.name)
            pages.write_recording_report(report, title, analysis, self.method)
        return analysis

    def of_cohort(self, entries: Sequence[Entry], title: str, report: Path | None = None) -> AeegCohort:
        traces: list[tuple[str, Figure]] = []

        def draw(label: str, analysis: AeegAnalysis) -> None:
            if len(traces) < MOST_TRACES:
                traces.append((f"{label}, {analysis.trace.channel}", pages.overview_figure(analysis, height=2.0)))

        cohort = analyse_cohort(entries, self.settings, draw if report else None, self.unit)
        if report:
            pages.write_cohort_report(report, title, cohort, traces, self.method)
        return cohort
