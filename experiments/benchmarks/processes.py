"""What the benchmarks of whole commands share: long recordings, and a process's time and memory."""

import subprocess
import sys
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil


class Cost(NamedTuple):
    seconds: float
    resident_mb: float
    private_mb: float  # without the pages of mapped files, which the system takes back at will
    output: str


def cost(*words: object) -> Cost:
    """Run Python with these arguments, and watch its peak memory."""
    began, resident, private = time.perf_counter(), 0, 0
    with psutil.Popen([sys.executable, *map(str, words)], stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = process.memory_info()
                resident, private = max(resident, memory.rss), max(private, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.01)
        seconds, output = time.perf_counter() - began, process.stdout.read()
    if process.returncode:
        raise SystemExit(f"This failed: {words}")
    return Cost(seconds, resident / 1e6, private / 1e6, output)


def fastest(*words: object, repeats: int = 3) -> Cost:
    return min(cost(*words) for _ in range(repeats))


def write_long_night(path: Path, hours: int) -> Path:
    """Twelve scored channels at 256 Hz: one simulated hour, over and over."""
    from sleepnet import read_recording, read_scoring
    from sleepnet.data.simulator.cohort import simulate_cohort
    from sleepnet.data.simulator.edf_writer import write_edf

    (hour,) = simulate_cohort(path.parent / ".hour", subjects=1, hours=1, seed=9)
    recording, stages = read_recording(hour), read_scoring(hour).stages
    (block,) = recording.blocks(range(len(recording.channels)), 3600)
    labels = [channel.label for channel in recording.channels] + ["Thorax", "Abdomen"]
    samples = np.stack([*block.samples, *block.samples[:2]])
    events = [(30 * epoch, 30, f"Sleep stage {stages[epoch % 120]}") for epoch in range(120 * hours)]
    write_edf(path, labels, datetime(2024, 1, 1, 12), 3600 * hours, [samples] * hours, events)
    return path
