"""Fine-tune a model on a patient's scored epochs. The result is a new model file."""

import argparse
from dataclasses import replace
from pathlib import Path

from sleepnet.cli import options
from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import command_line, detail, next_step, progress_bar, say
from sleepnet.data.extraction import Source
from sleepnet.finetuning.patient import Finetuned, finetune_model, scoring_for
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.io.outputs import check_output
from sleepnet.io.scoring import find_scoring
from sleepnet.training.method import FinetuneSettings, Hardware

_TICKS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("recordings", type=Path, nargs="+", metavar="RECORDING", help="one or more, of one patient")
    parser.add_argument("--out", type=Path, required=True, metavar="NEW.sleepnet", help="the new model file")
    parser.add_argument(
        "--scoring",
        type=Path,
        action="extend",
        nargs=1,
        metavar="FILE",
        help="the patient's stages; give it once for each recording, in their order (default: in or beside each)",
    )
    parser.add_argument("--codes", metavar="0=W,1=REM,...", help="what numbers in the scoring mean")
    parser.add_argument("--column", metavar="NAME", help="the scoring's stage column, if it has several")
    parser.add_argument(
        "--hours", type=options.positive, metavar="H", help="learn only from the first H scored hours (default: all)"
    )
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--method",
        choices=("default", "thesis", "plain"),
        default="default",
        help="thesis retrains only the CNN's last convolutions, then the LSTM; plain only those convolutions",
    )
    how.add_argument("--no-labels", action="store_true", help="only fit the normalisation to an unscored recording")
    parser.add_argument("--seed", type=int, default=0)
    options.add_heart(parser)
    networks = parser.add_argument_group("for networks")
    networks.add_argument(
        "--steps", type=int, metavar="N", help="the encoder's training steps (default: 140; RobustSleepNet 120)"
    )
    networks.add_argument(
        "--batch", type=int, metavar="N", help="epochs in a step (default: 48; RobustSleepNet 8 windows)"
    )
    networks.add_argument(
        "--learning-rate", type=options.positive, metavar="R", help="(default: 0.0005; RobustSleepNet 0.001)"
    )
    networks.add_argument("--device", choices=("auto", "cpu", "cuda", "mps"), default="auto")
    networks.add_argument("--encoder", metavar="mylab.Class", help="your own encoder, if the model was trained with it")
    networks.add_argument("--sequence", metavar="mylab.Class", help="likewise, your own sequence head")


def _scoring_files(arguments: argparse.Namespace) -> list[Path | None]:
    named, count = arguments.scoring or [], len(arguments.recordings)
    if arguments.no_labels and named:
        raise InputError("--no-labels uses no scoring. Leave out one of --no-labels and --scoring.")
    if arguments.ptt and count > 1:
        raise InputError("--ptt belongs to one recording. Fine-tune on one recording at a time.")
    if count == 1:
        return named[-1:] or [None]
    if named and len(named) != count:
        raise InputError(
            f"There are {count} recordings and {len(named)} --scoring. Give one for each recording, in the same order, "
            "or leave it out and keep each scoring beside its recording, under the same name."
        )
    return named or [None] * count


def _scorings(sources: list[Source], files: list[Path | None], arguments: argparse.Namespace) -> list[Hypnogram | None]:
    """Read each recording's scoring. Among several, one without a scoring gets None, and still lends its signal."""
    if arguments.no_labels:
        return [None] * len(sources)
    present = [bool(file or find_scoring(path)) for file, path in zip(files, arguments.recordings, strict=True)]
    for source, found in zip(sources, present, strict=True):
        if any(present) and not found:
            say(f"{source.name} has no scoring, so only its signal is used.")
    return [
        scoring_for(source, file, arguments.codes, arguments.column) if found or not any(present) else None
        for source, file, found in zip(sources, files, present, strict=True)
    ]


def _print_result(result: Finetuned, recordings: int, labelled: bool) -> None:
    span = f"hours {result.first / 3600:.1f} to {result.last / 3600:.1f} of the recording"
    span, them = (span, "this recording") if recordings == 1 else (f"{recordings} recordings", "them")
    if not labelled:
        print(f"Fitted the normalisation to {span}, without labels.")
        return
    count = sum(result.epochs.values()) + result.partial
    seen = [f"{stage} ({number} epochs)" for stage, number in result.epochs.items() if number]
    unseen = [stage for stage, number in result.epochs.items() if not number]
    print(f"Learnt from {count} scored epochs in {span}. Scores on {them} will leave those out.")
    print(f"Stages seen: {', '.join(seen)}" + (f"; {result.partial} partly labelled" if result.partial else ""))
    print(f"Stages not seen: {', '.join(unseen) or 'none'}")
    if result.note:
        print(result.note)


def run(arguments: argparse.Namespace) -> None:
    files, paths = _scoring_files(arguments), arguments.recordings
    settings = {
        name: getattr(arguments, name) for name in ("seed", "steps", "batch", "learning_rate", "encoder", "sequence")
    }
    finetuning = FinetuneSettings("no_labels" if arguments.no_labels else arguments.method, **settings)
    finetuning = replace(finetuning, hardware=Hardware(arguments.device))
    model = load_model(arguments.model)
    reading = {name: getattr(arguments, name) for name in ("eeg", "unit", "age_years", "ecg", "ptt")}
    sources = [source_for(model, path, **reading) for path in paths]
    found = [
        None if arguments.no_labels else file or find_scoring(path) for file, path in zip(files, paths, strict=True)
    ]
    check_output(arguments.out, [arguments.model, *paths, *found, arguments.ptt])
    scorings = _scorings(sources, files, arguments)
    detail(f"Fine-tuning on {sources[0].channel} of {', '.join(map(str, paths))}.")
    with progress_bar("Fine-tuning", _TICKS) as advance:
        ticks = 0

        def progress(share: float) -> None:
            nonlocal ticks
            while ticks < round(share * _TICKS):
                ticks += 1
                advance()

        result = finetune_model(model, sources, scorings, arguments.hours, finetuning, found[0] or paths[0], progress)
    result.model.save(arguments.out)
    _print_result(result, len(sources), not arguments.no_labels)
    print(f"Model: {arguments.out}")
    next_step(f"Next: {command_line('stage', arguments.out, paths[0], '--out', 'stages.csv')}")
