"""A study's report, its figures as PDF, and its methods."""

from __future__ import annotations

import warnings
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Any

from sleepnet.analysis.microstructure import MADE_FOR_ADULTS
from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.wording import listed
from sleepnet.evaluation.differences import limits_of_agreement, mean_with_interval
from sleepnet.evaluation.exposures import ASSOCIATION
from sleepnet.inference.model import Model
from sleepnet.io.outputs import is_unedited, write_text, writing
from sleepnet.report.page import Section, Table, write_page
from sleepnet.report.plots import plot_style
from sleepnet.studies import figures
from sleepnet.studies.figures import PERIOD_TITLES, children_text, effect_values, interval_text
from sleepnet.studies.folder import KEY_FILE
from sleepnet.studies.methods import methods_markdown, methods_text, settings_rows
from sleepnet.studies.results import StudyResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ESTIMATE = ("_estimate", "_low", "_high")
_SPINDLE_STAGES = ("N2", "LIGHT", "NREM", "NSWS", "QUIET", "SLEEP")  # the first that a scheme has


def write_report(results: StudyResults, model: Model, model_contents: str | None, root: Path) -> list[str]:
    """Write ``report.html``, ``methods.md`` and ``figures/``. Return their paths from the study's folder."""
    drawn = {"flow": figures.flow_figure(results)}
    sections = [_headline(results), _inclusion(results, drawn)]
    if results.included:
        parts = (_raster, _sleep, _effects, _agreement, _microstructure)
        sections += filter(None, (part(results, drawn) for part in parts))
    paragraph, references = methods_text(results, model, model_contents)
    settings = settings_rows(results, model, model_contents)
    sections += [
        _findings(results),
        Section("Methods", "\n\n".join([paragraph, *references]), [Table(["", ""], settings)], folded=True),
    ]
    subtitle = f"Children appear by their codes. {KEY_FILE} alone names their files: leave it out of what you share."
    write_page(root / "report.html", "Sleep study", sections, subtitle, [*results.findings, *_distrust(results)])
    write_text(root / "methods.md", methods_markdown(paragraph, references, settings))

    for stale in root.glob("figures/*.pdf"):
        if stale.stem not in drawn and is_unedited(stale):
            stale.unlink()
    for name, figure in drawn.items():
        _save_pdf(figure, root / "figures" / f"{name}.pdf")
    return ["report.html", "methods.md", *(f"figures/{name}.pdf" for name in drawn)]


@plot_style()
def _save_pdf(figure: Figure, path: Path) -> None:
    from matplotlib import rc_context

    figure.set_layout_engine("none")  # it was laid out for the page
    with (
        writing(path) as scratch,
        rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):  # journals refuse Type 3
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})


def _distrust(results: StudyResults) -> list[Finding]:
    distrusted = [one.code for one in results.included if not one.is_checked and any(f.severe for f in one.findings)]
    if not distrusted:
        return []
    text = f"Do not trust the figures of {listed(distrusted)} until a scorer has checked them. The findings say why."
    return [Finding("study_distrusted", Severity.DO_NOT_TRUST, text)]


def mean_sleep(results: StudyResults) -> tuple[str | None, str]:
    """Spell the cohort's mean sleep with its interval, and say what it rests on: the checks, if there are any."""
    children, ending = (results.checked, "_estimate") if results.checked else (results.included, "")
    values = [value for one in children if (value := results.amount(one.sleep, "total_sleep", ending)) is not None]
    basis = f"checked, {children_text(len(values))}" if results.checked else "model alone"
    return interval_text(mean_with_interval(values)), basis


def _headline(results: StudyResults) -> Section:
    included, checked = results.included, results.checked
    left = sum(one.to_score for one in results.children)
    tiles = [
        ("Children included", f"{len(included)} of {len(results.children)}", f"{len(checked)} checked"),
        ("Usable hours", f"{sum(one.usable_hours for one in included):,.0f}", "with a stage"),
        ("Checked epochs", f"{sum(one.checked_epochs for one in included):,}", f"{left:,} left to score"),
    ]
    if included:
        value, basis = mean_sleep(results)
        tiles.append((f"Mean sleep, {results.unit}", value or "–", basis))
    text = (
        "To score what is left, run sleepnet review --study on this folder. Then run the study again." if left else ""
    )
    return Section("", text, tiles=tiles)


def _kappa_text(row: dict[str, Any]) -> str | None:
    return interval_text([row.get(f"checked_kappa{ending}") for ending in ("", "_low", "_high")], ".2f")


def _inclusion(results: StudyResults, drawn: dict[str, Figure]) -> Section:
    rows = [
        [
            one.code,
            len(one.stored["files"]),
            f"{one.recorded_hours:.1f}",
            f"{one.usable_hours:.1f}",
            one.checked_epochs,
            one.to_score,
            one.sleep.get("checked_kappa_scheme"),
            _kappa_text(one.stored.get("untuned") or {}),
            _kappa_text(one.sleep) if one.stored.get("finetuned") else None,
            f"no: {one.reason}" if one.reason else "yes",
        ]
        for one in results.children
    ]
    header = ["Child", "Files", "Recorded (h)", "Usable (h)", "Checked", "Left to score", "Classes"]
    header += ["κ, model alone", "κ, fine-tuned", "Included"]
    note = "κ (95% interval) is the agreement with checks that the model did not learn from. inclusion.csv has more."
    tables = [Table(header, rows, note=note)]
    files = [file for one in results.children for file in one.stored["files"] if file["reason"]]
    if files:
        tables.append(Table(["File", "Reason"], [[one["file"], one["reason"]] for one in files], "Files left out"))
    return Section("Children and hours", figures=[("The flow of children and hours.", drawn["flow"])], tables=tables)


def _raster(results: StudyResults, drawn: dict[str, Figure]) -> Section:
    pages = figures.raster_figures(results)
    drawn |= {"raster" if len(pages) == 1 else f"raster_{number}": page for number, page in enumerate(pages, 1)}
    caption = "The model's stages, a row for each day from noon to noon."
    if results.settings.exposures:
        caption += " A bar under a row marks an exposure."
    if not all(one.stored["raster"]["has_clock"] for one in results.included):
        caption += " * No time of day is known, so these rows begin with the recording."
    return Section("Around the clock", figures=[(caption, page) for page in pages])


def _sleep(results: StudyResults, drawn: dict[str, Figure]) -> Section:
    drawn["sleep"] = figures.sleep_figure(results)
    sedated = any(one.sleep["sedated_minutes"] for one in results.included)
    header = ["Child", *(f"{title}, {basis}" for title in results.totals.values() for basis in ("model", "checked"))]
    header += ["Possible sedation (h)", "Sleep outside it (h)"] if sedated else []
    rows: list[list[Any]] = []
    for one in results.included:
        row: list[Any] = [one.code]
        for total in results.totals:
            model, *checked = (results.amount(one.sleep, total, ending) for ending in ("", *_ESTIMATE))
            row += [interval_text([model, None, None]), interval_text(checked)]
        if sedated:
            name = "sleep_outside_sedation_minutes"
            minutes = [one.sleep.get(name + ending) for ending in _ESTIMATE]
            minutes = minutes if minutes[1] is not None else [one.sleep[name], None, None]
            row += [f"{one.sleep['sedated_minutes'] / 60:.1f}", interval_text([m and m / 60 for m in minutes])]
        rows.append(row)
    kept = [place for place, name in enumerate(header) if results.checked or not name.endswith("checked")]
    note = f"In {results.unit}."
    if results.checked:
        note += " Intervals are 95%. A stage has no estimate where the scorer could not tell NREM's depth."
    if sedated:
        note += " Possible sedation is time with no change of state for hours; the last column leaves it out."
    table = Table([header[place] for place in kept], [[row[place] for place in kept] for row in rows], note=note)
    caption = "Each child's totals, and their mean with its 95% t interval."
    if any(one.stored["finetuned"] for one in results.included):
        caption += " The model's figure is after fine-tuning."
    return Section("Sleep", _precision(results), [table], [(caption, drawn["sleep"])])


def _precision(results: StudyResults) -> str:
    """Say how wide the intervals are, and how many more checks would halve them."""
    children = [one for one in results.checked if one.stored["to_halve"]]
    bounds = [[results.amount(one.sleep, "total_sleep", end) for end in ("_low", "_high")] for one in children]
    if not (widths := [(high - low) / 2 for low, high in bounds if low is not None and high is not None]):
        return "" if results.checked else "There are no intervals for any child until a scorer has checked them."
    more = round(median(one.stored["to_halve"] for one in children))
    size = more + round(median(one.checked_epochs for one in children))
    return (
        f"A typical child's sleep is known to within {median(widths):.1f} {results.unit}. About {more} more checked "
        f"epochs for each child would halve that interval: run the study with --audit {size}. "
        "The interval of a mean over children also depends on how much they differ, which only more children can help."
    )


def effects_table(results: StudyResults) -> Table:
    """Tabulate each exposure's effect, from the model alone and checked."""
    rows: dict[tuple[str, str], list[Any]] = {}
    for row in results.effects:
        cells = rows.setdefault(
            (row["exposure"], row["period"]), [f"{row['exposure']}, {PERIOD_TITLES[row['period']]}"]
        )
        cells += [interval_text(effect_values(row), "+.1f"), row["subjects"]]
    header = ["Exposure", "Model alone", "Children", "Checked", "Children"]
    return Table(header, list(rows.values()), "Minutes of sleep per hour, on minus off (95% interval)", ASSOCIATION)


def _effects(results: StudyResults, drawn: dict[str, Figure]) -> Section | None:
    if not results.settings.exposures:
        return None
    drawn["effects"] = figures.forest_figure(results)
    overall = [row for row in results.effects if row["period"] == "all"]
    text = (
        "Each child's sleep on an exposure is compared with their own sleep off it, day against day and night against "
        "night. The model alone is the model as it was given. Where the two effects differ, go by the checks: "
        "a drug can change the EEG, and so a model's stages, and leave sleep alone."
    )
    for row in overall:
        if row["subjects"] and row["left_out"]:
            lacking = "checks" if row["basis"] == "checked" else "usable time"
            text += f"\n\nWithout {lacking} both on and off {row['exposure']}, and so left out: {row['left_out']}."
    told = [row for row in overall if row["warning"] and (row["basis"] == "checked") == bool(results.checked)]
    caption = "The mean over children, with its 95% t interval."
    distrusted = not results.checked and any(row["distrusted"] for row in results.effects_per_child)
    cautions = [
        Finding("effect_in_doubt", Severity.DO_NOT_TRUST if distrusted else Severity.CAUTION, row["warning"])
        for row in told
    ]
    return Section("Effects", text, [effects_table(results)], [(caption, drawn["effects"])], warnings=cautions)


def _agreement(results: StudyResults, drawn: dict[str, Figure]) -> Section:
    heading = "The model against the checks"
    if not results.checked:
        return Section(heading, "Nothing has been checked, so how well the model stages these children is unknown.")
    drawn["agreement"] = figures.bland_altman_figure(results)
    rows = []
    for model, totals in figures.against_checks(results).items():
        for title, pairs in totals.items():
            found = limits_of_agreement([pair[0] for pair in pairs], [pair[1] for pair in pairs])
            limits = [interval_text([found[key], None, None], "+.1f") for key in ("lower", "upper")]
            bias = interval_text([found["bias"], found["bias_low"], found["bias_high"]], "+.1f")
            rows.append([f"{title}, {model.lower()}", found["count"], bias, *limits])
    note = f"Model less checked, in {results.unit}. The limits also hold the sampling error of the checks."
    table = Table(["Total", "Children", "Bias (95% interval)", "Lower limit", "Upper limit"], rows, note=note)
    return Section(
        heading, figures=[("Bland-Altman plots, with a dot for each child.", drawn["agreement"])], tables=[table]
    )


def _microstructure(results: StudyResults, drawn: dict[str, Figure]) -> Section | None:
    def shown(row: dict[str, Any], column: str, spec: str = ".1f") -> str | None:
        return interval_text([row.get(column), None, None], spec)

    rows = []
    for one in results.included:
        found = {(row["stage"], row["period"]): row for row in one.stored["microstructure"]}
        if not found:
            continue
        light: dict[str, Any] = next((found[stage, "all"] for stage in _SPINDLE_STAGES if (stage, "all") in found), {})
        spindles = [
            shown(light, "minutes"),
            shown(light, "spindles_per_minute", ".2f"),
            shown(light, "spindle_frequency_hz"),
        ]
        delta = [shown(found.get(("all", period), {}), "delta_power_uv2", ",.0f") for period in ("day", "night")]
        rows.append([one.code, light.get("stage"), *spindles, light.get("spindles_present"), *delta])
    header = ["Child", "Stage", "Unflagged (min)", "Spindles a minute", "Frequency (Hz)", "Spindles present"]
    header += ["Delta by day (µV²)", "Delta at night (µV²)"]
    note = "The stages are the model's. Delta is over all stages. microstructure.csv has every stage, band and period."
    return Section("Microstructure", MADE_FOR_ADULTS, [Table(header, rows, note=note)]) if rows else None


def _findings(results: StudyResults) -> Section:
    whose: dict[tuple[str, str], dict[str, None]] = {}
    examples: dict[tuple[str, str], str] = {}
    owners = {finding: one.code for one in reversed(results.children) for finding in one.findings}
    for finding in by_severity(finding for one in results.children for finding in one.findings):
        examples.setdefault((finding.code, finding.severity), f"{owners[finding]}: {finding.text}")
    for one in results.children:
        for finding in one.findings:
            whose.setdefault((finding.code, finding.severity), {})[one.code] = None
    rows = [[key[0], key[1].replace("_", " "), ", ".join(whose[key]), text] for key, text in examples.items()]
    text = "A finding about the stages concerns the model's own figures. A checked interval holds however it errs."
    table = Table(["Finding", "Severity", "Children", "For example"], rows, note="inclusion.csv has each child's.")
    return Section("Findings", text, [table]) if rows else Section("Findings", "There are none.")
