"""`sleepnet stage` on a day beside YASA and another release, and on ten days; then fine-tuning and live staging.

Needs 6 GB of disk, and `sleepnet download robustsleepnet`.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from processes import cost, fastest, write_long_night

import sleepnet

WITH_YASA = """
import sys, warnings, mne, yasa
warnings.simplefilter("ignore")
def stage():
    raw = mne.io.read_raw_edf(sys.argv[1], include=["EEG F3", "EEG C3"], preload=True, verbose="error")
    raw = mne.set_bipolar_reference(raw, "EEG F3", "EEG C3", "F3-C3", copy=False, verbose="error")
    yasa.SleepStaging(raw, eeg_name="F3-C3").predict().proba.to_csv(sys.argv[2])
stage()
"""
WITH_SLEEPNET = """
import sys, warnings, sleepnet
warnings.simplefilter("ignore")
model = sleepnet.load_model(sys.argv[3])
def stage():
    sleepnet.write_hypnogram(model.stage(sys.argv[1], **dict(zip(["eeg"], sys.argv[4:]))), sys.argv[2])
stage()
"""
AGAIN = "import timeit; print(min(timeit.repeat(stage, number=1, repeat=3)))"


def trained(name: str, folder: Path) -> Path:
    """Its accuracy has no bearing on its speed."""
    short = ("dataset.subjects=3", "dataset.hours=1", "recipe.cnn.max_steps=60", "recipe.lstm.max_steps=16")
    sleepnet.train(f"model={name}", "folds=none", f"dataset.store={folder / 'store'}", *short, out=folder / name)
    return folder / name / "fold_0" / "model.sleepnet"


def live(model_file: Path, recording: Path, days: int) -> None:
    (block,) = (one for one in sleepnet.read_recording(recording).blocks([0, 2], 3600) if one.onset == 0)
    epochs = np.split(np.stack(block.samples), 120, axis=1)
    stream, seconds, memory = sleepnet.load_model(model_file).stream(["F3", "C3"], 256), [], []
    for _ in range(days):
        for epoch in epochs * 24:
            began = time.perf_counter()
            stream.push(epoch)
            seconds.append(time.perf_counter() - began)
        memory.append(psutil.Process().memory_info().rss / 1e6)
    median, slow = 1000 * np.percentile(seconds, [50, 99.9])
    print(f"live epoch: median {median:.1f} ms, 99.9th percentile {slow:.1f} ms")
    print(f"live memory from day 1 to day {days}: {memory[-1] - memory[0]:+.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="DIR", help="a folder that holds another release of the package")
    parser.add_argument("--day-only", action="store_true", help="leave out the ten days, fine-tuning and live staging")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = {name: trained(name, folder) for name in ("cnn_lstm", "compact")}
        models = {name: (file, []) for name, file in files.items()}
        models |= {
            "pretrained": ("pretrained", []),
            "ensemble, one lead": ("ensemble", ["C4-A1"]),
            "ensemble": ("ensemble", []),
        }
        day, out = write_long_night(folder / "day.edf", 24), folder / "h.csv"
        ten = None if arguments.day_only else write_long_night(folder / "ten.edf", 240)
        theirs = fastest("-c", WITH_YASA, day, folder / "yasa.csv", repeats=2)
        their_warm = float(cost("-c", WITH_YASA + AGAIN, day, folder / "yasa.csv").output)
        print(f"YASA with MNE, 24 h: {theirs.seconds:.1f} s, {theirs.resident_mb:.0f} MB; warm {their_warm:.1f} s")
        for name, (model, eeg) in models.items():
            # With -P, the package comes from PYTHONPATH or the environment, and never from the present folder.
            stage = ["-P", "-m", "sleepnet", "stage", model, "--out", out, *(f"--eeg={lead}" for lead in eeg)]
            one, warm = fastest(*stage, day), float(cost("-c", WITH_SLEEPNET + AGAIN, day, out, model, *eeg).output)
            print(
                f"{name}, 24 h: {one.seconds:.2f} s ({theirs.seconds / one.seconds:.1f}×), {one.resident_mb:.0f} MB; "
                f"warm {warm:.2f} s ({their_warm / warm:.1f}×)",
                flush=True,
            )
            if arguments.beside and model != "ensemble":
                with patch.dict(os.environ, PYTHONPATH=str(arguments.beside)):
                    other = fastest(*stage, day)
                print(f"{name}, the other release: {other.seconds:.2f} s, {other.seconds / one.seconds:.2f}× the time")
            if ten and name != "ensemble":
                many = fastest(*stage, ten, repeats=1)
                more = (many.seconds / one.seconds, many.resident_mb / one.resident_mb)
                print("{}, 10 days: {:.1f}× the time, {:.2f}× the memory".format(name, *more))
        if ten:
            tuning = cost(
                "-m", "sleepnet", "finetune", files["cnn_lstm"], day, "--hours", 4, "--out", folder / "m.sleepnet"
            )
            print(f"finetune cnn_lstm on 4 h of the day: {tuning.seconds:.1f} s")
            live(files["cnn_lstm"], day, days=7)


if __name__ == "__main__":
    main()
