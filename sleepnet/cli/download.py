"""Fetch a pretrained network into the cache folder. This is needed once; no other command downloads anything."""

import argparse
from contextlib import suppress

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Severity, announce
from sleepnet.core.progress import command_line, next_step
from sleepnet.inference.cautions import model_facts, model_findings
from sleepnet.inference.published import ENSEMBLE, ROBUSTSLEEPNET, USLEEP, downloaded_file, published_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=(ROBUSTSLEEPNET, USLEEP, ENSEMBLE), help="ensemble needs only robustsleepnet")
    parser.add_argument(
        "--from", dest="origin", metavar="DIR", help="a copy of the published files, or a mirror's address"
    )
    parser.add_argument("--force", action="store_true", help="fetch it again, although it is in the cache")


def run(arguments: argparse.Namespace) -> None:
    name, model = USLEEP if arguments.name == USLEEP else ROBUSTSLEEPNET, None
    if not arguments.force and arguments.origin is None:
        with suppress(InputError):
            model = published_model(name)
            print(f"{name} is in the cache already: {downloaded_file(name)}")
    if model is None:
        from sleepnet.training.download import download

        print(f"Wrote {download(name, arguments.origin)}")
        model = published_model(name)
    print(model_facts(model)["Credit"])
    announce(finding for finding in model_findings(model) if finding.severity is not Severity.NOTE)
    word = USLEEP if name == USLEEP else ENSEMBLE
    next_step(f"To stage a recording: {command_line('stage', word, 'night.edf', '--out', 'night.csv')}")
