"""Results on standard output."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from sleepnet.report import score_tables
from sleepnet.report.page import Table, cell_text
from sleepnet.report.score_tables import Json

_UNLIMITED = 10_000


def _printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]], note: str = "") -> None:
    """Cells are text, numbers (floats get three decimals) or None. No cell is ever cut short."""
    table = Table(header, list(rows))
    shown = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    shown.show_header = any(header)
    for name, numeric in zip(header, table.numeric, strict=True):
        shown.add_column(_printable(name), justify="right" if numeric else "left", overflow="fold")
    for row in table.cells:
        shown.add_row(*map(_printable, row))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _UNLIMITED  # a log file keeps each row on one line
    if title:
        console.print(_printable(title), style="bold", soft_wrap=True)
    console.print(shown)
    if note:
        console.print(_printable(note), style="dim", soft_wrap=True)
    console.print()


def show_table(table: Table, title: str = "") -> None:
    print_table(title or table.title, table.header, table.rows, table.note)


def print_run(metrics: Json) -> None:
    if score_tables.default_variant(metrics):
        show_table(score_tables.variant_table(metrics), score_tables.run_title(metrics))
        show_table(score_tables.class_table(metrics))
    else:
        print(f"{score_tables.run_title(metrics)}: validation κ {cell_text(metrics['validation_kappa'])}")
    for tuning in metrics["personalisation"]:
        show_table(score_tables.patient_table(tuning))
        show_table(score_tables.paired_table(tuning))
    for caution in score_tables.run_cautions(metrics):
        print(caution)
