"""Telling the format of a scoring from its content."""

from pathlib import Path

from sleepnet.io.scorings.annotations import list_annotations
from sleepnet.io.scorings.listing import Listing
from sleepnet.io.scorings.words import Codes


def list_scoring(path: Path, codes: Codes, column: str | None) -> Listing:
    return list_annotations(path)
