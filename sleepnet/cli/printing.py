"""Results on standard output."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable

from sleepnet.core.findings import Finding
from sleepnet.core.progress import Verbosity, print_severe, verbosity
from sleepnet.report.page import Table
from sleepnet.report.run import gains as finetuning
from sleepnet.report.run import tables
from sleepnet.report.run.cautions import run_findings
from sleepnet.report.score_tables import Json, published_tables, totals_table, validation_text

_UNLIMITED = 10_000
_NARROWEST_PROSE = 16


def _printable(text: str) -> str:
    """Blank out control characters, so that a name from a file cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], note: str = "") -> None:
    """Print a table. Cells are text, numbers (floats get three decimals) or None. No cell is ever cut short."""
    table = Table(header, list(rows))
    shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    shown.show_header = any(header)
    console = Console(markup=False, highlight=False, emoji=False)
    cells = [list(map(_printable, row)) for row in table.cells]
    widths = [max((cell_len(row[place]) for row in cells), default=0) for place in range(len(header))]
    # On a narrow terminal, headings and prose wrap and figures do not. A log file keeps each row on one line.
    crowded = console.is_terminal and sum(map(max, widths, map(cell_len, header))) + 2 * len(header) > console.width
    for name, numeric, width in zip(map(_printable, header), table.numeric, widths, strict=True):
        fixed = max([width, *map(cell_len, name.split())]) if crowded and numeric else None
        shown.add_column(name, justify="right" if numeric else "left", overflow="fold", width=fixed)
    for row in cells:
        shown.add_row(*row)
    prose = sum(
        min(width, _NARROWEST_PROSE) + 2 for width, numeric in zip(widths, table.numeric, strict=True) if not numeric
    )
    needed = prose + sum(column.width + 2 for column in shown.columns if column.width)
    console.width = max(console.width, needed) if crowded else _UNLIMITED
    if title:
        console.print(_printable(title), style="bold", soft_wrap=True)
    console.print(shown)
    if note:
        console.print(_printable(note), style="dim", soft_wrap=True)
    console.print()


def show_table(table: Table, title: str = "") -> None:
    print_table(title or table.title, table.header, table.rows, table.note)


def print_published(comparisons: Sequence[Json | None]) -> None:
    beside, reasons = published_tables(comparisons)
    for table in beside:
        show_table(table)
    for reason in reasons:
        print(reason)


def print_findings(findings: Sequence[Finding]) -> None:
    """Print a run's findings, the most severe first. They go with the scores, so that a saved table keeps them."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    for finding in findings:
        if finding.severe:
            print_severe(console, _printable(finding.text))
        else:
            console.print(_printable(finding.text))


def print_run(metrics: Json) -> None:
    """Print a run's main tables and its findings. ``--verbose`` adds the sleep totals."""
    verbose = verbosity() is Verbosity.VERBOSE
    if variant := tables.default_variant(metrics):
        show_table(tables.lead_table(metrics), tables.run_title(metrics))
        for table in (
            *tables.second_scorer_tables(metrics),
            tables.pooled_table(metrics),
            *tables.fold_mean_tables(metrics),
        ):
            show_table(table)
        if verbose and (totals := variant["sleep_totals"]):
            show_table(totals_table(totals, "Scorer", "Model", f"Sleep totals, for {metrics['default']}"))
        if len(cohorts := variant["per_column"].get("cohort", ())) > 1:
            show_table(tables.group_table(f"By cohort, for {metrics['default']}", "Cohort", cohorts))
        if len(variant["per_age_group"]) > 1:
            show_table(tables.group_table(f"By age, for {metrics['default']}", "Age group", variant["per_age_group"]))
    else:
        print(f"{tables.run_title(metrics)}: validation κ {validation_text(metrics)}")
    if cases := metrics["personalisation"]:
        for case in cases:
            show_table(finetuning.patient_table(case))
            show_table(finetuning.paired_table(case))
        show_table(finetuning.gain_table(cases))
    print_published([metrics["published"]])
    print_findings(run_findings(metrics))
