"""The CSV that `monitor` appends to, and takes up again after a restart."""

import csv
import os
from pathlib import Path

from sleepnet.errors import InputError
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.hypnogram_files import csv_header, csv_rows


def _alike(written: str, staged: str) -> bool:
    """The same onset and time, and the same probabilities but for rounding."""
    old, new = csv.reader([written, staged])
    if len(old) != len(new) or old[:3] != new[:3]:
        return False
    try:
        return all(a == b or abs(float(a) - float(b)) < 1e-3 for a, b in zip(old[5:7], new[5:7], strict=True))
    except ValueError:
        return False


class LiveTable:
    """After a restart the recording is staged again from its start, which rebuilds every state exactly.

    Rows that the file already has are checked against the new ones, and not written twice.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._checked = 0  # bytes
        self._begun = False

    def _refuse(self) -> InputError:
        return InputError(
            f"{self._path} holds something else: stages of another recording, model or variant, or edits. "
            "Choose another --out, or move that file away."
        )

    def add(self, hypnogram: Hypnogram) -> int:
        """Write the rows that are new, which are the last so many, and return their number."""
        lines = [*([] if self._begun else [csv_header(hypnogram)]), *csv_rows(hypnogram)]
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(self._checked)
            old = 0
            for line in lines:
                written = file.readline().decode(errors="replace")
                if not written.endswith("\n"):
                    if not (line.startswith(written) or self._checked):
                        raise self._refuse()
                    file.truncate(self._checked)  # a row that a kill cut short
                    break
                if written != line and not (self._checked and _alike(written, line)):
                    raise self._refuse()
                self._checked, old = file.tell(), old + 1
            if fresh := "".join(lines[old:]).encode():
                file.write(fresh)
                file.flush()
                os.fsync(file.fileno())
                self._checked += len(fresh)
        self._begun = True
        return min(len(lines) - old, len(hypnogram))
