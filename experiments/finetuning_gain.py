"""Fine-tune one model on each of some scored recordings, and score it on the epochs that it did not learn from."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import sleepnet
from sleepnet.evaluation.suggestions import suggest_epochs


def before_and_after(model: sleepnet.Model, recording: Path, arguments: argparse.Namespace) -> list[dict]:
    opened = sleepnet.read_recording(recording, unit=arguments.unit)
    scored, before = sleepnet.read_scoring(recording, opened), model.stage(opened, variant=arguments.variant)
    if arguments.epochs:
        choice = before.on_grid(scored.first_onset, len(scored)).without(scored.stages == "?")
        taught = np.isin(np.arange(len(scored)), suggest_epochs(choice, arguments.epochs))
    else:
        taught = scored.onsets < scored.onsets[scored.stages != "?"][0] + 3600 * arguments.hours
    models = [
        sleepnet.finetune(model, opened, scored.without(~taught), method=method, seed=arguments.seed)
        for method in arguments.methods.split(",")
    ]
    after = [own.stage(opened, variant=arguments.variant) for own in models]
    return [sleepnet.score(scored.without(taught), one) for one in (before, *after)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="one that was not trained on these recordings, or pretrained")
    parser.add_argument("recordings", type=Path, nargs="+", help="with their stages inside")
    parser.add_argument("--hours", type=float, default=4, help="learn from the first hours")
    parser.add_argument("--epochs", type=int, help="learn from so many spread epochs instead")
    parser.add_argument("--methods", default="default,thesis,no_labels")
    parser.add_argument("--variant", help="such as lstm_hmm, for a blended model's own network")
    parser.add_argument("--unit")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    model, kappas = sleepnet.load_model(arguments.model), []
    print("κ (REM recall)", "before", *arguments.methods.split(","), sep=" | ")
    for recording in arguments.recordings:
        scores = before_and_after(model, recording, arguments)
        kappas.append([np.nan if one["kappa"] is None else one["kappa"] for one in scores])
        recalls = ["–" if (recall := one["recall"].get("REM")) is None else f"{recall:.2f}" for one in scores]
        print(recording.stem, *(f"{k:.3f} ({r})" for k, r in zip(kappas[-1], recalls, strict=True)), sep=" | ")
    print("mean", *(f"{kappa:.3f}" for kappa in np.nanmean(kappas, axis=0)), sep=" | ")


if __name__ == "__main__":
    main()
