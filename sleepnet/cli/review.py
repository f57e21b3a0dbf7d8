"""Score a recording in your browser, to check a model or to fine-tune it. Stop with Ctrl-C."""

import argparse
from contextlib import ExitStack
from functools import partial
from itertools import chain, count
from pathlib import Path

from sleepnet.cli import options
from sleepnet.core.ages import DAYS_PER_YEAR, days_from_years
from sleepnet.core.errors import InputError, Terminated
from sleepnet.core.progress import command_line, next_step, say
from sleepnet.data.batch import entry_for
from sleepnet.evaluation.audit import load_audit
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import grid_offset, source_for
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import check_output, sole_writer
from sleepnet.io.recording import Recording
from sleepnet.review.messages import Json
from sleepnet.review.scoring_file import ScoringFile
from sleepnet.review.server import listening, noting_warnings, serve
from sleepnet.review.session import Auditing, Session, Staging
from sleepnet.review.worklist import Item, Worklist, study_items
from sleepnet.studies.folder import rerun_command

_WITH_A_STUDY = ("study", "no_browser", "port")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, nargs="?", metavar="RECORDING")
    parser.add_argument("--out", type=Path, metavar="scoring.csv", help="your scoring; one that exists is taken up")
    parser.add_argument("--study", type=Path, metavar="DIR", help="score the audits of a study, child after child")
    parser.add_argument("--model", type=Path, metavar="MODEL", help="a model file, or the word pretrained")
    parser.add_argument("--epochs", type=int, metavar="N", help="lead through the N epochs that teach a model most")
    parser.add_argument(
        "--audit", type=int, metavar="N", help="check N random epochs blind, for figures with intervals"
    )
    parser.add_argument("--scoring", type=Path, metavar="FILE", help="start from this scoring, of any format")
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
    """Choose where the new model goes. Unless it is named, that is a new file, since an earlier model may be in use."""
    out: Path = arguments.out
    names = chain([out.with_suffix(".sleepnet")], (out.with_name(f"{out.stem}-{n}.sleepnet") for n in count(2)))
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
    years = None if age_days is None else age_days / DAYS_PER_YEAR
    source = partial(source_for, recording=recording, eeg=arguments.eeg, age_years=years)
    plug_ins = {"encoder": arguments.encoder, "sequence": arguments.sequence}
    return Staging(model, source, arguments.variant, _finetuned_path(arguments), plug_ins)


def _check(arguments: argparse.Namespace) -> None:
    """Refuse options that do not go together, and settle which file is written."""
    if arguments.study is not None:
        own = argparse.ArgumentParser()
        add_arguments(own)
        for name, default in vars(own.parse_args([])).items():
            if name not in _WITH_A_STUDY and getattr(arguments, name) != default:
                given = "a recording" if name == "recording" else f"--{name.replace('_', '-')}"
                raise InputError(f"--study takes its settings from `sleepnet study`. Leave out {given}.")
        return
    if arguments.recording is None or arguments.out is None:
        raise InputError("Give a recording and --out scoring.csv, or --study DIR.")
    if arguments.epochs is not None and arguments.audit is not None:
        raise InputError("A model chooses the epochs of --epochs, and chance those of --audit. Give one of the two.")
    for name in ("epochs", "audit"):
        if (size := getattr(arguments, name)) is not None and size < 1:
            raise InputError(f"--{name} is {size}. Give how many epochs you will score, such as 120.")
    out = arguments.out
    check_output(out, [arguments.recording, arguments.model])
    if out.suffix.lower() != ".csv":
        if arguments.scoring is not None or not out.is_file():
            raise InputError(f"The scoring is saved as a table. End the name {out} in .csv.")
        arguments.scoring, arguments.out = out, out.with_suffix(".csv")
        check_output(arguments.out)


def _session(arguments: argparse.Namespace, notes: list[Json], stack: ExitStack) -> Session:
    out, recording = arguments.out, open_recording(arguments.recording, unit=arguments.unit)
    entry = entry_for(arguments.recording, arguments.name, days_from_years(arguments.age_years))
    staging = _staging(arguments, recording, entry.age_days)
    stack.enter_context(sole_writer(out))
    audit = load_audit(out)
    offset = audit.offset if audit else 0.0
    if audit is None and staging and staging.model.finetuning:
        offset = grid_offset(staging.model, staging.source_for(staging.model))
    scoring = ScoringFile(
        out, recording, arguments.codes, arguments.column, start_from=arguments.scoring, offset=offset
    )
    if arguments.audit and audit and scoring.offset != audit.offset:
        raise InputError(f"The epochs in {out} begin at other times than those of its audit. Choose another --out.")
    if scoring.scores:
        say(f"Going on with the {len(scoring.scores):,} scored epochs in {scoring.taken_from}.")
    auditing = Auditing(arguments.audit, _after_an_audit(out)) if arguments.audit else None
    settings = {name: getattr(arguments, name) for name in ("eeg", "epochs", "blind")}
    title = arguments.name or entry.label
    return Session(recording, scoring, staging, title=title, auditing=auditing, notes=notes, **settings)


def _after_an_audit(out: Path) -> str:
    command = command_line("stats", Path("staged") / out.name, "--checked", out.parent, "--out", "sleep.csv")
    return f"For a table, stage the recording into staged/{out.name}, and run: {command}"


def _sum_up(arguments: argparse.Namespace, items: list[Item]) -> None:
    if arguments.study is not None:
        done, left = sum(not item.left for item in items), sum(item.left for item in items)
        print(f"{done} of {len(items)} audits are finished" + (f"; {left:,} epochs are left." if left else "."))
        next_step(f"To bring the study up to date: {rerun_command(arguments.study)}")
    elif (session := items[0].session) is not None and session.sample:
        print(
            f"{arguments.out}: {len(session.sample) - items[0].left:,} of {len(session.sample):,} epochs are checked."
        )
        if not items[0].left:
            next_step(_after_an_audit(arguments.out))
    elif session is not None:
        scored = len(session.scoring.scores)
        print(f"{arguments.out}: {scored:,} scored epochs." if scored else "Nothing was scored.")


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    blind = bool(arguments.blind or arguments.audit)
    with listening(arguments.port) as listener, noting_warnings(blind) as notes:
        items = study_items(arguments.study) if arguments.study else [Item("", partial(_session, arguments, notes))]
        with Worklist(items) as worklist:
            try:
                serve(worklist, listener, browser=not arguments.no_browser)
            except Terminated:
                raise
            except KeyboardInterrupt:
                _sum_up(arguments, items)
