"""Give the agreement of two scorings of one recording, aligned by clock time."""

import argparse
import json
from pathlib import Path

from sleepnet.cli.printing import print_table, show_table
from sleepnet.core.errors import InputError, warn, warn_do_not_trust
from sleepnet.core.stages import SCHEMES, UNSCORED, scheme_named
from sleepnet.evaluation.metrics import SCORES, agreement, certain_errors_warning, common_scheme, fills, on_same_epochs
from sleepnet.evaluation.trust import is_severe
from sleepnet.io.scoring import read_scoring_pair
from sleepnet.report.score_tables import confusion_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", type=Path, metavar="SCORING", help="the scoring taken as true")
    parser.add_argument("other", type=Path, metavar="SCORING", help="another scoring, or a CSV from `sleepnet stage`")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--codes", metavar="0=W,1=REM,…", help="what bare numbers mean, in either scoring")
    parser.add_argument(
        "--column", action="append", metavar="NAME", help="the column of stages; once for both, or once for each"
    )
    parser.add_argument("--scheme", choices=SCHEMES, help="the classes to compare in (default: the finest both fill)")


def run(arguments: argparse.Namespace) -> None:
    named = arguments.column or [None]
    if len(named) > 2:
        raise InputError(f"--column is given {len(named)} times. Give it once for both scorings, or once for each.")
    columns = (named[0] or None, named[-1] or None)
    reference, other = read_scoring_pair(arguments.reference, arguments.other, codes=arguments.codes, columns=columns)
    scheme = scheme_named(arguments.scheme) if arguments.scheme else common_scheme(reference, other)
    for path, hypnogram in ((arguments.reference, reference), (arguments.other, other)):
        if not fills(hypnogram, scheme):
            raise InputError(
                f"{path} does not tell {', '.join(scheme.classes)} apart. "
                f"Leave out --scheme to compare in '{common_scheme(reference, other).name}'."
            )
    scores = agreement(reference, other, scheme)
    if not scores["epochs"]:
        raise InputError(
            f"{arguments.reference} and {arguments.other} share no epoch that both give a stage. "
            "Check that they cover the same hours."
        )
    if caution := certain_errors_warning(scores):
        (warn_do_not_trust if is_severe(caution) else warn)(caution)
    if arguments.json:
        print(json.dumps(scores, indent=1))
        return
    shared = (reference.stages != UNSCORED) & (on_same_epochs(other, reference).stages != UNSCORED)
    left_out = [
        f"{count:,} {reason}"
        for count, reason in (
            (scores["unpredicted"], "staged only in the first"),
            (int((other.stages != UNSCORED).sum() - shared.sum()), "staged only in the second"),
            (scores["partly_labelled"], "whose stage spans several of these classes"),
        )
        if count
    ]
    shown = [name for name in SCORES if name != "auroc" or scores[name] is not None]
    names = [arguments.reference.name, arguments.other.name]
    if names[0] == names[1]:
        names = list(columns) if columns[0] != columns[1] else [arguments.reference, arguments.other]
    print_table(
        f"{names[0]} (first) against {names[1]} (second)",
        ["Scheme", "Epochs", *(SCORES[name] for name in shown)],
        [[scores["scheme"], scores["epochs"], *(scores[name] for name in shown)]],
        f"Epochs left out: {'; '.join(left_out)}." if left_out else "",
    )
    show_table(confusion_table(scores, "First", "Second"))
