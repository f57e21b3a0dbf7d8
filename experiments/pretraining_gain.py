"""What pretraining `compact` on UCDDB without stages is worth, over several seeds.

A logistic regression learns from 40 spread epochs of a whole night, and is scored on the rest: on the pretrained
encoder's features, and on an untrained one's. With ``--init``, a network also learns from one whole night alone,
with and without the pretrained encoder, and is scored on the other night.
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sleepnet

WHOLE_NIGHTS = ("ucddb018", "ucddb022")
UNTRAINED = ("pretraining.schedule.learning_rate=1e-12", "pretraining.schedule.max_steps=100")  # batch norm is measured
LABELS, SAMPLES = 40, 10


def probe(encoder: sleepnet.Model, night: Path) -> float:
    """Mean κ on the other epochs, over several choices of the labelled ones."""
    features = encoder.embed(night, unit="100uV")
    stages = sleepnet.read_scoring(night).on_grid(0, len(features)).stages
    rows, random, scores = np.flatnonzero((stages != "?") & np.isfinite(features[:, 0])), np.random.default_rng(0), []
    for _ in range(SAMPLES):
        known = [random.choice(block) for block in np.array_split(rows, LABELS)]
        fitted = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)).fit(features[known], stages[known])
        rest = np.setdiff1d(rows, known)
        scores.append(cohen_kappa_score(stages[rest], fitted.predict(features[rest])))
    return float(np.mean(scores))


def from_one_night(cohort: Path, taught: str, tested: str, out: Path, *settings: str) -> float:
    folder = out.with_name(f"only_{taught}")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "manifest.csv").write_text(f"subject,recording\n{taught},{cohort.resolve() / taught}.edf\n", "utf-8")
    common = ("dataset=psg", f"dataset.root={folder}", "dataset.unit=100uV", "model=compact", "folds=none")
    sleepnet.train(*common, "logger=none", *settings, out=out)
    night = cohort / f"{tested}.edf"
    return sleepnet.score(sleepnet.read_scoring(night), sleepnet.export(out).stage(night, unit="100uV"))["kappa"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with ucddb/")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further settings of `sleepnet pretrain`")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--init", action="store_true")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    cohort, rows = arguments.data / "ucddb", defaultdict(list)
    for seed in arguments.seeds.split(","):
        settings = ("dataset=psg", f"dataset.root={cohort}", "dataset.unit=100uV", f"seed={seed}", *arguments.overrides)
        for name, own in {"pretrained": (), "untrained": UNTRAINED}.items():
            encoder = sleepnet.pretrain(*settings, *own, out=arguments.out / f"{name}_{seed}")
            for night in WHOLE_NIGHTS:
                rows[f"{LABELS} epochs, {name} encoder", night].append(probe(encoder, cohort / f"{night}.edf"))
        starts = {"init": (f"init={arguments.out}/pretrained_{seed}/encoder.sleepnet",), "none": ()}
        for name, own in starts.items() if arguments.init else ():
            for taught, night in (WHOLE_NIGHTS, WHOLE_NIGHTS[::-1]):
                out = arguments.out / f"{name}_{taught}_{seed}"
                rows[f"the other night, {name}", night].append(
                    from_one_night(cohort, taught, night, out, f"seed={seed}", *own)
                )
    print("learnt from | recording | κ | by seed")
    for key, values in sorted(rows.items()):
        print(*key, f"{np.mean(values):.3f}", " ".join(f"{value:.2f}" for value in values), sep=" | ")


if __name__ == "__main__":
    main()
