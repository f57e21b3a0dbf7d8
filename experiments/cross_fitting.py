"""Do checked intervals still cover when the model is fine-tuned on the checks? With cross-fitting, and without."""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from sleepnet.core.stages import UNSCORED
from sleepnet.evaluation.audit import checks_of, draw_audit
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.metrics import agreement
from sleepnet.finetuning.patient import cross_fit
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.io.scoring import read_scoring
from sleepnet.studies.child import FOLDS, cross_fitted

TOTALS = {"total_sleep": ("N1", "N2", "N3", "REM"), "n3": ("N3",), "rem": ("REM",)}


def audits(path: Path, model_name: str, draws: int, size: int) -> dict[str, np.ndarray]:
    """For each way, a row per audit: error, half-width and coverage of the totals; κ, its truth, and its coverage."""
    model = load_model(model_name)
    source = source_for(model, path, unit="100uV")
    chunks = list(source.chunks())
    source.chunks = lambda offset=0.0: iter(chunks)  # read once for all draws
    given = stage_source(model, source, chunks, None, False)
    scored = read_scoring(path).on_grid(0, len(given))
    given = given.without(scored.stages == UNSCORED)
    found = defaultdict(list)
    for draw in range(draws):
        audit = draw_audit(given, size, np.random.default_rng(draw))
        checks = checks_of(given, scored, audit=audit)
        scorings = [*(checks.without_fold(fold, FOLDS) for fold in range(FOLDS)), checks.answers]
        *folds, learnt = (replace(one, flags=given.flags) for one in cross_fit(model, source, scorings))
        ways = {
            "not fine-tuned": (given, ()),
            "cross-fitted": (cross_fitted(given, folds, checks), folds),
            "no cross-fitting": (learnt, ()),  # which sleepnet would refuse, had the flags been kept
        }
        for way, (staged, fold_models) in ways.items():
            checked, rows = Checked.of(staged, checks, fold_models), []
            for total, stages in TOTALS.items():
                true, (value, low, high) = (
                    np.isin(scored.stages[checks.usable], stages).sum() / 2,
                    checked.minutes()[total],
                )
                rows.append([abs(value - true), (high - low) / 2, low - 1e-6 <= true <= high + 1e-6])
            kappa = agreement(scored.without(checks.answers.stages != UNSCORED), staged)["kappa"]
            covered = checked.kappa.low <= kappa <= checked.kappa.high
            found[way].append([*np.mean(rows, axis=0), checked.kappa.value, kappa, covered])
    return {way: np.array(rows) for way, rows in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ucddb/")
    parser.add_argument("--model", default="pretrained", help="{} in it stands for the night's name")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--audit", type=int, default=120)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("Means over the audits, and over sleep, N3 and REM. The true κ is that of the unchecked epochs.")
    print("night     way               error (min)  half-width  covered  checked κ  true κ  κ covered")
    for night in ("ucddb018", "ucddb022"):
        path, model = arguments.data / "ucddb" / f"{night}.edf", arguments.model.format(night)
        for way, rows in audits(path, model, arguments.draws, arguments.audit).items():
            row = "{:11.1f} {:11.1f} {:8.0%} {:10.2f} {:7.2f} {:10.0%}".format(*rows.mean(axis=0))
            print(f"{night}  {way:17} {row}", flush=True)


if __name__ == "__main__":
    main()
