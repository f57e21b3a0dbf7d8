"""Answering a study's audits from a simulated ward's true stages, to try a whole study without a scorer."""

from pathlib import Path

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.simulator.edf_writer import is_simulated
from sleepnet.data.simulator.ward import TRUTH_FOLDER
from sleepnet.evaluation.audit import load_audit
from sleepnet.io.scoring import read_scoring
from sleepnet.io.tables.writing import table_line, write_table
from sleepnet.studies.folder import audits

_COLUMNS = ("onset", "duration", "stage")


def answer_audits(ward: Path, study: Path) -> list[str]:
    """Write each child's checks, as a faultless scorer would. Return their codes. A person's checks are left alone."""
    answered = []
    for child in audits(study):
        truth = ward / TRUTH_FOLDER / f"{child.subject}.csv"
        if not truth.is_file() or not all(
            is_simulated(file) and file.parent.samefile(ward) for file in child.files.values()
        ):
            raise InputError(
                f"{child.subject} of {study} is no simulated child of {ward}, so only a person can check them."
            )
        begun = child.checked.exists() and not child.checked.read_bytes().startswith(table_line(_COLUMNS).encode())
        if not begun and (audit := load_audit(child.checked)):
            true = read_scoring(truth, child.open())
            stages = [true.on_grid(onset, 1)[0] for onset in sorted(audit.onsets)]
            rows = zip(sorted(audit.onsets), [EPOCH_SECONDS] * len(stages), stages, strict=True)
            write_table(child.checked, _COLUMNS, rows)
            answered.append(child.subject)
    return answered
