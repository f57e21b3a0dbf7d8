"""`sleepnet prepare` on eight nights of 12 channels at 256 Hz, beside MNE's read, filter and resample."""

import argparse
import shutil
import tempfile
from pathlib import Path

from processes import cost, fastest, write_long_night

WITH_MNE = """
import pathlib, sys, mne, numpy
mne.set_log_level("error")
for path in pathlib.Path(sys.argv[1]).glob("*.edf"):
    raw = mne.io.read_raw_edf(path, include=["EEG F3", "EEG C3"], preload=True)
    raw = mne.set_bipolar_reference(raw, "EEG F3", "EEG C3", "F3-C3", copy=False)
    signal = raw.filter(0.5, 48).resample(100).get_data()
    numpy.save(pathlib.Path(sys.argv[2]) / path.stem, signal.astype("float32").reshape(-1, 3000))
"""


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, cohort = Path(scratch), Path(scratch) / "cohort"
        night = write_long_night(folder / "night.edf", 10)
        cohort.mkdir()
        for number in range(8):
            shutil.copy(night, cohort / f"night_{number}.edf")
        prepare = ("-m", "sleepnet", "prepare", "dataset=psg", f"dataset.root={cohort}")
        ours = min(cost(*prepare, f"dataset.store={folder / name}") for name in "abc")
        again = fastest(*prepare, f"dataset.store={folder / 'a'}")
        theirs = fastest("-c", WITH_MNE, cohort, folder, repeats=2)
    print(f"sleepnet {ours.seconds:.2f} s, and {again.seconds:.2f} s a second time")
    print(f"MNE {theirs.seconds:.2f} s: sleepnet is {theirs.seconds / ours.seconds:.1f} times as fast")


if __name__ == "__main__":
    main()
