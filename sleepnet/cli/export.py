"""Turn a run into one model file, which needs nothing else."""

import argparse
from pathlib import Path

from sleepnet.inference.cautions import model_facts
from sleepnet.inference.model import MODEL_FILE, run_model
from sleepnet.io.outputs import check_output


def _fold(text: str) -> int | str:
    if text != "all" and not text.lstrip("-").isdecimal():
        raise argparse.ArgumentTypeError(f"'{text}' is neither a fold's number nor 'all'")
    return text if text == "all" else int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the out= folder of `sleepnet train`")
    parser.add_argument("--out", type=Path, required=True, metavar="M.sleepnet", help="the model file")
    parser.add_argument(
        "--fold", type=_fold, metavar="K|all", help="counted from 0 (default: the first); all joins them"
    )


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, arguments.run.glob(f"fold_*/{MODEL_FILE}"))
    model = run_model(arguments.run, arguments.fold)
    model.save(arguments.out)
    print(f"Wrote {arguments.out}")
    for name, fact in (model_facts(model) | {"Variants": ", ".join(model.variants)}).items():
        print(f"  {name}: {fact}")
