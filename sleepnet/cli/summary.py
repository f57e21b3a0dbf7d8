"""Merge the folds and runs under a folder into one table and plot, and test them against each other."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from sleepnet.cli.printing import print_findings, show_table
from sleepnet.core.progress import say
from sleepnet.evaluation.runs import merge_runs
from sleepnet.report.summary import Summary, summary_findings, summary_tables, write_summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="holds runs at any depth, and gets the summary's files"
    )
    parser.add_argument("others", type=Path, nargs="*", metavar="DIR", help="further folders of runs")
    parser.add_argument(
        "--against",
        metavar="RUN:VARIANT",
        help="what the others are compared with: a run's folder, a variant, or both (default: the first run)",
    )


def summarise_folder(folder: Path, others: Sequence[Path] = (), against: str | None = None) -> None:
    summary = Summary(folder, merge_runs(folder, *others))
    tables = summary_tables(summary, summary.line_named(against))
    for table in tables:
        show_table(table, table.title or summary.title)
    print_findings(summary_findings(summary))
    written = write_summary(summary, tables)  # after printing, so that a read-only folder still gives its tables
    say(f"Wrote {', '.join(written)} in {folder}")


def run(arguments: argparse.Namespace) -> None:
    summarise_folder(arguments.folder, arguments.others, arguments.against)
