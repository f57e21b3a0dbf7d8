"""Train on UCDDB, and score on its two whole nights by cross-validation and on Sleep-EDF, over several seeds.

The model has the prior, so one training gives the figures both with it (`blend`) and without (`lstm_hmm`).
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import sleepnet

WHOLE_NIGHTS = ("ucddb018", "ucddb022")
VARIANTS = ("lstm_hmm", "blend")


def measured(model: sleepnet.Model, recording: Path, scoring: Path, variant: str, **reading: str) -> list[float]:
    """κ, accuracy and mean confidence."""
    staged = model.stage(recording, variant=variant, **reading)
    scored = sleepnet.read_scoring(scoring, recording).on_grid(staged.first_onset, len(staged))
    scores = sleepnet.score(scored, staged)
    return [scores["kappa"], scores["accuracy"], np.nanmean(staged.confidence[scored.stages != "?"])]


def one_seed(arguments: argparse.Namespace, seed: int) -> dict[tuple[str, str], list[float]]:
    cohort = arguments.data / "ucddb"
    settings = ["dataset=psg", f"dataset.root={cohort}", "dataset.unit=100uV", "prior=pretrained", f"seed={seed}"]
    settings += arguments.overrides
    found, folds, everybody = {}, arguments.out / f"folds_{seed}", arguments.out / f"everybody_{seed}"
    for fold in (0, 1):  # subjects with the rarest stages are dealt out first
        metrics = sleepnet.train(*settings, f"fold={fold}", out=folds)
        (name,) = set(WHOLE_NIGHTS) & set(metrics["folds"][fold]["test"])
        model, night = sleepnet.export(folds, fold=fold), cohort / f"{name}.edf"
        found |= {(name, variant): measured(model, night, night, variant, unit="100uV") for variant in VARIANTS}
    sleepnet.train(*settings, "folds=none", out=everybody)
    files = [next((arguments.data / "sleep_edf").glob(pattern)) for pattern in ("*PSG.edf", "*Hypnogram*")]
    model = sleepnet.export(everybody)
    return found | {("Sleep-EDF", variant): measured(model, *files, variant, eeg="Fpz-Cz") for variant in VARIANTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with ucddb/ and sleep_edf/")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further settings, such as model=compact")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--seeds", default="0,1,2")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    rows = defaultdict(list)
    for seed in map(int, arguments.seeds.split(",")):
        for key, values in one_seed(arguments, seed).items():
            rows[key].append(values)
    print("recording | variant | κ | by seed | accuracy | confidence")
    for key, values in sorted(rows.items()):
        kappa, accuracy, confidence = (f"{value:.3f}" for value in np.mean(values, axis=0))
        print(*key, kappa, " ".join(f"{row[0]:.2f}" for row in values), accuracy, confidence, sep=" | ")


if __name__ == "__main__":
    main()
