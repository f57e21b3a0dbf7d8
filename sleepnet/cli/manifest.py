"""Draft a manifest.csv for a folder of exports: a row per recording, with its scoring where one is found.

Open the draft in a spreadsheet, give all nights of one person the same subject, and fill in the ages.
"""

import argparse
from pathlib import Path

from sleepnet.core.progress import command_line
from sleepnet.data.drafting import draft_manifest

_MOST_NAMED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the exports; subfolders are searched too")
    parser.add_argument("--out", type=Path, metavar="FILE", help="where to write the draft (default: DIR/manifest.csv)")
    parser.add_argument("--number", action="store_true", help="call the subjects S01, S02, ..., not after their files")


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out or arguments.folder / "manifest.csv"
    entries = draft_manifest(arguments.folder, out, numbered=arguments.number)
    unscored = [entry.name for entry in entries if entry.scoring is None]
    print(
        f"{out}: {len(entries)} recording{'s' if entries[1:] else ''}, {len(entries) - len(unscored)} with a scoring."
    )
    if unscored:
        more = f" and {len(unscored) - _MOST_NAMED} more" if len(unscored) > _MOST_NAMED else ""
        print(f"Fill in the scoring of: {', '.join(unscored[:_MOST_NAMED])}{more}.")
    print("Give all nights of one person the same subject, or they may be trained and tested on each other.")
    print(f"Fill in the ages, then check it with: {command_line('inspect', out)}")
