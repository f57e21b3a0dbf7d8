"""Time `sleepnet aeeg` on 24 h of two leads at 256 Hz, start-up included, beside MNE's read and band-pass alone."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import edfio
import numpy as np

RATE = 256
WITH_MNE = "import mne, sys; mne.io.read_raw_edf(sys.argv[1], preload=True).filter(2, 15)"


def timed(*words):
    began = time.perf_counter()
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="20 min, not 24 h")
    samples = RATE * (1200 if parser.parse_args().quick else 86_400)
    noise = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        night, table, page = (Path(scratch) / name for name in ("night.edf", "sections.csv", "report.html"))
        leads = [
            edfio.EdfSignal(noise.normal(0, 20, samples), RATE, label=f"EEG {name}", physical_dimension="uV")
            for name in ("P3", "P4")
        ]
        edfio.Edf(leads).write(night)
        command = ("-m", "sleepnet", "aeeg", night, "--out", table)
        ours, reported, theirs = timed(*command), timed(*command, "--report", page), timed("-c", WITH_MNE, night)
    print(f"{samples / RATE / 3600:.1f} h: sleepnet aeeg {ours:.2f} s, or {reported:.2f} s with its report")
    print(f"MNE's read and band-pass {theirs:.2f} s: sleepnet is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
