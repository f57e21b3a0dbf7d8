"""Write one table of sleep statistics, with a row for each scoring or staged recording."""

import argparse
from pathlib import Path

import numpy as np

from sleepnet.analysis.statistics import StatisticsSettings, StatisticsTable, statistics_table
from sleepnet.cli.options import add_timezone
from sleepnet.cli.printing import print_table, show_table
from sleepnet.core.errors import InputError
from sleepnet.core.wording import counted
from sleepnet.data.batch import manifest_of
from sleepnet.evaluation.sleep_statistics import parse_day
from sleepnet.io.exposures import BOLUS_MINUTES
from sleepnet.io.outputs import check_output, check_report
from sleepnet.io.tables.writing import write_table
from sleepnet.report.cohort import checked_table, effect_table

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
_TABLES = {"per_day": "day", "per_period": "period", "per_hour": "hour", "effects": "row"}  # with what a row is
_MOST_PRINTED = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scorings", type=Path, nargs="+", metavar="SCORING", help="files, folders at any depth, or a manifest")
    add("--out", type=Path, required=True, metavar="table.csv", help="the table, with a row for each recording")
    add("--per-day", type=Path, metavar="days.csv", help="also write a table with a row for each day, noon to noon")
    add("--per-period", type=Path, metavar="periods.csv", help="also one for each stretch of day or night at one dose")
    add("--per-hour", type=Path, metavar="hours.csv", help="also one for each hour of the clock")
    add("--effects", type=Path, metavar="effects.csv", help="also write the effect of each exposure on sleep")
    add("--checked", type=Path, metavar="DIR", help="scorings of audited epochs, named as the staged files are")
    add("--events", type=Path, metavar="FILE", help="a table of drugs, care and lights: subject, time, event, ...")
    add("--exposure", action="append", default=[], metavar="NAME", help="an event to relate sleep to; repeatable")
    add(
        "--bolus-minutes",
        type=float,
        default=BOLUS_MINUTES,
        metavar="M",
        help="how long one without an end counts (60)",
    )
    add("--day", metavar="07:00-19:00", help="the hours of daytime")
    add_timezone(parser)
    add("--report", type=Path, metavar="R.html", help="also write a page on the cohort, by age group")
    add("--manifest", type=Path, metavar="FILE", help="take subjects, ages and further columns from this manifest")
    add("--name-by-subject", action="store_true", help="name each row by its subject's code, not by its file")
    add("--codes", metavar="0=W,1=REM,...", help="what numbers in the scorings mean")
    add("--column", metavar="NAME", help="the stage column, if the tables have several")


def run(arguments: argparse.Namespace) -> None:
    given = arguments.scorings
    outputs = [path for name in ("out", "report", *_TABLES) if (path := getattr(arguments, name))]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two of the outputs, such as --out and --per-day, name the same file. Give each its own.")
    if arguments.effects and not arguments.exposure:
        raise InputError("--effects needs an exposure. Name one with --exposure, and give its table with --events.")
    named = [
        *given,
        arguments.manifest,
        arguments.events,
        *map(manifest_of, filter(None, [*given, arguments.manifest])),
    ]
    for path in outputs:
        (check_report if path is arguments.report else check_output)(path, named)
        if path is not arguments.report and path.suffix.lower() != ".csv":
            raise InputError(f"The table {path} is written as CSV. End its name in .csv.")
    same = ("manifest", "codes", "column", "name_by_subject", "checked", "events", "bolus_minutes", "timezone")
    settings = StatisticsSettings(
        **{name: getattr(arguments, name) for name in same},
        exposures=arguments.exposure,
        day=parse_day(arguments.day),
        tables=[name for name in _TABLES if name != "effects" and getattr(arguments, name)],
    )
    table = statistics_table(given, settings, ignore=outputs)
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
    title = "Before checking" if arguments.checked else ""
    print_table(title, ["", "Recordings", "Median", "Lower quartile", "Upper quartile"], rows)
    if arguments.checked and len(table.nights) <= _MOST_PRINTED:
        show_table(checked_table([night.for_page for night in table.nights]))
    if table.effects:
        show_table(effect_table(table.effects))
    print(f"Wrote {arguments.out}: {counted(len(table.nights), 'recording')}.")
    for name, noun in _TABLES.items():
        if path := getattr(arguments, name):
            header, cells = table.rows(name)
            write_table(path, header, cells)
            print(f"Wrote {path}: {counted(len(cells), noun)}.")
    if arguments.report:
        table.write_report(arguments.report)
        print(f"Report: {arguments.report}")
