"""Merge the folds and runs under a folder into one table and plot."""

import argparse
from pathlib import Path

from sleepnet.cli.printing import show_table
from sleepnet.evaluation.merging import merge_runs
from sleepnet.io.atomic import check_output
from sleepnet.progress import say
from sleepnet.report.summary_report import FILES, Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="holds runs at any depth, and gets the summary's files"
    )


def summarise_folder(folder: Path) -> None:
    summary = Summary(folder, merge_runs(folder))
    show_table(summary.table, summary.title)
    for table in summary.published[0]:
        show_table(table)
    for caution in summary.cautions:
        print(caution)
    for name in FILES:
        check_output(folder / name)  # after printing, so that a read-only folder still gives its table
    summary.write()
    say(f"Wrote {', '.join(FILES)} in {folder}")


def run(arguments: argparse.Namespace) -> None:
    summarise_folder(arguments.folder)
