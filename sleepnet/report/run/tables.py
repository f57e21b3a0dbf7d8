"""A run's scores as tables, which the terminal and the report share."""

from collections.abc import Mapping
from typing import Any

from sleepnet.core.flags import FLAG_NAMES
from sleepnet.core.wording import counted, percent_text
from sleepnet.evaluation.metrics import SCORES
from sleepnet.evaluation.probabilities import CALIBRATION
from sleepnet.evaluation.trust import FLAG_LABELS
from sleepnet.report.page import Table
from sleepnet.report.score_tables import MEAN_KAPPA, Json, validation_text, with_interval, with_sd

_SCORERS = {
    "second_against_first": "Second scorer against the first",
    "model_against_first": "Model against the first scorer",
    "model_against_second": "Model against the second scorer",
}


def run_title(metrics: Json) -> str:
    return f"{metrics['model']} on {metrics['dataset']}, scheme {metrics['scheme']}"


def default_variant(metrics: Json) -> Json:
    """Pick the scores of the variant that `stage` uses; empty if nobody was tested."""
    return dict(metrics["variants"].get(metrics["default"], {}))


def _stages_in(scores: Json) -> list[str]:
    return [label for label, recall in scores["recall"].items() if recall is not None]


def whole_recordings(variant: Json) -> list[float]:
    """List the κ of each recording that holds every stage of the cohort."""
    stages, nights = _stages_in(variant["pooled"]), variant["per_recording"].values()
    return [night["kappa"] for night in nights if _stages_in(night) == stages and night["kappa"] is not None]


def _variants(metrics: Json) -> list[tuple[str, Json]]:
    return [
        (f"{name} *" if name == metrics["default"] else name, variant) for name, variant in metrics["variants"].items()
    ]


def lead_table(metrics: Json) -> Table:
    """Tabulate the mean κ per recording and each F1, which a lopsided cohort flatters least."""
    rows: list[list[Any]] = [
        [
            name,
            with_interval(*map(variant["kappa_per_recording"].get, ("mean", "interval"))),
            *variant["pooled"]["f1"].values(),
        ]
        for name, variant in _variants(metrics)
    ]
    variant = default_variant(metrics)
    count, subjects = variant["kappa_per_recording"]["count"], variant["per_subject"].values()
    rows.append(["Epochs scored", "", *map(sum, variant["confusion"])])
    rows.append(
        [
            "Subjects with it",
            "",
            *(sum(one["recall"][name] is not None for one in subjects) for name in metrics["classes"]),
        ]
    )
    interval = ", with its 95% interval" if variant["kappa_per_recording"].get("interval") else ""
    note = f"* The default variant. κ is the mean of {counted(count, 'test recording')}{interval}."
    if single := len(variant["per_recording"]) - count:
        note += f" {single} more had a single stage, and so no κ."
    return Table(["Variant", MEAN_KAPPA, *(f"F1 {name}" for name in metrics["classes"])], rows, note=note)


def pooled_table(metrics: Json) -> Table:
    rows = [
        [name]
        + [
            with_interval(variant["pooled"][key], variant["intervals"][key] if key == "kappa" else None)
            for key in SCORES
        ]
        + [variant["pooled"][key] for key in CALIBRATION]
        for name, variant in _variants(metrics)
    ]
    pooled = default_variant(metrics)["pooled"]
    title = f"Pooled over {counted(pooled['epochs'], 'epoch')} of {counted(pooled['subjects'], 'test subject')}"
    note = "Long and easy recordings weigh more here. ECE and Brier judge the probabilities; lower is better."
    return Table(["Variant", *SCORES.values(), *CALIBRATION.values()], rows, title, note)


def fold_mean_tables(metrics: Json) -> list[Table]:
    """Tabulate the mean and SD over folds, as the theses do; nothing for a single fold."""
    if (folds := len(default_variant(metrics)["per_fold"])) < 2:
        return []
    rows = [[name, *(with_sd(variant["over_folds"][key]) for key in SCORES)] for name, variant in _variants(metrics)]
    return [Table(["Variant", *SCORES.values()], rows, f"Mean ± SD over {folds} folds")]


def second_scorer_tables(metrics: Json) -> list[Table]:
    if not (found := default_variant(metrics)["second_scorer"]):
        return []
    rows = [
        [label, found[key]["mean_kappa"], found[key]["accuracy"], *found[key]["f1"].values()]
        for key, label in _SCORERS.items()
    ]
    note = (
        f"On the {counted(found['model_against_first']['epochs'], 'epoch')} of "
        f"{counted(found['recordings'], 'recording')} that all three staged. The model is {metrics['default']}. "
        "The scorers' agreement with each other shows how much can be asked of it."
    )
    header = ["", MEAN_KAPPA, "Accuracy", *(f"F1 {name}" for name in metrics["classes"])]
    return [Table(header, rows, "Beside a second scorer", note)]


def group_table(title: str, heading: str, groups: Mapping[Any, Json]) -> Table:
    rows = [
        [str(name), group["subjects"], group["epochs"], group["mean_kappa"]]
        + [with_interval(group[score], group["intervals"][score] if score == "kappa" else None) for score in SCORES]
        for name, group in groups.items()
    ]
    return Table([heading, "Subjects", "Epochs", MEAN_KAPPA, *SCORES.values()], rows, title)


def quality_table(metrics: Json) -> Table:
    variant = default_variant(metrics)
    labels = {"clean": "No flag on the signal"} | {FLAG_NAMES[flag]: label for flag, label in FLAG_LABELS.items()}
    rows = [
        [labels[name], found["epochs"], found["accuracy"], found["kappa"]]
        for name, found in variant["per_signal_quality"].items()
    ]
    return Table(["Epochs with", "Epochs", "Accuracy", "κ"], rows, "By flag", "An epoch can carry several flags.")


def recording_table(metrics: Json) -> Table:
    nights, mirrored = default_variant(metrics)["per_recording"], metrics["mirror_channels"]
    rows = [
        [
            found["label"],
            found["channel"] + (" (mirror)" if name in mirrored else ""),
            " ".join(_stages_in(found)),
            found["epochs"],
        ]
        + [percent_text(None if (share := found["poor_signal_share"]) is None else 100 * share)]
        + [found[key] for key in ("unpredicted", "kappa", "accuracy", "macro_f1", "mean_confidence")]
        + [
            ", ".join(
                dict.fromkeys(one["code"] for one in metrics["findings"].get(name, ()) if one["severity"] != "note")
            )
        ]
        for name, found in sorted(nights.items(), key=lambda item: item[1]["label"])
    ]
    header = ["Recording", "Channel", "Stages scored", "Epochs", "Poor signal", "No prediction", "κ", "Accuracy"]
    note = "A recording with fewer stages is easier. κ does not exist for one with a single stage."
    if unscored := metrics["unscored"]:
        note += f" {counted(len(unscored), 'recording')} had no scoring; see the folder unscored."
    return Table([*header, "Macro-F1", "Mean confidence", "Findings"], rows, note=note)


def split_table(metrics: Json) -> Table:
    rows = [
        [
            str(fold["fold"]),
            *(", ".join(fold[role]) or None for role in ("test", "validation")),
            len(fold["train"]),
            validation_text(fold),
            round(fold["seconds"]),
        ]
        for fold in metrics["folds"]
    ]
    return Table(["Fold", "Test", "Validation", "Training subjects", "Validation κ", "Seconds"], rows)
