"""Personalise a model on a patient's first scored hours. The result is a new model file."""

import argparse
from pathlib import Path

from sleepnet.cli import options
from sleepnet.errors import InputError
from sleepnet.inference.model_file import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.io.scoring import find_scoring
from sleepnet.progress import say
from sleepnet.training.finetuning import finetune_model, scoring_for
from sleepnet.training.method import Adaptation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument("--hours", type=options.positive, metavar="H", help="how many, from the first scored epoch")
    parser.add_argument("--out", type=Path, required=True, metavar="NEW.sleepnet", help="the new model file")
    options.add_scoring(parser, "the patient's stages")
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--method",
        choices=("default", "thesis"),
        default="default",
        help="thesis retrains only the last convolution of each branch",
    )
    how.add_argument("--no-labels", action="store_true", help="only adapt the normalisation to an unscored recording")
    parser.add_argument("--seed", type=int, default=0)
    options.add_heart(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.no_labels and arguments.scoring:
        raise InputError("--no-labels uses no scoring. Leave out one of --no-labels and --scoring.")
    if arguments.hours is None and not arguments.no_labels:
        raise InputError("Say how many scored hours to learn from, such as --hours 4.")
    model = load_model(arguments.model)
    source = source_for(
        model, arguments.recording, **{n: getattr(arguments, n) for n in ("eeg", "age_years", "ecg", "ptt")}
    )
    file = None if arguments.no_labels else arguments.scoring or find_scoring(arguments.recording)
    options.check_model_output(arguments.out, [arguments.model, arguments.recording, file, arguments.ptt])
    scoring = None if arguments.no_labels else scoring_for(source, arguments.scoring, arguments.codes, arguments.column)
    say(f"Fine-tuning on {source.channel} of {arguments.recording}.")
    adaptation = Adaptation("no_labels" if arguments.no_labels else arguments.method, arguments.seed)
    result = finetune_model(model, source, scoring, arguments.hours, adaptation, file or arguments.recording)
    result.model.save(arguments.out)
    span = f"hours {result.first / 3600:.1f} to {result.last / 3600:.1f} of the recording"
    if arguments.no_labels:
        print(f"Adapted the normalisation to {span}, without labels.")
    else:
        seen = [f"{stage} ({count} epochs)" for stage, count in result.epochs.items() if count]
        unseen = [stage for stage, count in result.epochs.items() if not count]
        print(f"Learnt from {span}. Scores on this recording will leave those out.")
        print(f"Stages seen: {', '.join(seen)}" + (f"; {result.partial} partly labelled" if result.partial else ""))
        print(
            f"Stages not seen: {', '.join(unseen)} (kept as the model knew them)" if unseen else "Stages not seen: none"
        )
    print(f"Model: {arguments.out}")
