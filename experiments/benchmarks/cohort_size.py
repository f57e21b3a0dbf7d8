"""A made cohort of 250 and of 1,000 short nights: the time to prepare and to train, and training from the disk.

The last runs with a memory cap of a quarter of the store: sleepnet is told that no more is free, and a thread keeps
dropping the store from the system's file cache.
"""

import argparse
import os
import resource
import tempfile
import threading
import time
from datetime import datetime
from pathlib import Path

import numpy as np
from processes import cost

MINUTES, STEPS = 20, 200
TINY = ("recipe.cnn.max_steps=5", "recipe.lstm.max_steps=5", "recipe.simulated_share=0")


def write_cohort(folder: Path, nights: int) -> None:
    """Each night is another stretch of one simulated recording, with noise of its own."""
    from sleepnet import read_recording, read_scoring
    from sleepnet.data.simulator.cohort import simulate_cohort
    from sleepnet.data.simulator.edf_writer import write_edf

    (source,) = simulate_cohort(folder / "source", subjects=1, hours=3, seed=9)
    (block,) = read_recording(source).blocks([0, 2], 3 * 3600)
    eeg, stages, random = (
        np.subtract(*block.samples).reshape(360, -1),
        read_scoring(source).stages,
        np.random.default_rng(0),
    )
    (folder / "cohort").mkdir()
    for number in range(nights):
        rows = (random.integers(360) + np.arange(2 * MINUTES)) % 360
        samples = eeg[rows].reshape(1, -1) + random.normal(0, 1, eeg[rows].size)
        events = [(30 * epoch, 30, f"Sleep stage {stages[row]}") for epoch, row in enumerate(rows)]
        path = folder / "cohort" / f"s{number:04}.edf"
        write_edf(path, ["EEG F3-C3"], datetime(2024, 1, 1, 22), 60 * MINUTES, [samples], events)


def keep_out_of_the_cache(store: Path) -> None:
    files = list(store.rglob("*.npy"))
    while True:
        for path in files:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        time.sleep(1)  # in which training reads far less than the cap


def train_on(cohort: Path, store: Path, cap: int) -> None:
    """Print the epochs a second of `compact`, with at most ``cap`` bytes free if that is not 0."""
    from training import through_trainer

    from sleepnet.core.epochs import Inputs
    from sleepnet.data.dataset import Dataset
    from sleepnet.data.store import prepare_cohort
    from sleepnet.training.neural import bank

    nights = prepare_cohort(Dataset(root=cohort, store=store), Inputs())
    if cap:
        bank.free_memory = lambda _: cap
        threading.Thread(target=keep_out_of_the_cache, args=[store], daemon=True).start()
    print(through_trainer("compact", STEPS, bank.SignalBank([night.epochs for night in nights], scaled=True)))


def timed(*words: object) -> str:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    found = cost("-m", "sleepnet", *words, "--quiet")
    return f"{found.seconds:.0f} s ({sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before:.0f} s of CPU)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    if worker := parser.parse_args().worker:
        return train_on(Path(worker[0]), Path(worker[1]), int(worker[2]))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_cohort(folder, 1000)
        for nights in (250, 1000):
            store = folder / f"store_{nights}"
            dataset = (
                "dataset=psg",
                f"dataset.root={folder / 'cohort'}",
                f"dataset.subjects={nights}",
                f"dataset.store={store}",
            )
            prepared = timed("prepare", *dataset)
            trained = timed("train", *dataset, "model=compact", "fold=0", *TINY, f"out={folder / f'run_{nights}'}")
            print(f"{nights:5,} nights: prepare {prepared}; a fold of train, less its steps, {trained}", flush=True)
        size = sum(path.stat().st_size for path in store.rglob("*.npy"))
        for name, cap in (("in memory", 0), (f"capped at {size / 4e6:.0f} MB", size // 4)):
            found = cost(__file__, "--worker", folder / "cohort", store, cap)
            speed = f"{float(found.output):,.0f} epochs/s, {found.private_mb:.0f} MB private"
            print(f"A store of {size / 1e6:.0f} MB, {name}: {speed}", flush=True)


if __name__ == "__main__":
    main()
