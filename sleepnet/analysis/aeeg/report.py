"""The aEEG's tables and HTML pages: for a recording, for a cohort, and for a trained SVM."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.analysis.aeeg.backgrounds import BACKGROUNDS, REFERENCES
from sleepnet.analysis.aeeg.cohort import (
    AMPLITUDES,
    AeegCohort,
    age_table,
    cnv_values,
    counts_by_age,
    reference_table,
    summary_tables,
)
from sleepnet.analysis.aeeg.cycling import VERDICTS, CyclingFeatures
from sleepnet.analysis.aeeg.sections import HOUR, SECTION_SECONDS, AeegAnalysis, AeegSection
from sleepnet.analysis.aeeg.svm import LabelledSections
from sleepnet.report import aeeg_plots
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.plots import ALERT, INK, MUTED, clock_axis, draw_confusion, new_figure, plot_style, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_DETAILS = 24  # sections drawn one by one
CAUTION = (
    "This aEEG has not been compared with a commercial monitor's. The limits of the backgrounds come from newborns, "
    "and amplitudes depend on the derivation. Seizures and lasting artefacts are not detected: "
    "read it with the raw EEG."
)
_KEY = "; ".join(f"{name}, {meaning}" for name, meaning in BACKGROUNDS.items()) + "."
_FEATURE_TITLES = ("Abrupt changes", "Complete cycles", "SD of the lower margin (µV)", "Approximate entropy")


def sections_table(analysis: AeegAnalysis) -> Table:
    aged = analysis.reference is not None

    def row(number: int, section: AeegSection) -> list[Any]:
        margins = [f"{value:.1f}" if value >= 0 else None for value in (section.lower, section.upper)]
        counts = section.features[:2] if section.features else (None, None)
        cells = [number, _when(analysis, section), section.background, *margins, *counts, section.cycling]
        for_age = [section.background_for_age, section.amplitude_for_age] if aged else []
        return [*cells, *for_age, section.note]

    header = ["Section", "Time", "Background", "Lower (µV)", "Upper (µV)", "Changes", "Cycles", "Cycling"]
    header += ["Background for age", "Amplitude for age", "Note"] if aged else ["Note"]
    rows = [row(*numbered) for numbered in enumerate(analysis.sections, 1)]
    width = len(header) - (not any(section.note for section in analysis.sections))
    return Table(header[:width], [cells[:width] for cells in rows])


def validation_table(validation: dict[str, Any]) -> Table:
    names = {"accuracy": "Accuracy", "balanced_accuracy": "Balanced accuracy", "kappa": "κ", "auroc": "AUROC"}
    names |= {"rule_accuracy": "Accuracy of the rule", "majority_accuracy": "Accuracy of the commonest class"}
    title = "{sections} sections of {patients} patients, in {folds} folds by patient".format(**validation)
    return Table(["Measure", "Value"], [[name, validation[key]] for key, name in names.items()], title)


@plot_style()
def overview_figure(analysis: AeegAnalysis, height: float = 2.8) -> Figure:
    """Draw the whole trace, with each section's number and background above it."""
    figure, axes = new_figure(height=height)
    _draw(axes, analysis, 0, max(analysis.trace.duration, 1))
    crowded = analysis.trace.duration > 16 * SECTION_SECONDS
    for number, section in enumerate(analysis.sections, 1):
        first, last = max(section.onset, 0), min(section.onset + section.duration, analysis.trace.duration)
        if section.duration == SECTION_SECONDS:
            axes.vlines([first / HOUR, last / HOUR], 0, aeeg_plots.TOP, color=MUTED, linewidth=0.6, linestyle=":")
            name = (section.background or "excluded").replace("indeterminate", "indet.")
            style: dict[str, Any] = {"ha": "center", "va": "bottom", "fontsize": 7.5, "rotation": 90 * crowded}
            axes.text((first + last) / 2 / HOUR, aeeg_plots.TOP + 0.02, f"{number}: {name}", **style)
    return figure


def write_recording_report(path: Path, name: str, analysis: AeegAnalysis, method: str) -> None:
    trace = (
        "The scale is linear to 10 µV and logarithmic above. The dark lines are the upper and lower margins. "
        "Stretches shaded red are left out, for impedance, an intervention or a constant signal."
    )
    page = [
        Section("Trace", f"{trace}\n\n{CAUTION}", figures=[overview_figure(analysis)]),
        Section("Sections", f"{method}\n\n{_KEY}", tables=[sections_table(analysis)]),
    ]
    judged = [(number, section) for number, section in enumerate(analysis.sections, 1) if section.background]
    if judged and analysis.reference:
        page.append(Section("Against age", analysis.reference.describe(), [reference_table([analysis.reference])]))
    if judged:
        text = "▼ marks an abrupt fall of the lower margin, and ▲ a rise. A fall and then a rise is one cycle."
        text += f" These are the first {MOST_DETAILS} of {len(judged)}." if len(judged) > MOST_DETAILS else ""
        page.append(Section("Each section", text, figures=[_detail(analysis, *one) for one in judged[:MOST_DETAILS]]))
    write_page(
        path, f"aEEG of {name}", page, f"Derivation {analysis.trace.channel}", [*analysis.findings, *analysis.remarks]
    )


def write_cohort_report(
    path: Path, name: str, cohort: AeegCohort, traces: Sequence[tuple[str, Figure]], method: str
) -> None:
    backgrounds, amplitudes, cycling = summary_tables(cohort)
    page = [Section("Backgrounds", "No recording has a whole, usable 3 h section.", [backgrounds])]
    if groups := cohort.by_age:
        values = {
            title: {group: cnv_values(rows, column) for group, rows in groups.items()}
            for column, title in AMPLITUDES.items()
        }
        patterns = aeeg_plots.shares_figure(counts_by_age(cohort, "background", list(BACKGROUNDS)), list(BACKGROUNDS))
        verdicts = aeeg_plots.shares_figure(counts_by_age(cohort, "cycling", VERDICTS), VERDICTS)
        page = [
            Section("Backgrounds by age", f"{_KEY}\n\n{CAUTION}", [backgrounds], [patterns]),
            Section("Amplitudes by age", "", [amplitudes], [aeeg_plots.amplitudes_figure(values)]),
            Section("Cycling by age", method, [cycling], [verdicts]),
        ]
    if against_age := age_table(cohort):
        page.insert(2, Section("Amplitudes against the study's ages", "", [against_age, reference_table(REFERENCES)]))
    recordings = len({row["recording"] for row in cohort.rows})
    shown = f"The first {len(traces)} of {recordings} recordings." if len(traces) < recordings else ""
    page.append(Section("Traces", shown, figures=traces, folded=bool(groups)))
    write_page(path, f"aEEG of {name}", page, f"{recordings} recordings, {len(cohort.rows)} sections", cohort.cautions)


@plot_style()
def write_training_report(
    path: Path, table: LabelledSections, classes: Sequence[str], validation: dict[str, Any]
) -> None:
    confusion, axes = new_figure(width=3.6, height=3.2)
    draw_confusion(axes, validation["confusion"], classes)
    axes.set_ylabel("Labelled")
    features, panels = new_figure(1, len(CyclingFeatures._fields), height=2.8)
    labels = [label for label in VERDICTS if label in table.labels]
    for panel, values, title in zip(panels, table.features.T, _FEATURE_TITLES, strict=True):
        panel.boxplot(
            [values[table.labels == label] for label in labels], tick_labels=labels, medianprops={"color": INK}
        )
        panel.set_title(title)
    text = "Each section is judged by an SVM that saw no section of its patient. The saved SVM is fitted on them all."
    page = [
        Section("Cross-validation", text, [validation_table(validation)], [confusion]),
        Section("Features by label", figures=[features]),
    ]
    write_page(path, "SVM for sleep-wake cycling", page, table.path.name)


@plot_style()
def _detail(analysis: AeegAnalysis, number: int, section: AeegSection) -> Figure:
    figure, axes = new_figure(height=2.2)
    figure.set_layout_engine(None)  # it draws everything twice, and these are all alike
    figure.subplots_adjust(left=0.06, right=0.975, bottom=0.22, top=0.88)
    _draw(axes, analysis, section.onset, section.onset + section.duration)
    for rise, marker in ((False, "v"), (True, "^")):
        hours = [change.seconds / HOUR for change in section.changes if change.rise == rise]
        axes.plot(hours, [0.08] * len(hours), marker, color=INK, markersize=5)
    cycling = f", cycling {section.cycling}" if section.cycling else ""
    axes.set_title(f"Section {number}, {_when(analysis, section)}: {section.background}{cycling}")
    return figure


def _draw(axes: Axes, analysis: AeegAnalysis, first: float, last: float) -> None:
    aeeg_plots.draw_aeeg(axes, analysis.trace, first, last, analysis.margins)
    spans = [(span.onset / HOUR, span.duration / HOUR) for span, _ in analysis.exclusions]
    shade(axes, spans, ALERT, alpha=0.25)
    clock_axis(axes, analysis.start)
    if last - first < 600:
        step = next(step for step in (1, 5, 10, 30, 60) if last / step <= 12)
        seconds = range(0, int(last) + 1, step)
        axes.set_xticks([second / HOUR for second in seconds], map(str, seconds))
        axes.set_xlabel("Seconds from the start of the recording")


def _when(analysis: AeegAnalysis, section: AeegSection) -> str:
    edges = (section.onset, section.onset + section.duration)
    if analysis.start_time is None:
        return "{:.2f} to {:.2f} h".format(*(edge / HOUR for edge in edges))
    start = datetime.combine(date(2000, 1, 2), analysis.start_time)
    first, last = ((analysis.start or start) + timedelta(seconds=round(edge)) for edge in edges)
    day = f"{first.day} {first:%b %Y}" if analysis.start else f"day {(first.date() - start.date()).days + 1}"
    return f"{day}, {first:%H:%M} to {last:%H:%M}"
