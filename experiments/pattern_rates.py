"""How often real intensive-care EEG and real sleep are flagged as a pattern that is not sleep."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import sleepnet
from sleepnet.core.flags import NOT_SLEEP, Flag

PATTERN = NOT_SLEEP | Flag.DISCHARGES_ELSEWHERE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds icu/, ucddb/ and sleep_edf/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    model = sleepnet.load_model("pretrained")

    clips = defaultdict(list)
    for path in sorted((data / "icu").glob("*.edf")):
        sides = ("C4-M1",) * 2 if path.stem.startswith("made") else ("F3-C3", "F4-C4")
        left, right = (model.stage(path, eeg=side).flags for side in sides)
        own = [np.where(flags & Flag.DISCHARGES_ELSEWHERE, 0, flags & NOT_SLEEP) for flags in (left, right)]
        clips[path.stem.partition("_sample")[0]] += np.column_stack([*own, left & PATTERN]).astype(bool).tolist()
    for name, rows in clips.items():
        left, right, anywhere = np.sum(rows, axis=0)
        print(f"{name:26} of {len(rows):2} epochs: F3-C3 {left}, F4-C4 {right}, some lead {anywhere}")

    for name, pattern, unit in (("UCDDB", "ucddb/*.edf", "100uV"), ("Sleep-EDF", "sleep_edf/*PSG.edf", None)):
        nights = [model.stage(path, unit=unit).flags for path in sorted(data.glob(pattern))]
        nights = [flags[flags & Flag.MISSING == 0] for flags in nights]
        flags, worst = np.concatenate(nights), max(np.mean(flags & PATTERN > 0) for flags in nights)
        print(f"{name}: {np.mean(flags & PATTERN > 0):.1%} of {len(flags)} epochs; {worst:.1%} in the worst recording")
        print(
            "   ",
            ", ".join(f"{flag.name.lower()} {np.mean(flags & flag > 0):.1%}" for flag in Flag if (flags & flag).any()),
        )


if __name__ == "__main__":
    main()
