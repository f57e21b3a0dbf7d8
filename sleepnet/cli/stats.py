"""Write one table of sleep statistics, with a row for each scoring or staged recording."""

import argparse
from pathlib import Path

import numpy as np

from sleepnet.analysis.statistics import StatisticsTable, statistics_table
from sleepnet.cli.printing import print_table
from sleepnet.core.errors import InputError
from sleepnet.core.wording import counted
from sleepnet.data.batch import manifest_of
from sleepnet.io.outputs import check_output, check_report
from sleepnet.io.tables.writing import write_table

_HEADLINES = {
    "recorded_minutes": "Recorded (min)",
    "total_sleep_minutes": "Total sleep (min)",
    "sleep_per_24h_minutes": "Sleep per 24 h (min)",
    "sleep_efficiency_percent": "Sleep efficiency (%)",
    "awakenings": "Awakenings",
    "flagged_minutes": "Flagged (min)",
    "unusable_minutes": "Unusable (min)",
    "not_sleep_minutes": "Neither sleep nor wake (min)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scorings", type=Path, nargs="+", metavar="SCORING", help="files, folders at any depth, or a manifest")
    add("--out", type=Path, required=True, metavar="table.csv", help="the table, with a row for each recording")
    add("--per-day", type=Path, metavar="days.csv", help="also write a table with a row for each day, noon to noon")
    add("--report", type=Path, metavar="R.html", help="also write a page on the cohort, by age group")
    add("--manifest", type=Path, metavar="FILE", help="take subjects, ages and further columns from this manifest")
    add("--name-by-subject", action="store_true", help="name each row by its subject's code, not by its file")
    add("--codes", metavar="0=W,1=REM,...", help="what numbers in the scorings mean")
    add("--column", metavar="NAME", help="the stage column, if the tables have several")


def run(arguments: argparse.Namespace) -> None:
    given = arguments.scorings
    outputs = [path for path in (arguments.out, arguments.per_day, arguments.report) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two of --out, --per-day and --report name the same file. Give each its own.")
    named = [*given, arguments.manifest, *map(manifest_of, filter(None, [*given, arguments.manifest]))]
    for path in outputs:
        (check_report if path is arguments.report else check_output)(path, named)
        if path is not arguments.report and path.suffix.lower() != ".csv":
            raise InputError(f"The table {path} is written as CSV. End its name in .csv.")
    reading = {name: getattr(arguments, name) for name in ("manifest", "codes", "column", "name_by_subject")}
    table = statistics_table(given, ignore=outputs, **reading)
    if table.nights:
        for path in outputs:
            check_output(path, table.inputs)
        _write(table, arguments)
    table.refuse_failures(given)


def _write(table: StatisticsTable, arguments: argparse.Namespace) -> None:
    write_table(arguments.out, *table.rows())
    rows = []
    for key, title in _HEADLINES.items():
        if values := [value for night in table.nights if (value := night.whole.get(key)) is not None]:
            rows.append([title, len(values), *(f"{one:.1f}" for one in np.percentile(values, (50, 25, 75)))])
    print_table("", ["", "Recordings", "Median", "Lower quartile", "Upper quartile"], rows)
    print(f"Wrote {arguments.out}: {counted(len(table.nights), 'recording')}.")
    if arguments.per_day:
        header, days = table.rows(per_day=True)
        write_table(arguments.per_day, header, days)
        print(f"Wrote {arguments.per_day}: {counted(len(days), 'day')}.")
    if arguments.report:
        table.write_report(arguments.report)
        print(f"Report: {arguments.report}")
