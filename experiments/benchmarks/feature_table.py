"""`sleepnet features` on a day of 12 channels, whole process, and on a folder; optionally beside another version."""

import argparse
import csv
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import fastest, write_long_night


def read_values(path: Path) -> np.ndarray:
    rows = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))[1:]
    return np.array([[float(cell or "nan") for cell in row[4:]] for row in rows])


def seconds_of(python: Path, *words: object) -> float:
    began = time.perf_counter()
    # From its own folder, so that `-m` cannot pick up this checkout.
    subprocess.run([python.absolute(), *map(str, words)], check=True, capture_output=True, cwd=python.parent)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one hour, once")
    parser.add_argument("--baseline", type=Path, metavar="PYTHON", help="an interpreter with another sleepnet")
    arguments = parser.parse_args()
    hours, repeats, nights = (1, 1, 2) if arguments.quick else (24, 3, 4)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        day = write_long_night(folder / "day.edf", hours)
        command = ("-m", "sleepnet", "features")
        ours = fastest(*command, day, "--out", folder / "new.csv", repeats=repeats)
        print(f"{hours} h: {ours.seconds:.2f} s, {ours.resident_mb:.0f} MB")
        if arguments.baseline:
            words = (*command, day, "--out", folder / "old.csv")
            theirs = min(seconds_of(arguments.baseline, *words) for _ in range(repeats))
            new, old = read_values(folder / "new.csv"), read_values(folder / "old.csv")
            same = np.isclose(new, old, rtol=1e-4, atol=1e-6, equal_nan=True).mean()
            print(
                f"baseline {theirs:.2f} s: {theirs / ours.seconds:.1f} times as fast, {same:.3%} of values within 0.01%"
            )
        copies = [folder / f"copy_{number}.edf" for number in range(nights)]
        for copy in copies:
            copy.hardlink_to(day)
        several = fastest(*command, *copies, "--out", folder / "tables", repeats=1)
        print(f"{nights} such recordings: {several.seconds / nights:.2f} s each")


if __name__ == "__main__":
    main()
