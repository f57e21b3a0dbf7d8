"""Time `sleepnet stage` on a folder of long recordings, on one core and on all, and once more when it is done."""

import argparse
import os
import tempfile
from pathlib import Path

from processes import cost, write_long_night


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 recordings of 1 h, not 12 of 24 h")
    parser.add_argument("--model", default="pretrained", help="a model file (default: %(default)s)")
    arguments = parser.parse_args()
    count, hours = (2, 1) if arguments.quick else (12, 24)
    with tempfile.TemporaryDirectory() as scratch:
        night = write_long_night(Path(scratch, "night.edf"), hours)
        (folder := Path(scratch, "nights")).mkdir()
        for number in range(count):
            (folder / f"night_{number}.edf").hardlink_to(night)
        command = ("-m", "sleepnet", "stage", arguments.model, folder, "--out", Path(scratch, "staged"))
        os.environ["OMP_NUM_THREADS"] = "1"
        one = cost(*command)
        del os.environ["OMP_NUM_THREADS"]
        every, again = cost(*command, "--force"), cost(*command)
    print(f"{count} recordings of {hours} h: {one.seconds:.1f} s and {one.resident_mb:.0f} MB on one core")
    print(f"On {os.cpu_count()} cores: {every.seconds:.1f} s, {one.seconds / every.seconds:.1f} times as fast")
    print(f"With nothing left to do: {again.seconds:.1f} s")


if __name__ == "__main__":
    main()
