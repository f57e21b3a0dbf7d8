"""Answering a study's audits from a simulated ward's true stages, to try a whole study without a scorer."""

from pathlib import Path

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.simulator.edf_writer import is_simulated
from sleepnet.data.simulator.ward import TRUTH_FOLDER
from sleepnet.evaluation.audit import load_audit, read_checks
from sleepnet.io.scoring import read_scoring
from sleepnet.io.tables.writing import write_table
from sleepnet.studies.folder import audits


def answer_audits(ward: Path, study: Path) -> list[str]:
    """Answer what is left of each child's audit, as a faultless scorer would, and return those children's codes."""
    answered = []
    for child in audits(study):
        truth = ward / TRUTH_FOLDER / f"{child.subject}.csv"
        if not truth.is_file() or not all(
            is_simulated(file) and file.parent.samefile(ward) for file in child.files.values()
        ):
            raise InputError(
                f"{child.subject} of {study} is no simulated child of {ward}, so only a person can check them."
            )
        staged, audit = read_scoring(child.staged), load_audit(child.checked)
        checks = read_checks(child.checked, staged)
        given = dict(zip(staged.onsets[checks.epochs].tolist(), checks.answers.stages[checks.epochs], strict=True))
        if audit is not None and not set(audit.onsets) <= set(given):
            true = read_scoring(truth, child.open())
            stages = {onset: true.on_grid(onset, 1)[0] for onset in audit.onsets} | given
            rows = ((onset, EPOCH_SECONDS, stage) for onset, stage in sorted(stages.items()))
            write_table(child.checked, ("onset", "duration", "stage"), rows)
            answered.append(child.subject)
    return answered
