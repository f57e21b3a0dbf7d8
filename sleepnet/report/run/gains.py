"""What fine-tuning gained on a cohort, beside what the same recordings gave with no labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sleepnet.core.wording import listed
from sleepnet.evaluation.gains import CONTROL, MEASURES
from sleepnet.report import plots
from sleepnet.report.page import Table
from sleepnet.report.score_tables import Json, change_text, p_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def labels_text(case: Json) -> str:
    """The labels that were learnt from, such as ``the first 4 h``."""
    amount = f"{case['epochs']} spread epochs" if case["epochs"] else f"the first {case['hours']:g} h"
    return amount + " of an earlier night" * case["earlier_night"]


def gain_table(cases: Sequence[Json]) -> Table:
    """A row for each way of fine-tuning."""
    rows = [
        [
            labels_text(case),
            "the later night" if case["earlier_night"] else "the other epochs",
            *map((test := case["paired"]["kappa"]).get, ("patients", "before", "after")),
            change_text(test),
            test["better"],
            change_text((case["paired_without_labels"] or {}).get("kappa")),
        ]
        for case in cases
    ]
    note = (
        "Means over patients, with 95% intervals. Without labels, the model learns from the signal alone: "
        "scoring is worth its time only where it gains more than that."
    )
    if not all(case["paired_without_labels"] for case in cases):
        note += " A dash stands where this model, or one of the recordings, did not allow that."
    if any(case["epochs"] and not case["earlier_night"] for case in cases):
        note += (
            " Spread epochs serve the recording they came from, since the epochs that are tested lie between them. "
            "What they do for a later night shows only from an earlier night to a later one"
        )
        note += "." if any(case["earlier_night"] for case in cases) else ", which could not be measured here."
    header = ["Fine-tuned on", "Scored on", "Patients", "κ before", "κ after", "Gain", "Patients better"]
    return Table([*header, "Gain without labels"], rows, "What fine-tuning gained", note)


def patient_table(case: Json) -> Table:
    """Each patient before and after fine-tuning."""
    shown = ["kappa", "macro_f1"]
    if "REM" in case["pooled"]["before"]["recall"]:
        shown.append("rem_recall")
    columns = [(name, moment) for name in shown for moment in ("before", "after")]
    if CONTROL in case["pooled"]:
        columns.insert(2, ("kappa", CONTROL))
    rows = [
        [patient, scores["before"]["epochs"], *(scores[moment][name] for name, moment in columns)]
        for patient, scores in case["per_patient"].items()
    ]
    reason = "no later night or too little scoring" if case["earlier_night"] else "too little scoring"
    note = f"Left out, with {reason}: {listed(case['left_out'])}." if case["left_out"] else ""
    header = ["Patient", "Epochs", *(f"{MEASURES[name]} {moment.replace('_', ' ')}" for name, moment in columns)]
    rest = "the later night" if case["earlier_night"] else "the rest"
    return Table(header, rows, f"Fine-tuned on {labels_text(case)}, scored on {rest}", note)


def paired_table(case: Json) -> Table:
    control = case["paired_without_labels"] or {}
    rows = [
        [
            MEASURES[name],
            test["patients"],
            test["before"],
            test["after"],
            change_text(test),
            test["t"],
            p_text(test["p"]),
        ]
        + [change_text(control.get(name))] * bool(control)
        for name, test in case["paired"].items()
        if test["patients"]
    ]
    header = ["Mean over patients", "Patients", "Before", "After", "Change", "t", "p"]
    return Table([*header, "Change without labels"] if control else header, rows, f"Paired t-test, {labels_text(case)}")


@plots.plot_style()
def gain_figure(cases: Sequence[Json]) -> Figure:
    """Each patient's change in κ and macro-F1, with and without labels."""
    figure, panels = plots.new_figure(1, 2, height=1.0 + 0.5 * len(cases), sharey=True)
    for axes, name in zip(panels, ("kappa", "macro_f1"), strict=True):
        for row, case in enumerate(cases):
            for moment, height, colour in (("after", row - 0.16, plots.ACCENT), (CONTROL, row + 0.16, plots.MUTED)):
                pairs = [
                    (one["before"][name], one[moment][name]) for one in case["per_patient"].values() if moment in one
                ]
                if changes := [after - before for before, after in pairs if None not in (before, after)]:
                    axes.plot(changes, [height] * len(changes), "o", color=colour, ms=4.5, alpha=0.55, mew=0)
                    axes.plot(sum(changes) / len(changes), height, "|", color=plots.INK, ms=11, mew=1.6)
        axes.axvline(0, color=plots.MUTED, linewidth=0.8)
        axes.set_title(f"Change in {MEASURES[name].replace('M', 'm')}")
        axes.set_yticks(range(len(cases)), [labels_text(case) for case in cases])
        axes.set_ylim(len(cases) - 0.5, -0.5)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x")
        axes.locator_params(axis="x", nbins=5)
    if any(CONTROL in case["pooled"] for case in cases):
        plots.draw_key(panels[1], {"With labels": plots.ACCENT, "Without": plots.MUTED})
    return figure
