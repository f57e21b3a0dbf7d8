"""Turn a run into one model file, or a network into one ONNX file that needs no sleepnet."""

import argparse
import json
from pathlib import Path

from sleepnet.core.progress import command_line, next_step
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.exporting import model_to_export
from sleepnet.inference.standalone import export_standalone


def _fold(text: str) -> int | str:
    if text != "all" and not text.lstrip("-").isdecimal():
        raise argparse.ArgumentTypeError(f"'{text}' is neither a fold's number nor 'all'")
    return text if text == "all" else int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN|M.sleepnet", help="the out= folder of `sleepnet train`, or a model file")
    add("--out", type=Path, required=True, metavar="M.sleepnet|M.onnx", help="the file to write")
    add("--fold", type=_fold, metavar="K|all", help="counted from 0 (default: the first); all joins them")
    add("--format", choices=("sleepnet", "onnx"), help="onnx needs only an ONNX runtime (default: by --out's name)")
    add("--rate", type=float, metavar="HZ", help="for onnx: the sampling rate of the samples that it will get")
    add("--variant", help="for onnx: the way through the model (default: that of `stage --causal`)")


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    model, rate = model_to_export(
        arguments.run, out, arguments.fold, arguments.format, arguments.rate, arguments.variant
    )
    facts = model_facts(model)
    if rate is None:
        model.save(out)
        facts["Variants"] = ", ".join(model.variants)
        if model.fitted.variants:
            next_step(f"Stage a recording with: {command_line('stage', out, 'RECORDING', '--out', 'stages.csv')}")
    else:
        metadata, difference = export_standalone(model, out, rate, arguments.variant)
        facts |= {
            "Variant": metadata["variant"],
            "Takes": f"30 s of {', '.join(json.loads(metadata['channels']))} in µV at {rate} Hz, and a state",
            "Checked": f"its probabilities are within {difference:.0e} of live staging, on a test signal",
            "Left out": metadata["left_out"],
            "Notice": metadata["notice"],
        }
    print(f"Wrote {out}")
    for name, fact in facts.items():
        print(f"  {name}: {fact}")
