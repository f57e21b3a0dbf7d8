"""Flags that several commands share."""

import argparse
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.zones import zone_named
from sleepnet.io.kinds import refuse_other_kind
from sleepnet.io.opening import stated_microvolts


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} must be above 0")
    return value


def voltage(text: str) -> str:
    try:
        stated_microvolts(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def add_unit(parser: argparse.ArgumentParser) -> None:
    purpose = "what a stored value of 1 stands for, if the file gives no unit or a wrong one: uV, mV, 100uV"
    parser.add_argument("--unit", type=voltage, metavar="U", help=purpose)


def _zone(text: str) -> str:
    try:
        return zone_named(text).key
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_timezone(parser: argparse.ArgumentParser) -> None:
    purpose = "the zone of the recorder's clock, such as Europe/Amsterdam, for recordings that span a clock change"
    parser.add_argument("--timezone", type=_zone, metavar="ZONE", help=purpose)


def add_eeg(parser: argparse.ArgumentParser) -> None:
    purpose = "the derivation to use instead of the model's, such as C4-M1; several with commas between; or all"
    parser.add_argument("--eeg", metavar="NAME[,NAME...]|all", help=purpose)


class _ModelFile(argparse.Action):
    """Says at once that a recording stands where the model should, before anything trips over the swap."""

    def __call__(self, parser: argparse.ArgumentParser, arguments: argparse.Namespace, path: Any, *_: Any) -> None:
        refuse_other_kind(path, "model")
        setattr(arguments, self.dest, path)


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the model file, and the flags that say which signal it reads."""
    parser.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        action=_ModelFile,
        help="a model file, or pretrained, robustsleepnet, ensemble or usleep",
    )
    add_eeg(parser)
    add_unit(parser)
    parser.add_argument("--age-years", type=float, metavar="YEARS", help="the patient's age, for models that use it")


def add_heart(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ecg", metavar="NAME", help="for heart models: the ECG channel, if it is not recognised")
    parser.add_argument("--ptt", type=Path, metavar="TABLE", help="for models that use it: pulse transit times")


def add_variant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variant", metavar="V", help="a way through the model, such as cnn, lstm or lstm_hmm")


def add_scoring(parser: argparse.ArgumentParser, purpose: str) -> None:
    parser.add_argument("--scoring", type=Path, metavar="FILE", help=f"{purpose} (default: in or beside the recording)")
    parser.add_argument("--codes", metavar="0=W,1=REM,...", help="what numbers in the scoring mean")
    parser.add_argument("--column", metavar="NAME", help="the scoring's stage column, if it has several")
