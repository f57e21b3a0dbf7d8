"""Go from a ward's recordings to a paper's tables and figures. Run it again after scoring: it redoes what changed."""

import argparse
from pathlib import Path

from sleepnet.cli import options
from sleepnet.cli.printing import show_table
from sleepnet.core.progress import command_line, next_step
from sleepnet.core.wording import counted, listed
from sleepnet.evaluation.sleep_statistics import parse_day
from sleepnet.io.exposures import BOLUS_MINUTES
from sleepnet.studies.figures import children_text
from sleepnet.studies.folder import note_command
from sleepnet.studies.report import effects_table, mean_sleep
from sleepnet.studies.results import StudyResults
from sleepnet.studies.running import run_study
from sleepnet.studies.settings import ExclusionRules, StudySettings

_REASONS_SHOWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cohort", type=Path, metavar="COHORT", help="a folder of recordings, or a manifest; several files a child")
    add("--model", required=True, metavar="M.sleepnet", help="a model file, or a word such as pretrained")
    add("--out", type=Path, required=True, metavar="DIR", help="the study's folder")
    add("--audit", type=int, metavar="N", help="epochs for a scorer to check, per child; can be raised (default: 120)")
    add("--events", type=Path, metavar="FILE", help="a table of subject, time, event, and end or duration, and dose")
    add("--exposure", action="append", default=[], metavar="NAME", help="an event to relate sleep to; may be repeated")
    add("--day", metavar="07:00-19:00", help="daytime on the ward")
    add(
        "--bolus-minutes",
        type=options.positive,
        default=BOLUS_MINUTES,
        metavar="MIN",
        help="how long a dose without a duration counts (default: %(default)g)",
    )
    options.add_eeg(parser)
    options.add_unit(parser)
    options.add_timezone(parser)
    options.add_variant(parser)
    add("--no-finetune", action="store_true", help="check the model as it is, without fitting it to each child")
    add("--no-microstructure", action="store_true", help="leave out spindles, slow waves and band power")
    add("--seed", type=int, default=0, metavar="S", help="of the audits and of fine-tuning (default: 0)")
    add = parser.add_argument_group("rules of exclusion (default: none)").add_argument
    add("--min-usable-hours", type=float, default=0.0, metavar="H", help="leave out a child with less usable signal")
    add("--min-checked", type=int, default=0, metavar="N", help="leave out a child with fewer checked epochs")
    add("--min-kappa", type=float, metavar="K", help="leave out a child whose κ against the checks is lower")
    add("--exclude", action="append", default=[], metavar="SUBJECT", help="leave out this child; may be repeated")
    add(
        "--exclude-finding",
        action="append",
        default=[],
        metavar="CODE",
        help="leave out a child with this finding, or with any that is do_not_trust; may be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    limits = arguments.min_usable_hours, arguments.min_checked, arguments.min_kappa
    same = ("model", "eeg", "unit", "timezone", "variant", "audit", "seed", "events", "bolus_minutes")
    settings = StudySettings(
        **{name: getattr(arguments, name) for name in same},
        finetune=not arguments.no_finetune,
        microstructure=not arguments.no_microstructure,
        exposures=tuple(arguments.exposure),
        day=parse_day(arguments.day),
        rules=ExclusionRules(*limits, tuple(arguments.exclude), tuple(arguments.exclude_finding)),
    )
    out: Path = arguments.out.expanduser()
    results, redone = run_study(arguments.cohort.expanduser(), out, settings)
    note_command(out, command_line(*arguments.words))
    _print_results(results, redone)
    print(f"The report is {out / 'report.html'}, beside the tables, the figures and methods.md.")
    if waiting := [one for one in results.children if one.to_score]:
        left = counted(sum(one.to_score for one in waiting), "epoch")
        print(f"Left to score: {left}, of {listed([f'{one.code} ({one.to_score})' for one in waiting], most=6)}.")
        next_step(f"To score them: {command_line('review', '--study', out)}\nThen run this command again.")


def _print_results(results: StudyResults, redone: list[str]) -> None:
    included, everybody = results.included, len(results.children)
    if len(redone) < everybody:
        print(f"Redid {listed(redone)}; the others were up to date." if redone else "Every child was up to date.")
    usable, epochs = sum(one.usable_hours for one in included), sum(one.checked_epochs for one in included)
    print(
        f"Included {len(included)} of {children_text(everybody)}: {usable:,.1f} usable hours, "
        f"{counted(epochs, 'checked epoch')}."
    )
    left_out = [one for one in results.children if one.reason]
    for one in left_out[:_REASONS_SHOWN]:
        print(f"Left out {one.code}: {one.reason}")
    if others := [one.code for one in left_out[_REASONS_SHOWN:]]:
        print(f"Also left out: {listed(others)}. inclusion.csv says why.")
    if included:
        value, basis = mean_sleep(results)
        print(f"Mean sleep: {value} {results.unit} ({basis}).")
    if included and results.settings.exposures:
        print()
        show_table(effects_table(results))
