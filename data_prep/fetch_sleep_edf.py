"""Download Sleep-EDF Expanded from PhysioNet through MNE, for a machine that will train without a connection."""

import argparse
import sys
from pathlib import Path

from sleepnet.core.errors import InputError
from sleepnet.data.sleep_edf import SUBJECTS, fetch_sleep_edf


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, choices=SUBJECTS, default=20, help="39 nights of 20, or 153 of 78")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to keep it (default: MNE's data folder)")
    arguments = parser.parse_args(words)
    try:
        folder = fetch_sleep_edf(arguments.subjects, arguments.out)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(f"Sleep-EDF is in {folder}. Train on it with:\n  sleepnet train dataset=sleep_edf dataset.root={folder}")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
