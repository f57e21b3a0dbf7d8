"""Give the agreement of two scorings of one recording, or of two folders of them, aligned by clock time."""

import argparse
import json
from pathlib import Path
from typing import Any

from sleepnet.cli.printing import print_table, show_table
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Severity, announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES, UNSCORED, Scheme, scheme_named
from sleepnet.core.wording import counted, listed
from sleepnet.data.cohort import files_under
from sleepnet.data.manifest import is_manifest
from sleepnet.evaluation.differences import totals_agreement
from sleepnet.evaluation.metrics import (
    SCORES,
    TRAINED_ON,
    Tally,
    agreement,
    certain_errors_finding,
    common_scheme,
    fills,
    on_same_epochs,
)
from sleepnet.io.scoring import read_scoring_pair
from sleepnet.io.scorings.search import could_be_scoring
from sleepnet.report.page import Table
from sleepnet.report.score_tables import confusion_table, limits_text, total_label, totals_table

Pair = tuple[Hypnogram, Hypnogram]

_HOUR = 120  # epochs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", type=Path, metavar="SCORING", help="the scoring taken as true, or a folder of them")
    add("other", type=Path, metavar="SCORING", help="another scoring or a staged CSV, or a folder with the same names")
    add("--json", action="store_true", help="print JSON")
    add("--codes", metavar="0=W,1=REM,…", help="what bare numbers mean, in either scoring")
    add("--column", action="append", metavar="NAME", help="the column of stages; once for both, or once for each")
    add("--scheme", choices=SCHEMES, help="the classes to compare in (default: the finest both fill)")


def run(arguments: argparse.Namespace) -> None:
    named = arguments.column or [None]
    if len(named) > 2:
        raise InputError(f"--column is given {len(named)} times. Give it once for both scorings, or once for each.")
    columns = (named[0] or None, named[-1] or None)
    files = _paired_files(arguments.reference, arguments.other)
    pairs = [read_scoring_pair(*two, codes=arguments.codes, columns=columns) for two in files]
    scheme = _scheme(arguments.scheme, files, pairs)
    aligned = [(reference, on_same_epochs(other, reference)) for reference, other in pairs]
    of_folders = arguments.reference.is_dir()
    scores = _pooled(aligned, scheme) if of_folders else agreement(*pairs[0], scheme)
    if not scores["epochs"]:
        raise InputError(
            f"{arguments.reference} and {arguments.other} share no epoch that both give a stage. "
            "Check that they cover the same hours."
        )
    announce([certain_errors_finding(scores)])
    for path, hypnogram in (one for two in zip(files, pairs, strict=True) for one in zip(*two, strict=True)):
        announce((one for one in hypnogram.findings if one.severity is not Severity.NOTE), path.stem)
    scores["sleep_totals"] = totals_agreement(aligned, scheme)
    if not of_folders:
        scores["sleep_totals_per_hour"] = totals_agreement(_hours(*aligned[0]), scheme, timing=False)
    if arguments.json:
        print(json.dumps(scores, indent=1))
        return
    shown = [name for name in SCORES if name != "auroc" or scores[name] is not None]
    names = [arguments.reference.name, arguments.other.name]
    if names[0] == names[1]:
        names = list(columns) if columns[0] != columns[1] else [arguments.reference, arguments.other]
    print_table(
        f"{names[0]} (first) against {names[1]} (second)",
        ["Scheme", "Epochs", *(SCORES[name] for name in shown)],
        [[scores["scheme"], scores["epochs"], *(scores[name] for name in shown)]],
        _left_out(scores, pairs, aligned),
    )
    show_table(confusion_table(scores, "First", "Second"))
    if scores["sleep_totals"]:
        show_table(totals_table(scores["sleep_totals"], "First", "Second") if of_folders else _totals_of_one(scores))


def _paired_files(reference: Path, other: Path) -> list[tuple[Path, Path]]:
    """Pair the scorings of two folders by their names."""
    if not reference.is_dir() and not other.is_dir():
        return [(reference, other)]
    if not reference.is_dir() or not other.is_dir():
        raise InputError(f"Only one of {reference} and {other} is a folder. Give two scorings, or two folders.")
    first: dict[str, Path] = {}
    second: dict[str, Path] = {}
    for folder, found in zip((reference, other), (first, second), strict=True):
        files = [file for file in files_under(folder) if could_be_scoring(file) and not is_manifest(file)]
        for file in (one for one in files if one.suffix != ".json" or one.with_suffix(".tsv") not in files):
            if found.setdefault(file.stem.casefold(), file) != file:
                raise InputError(f"{folder} holds two files called {file.stem}. Keep one scoring of each recording.")
    if not (shared := sorted(first.keys() & second.keys())):
        raise InputError(f"No scoring in {reference} is named like one in {other}. Give each pair the same name.")
    if single := sorted(first.keys() ^ second.keys()):
        warn(f"Left out, since only one folder has them: {listed(single, most=5)}.")
    return [(first[name], second[name]) for name in shared]


def _scheme(name: str | None, files: list[tuple[Path, Path]], pairs: list[Pair]) -> Scheme:
    """Check the scheme that was asked for, or find the finest that every scoring fills."""
    each = [one for two in zip(files, pairs, strict=True) for one in zip(*two, strict=True)]
    choices = [*(common_scheme(*pair) for pair in pairs), SCHEMES["two"]]
    common = next(scheme for scheme in choices if all(fills(hypnogram, scheme) for _, hypnogram in each))
    scheme = scheme_named(name) if name else common
    for path, hypnogram in each:
        if not fills(hypnogram, scheme):
            raise InputError(
                f"{path} does not tell {', '.join(scheme.classes)} apart. "
                f"Leave out --scheme to compare in '{common.name}'."
            )
    return scheme


def _pooled(pairs: list[Pair], scheme: Scheme) -> dict[str, Any]:
    unseen = [(one.without(one.used_for_finetuning | other.used_for_finetuning), other) for one, other in pairs]
    trained_on = any(one.trained_on for pair in pairs for one in pair)
    announce([TRAINED_ON] if trained_on else [])
    about = {"scheme": scheme.name, "classes": list(scheme.classes), "recordings": len(pairs), "trained_on": trained_on}
    return about | Tally.of(unseen, scheme).scores(range(len(pairs)))


def _hours(reference: Hypnogram, other: Hypnogram) -> list[Pair]:
    """Cut a pair into hours, and keep those of which both staged nine tenths."""
    both = (reference.stages != UNSCORED) & (other.stages != UNSCORED) & ~other.used_for_finetuning
    hours = (slice(first, first + _HOUR) for first in range(int(both.argmax()), len(both), _HOUR))
    return [(reference[hour], other[hour]) for hour in hours if both[hour].sum() >= 0.9 * _HOUR]


def _left_out(scores: dict[str, Any], pairs: list[Pair], aligned: list[Pair]) -> str:
    shared = sum(((one.stages != UNSCORED) & (other.stages != UNSCORED)).sum() for one, other in aligned)
    counts = {
        "staged only in the first": scores["unpredicted"],
        "staged only in the second": int(sum((other.stages != UNSCORED).sum() for _, other in pairs) - shared),
        "whose stage spans several of these classes": scores["partly_labelled"],
    }
    left_out = [f"{count:,} {reason}" for reason, count in counts.items() if count]
    return f"Epochs left out: {'; '.join(left_out)}." if left_out else ""


def _totals_of_one(scores: dict[str, Any]) -> Table:
    """Tabulate one recording's totals. Limits of agreement need several pairs, so they are taken over its hours."""
    hourly = scores["sleep_totals_per_hour"]
    rows = [
        [
            total_label(name),
            *(f"{found[side]:.1f}" for side in ("reference", "other")),
            f"{found['bias']:+.1f}",
            *([f"{hourly[name]['bias']:+.1f}", limits_text(hourly[name])] if name in hourly else [None, None]),
        ]
        for name, found in scores["sleep_totals"].items()
        if found["count"]
    ]
    hours = counted(hourly["wake_minutes"]["count"] if hourly else 0, "whole hour")
    note = (
        f"Second minus first, on the epochs that both staged. The limits are over {hours}. "
        "For limits over recordings, compare two folders."
    )
    header = ["Total", "First", "Second", "Bias", "Bias per hour", "Limits of agreement per hour"]
    return Table(header, rows, "Sleep totals", note)
