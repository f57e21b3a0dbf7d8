"""Training throughput at batch 100: sleepnet through `Trainer.fit`, beside the same CNN in a plain fp32 loop."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import sleepnet
from sleepnet.core.epochs import Epochs, Signal, Trace
from sleepnet.core.stages import SCHEMES
from sleepnet.nn.network import Network
from sleepnet.training.method import Fold, Hardware
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import ExamplesDataModule, Labels, SingleEpochs
from sleepnet.training.neural.devices import has_native_bf16
from sleepnet.training.neural.modules import EncoderModule
from sleepnet.training.neural.phases import fit_phase
from sleepnet.training.neural.recipe import Phase

BATCH, PASSES = 100, 4
FLOP_PER_EPOCH = 166e6  # of a training step with direct convolutions
AUGMENTATION = Augmentation(15, 1.4, True, stretch=0.15, equaliser_db=3, low_pass=0.5, line_noise=0.25)  # the default
# Runs in any release. It prints the encoder's epochs a second in its best pass, and the seconds of the whole fold.
ONE_FOLD = """
import sys, tempfile, pathlib, numpy, sleepnet
from sleepnet.evaluation.runs import load_run
with tempfile.TemporaryDirectory() as run:
    steps = ("recipe.cnn.min_steps=500", "recipe.cnn.max_steps=500", "trainer.precision=fp32")
    sleepnet.train("dataset.subjects=12", "dataset.hours=2", "model=compact", "fold=0", *steps, out=run)
    (fold,) = load_run(pathlib.Path(run))[1]
print(100 * 64 / numpy.diff([0, *(row["seconds"] for row in fold.notes["history"]["cnn"])]).min(), fold.seconds)
"""


def branch(size: int, stride: int, pool: int, later: int, later_pool: int) -> nn.Module:
    def block(inputs: int, outputs: int, width: int, step: int = 1) -> list[nn.Module]:
        padding = "same" if step == 1 else (width - step + 1) // 2
        return [nn.Conv1d(inputs, outputs, width, step, padding, bias=False), nn.BatchNorm1d(outputs), nn.ReLU()]

    first = [*block(1, 64, size, stride), nn.MaxPool1d(pool, ceil_mode=True), nn.Dropout(0.5)]
    rest = [layer for inputs in (64, 128, 128) for layer in block(inputs, 128, later)]
    return nn.Sequential(*first, *rest, nn.MaxPool1d(later_pool, ceil_mode=True), nn.Flatten())


class PlainCnn(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.fine, self.coarse = branch(50, 6, 8, 8, 4), branch(400, 50, 4, 6, 2)
        self.head = nn.Sequential(nn.Dropout(0.5), nn.Linear(3072, 5))

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return self.head(torch.cat([self.fine(signals), self.coarse(signals)], dim=1))


def plain_loop(network: nn.Module, steps: int) -> float:
    """Epochs a second in the best pass, as for `through_trainer`."""
    data = TensorDataset(torch.randn(steps * BATCH, 1, 3000), torch.randint(5, (steps * BATCH,)))
    optimiser, seconds = torch.optim.Adam(network.parameters(), 1e-3), []
    for _ in range(PASSES):
        began = time.perf_counter()
        for signals, labels in DataLoader(data, BATCH, shuffle=True):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(signals), labels).backward()
            optimiser.step()
        seconds.append(time.perf_counter() - began)
    return steps * BATCH / min(seconds)


def night_of(signals: np.ndarray) -> Epochs:
    trace = Trace.of(Signal("eeg", "eeg"), "C3-A2", signals.reshape(len(signals), -1))
    return Epochs.of(30.0 * np.arange(len(signals)), {"eeg": (trace,)})


def through_trainer(
    encoder: str, steps: int, bank: SignalBank, precision: str = "auto", compiled: bool = False
) -> float:
    """Measure the epochs a second in the best pass, with sampling, augmentation and logging."""
    labels = np.random.default_rng(0).integers(5, size=len(bank))[:, None] == np.arange(5)
    network, phase = (
        Network(encoder, 1, 8, 5).cnn,
        Phase(1e-3, BATCH, PASSES, 1, None, True, 0.05, *[steps * PASSES] * 2),
    )
    if compiled:
        network.compile()
    module = EncoderModule(network, learning_rate=1e-3, weight_decay=0.05, one_cycle=True)
    data = ExamplesDataModule(SingleEpochs(bank, Labels.of([labels], 1)), None, BATCH, steps, 0, AUGMENTATION)
    with tempfile.TemporaryDirectory() as scratch:
        fold = Fold([], [], SCHEMES["five"], 0, Path(scratch), hardware=Hardware("cpu", precision=precision))
        history = fit_phase(module, data, phase, "cnn", fold)
    return steps * BATCH / np.diff([0, *(row["seconds"] for row in history)]).min()


def peak_flops(dtype: torch.dtype) -> float:
    matrix, seconds = torch.randn(2048, 2048).to(dtype), []
    for _ in range(8):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return 2 * 2048**3 / min(seconds)


def against(checkouts: list[Path]) -> None:
    """Train `compact` by the default recipe of this code and of other releases, in turn, twice each."""
    found: dict[Path, list[list[float]]] = {
        one.resolve(): [] for one in (Path(sleepnet.__file__).parents[1], *checkouts)
    }
    with tempfile.TemporaryDirectory() as scratch:
        for number, checkout in [*enumerate(found)] * 2:
            own = os.environ | {"PYTHONPATH": str(checkout), "SLEEPNET_CACHE": f"{scratch}/{number}"}
            said = subprocess.check_output([sys.executable, "-c", ONE_FOLD], env=own, cwd=scratch, text=True)
            found[checkout].append([float(word) for word in said.split()])
    best = {
        checkout: (max(rate for rate, _ in runs), min(took for _, took in runs)) for checkout, runs in found.items()
    }
    our_rate, our_seconds = next(iter(best.values()))
    for checkout, (rate, seconds) in best.items():
        ratios = f"this code is {our_rate / rate:.2f}× and {seconds / our_seconds:.2f}× as fast"
        print(f"{checkout}: {rate:,.0f} epochs/s, and a fold in {seconds:.1f} s; {ratios}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile, which needs a C++ compiler")
    parser.add_argument("--against", nargs="+", type=Path, metavar="DIR", help="compare `compact` with these checkouts")
    arguments = parser.parse_args()
    if arguments.against:
        return against(arguments.against)
    bank = SignalBank([night_of(np.random.default_rng(0).normal(0, 4, (5000, 1, 3000)).astype(np.float32))], True)
    plain = plain_loop(PlainCnn(), 15)
    rates = {"plain fp32 loop": plain}
    if find_spec("braindecode"):
        from braindecode.models import DeepSleepNet

        rates["braindecode's DeepSleepNet"] = plain_loop(DeepSleepNet(n_outputs=5, n_chans=1, n_times=3000), 8)
    rates["cnn, fp32"] = tuned = through_trainer("cnn", 25, bank, "fp32")
    if has_native_bf16(torch.device("cpu")):
        rates["cnn, bf16"] = through_trainer("cnn", 40, bank)
    rates["compact"] = through_trainer("compact", 100, bank)
    print(f"CPU: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    for name, rate in rates.items():
        print(f"{name:28}{rate:7,.0f} epochs/s {rate / plain:6.2f}× the plain loop")
    peak = peak_flops(torch.float32)
    print(
        f"fp32 products peak at {peak / 1e9:.0f} GFLOP/s; the CNN does the work of {tuned * FLOP_PER_EPOCH / 1e9:.0f}"
    )
    if arguments.compile:
        began = time.perf_counter()
        rate = through_trainer("cnn", 20, bank, compiled=True)
        print(f"torch.compile: {rate:,.0f} epochs/s, in a run of {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
