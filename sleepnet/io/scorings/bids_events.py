"""The events files that BIDS lets belong to a recording, besides the one of its own name."""

import re
from collections.abc import Iterator
from pathlib import Path

_FREE = ("acq", "desc", "recording", "rec", "proc")  # a scoring may have its own label for these


def entities_of(path: Path) -> dict[str, str]:
    """``{"sub": "1", "task": "sleep"}`` for ``sub-1_task-Sleep_eeg.edf``."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name.casefold()))


def folders_above(path: Path) -> Iterator[Path]:
    """The file's folder and, in a BIDS tree, each above it up to the dataset's root."""
    for folder in path.absolute().parents[:4]:
        yield folder
        in_tree = folder.name.lower().startswith(("sub-", "ses-")) or folder.parent.name.lower().startswith(
            ("sub-", "ses-")
        )
        if not path.name.lower().startswith("sub-") or not in_tree or (folder / "dataset_description.json").exists():
            return


def related_events(recording: Path) -> Iterator[list[Path]]:
    """Folder by folder, nearest first: the files that it inherits, then those under another ``acq-`` label."""
    own = entities_of(recording)
    if not recording.name.lower().startswith("sub-"):
        return
    for folder in folders_above(recording):
        tables = sorted(file for file in folder.glob("*") if re.search(r"(^|_)events\.tsv$", file.name.lower()))
        differing = {
            file: {key for key, value in entities_of(file).items() if own.get(key) != value}
            for file in tables
            if not file.name.startswith(".")
        }
        yield [file for file, keys in differing.items() if not keys]
        yield [file for file, keys in differing.items() if keys and keys <= set(_FREE)]
