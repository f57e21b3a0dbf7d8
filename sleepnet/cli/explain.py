"""Show which seconds, frequency bands and signals carried a model's stages."""

import argparse
from pathlib import Path

from sleepnet.cli import options
from sleepnet.cli.printing import print_table
from sleepnet.core.ages import DAYS_PER_YEAR, days_from_years
from sleepnet.data.batch import entry_for
from sleepnet.inference.explanation import explain
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.io.outputs import check_report
from sleepnet.report.explanation import summary_table


def _numbers(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is no list of epoch numbers, such as 120,312") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("--report", type=Path, metavar="R.html", help="a page that draws it on the signals")
    parser.add_argument(
        "--epochs", type=_numbers, metavar="N[,N...]", help="counted from 1 (default: a typical one of each stage)"
    )
    parser.add_argument("--name", metavar="CODE", help="what the page calls the patient (default: the file's name)")
    parser.add_argument("--no-clean", dest="clean", action="store_false", help="as for stage")
    options.add_variant(parser)
    options.add_heart(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.report:
        check_report(arguments.report, [arguments.model, arguments.recording])
    model = load_model(arguments.model)
    entry = entry_for(arguments.recording, arguments.name, days_from_years(arguments.age_years))
    years = None if entry.age_days is None else entry.age_days / DAYS_PER_YEAR
    reading = {name: getattr(arguments, name) for name in ("eeg", "unit", "ecg", "ptt", "clean")}
    source = source_for(model, arguments.recording, age_years=years, **reading)
    explanation = explain(model, source, arguments.epochs, arguments.variant, first_number=1)
    table = summary_table(explanation)
    print_table(table.title, table.header, table.rows)
    for one in explanation.epochs:
        print(f"Epoch {one.epoch + 1}: {one}")
    if arguments.report:
        explanation.write_report(arguments.report, arguments.name or entry.label)
        print(f"Report: {arguments.report}")
