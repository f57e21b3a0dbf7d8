"""`bilstm` against `lstm` on real nights, by subject, over several seeds.

The folder holds a CSV for each night: a `stage` column and a few features an epoch, but no signal. So a small
perceptron stands in for the CNN, and the heads are trained on its features as `sleepnet train` trains them.
The first five characters of a file's name are the person.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import nn

from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.metrics import kappa
from sleepnet.hmm.chain import Chain
from sleepnet.nn.network import sequence_head
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.network import SlidingWindows
from sleepnet.stagers.protocol import Variant
from sleepnet.training.decoders import inverse_shares
from sleepnet.training.method import Hardware
from sleepnet.training.neural.batches import ExamplesDataModule, Labels, Sequences
from sleepnet.training.neural.modules import SequenceModule
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning

CLASSES = SCHEMES["five"].classes
WIDTH, LENGTH, BATCH = 64, 32, 16
Night = tuple[torch.Tensor, np.ndarray]  # features, classes


def read_nights(folder: Path) -> dict[str, Night]:
    nights = {}
    for path in sorted(folder.glob("*.csv")):
        table = pd.read_csv(path)
        classes = np.array([CLASSES.index(stage) for stage in table.pop("stage")])
        nights[path.stem] = (torch.tensor(table.to_numpy(), dtype=torch.float32), classes)
    return nights


def labels_of(nights: list[Night]) -> Labels:
    return Labels.of([classes[:, None] == np.arange(len(CLASSES)) for _, classes in nights], balance=1)


def trained_perceptron(train: list[Night], steps: int) -> nn.Sequential:
    features, classes = torch.cat([one for one, _ in train]), torch.tensor(np.concatenate([one for _, one in train]))
    layers = [nn.BatchNorm1d(features.shape[1]), nn.Linear(features.shape[1], WIDTH), nn.ReLU()]
    network = nn.Sequential(
        *layers, nn.Linear(WIDTH, WIDTH), nn.ReLU(), nn.Dropout(0.5), nn.Linear(WIDTH, len(CLASSES))
    )
    optimizer = torch.optim.AdamW(network.parameters(), 3e-3, fused=True)
    for rows in torch.multinomial(torch.tensor(labels_of(train).weights), 256 * steps, replacement=True).split(256):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(features[rows]), classes[rows]).backward()
        optimizer.step()
    return network.eval().requires_grad_(False)


def trained_head(name: str, perceptron: nn.Sequential, train: list[Night], seed: int, units: int, passes: int):
    head = sequence_head(name, WIDTH, len(CLASSES), units)
    head.start_from(perceptron[-1], afresh=True)
    features = perceptron[:-1](torch.cat([one for one, _ in train]))
    usable = [np.ones(len(classes), dtype=bool) for _, classes in train]
    sequences = Sequences(features, usable, labels_of(train), LENGTH, mirrored=name == "bilstm")
    with quiet_lightning():
        new_trainer(Hardware("cpu", precision="fp32"), [], max_epochs=passes, limit_val_batches=0).fit(
            SequenceModule(head, learning_rate=1e-3, weight_decay=0.05, one_cycle=True),
            ExamplesDataModule(sequences, None, BATCH, seed=seed),
        )
    return head.eval().requires_grad_(False)


def staged(features: torch.Tensor, perceptron: nn.Sequential, heads: dict, smoother: Variant) -> dict[str, np.ndarray]:
    """The classes that each way of staging gives. The LSTM keeps its state all night, as it does in `stage`."""
    encoded, usable = perceptron[:-1](features), np.ones(len(features), dtype=bool)
    windows = SlidingWindows(lambda some: heads["bilstm"](torch.from_numpy(some)[:, None])[:, 0].numpy(), LENGTH, 5)
    windows.push(encoded.numpy(), usable)
    logits = {"epoch alone": perceptron(features).numpy(), "lstm": heads["lstm"](encoded[:, None])[:, 0].numpy()}
    logits["bilstm"] = windows.logits()
    smoothed = {f"{name}_hmm": smoother.decode(softmax(logits[name]), usable)[0] for name in heads}
    return {name: values.argmax(axis=1) for name, values in logits.items()} | smoothed


def scores(nights: dict[str, Night], seed: int, folds: int, units: int, passes: int) -> list[dict]:
    people, rows = np.random.default_rng(seed).permutation(sorted({name[:5] for name in nights})), []
    for tested in (people[fold::folds] for fold in range(folds)):
        torch.manual_seed(seed)
        train = [night for name, night in nights.items() if name[:5] not in tested]
        perceptron = trained_perceptron(train, 50 * passes)
        heads = {name: trained_head(name, perceptron, train, seed, units, passes) for name in ("lstm", "bilstm")}
        counts = np.bincount(np.concatenate([classes for _, classes in train]), minlength=len(CLASSES))
        chain = Chain.counted([classes for _, classes in train], len(CLASSES))
        # The smoother that a run keeps when it has no validation subjects to choose one on.
        smoother = Variant("", weights=inverse_shares(counts / counts.sum(), -0.25), chain=chain, sharpness=0.7)
        for name, (features, classes) in nights.items():
            if name[:5] in tested:
                found = staged(features, perceptron, heads, smoother)
                rows.append({"seed": seed, "person": name[:5]} | {way: kappa(classes, found[way], 5) for way in found})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="such as sleep_edf_features/")
    for flag, default in {"--seeds": 3, "--folds": 5, "--units": 64, "--passes": 8}.items():
        parser.add_argument(flag, type=int, default=default, help="default: %(default)s")
    arguments = parser.parse_args()
    nights, settings = read_nights(arguments.folder), (arguments.folds, arguments.units, arguments.passes)
    table = pd.DataFrame([row for seed in range(arguments.seeds) for row in scores(nights, seed, *settings)])
    by_seed = table.drop(columns="person").groupby("seed").mean()
    print(f"Mean κ per night: {len(nights)} nights of {table['person'].nunique()} people, {arguments.folds} folds")
    print(pd.concat([by_seed, by_seed.mean().to_frame("mean").T]).round(3).to_string())
    by_person = table.drop(columns="seed").groupby("person").mean()
    for first, second in (("bilstm", "lstm"), ("bilstm_hmm", "lstm_hmm")):
        gains = by_person[first] - by_person[second]
        low, high = stats.ttest_1samp(gains, 0).confidence_interval()
        print(
            f"{first} - {second}: {gains.mean():+.3f} (95% interval over people {low:+.3f} to {high:+.3f}); "
            f"better for {(gains > 0).sum()} of {len(gains)}"
        )


if __name__ == "__main__":
    main()
