"""A summary's tables and warnings, for the terminal, the page and the CSV files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from sleepnet.evaluation.differences import COMPARED, paired_difference
from sleepnet.evaluation.metrics import SCORES, certain_errors_warning
from sleepnet.evaluation.probabilities import CALIBRATION
from sleepnet.evaluation.stage_mix import confounding_warning
from sleepnet.evaluation.variant_metrics import over_folds
from sleepnet.evaluation.wording import counted
from sleepnet.report.page import Table
from sleepnet.report.run.cautions import SIMULATED, about_model, about_recordings
from sleepnet.report.run.finetuning import gain_table
from sleepnet.report.score_tables import (
    MEAN_KAPPA,
    change_text,
    p_text,
    published_tables,
    setting_label,
    setting_text,
    validation_text,
    with_interval,
    with_sd,
)
from sleepnet.report.summary.lines import ALWAYS, Line, Summary
from sleepnet.stages import LABELS

_MOST_PAIRED = 60  # lines; beyond this, only default variants are paired with each other


def _classes(summary: Summary) -> list[str]:
    return [name for name in LABELS if any(name in line.scores.get("f1", ()) for line in summary.lines)]


def _table(
    summary: Summary, lines: Sequence[Line], header: Sequence[str], cells: Callable[[Line], list[Any]], *texts: str
) -> Table:
    rows = [[*summary.brief_settings(line.run), line.variant + " *" * line.is_default, *cells(line)] for line in lines]
    return Table([*map(setting_label, summary.differing), "Variant", *header], rows, *texts)


def lead_table(summary: Summary) -> Table:
    classes = _classes(summary)

    def cells(line: Line) -> list[Any]:
        metrics, kappa = line.run.metrics, line.kappa_per_recording
        return [
            with_interval(kappa.get("mean"), kappa.get("interval")),
            *(line.scores.get("f1", {}).get(name) for name in classes),
            f"{len(metrics['folds'])}/{metrics['planned_folds']}",
            validation_text(metrics) if line.is_default else None,
        ]

    header = [MEAN_KAPPA, *(f"F1 {name}" for name in classes), "Folds", "Validation κ"]
    note = "* The default variant. Choose settings by validation κ: the best of many test scores flatters."
    return _table(summary, summary.variant_lines, header, cells, "", note)


def pooled_table(summary: Summary) -> Table:
    shown, lines = SCORES | CALIBRATION, [line for line in summary.variant_lines if line.scores]
    return _table(
        summary,
        lines,
        list(shown.values()),
        lambda line: [line.scores[name] for name in shown],
        "Pooled over all test epochs",
    )


def fold_mean_table(summary: Summary) -> Table:
    def cells(line: Line) -> list[Any]:
        found = over_folds(line.folds)
        return [with_sd(found[name]) for name in SCORES]

    lines = [line for line in summary.variant_lines if len(line.folds) > 1]
    return _table(summary, lines, list(SCORES.values()), cells, "Mean ± SD over folds")


def difference_table(summary: Summary, reference: Line) -> Table:
    """Every line that was tested on the same people as ``reference``, less that one."""
    others = [line for line in summary.variant_lines if line is not reference and line.subjects]
    tests = {id(line): paired_difference(reference.subjects, line.subjects) for line in others}

    def cells(line: Line) -> list[Any]:
        kappa, macro_f1 = tests[id(line)]["kappa"], tests[id(line)]["macro_f1"]
        return [kappa["patients"], change_text(kappa), kappa["better"], p_text(kappa["p"]), change_text(macro_f1)]

    paired = [line for line in others if tests[id(line)]]
    note = (
        "The mean of each subject's difference, with its 95% interval; p is not corrected for the number of "
        "comparisons. --against chooses another reference, and differences.csv has every pair."
    )
    if len(paired) < len(others):
        note += f" Left out: {counted(len(others) - len(paired), 'line')} with other subjects, epochs or classes."
    header = ["Subjects", "Difference in κ", "Subjects better", "p", "Difference in macro-F1"]
    return _table(summary, paired, header, cells, f"Paired by subject, against {summary.label(reference)}", note)


def finetuning_table(summary: Summary) -> Table:
    """The `gain_table` of every run that fine-tuned, as one."""
    found = [(run, case) for run in summary.runs for case in run.metrics["personalisation"]]
    table = gain_table([case for _, case in found])
    rows = [[*summary.brief_settings(run), *row] for (run, _), row in zip(found, table.rows, strict=True)]
    note = f"{table.note} summary.csv has the other scores, and their mean and SD over folds."
    return replace(table, header=[*map(setting_label, summary.differing), *table.header], rows=rows, note=note)


def published(summary: Summary) -> tuple[list[Table], list[str]]:
    return published_tables([run.metrics["published"] for run in summary.runs])


def cautions(summary: Summary) -> list[str]:
    """A warning that holds for only some of the runs names the first of them."""
    runs = summary.runs
    simulated = sum(run.metrics["simulated"] for run in runs)
    found = [SIMULATED] if simulated == len(runs) else []
    if 0 < simulated < len(runs):
        found.append(f"The data of {counted(simulated, 'run')} is simulated; summary.csv says which.")
    if unfinished := sum(not run.metrics["complete"] for run in runs):
        found.append(f"Incomplete: {counted(unfinished, 'run')}, scored on the finished folds only.")
    concerned: dict[str, list[str]] = {}
    for line in (line for line in summary.lines if line.is_default):
        metrics = line.run.metrics
        own = [confounding_warning(metrics["confounding"]), certain_errors_warning(line.scores)]
        for text in filter(None, [*own, *about_recordings(metrics), *about_model(metrics)]):
            concerned.setdefault(text, []).append(summary.folders(line.run)[0])
    for text, names in concerned.items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        found.append(text if len(names) == len(runs) else f"Run {names[0]}{more}: {text}")
    return found + published(summary)[1]


def summary_records(summary: Summary) -> list[dict[str, Any]]:
    """The rows of summary.csv."""
    settings, classes = list(dict.fromkeys([*ALWAYS, *summary.differing])), _classes(summary)

    def bounds(name: str, interval: Sequence[float] | None) -> dict[str, float | None]:
        return dict(zip((f"{name}_low", f"{name}_high"), interval or (None, None), strict=True))

    def record(line: Line) -> dict[str, Any]:
        metrics, spread = line.run.metrics, over_folds(line.folds)
        return {
            **{setting_label(name): setting_text(line.run.settings.get(name)) for name in settings},
            "variant": line.variant,
            "default": setting_text(line.is_default),
            "simulated": setting_text(metrics["simulated"]),
            "folds": len(metrics["folds"]),
            "planned_folds": metrics["planned_folds"],
            "validation_kappa": metrics["validation_kappa"] if line.is_default else None,
            **{name: line.scores.get(name) for name in ("epochs", "unpredicted", *SCORES)},
            **{key: end for name in SCORES for key, end in bounds(name, line.intervals.get(name)).items()},
            "folders": " ".join(summary.folders(line.run)),
            "mean_kappa": line.kappa_per_recording.get("mean"),
            **bounds("mean_kappa", line.kappa_per_recording.get("interval")),
            **{f"f1_{name}": line.scores.get("f1", {}).get(name) for name in classes},
            **{f"{name}_fold_{part}": found[part] for name, found in spread.items() for part in ("mean", "sd")},
            **{name: line.scores.get(name) for name in ("macro_f1_all_classes", "certain_errors", *CALIBRATION)},
            "validation_lacks": " ".join(metrics["validation_lacks"]) if line.is_default else None,
            "confounded": setting_text(metrics["confounding"]["confounded"]),
            "simulated_share": metrics["simulated_share"],
        }

    return [record(line) for line in summary.lines]


def difference_records(summary: Summary) -> list[dict[str, Any]]:
    """The rows of differences.csv: for each pair of lines and each score, the second less the first."""
    lines = [line for line in summary.lines if line.subjects]
    lines = lines if len(lines) <= _MOST_PAIRED else [line for line in lines if line.is_default]
    named = [(line, summary.label(line), summary.folders(line.run)[0]) for line in lines]
    parts = {"subjects": "patients", "reference_mean": "before", "other_mean": "after", "difference": "change"}
    parts |= {"low": "low", "high": "high", "subjects_better": "better", "p": "p"}
    return [
        {"reference": label, "other": other_label, "score": score}
        | {column: tests[score][key] for column, key in parts.items()}
        | {"reference_folder": folder, "other_folder": other_folder}
        for (one, label, folder), (other, other_label, other_folder) in combinations(named, 2)
        if (tests := paired_difference(one.subjects, other.subjects))
        for score in COMPARED
    ]
