"""Score a recording in your browser, and fine-tune a model on what you scored. Stop with Ctrl-C."""

import argparse
from functools import partial
from itertools import count
from pathlib import Path

from sleepnet.cli import options
from sleepnet.core.ages import DAYS_PER_YEAR, days_from_years
from sleepnet.core.errors import InputError, Terminated, warn
from sleepnet.core.progress import say
from sleepnet.data.batch import entry_for
from sleepnet.inference.cautions import model_cautions
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import check_output, sole_writer
from sleepnet.io.recording import Recording
from sleepnet.review.scoring_file import ScoringFile
from sleepnet.review.server import listening, noting_warnings, serve
from sleepnet.review.session import Session, Staging


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, metavar="RECORDING")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="scoring.csv", help="your scoring; one that exists is taken up"
    )
    parser.add_argument("--model", type=Path, metavar="MODEL", help="a model file, or the word pretrained")
    parser.add_argument("--epochs", type=int, metavar="N", help="lead through the N epochs that teach a model most")
    parser.add_argument("--blind", action="store_true", help="begin with the model's stages hidden")
    parser.add_argument(
        "--model-out", type=Path, metavar="NEW.sleepnet", help="the fine-tuned model (default: named after --out)"
    )
    parser.add_argument("--name", metavar="CODE", help="what the page calls the patient (default: the file's name)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument("--port", type=int, default=0, help="on 127.0.0.1 (default: any free one)")
    options.add_eeg(parser)
    options.add_unit(parser)
    options.add_variant(parser)
    parser.add_argument("--age-years", type=float, metavar="YEARS", help="the patient's age, for models that use it")
    parser.add_argument("--encoder", metavar="CLASS", help="to fine-tune a model with your own encoder: mylab.Tiny")
    parser.add_argument("--sequence", metavar="CLASS", help="to fine-tune a model with your own sequence head")
    parser.add_argument("--codes", metavar="0=W,1=REM,...", help="what numbers mean in a scoring that is taken up")
    parser.add_argument("--column", metavar="NAME", help="its stage column, if it has several")


def _finetuned_path(arguments: argparse.Namespace) -> Path:
    """Unless it is named, a file that does not exist yet: an earlier sitting's model may be in use."""
    out: Path = arguments.out
    names = (out.with_name(f"{out.stem}{f'-{number}' * (number > 1)}.sleepnet") for number in count(1))
    path: Path = arguments.model_out or next(name for name in names if not name.exists())
    if path.resolve() == out.resolve():
        raise InputError(f"{out} cannot be both the scoring and the new model. Choose another --model-out.")
    check_output(path, [arguments.model, arguments.recording])
    return path


def _staging(arguments: argparse.Namespace, recording: Recording, age_days: float | None) -> Staging | None:
    if arguments.model is None:
        if arguments.variant or arguments.model_out:
            raise InputError("--variant and --model-out need a model. Add --model pretrained, or a model file.")
        return None
    model = load_model(arguments.model)
    model.fitted.variant(arguments.variant)
    for caution in model_cautions(model):
        warn(caution)
    years = None if age_days is None else age_days / DAYS_PER_YEAR
    source = partial(source_for, recording=recording, eeg=arguments.eeg, age_years=years)
    plug_ins = {"encoder": arguments.encoder, "sequence": arguments.sequence}
    return Staging(model, source, arguments.variant, _finetuned_path(arguments), plug_ins)


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    check_output(out, [arguments.recording, arguments.model])
    if out.suffix.lower() != ".csv":
        raise InputError(f"The scoring is saved as a table. End the name {out} in .csv.")
    if arguments.epochs is not None and arguments.epochs < 1:
        raise InputError(f"--epochs is {arguments.epochs}. Give how many you will score, such as 120.")
    with listening(arguments.port) as listener, noting_warnings() as notes:
        recording = open_recording(arguments.recording, unit=arguments.unit)
        entry = entry_for(arguments.recording, arguments.name, days_from_years(arguments.age_years))
        staging = _staging(arguments, recording, entry.age_days)
        with sole_writer(out):
            scoring = ScoringFile(out, recording, arguments.codes, arguments.column)
            settings = {name: getattr(arguments, name) for name in ("eeg", "epochs", "blind")}
            session = Session(recording, scoring, staging, title=arguments.name or entry.label, **settings)
            if scoring.stages:
                say(f"Going on with the {len(scoring.stages):,} scored epochs in {out}.")
            try:
                serve(session, listener, notes, browser=not arguments.no_browser)
            except Terminated:
                raise
            except KeyboardInterrupt:
                print(f"{out}: {len(scoring.stages):,} scored epochs." if scoring.stages else "Nothing was scored.")
