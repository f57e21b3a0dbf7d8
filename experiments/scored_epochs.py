"""Which epochs should be scored? Fine-tune a model on features with each choice, and score the later epochs.

Every night is staged by a model that was trained on the other people. The gain in κ is measured on the epochs after
the fourth hour that the choice left unscored. The last row fine-tunes on one night and is measured on the next.
"""

import argparse
import csv
from dataclasses import replace
from pathlib import Path

import numpy as np

from sleepnet.core.epochs import Epochs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.data.night import Entry, Night
from sleepnet.evaluation.metrics import kappa
from sleepnet.evaluation.suggestions import suggest_epochs
from sleepnet.finetuning.classical import finetune_classical
from sleepnet.inference.staging import NightEvidence
from sleepnet.training.classical.index import Index
from sleepnet.training.classical.method import Classical
from sleepnet.training.method import FinetuneSettings, Fold, Hardware

FOUR_HOURS = 480
COARSE = {"N1": "NREM", "N2": "NREM", "N3": "NREM"}
NEXT_NIGHT = "120 suggested on the first night, measured on the second"


def read_night(path: Path) -> Night:
    """The table's powers are logarithms, and its first five columns are Fpz-Cz's bands."""
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    logs, count = np.array([row[1:] for row in rows], dtype=np.float32), len(rows)
    features = np.where([name.endswith("mobility") for name in header[1:]], logs, np.exp(logs))
    names = [f"eeg_{name.removeprefix('fpz_cz_')}_power_uv2" for name in header[1:6]]
    names += [f"eeg_{name}" for name in header[6:]]
    flags = np.zeros(count, dtype=np.uint32)
    epochs = Epochs(30.0 * np.arange(count), flags, np.ones(count, bool), {}, features, tuple(names))
    return Night(Entry(path.stem, path.stem[:5]), epochs, Hypnogram.of([row[0] for row in rows]), "Fpz-Cz", True)


def staged(fitted, night: Night, scheme) -> Hypnogram:
    return NightEvidence.of(fitted.stager, [night.epochs]).decoded(fitted.variant(None), scheme, None, "")


def choices(before: Hypnogram) -> dict[str, np.ndarray]:
    return {
        "none (no labels)": np.arange(0),
        "the first 120 epochs": np.arange(120),
        "the first 480 (4 h)": np.arange(FOUR_HOURS),
        "the 120 least certain": np.argsort(before.confidence)[:120],
        "40 suggested (spread over the night)": suggest_epochs(before, 40),
        "120 suggested": suggest_epochs(before, 120),
        "120 suggested, scored only as W, N or REM": suggest_epochs(before, 120),
    }


def finetuned(method, fitted, night: Night, scheme, rows: np.ndarray, coarse: bool = False):
    stages = np.full(len(night.epochs), "?", dtype="<U5")
    stages[rows] = [COARSE.get(stage, stage) if coarse else stage for stage in night.scoring.stages[rows]]
    taught = replace(night, scoring=Hypnogram.of(stages))
    return finetune_classical(fitted, taught, scheme, FinetuneSettings("default" if len(rows) else "no_labels"))


def agreement(fitted, night: Night, scheme, rows: np.ndarray) -> float:
    given = staged(fitted, night, scheme).candidates(scheme).argmax(axis=1)
    return kappa(night.labels(scheme)[rows], given[rows], len(scheme.classes))


def results(method, nights: list[Night], scheme, seen: bool = False) -> dict[str, list[tuple[float, float]]]:
    """For each choice of epochs, every night's κ before and after."""
    found: dict[str, list[tuple[float, float]]] = {}
    for person in sorted({night.entry.subject for night in nights}):
        own = [night for night in nights if night.entry.subject == person]
        train = own if seen else [night for night in nights if night.entry.subject != person]
        fitted = method.fit(Fold(train, [], scheme, 0, Path(), hardware=Hardware(threads=1)))
        for night in own:
            for name, rows in choices(staged(fitted, night, scheme)).items():
                if "W, N or REM" in name and scheme.name.startswith("depth"):  # there, N counts as slow-wave sleep
                    continue
                later = np.setdiff1d(np.arange(FOUR_HOURS, len(night.epochs)), rows)
                models = (fitted, finetuned(method, fitted, night, scheme, rows, "W, N or REM" in name))
                found.setdefault(name, []).append(tuple(agreement(one, night, scheme, later) for one in models))
        if len(own) == 2:
            rows, every = suggest_epochs(staged(fitted, own[0], scheme), 120), np.arange(len(own[1].epochs))
            models = (fitted, finetuned(method, fitted, own[0], scheme, rows))
            found.setdefault(NEXT_NIGHT, []).append(tuple(agreement(one, own[1], scheme, every) for one in models))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="tables with a column `stage` and the log powers of each epoch")
    parser.add_argument("--model", default="logistic", help="index, or a classifier such as lda or xgboost")
    parser.add_argument(
        "--seen", action="store_true", help="start from a model of the very same nights, to test for harm"
    )
    parser.add_argument("--quick", action="store_true", help="three nights")
    arguments = parser.parse_args()
    nights = [read_night(path) for path in sorted(arguments.folder.glob("*.csv"))[: 3 if arguments.quick else None]]
    method, scheme = (Index(), "depth_three") if arguments.model == "index" else (Classical(arguments.model), "five")
    print("| Scored | κ before | Gain | Worst night | Nights better |\n|---|---|---|---|---|")
    for name, pairs in results(method, nights, SCHEMES[scheme], arguments.seen).items():
        before, after = np.array(pairs).T
        gains = after - before
        cells = f"{before.mean():.2f} | {gains.mean():+.3f} | {gains.min():+.3f} | {(gains > 0).sum()} of {len(gains)}"
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    main()
