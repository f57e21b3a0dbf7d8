"""Open an EDF+ and read F3 and C3 in half-hour blocks: sleepnet beside MNE and edfio, each in a fresh process."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil

LEADS = ["EEG F3", "EEG C3"]
BLOCK = 1800


def with_sleepnet(path: Path, labels: list[str]) -> Iterator[np.ndarray]:
    from sleepnet.io.opening import open_recording

    recording = open_recording(path)
    found = [channel.label for channel in recording.channels]
    for block in recording.blocks([found.index(label) for label in labels], BLOCK):
        yield from block.samples


def with_mne(path: Path, labels: list[str]) -> Iterator[np.ndarray]:
    import mne

    raw = mne.io.read_raw_edf(path, include=labels, verbose="error")
    step = round(BLOCK * raw.info["sfreq"])
    for first in range(0, raw.n_times, step):
        yield from raw.get_data(start=first, stop=first + step)


def with_edfio(path: Path, labels: list[str]) -> Iterator[np.ndarray]:
    import edfio

    edf = edfio.read_edf(path, lazy_load_data=True)
    for first in np.arange(0, edf.duration, BLOCK):
        for label in labels:
            yield edf.get_signal(label).get_data_slice(first, min(first + BLOCK, edf.duration))


READERS = {"sleepnet.io.opening": with_sleepnet, "mne.io.edf": with_mne, "edfio": with_edfio}


def measure(module: str, files: list[tuple[Path, list[str]]]) -> tuple[float, float, int]:
    """Seconds (imports left out), peak resident MB, and samples read."""
    import_module(module)
    process, peak, samples = psutil.Process(), 0, 0
    began = time.perf_counter()
    for path, labels in files:
        for values in READERS[module](path, labels):
            samples += len(values)
            peak = max(peak, process.memory_info().rss)
    return time.perf_counter() - began, peak / 1e6, samples


def write_noise(path: Path, hours: int) -> None:
    from sleepnet.data.simulator.edf_writer import write_edf

    minutes = np.random.default_rng(0).normal(0, 20, (12, 600 * 256)).astype(np.float32)
    labels = LEADS + [f"Other {number}" for number in range(10)]
    stages = [(30 * epoch, 30, "Sleep stage W") for epoch in range(120 * hours)]
    write_edf(path, labels, datetime(2024, 1, 1), 3600 * hours, [minutes] * (6 * hours), stages)


def main() -> None:
    from sleepnet.io.opening import is_recording, open_recording

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one hour")
    parser.add_argument("--hours", type=int, default=24, help="of 12 channels at 256 Hz, 22 MB each (default: 24)")
    parser.add_argument("--data", type=Path, help="read the first channel of each EDF in this folder instead")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.data:
            paths = [path for path in sorted(arguments.data.glob("*.edf")) if is_recording(path)]
            files = [(path, [open_recording(path).channels[0].label]) for path in paths]
        else:
            files = [(Path(scratch) / "long.edf", LEADS)]
            write_noise(files[0][0], 1 if arguments.quick else arguments.hours)
        ours = 0.0
        for module in READERS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes, samples = pool.apply(measure, (module, files))
            ours = ours or seconds
            name = module.split(".")[0]
            print(f"{name:9}{seconds:8.3f} s {seconds / ours:6.1f}× {megabytes:7.0f} MB resident {samples:,} samples")


if __name__ == "__main__":
    main()
