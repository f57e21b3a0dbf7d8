"""Fine-tune one model on each of some scored recordings, by every method, and score it on the hours that remain."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import sleepnet

METHODS = ("default", "thesis", "no_labels")


def before_and_after(model: sleepnet.Model, recording: Path, hours: float) -> list[dict]:
    scored = sleepnet.read_scoring(recording, recording)
    tuned = [sleepnet.finetune(model, recording, hours=hours, method=method) for method in METHODS[:2]]
    staged = [one.stage(recording) for one in (model, *tuned, sleepnet.finetune(model, recording, method="no_labels"))]
    rest = scored.without(scored.onsets < scored.onsets[scored.stages != "?"][0] + 3600 * hours)
    return [sleepnet.score(rest, one) for one in staged]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="one that was not trained on these recordings")
    parser.add_argument("recordings", type=Path, nargs="+", help="with their stages inside")
    parser.add_argument("--hours", type=float, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    model, kappas = sleepnet.load_model(arguments.model), []
    print("κ (REM recall)", "before", *METHODS, sep=" | ")
    for recording in arguments.recordings:
        scores = before_and_after(model, recording, arguments.hours)
        kappas.append([np.nan if one["kappa"] is None else one["kappa"] for one in scores])
        recalls = ["–" if (recall := one["recall"].get("REM")) is None else f"{recall:.2f}" for one in scores]
        print(recording.stem, *(f"{k:.3f} ({r})" for k, r in zip(kappas[-1], recalls, strict=True)), sep=" | ")
    print("mean", *(f"{kappa:.3f}" for kappa in np.nanmean(kappas, axis=0)), sep=" | ")


if __name__ == "__main__":
    main()
