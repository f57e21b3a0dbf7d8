"""`stage pretrained` beside YASA on 24 h of 12 channels, as a whole process and warm. Needs 600 MB of disk."""

import argparse
import tempfile
from pathlib import Path

from processes import cost, fastest, write_long_night

WITH_YASA = """
import mne, yasa
def stage(file, more=sys.argv[3:]):
    raw = mne.io.read_raw_edf(file, include=["EEG C4", "EEG A1", *more], preload=True, verbose="error")
    raw = mne.set_bipolar_reference(raw, "EEG C4", "EEG A1", "C4-A1", copy=False, verbose="error")
    return yasa.SleepStaging(raw, "C4-A1", **dict(zip(("eog_name", "emg_name"), more))).predict().proba
"""
WITH_SLEEPNET = "import sleepnet; stage = sleepnet.load_model('pretrained').stage\n"
START = "import sys, time, warnings; warnings.simplefilter('ignore')\n"
ONCE = "stage(sys.argv[1]).to_csv(sys.argv[2])"
WARM = "stage(sys.argv[1]); began = time.perf_counter(); stage(sys.argv[1]); print(time.perf_counter() - began)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    hours = parser.parse_args().hours
    with tempfile.TemporaryDirectory() as scratch:
        day, out = write_long_night(Path(scratch) / "day.edf", hours), Path(scratch) / "stages.csv"
        whole = fastest("-m", "sleepnet", "stage", "pretrained", day, "--out", out)
        warm = float(cost("-c", START + WITH_SLEEPNET + WARM, day).output)
        print(f"sleepnet, EEG, EOG and EMG: {whole.seconds:.1f} s, {whole.resident_mb:.0f} MB; warm {warm:.1f} s")
        for signals, more in (("EEG, EOG and EMG", ("EOG LOC", "EMG Chin")), ("EEG alone", ())):
            theirs = fastest("-c", START + WITH_YASA + ONCE, day, out, *more, repeats=2)
            their_warm = float(cost("-c", START + WITH_YASA + WARM, day, out, *more).output)
            print(
                f"YASA, {signals}: {theirs.seconds:.1f} s ({theirs.seconds / whole.seconds:.1f}×), "
                f"{theirs.resident_mb:.0f} MB; warm {their_warm:.1f} s ({their_warm / warm:.1f}×)"
            )


if __name__ == "__main__":
    main()
