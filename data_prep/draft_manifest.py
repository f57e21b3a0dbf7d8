"""Draft a manifest.csv for a folder of exports: a row per recording, with its scoring where one is found.

Open the draft in a spreadsheet, give all nights of one person the same subject, and fill in the ages.
"""

import argparse
import os
import sys
from pathlib import Path

from sleepnet.cli.main import show_warnings_plainly
from sleepnet.data.cohort import files_under, unlisted_entries, with_scorings
from sleepnet.data.sleep_edf import sleep_edf_entries
from sleepnet.errors import InputError, warn
from sleepnet.io.atomic import check_output
from sleepnet.io.tables.writing import write_table


def path_from(folder: Path, file: Path | None) -> str:
    if file is None:
        return ""
    return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()


def draft(folder: Path, out: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the recordings.")
    if out.exists():
        raise InputError(f"{out} exists, and may hold your own work. Remove it, or choose another name with --out.")
    check_output(out)
    files, problems = files_under(folder), list[str]()
    entries = unlisted_entries(folder, files, "folder", problems)
    if not entries:
        raise InputError(f"{folder} holds no recordings (EDF, BDF, BrainVision, FIF or EEGLAB). Check the path.")
    entries = with_scorings(entries, files, problems)
    for problem in problems:
        warn(problem)
    subjects = {entry.recording: entry.subject for entry in sleep_edf_entries(files)}
    groups = list(dict.fromkeys(name for entry in entries for name in entry.groups))
    rows = [
        [
            subjects.get(entry.recording, entry.subject),
            path_from(out.parent, entry.recording),
            path_from(out.parent, entry.scoring),
            None,
            None if entry.age_days is None else round(entry.age_days, 2),
            *(entry.groups.get(name) for name in groups),
        ]
        for entry in entries
    ]
    write_table(out, ["subject", "recording", "scoring", "age_years", "age_days", *groups], rows)
    unscored = [entry.name for entry in entries if entry.scoring is None]
    print(f"{out}: {len(entries)} recordings, {len(entries) - len(unscored)} with a scoring.")
    if unscored:
        print(f"Fill in the scoring of: {', '.join(unscored)}.")
    print("Give all nights of one person the same subject, or they may be trained and tested on each other.")


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the exports; subfolders are searched too")
    parser.add_argument("--out", type=Path, help="where to write the draft (default: FOLDER/manifest.csv)")
    arguments = parser.parse_args(words)
    folder = Path(os.path.normpath(arguments.folder.absolute()))
    try:
        draft(folder, Path(os.path.normpath((arguments.out or folder / "manifest.csv").absolute())))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    show_warnings_plainly()
    raise SystemExit(main())
