"""Throughput and private memory when `compact`, the hungriest reader, streams 20,000 and 200,000 epochs."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from processes import cost


def train_on(folder: Path, nights: int) -> None:
    from training import night_of, through_trainer

    from sleepnet.training.neural.batches import SignalBank

    mapped = [night_of(np.load(folder / f"{number}.npy", mmap_mode="r")) for number in range(nights)]
    print(through_trainer("compact", 500, SignalBank(mapped, scaled=True, resident=False)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    if worker := parser.parse_args().worker:
        return train_on(Path(worker[0]), int(worker[1]))
    with tempfile.TemporaryDirectory() as scratch:
        night = np.random.default_rng(0).normal(0, 4, (1000, 1, 3000)).astype(np.float32)
        for number in range(200):
            np.save(Path(scratch) / f"{number}.npy", night)
        for nights in (20, 200):
            found = cost(__file__, "--worker", scratch, nights)
            print(f"{1000 * nights:7,} epochs: {float(found.output):,.0f} epochs/s, {found.private_mb:.0f} MB private")


if __name__ == "__main__":
    main()
