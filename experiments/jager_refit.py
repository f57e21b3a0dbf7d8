"""The last row of Jager's Table 6: train on a PICU cohort, drop the patients who scored worst, and train again."""

import argparse
import json
import sys
from pathlib import Path
from statistics import fmean

from sleepnet.cli.main import main as sleepnet


def worst_subjects(metrics: dict, least: float) -> list[str]:
    """Those whose macro-F1 with the CNN, over all classes, is under ``least``."""
    scores: dict[str, list[float]] = {}
    for recording in metrics["variants"]["cnn"]["per_recording"].values():
        scores.setdefault(recording["subject"], []).append(recording["macro_f1_all_classes"] or 0.0)
    return sorted(subject for subject, own in scores.items() if fmean(own) < least)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picu", type=Path, required=True, metavar="DIR", help="the cohort")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--least", type=float, default=0.35, help="the macro-F1 that keeps a patient in")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further settings for training")
    arguments = parser.parse_intermixed_args(argv)

    training = ["train", "experiment=jager_picu_refit", f"dataset.root={arguments.picu}", *arguments.overrides]
    if status := sleepnet([*training, f"out={arguments.out / 'everyone'}"]):
        return status
    metrics = json.loads((arguments.out / "everyone" / "metrics.json").read_text(encoding="utf-8"))
    worst = worst_subjects(metrics, arguments.least)
    print(f"Under a macro-F1 of {arguments.least:g}: {', '.join(worst) or 'nobody'}.")
    if not worst:
        return 0
    print("The refit leaves them out. They were chosen by their test scores, so its scores flatter the model.")
    excluded = f"dataset.exclude={json.dumps(worst, ensure_ascii=False)}"
    return sleepnet([*training, excluded, f"out={arguments.out / 'refit'}"])


if __name__ == "__main__":
    sys.exit(main())
