"""Time `sleepnet stats` on 1,000 scorings, start-up included: staged CSVs, and EDF+ annotations."""

import argparse
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
from processes import cost

from sleepnet import Hypnogram, write_hypnogram
from sleepnet.core.stages import SCHEMES

EPOCHS = 1200  # 10 h


def made_night(seed):
    random, scheme = np.random.default_rng(seed), SCHEMES["five"]
    classes = np.repeat(random.integers(5, size=EPOCHS), random.geometric(0.1, size=EPOCHS))[:EPOCHS]
    probabilities = 0.8 * np.eye(5)[classes] + 0.2 * random.dirichlet(np.ones(5), EPOCHS)
    details = {"start": datetime(2024, 1, 1, 21), "scheme": scheme, "probabilities": probabilities}
    return Hypnogram.of(np.array(scheme.classes)[classes], **details)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 scorings, not 1,000")
    parser.add_argument("--copies-of", type=Path, metavar="DIR", help="also time copies of the files in this folder")
    arguments = parser.parse_args()
    count = 10 if arguments.quick else 1000
    with tempfile.TemporaryDirectory() as scratch:
        kinds = {}
        for suffix, title in ((".csv", "staged CSVs of 10 h"), (".edf", "EDF+ files with an annotation per epoch")):
            kinds[title] = [Path(scratch, f"{seed}{suffix}") for seed in range(10)]
            for seed, path in enumerate(kinds[title]):
                write_hypnogram(made_night(seed), path)
        if arguments.copies_of:
            kinds[f"copies of {arguments.copies_of.name}"] = sorted(arguments.copies_of.iterdir())
        for place, (title, files) in enumerate(kinds.items()):
            (folder := Path(scratch, f"nights_{place}")).mkdir()
            for number in range(count):
                file = files[number % len(files)]
                (folder / f"night_{number:04}{file.suffix}").write_bytes(file.read_bytes())
            table = Path(scratch, "table.csv")
            spent = cost("-m", "sleepnet", "stats", folder, "--out", table)
            rows = len(table.read_text(encoding="utf-8").splitlines()) - 1
            print(f"{rows:,} {title}: {spent.seconds:.1f} s, {spent.resident_mb:.0f} MB in the main process")


if __name__ == "__main__":
    main()
