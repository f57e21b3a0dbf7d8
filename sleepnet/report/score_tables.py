"""A run's scores as tables and sentences, which the terminal and the report share."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepnet.evaluation.finetuning import MEASURES
from sleepnet.evaluation.metrics import SCORES
from sleepnet.report.page import Table, cell_text

Json = Mapping[str, Any]
SIMULATED = "The data is simulated. These figures show that the software works, not how well it stages real sleep."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def interval_text(interval: list[float] | None) -> str:
    return "" if interval is None else f"{interval[0]:.2f} to {interval[1]:.2f}"


def _with_interval(value: float | None, interval: list[float] | None) -> str:
    return cell_text(value) + (f" ({interval_text(interval)})" if interval else "")


def _p(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else cell_text(value)


def run_title(metrics: Json) -> str:
    return f"{metrics['model']} on {metrics['dataset']}, scheme {metrics['scheme']}"


def default_variant(metrics: Json) -> Json:
    """The scores of the variant that `stage` uses; empty if nobody was tested."""
    return dict(metrics["variants"].get(metrics["default"], {}))


def run_cautions(metrics: Json) -> list[str]:
    """What a reader must know before quoting the run's scores."""
    cautions = [SIMULATED] if metrics["simulated"] else []
    if not metrics["complete"]:
        done = f"{len(metrics['folds'])} of {metrics['planned_folds']}"
        cautions.append(f"The run is incomplete, with {done} folds finished. The scores cover only those.")
    if not (variant := default_variant(metrics)):
        return cautions + ["No subject was held out, so this run has no test scores."] * bool(metrics["folds"])
    pooled = variant["pooled"]
    if missed := pooled["unpredicted"]:
        share = missed / (missed + pooled["epochs"])
        cautions.append(
            f"{counted(missed, 'scored epoch')} ({share:.1%}) got no prediction, for lack of usable signal. "
            "The scores leave them out."
        )
    if partial := pooled["partly_labelled"]:
        cautions.append(f"The scores leave out {counted(partial, 'epoch')} labelled N, whose depth is unknown.")
    if absent := [name for name, recall in pooled["recall"].items() if recall is None]:
        cautions.append(f"No test epoch was scored {' or '.join(absent)}, so the scores say nothing about that.")
    nights = variant["per_recording"].values()
    whole = [night["kappa"] for night in nights if list(night["recall"].values()).count(None) == len(absent)]
    if whole and None not in whole and 2 * len(whole) < len(nights):
        cautions.append(
            f"Only {len(whole)} of the {len(nights)} recordings hold every stage, and the others are easier. "
            f"On those {len(whole)}, the mean κ of {metrics['default']} is {sum(whole) / len(whole):.3f}."
        )
    return cautions


def variant_table(metrics: Json) -> Table:
    rows = []
    for name, variant in metrics["variants"].items():
        cells = [
            _with_interval(variant["pooled"][score], variant["intervals"][score] if score == "kappa" else None)
            for score in SCORES
        ]
        rows.append([name + " *" * (name == metrics["default"]), *cells])
    pooled = default_variant(metrics)["pooled"]
    note = (
        f"Pooled over {counted(pooled['epochs'], 'epoch')} of {counted(pooled['subjects'], 'test subject')}. "
        "* The default variant. In brackets: the 95% interval over patients."
    )
    return Table(["Variant", *SCORES.values()], rows, note=note)


def class_table(metrics: Json) -> Table:
    rows = [[name, *variant["pooled"]["f1"].values()] for name, variant in metrics["variants"].items()]
    scored = ["Epochs scored", *map(sum, default_variant(metrics)["confusion"])]
    return Table(["Variant", *metrics["classes"]], [*rows, scored], "F1 per class")


def group_table(title: str, heading: str, groups: Mapping[Any, Json]) -> Table:
    rows = [
        [str(name), group["subjects"], group["epochs"]]
        + [_with_interval(group[score], group["intervals"][score] if score == "kappa" else None) for score in SCORES]
        for name, group in groups.items()
    ]
    return Table([heading, "Subjects", "Epochs", *SCORES.values()], rows, title)


def recording_table(metrics: Json) -> Table:
    rows = [
        [name, " ".join(label for label, recall in found["recall"].items() if recall is not None)]
        + [found[key] for key in ("epochs", "unpredicted", *SCORES)]
        for name, found in default_variant(metrics)["per_recording"].items()
    ]
    note = "A recording with fewer stages is easier. κ and AUROC do not exist for one with a single stage."
    return Table(["Recording", "Stages scored", "Epochs", "No prediction", *SCORES.values()], rows, note=note)


def patient_table(tuning: Json) -> Table:
    """Each patient before and after fine-tuning."""
    shown = ["kappa", "macro_f1"] + ["rem_recall"] * ("REM" in tuning["pooled"]["before"]["recall"])
    columns = [(name, moment) for name in shown for moment in ("before", "after")]
    rows = [
        [patient, scores["before"]["epochs"], *(scores[moment][name] for name, moment in columns)]
        for patient, scores in tuning["per_patient"].items()
    ]
    note = f"Left out, with too little scoring: {', '.join(tuning['left_out'])}." if tuning["left_out"] else ""
    header = ["Patient", "Epochs", *(f"{MEASURES[name]} {moment}" for name, moment in columns)]
    return Table(header, rows, f"Fine-tuned on the first {tuning['hours']:g} h, scored on the rest", note)


def paired_table(tuning: Json) -> Table:
    rows = [
        [
            MEASURES[name],
            test["patients"],
            test["before"],
            test["after"],
            f"{test['change']:+.3f}",
            test["t"],
            _p(test["p"]),
        ]
        for name, test in tuning["paired"].items()
        if test["patients"]
    ]
    header = ["Mean over patients", "Patients", "Before", "After", "Change", "t", "p"]
    return Table(header, rows, f"Paired t-test, first {tuning['hours']:g} h")


def confusion_table(scores: Json, rows_by: str, columns_by: str) -> Table:
    """The confusion matrix of an `agreement`, with each class's recall and F1."""
    rows = [
        [name, *counts, scores["recall"][name], scores["f1"][name]]
        for name, counts in zip(scores["classes"], scores["confusion"], strict=True)
    ]
    return Table([f"{rows_by} (rows) by {columns_by.lower()} (columns)", *scores["classes"], "Recall", "F1"], rows)


def setting_label(name: str) -> str:
    """A setting's name as it is typed on the command line."""
    return name.removesuffix(".name").replace("model.recipe", "recipe")


def setting_text(value: Any) -> str | None:
    """A setting as it is typed on the command line."""
    if isinstance(value, list):
        return f"[{','.join(setting_text(item) or 'null' for item in value)}]"
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def published_tables(comparisons: Sequence[Json | None]) -> tuple[list[Table], list[str]]:
    """A table for each study that the runs repeat, and the reasons for those that are not shown."""
    found = [comparison for comparison in comparisons if comparison]
    reasons = [
        f"The figures of {item['source']} are not shown: {item['withheld']}." for item in found if item["withheld"]
    ]
    tables = []
    for source in dict.fromkeys(item["source"] for item in found if item["rows"]):
        rows = [row for item in found if item["source"] == source for row in item["rows"]]
        by, scores = list(rows[0]["by"]), list(rows[0]["published"])
        header = [setting_label(name) for name in by] + [
            label for name in scores for label in (SCORES.get(name, name.replace("_", " ")), "published")
        ]
        cells = [
            [setting_text(row["by"].get(name)) for name in by]
            + [row[side].get(name) for name in scores for side in ("yours", "published")]
            for row in rows
        ]
        note = "Yours, then the published figure. Only the cohort's kind and size were checked against the study's."
        tables.append(Table(header, cells, f"Beside {source}", note))
    return tables, list(dict.fromkeys(reasons))
