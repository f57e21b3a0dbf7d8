"""Scores and settings as cells and tables, which the terminal and the pages share."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepnet.core.wording import listed
from sleepnet.evaluation.metrics import SCORES
from sleepnet.report.page import Table, cell_text

Json = Mapping[str, Any]
MEAN_KAPPA = "Mean κ per recording"
_TOTALS = {
    "total_sleep_minutes": "Total sleep (min)",
    "wake_minutes": "Wake (min)",
    "sleep_efficiency_percent": "Sleep efficiency (%)",
    "sleep_latency_minutes": "Sleep latency (min)",
    "wake_after_onset_minutes": "Wake after sleep onset (min)",
}


def interval_text(interval: Sequence[float] | None) -> str:
    return "" if interval is None else f"{interval[0]:.2f} to {interval[1]:.2f}"


def with_interval(value: float | None, interval: Sequence[float] | None) -> str:
    return cell_text(value) + (f" ({interval_text(interval)})" if interval else "")


def with_sd(found: Json) -> str:
    """Word a `mean_and_sd`."""
    return cell_text(found["mean"]) + ("" if found["sd"] is None else f" ± {found['sd']:.3f}")


def change_text(test: Json | None) -> str | None:
    """Word the mean change of a `paired_test`, with its interval."""
    if test is None or test["change"] is None:
        return None
    return f"{test['change']:+.3f}" + ("" if test["low"] is None else f" ({test['low']:+.3f} to {test['high']:+.3f})")


def p_text(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else cell_text(value)


def validation_text(found: Json) -> str:
    """Word the validation κ of a run or a fold, with the stages that its subjects lack."""
    lacks = found["validation_kappa"] is not None and found.get("validation_lacks")
    return cell_text(found["validation_kappa"]) + (f" (no {listed(lacks, 'or')})" if lacks else "")


def confusion_table(scores: Json, rows_by: str, columns_by: str) -> Table:
    """Tabulate the confusion matrix of an `agreement`, with each class's recall and F1."""
    rows = [
        [name, *counts, scores["recall"][name], scores["f1"][name]]
        for name, counts in zip(scores["classes"], scores["confusion"], strict=True)
    ]
    return Table([f"{rows_by} (rows) by {columns_by.lower()} (columns)", *scores["classes"], "Recall", "F1"], rows)


def total_label(name: str) -> str:
    """Word a total's column, with its unit."""
    return _TOTALS.get(name) or f"{name.removesuffix('_minutes').upper()} (min)"


def limits_text(found: Json) -> str | None:
    """Word the two `limits_of_agreement`."""
    return None if found["lower"] is None else f"{found['lower']:+.1f} to {found['upper']:+.1f}"


def totals_table(totals: Json, reference: str, other: str, title: str = "Sleep totals") -> Table:
    """Tabulate a `totals_agreement` over recordings. ``reference`` and ``other`` head the columns of means."""
    rows = [
        [
            total_label(name),
            found["count"],
            *(f"{found[side]:.1f}" for side in ("reference", "other")),
            f"{found['bias']:+.1f}"
            + ("" if found["lower"] is None else f" ({found['bias_low']:+.1f} to {found['bias_high']:+.1f})"),
            limits_text(found),
        ]
        for name, found in totals.items()
        if found["count"]
    ]
    note = (
        f"The bias is the mean of {other.lower()} minus {reference.lower()}, with its 95% interval. About 95% of "
        "recordings differ by an amount within the limits (Bland and Altman). Only epochs that both staged count."
    )
    return Table(["Total", "Recordings", reference, other, "Bias", "Limits of agreement"], rows, title, note)


def setting_label(name: str) -> str:
    """Spell a setting's name as it is typed on the command line."""
    return name.removesuffix(".name").replace("model.recipe", "recipe")


def setting_text(value: Any) -> str | None:
    """Spell a setting as it is typed on the command line."""
    if isinstance(value, list):
        return f"[{','.join(setting_text(item) or 'null' for item in value)}]"
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def published_tables(comparisons: Sequence[Json | None]) -> tuple[list[Table], list[str]]:
    """Make a table for each study that the runs repeat, and give the reasons for those not shown."""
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
        if "macro_f1" in scores and any(item.get("all_classes") for item in found if item["source"] == source):
            note += " Macro-F1 is over all classes here, as in the study: one that nobody scored counts as 0."
        tables.append(Table(header, cells, f"Beside {source}", note))
    return tables, list(dict.fromkeys(reasons))
