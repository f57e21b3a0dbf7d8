"""Join models into one model file, which averages their probabilities and flags the epochs on which they differ."""

import argparse
from pathlib import Path

from sleepnet.core.progress import command_line, next_step
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.model import combine
from sleepnet.io.outputs import check_output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "models", type=Path, nargs="+", metavar="M.sleepnet", help="two or more model files, or words such as ensemble"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="NEW.sleepnet", help="the joined model file")


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.out, arguments.models)
    model = combine(*arguments.models)
    model.save(arguments.out)
    print(f"Wrote {arguments.out}")
    for name, fact in (model_facts(model) | {"Variants": ", ".join(model.variants)}).items():
        print(f"  {name}: {fact}")
    next_step(f"To stage a recording: {command_line('stage', arguments.out, 'night.edf', '--out', 'night.csv')}")
