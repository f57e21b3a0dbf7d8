"""The error, width and coverage of checked estimates on real hypnograms, over many draws of the audit.

The folder holds a CSV for each night: a `stage` column and a few features an epoch. The good model is a linear
discriminant that is tested on a person whom it has not seen. The poor one is the same model on a slowed EEG, with
delta raised and beta lowered as a sedative does. The useless one gives the good one's answers for the night reversed
and shifted. The scorer's checks are the night's own stages.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.audit import checks_of, draw_audit
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.metrics import scores_of

SCHEME = SCHEMES["five"]
TOTALS = {"total_sleep": ["N1", "N2", "N3", "REM"], "n3": ["N3"], "rem": ["REM"]}
# The model, the checked epochs, how the scoring is changed, and how the sample comes.
CASES = [
    ("poor", 120, "", "audit"),
    ("poor", 120, "", "plain scoring"),
    ("poor", 120, "", "unfinished audit of 240"),
    ("poor", 120, "", "audit enlarged from 80"),
    ("good", 120, "", "audit"),
    ("useless", 120, "", "audit"),
    ("poor", 40, "", "audit"),
    ("good", 40, "", "audit"),
    ("poor", 120, "rare REM", "audit"),
    ("poor", 120, "no REM", "audit"),
]


def staged_nights(folder: Path) -> list[tuple[Hypnogram, dict[str, Hypnogram]]]:
    """Read each night's scoring, and stage it with the three models."""
    tables, nights = {path.stem: pd.read_csv(path) for path in sorted(folder.glob("*.csv"))}, []
    for name, table in tables.items():
        others = pd.concat(one for other, one in tables.items() if other[:5] != name[:5])
        model = LinearDiscriminantAnalysis().fit(others.drop(columns="stage"), others["stage"])
        order = [list(model.classes_).index(stage) for stage in SCHEME.classes]
        features = table.drop(columns="stage")
        slowing = [0.9 * column.endswith("delta") - 0.6 * column.endswith(("beta", "gamma")) for column in features]
        good, poor = (model.predict_proba(one)[:, order] for one in (features, features + slowing))
        chances = {"good": good, "poor": poor, "useless": np.roll(good[::-1], len(good) // 3, axis=0)}
        staged = {
            kind: Hypnogram.of(np.array(SCHEME.classes)[p.argmax(axis=1)], scheme=SCHEME, probabilities=p)
            for kind, p in chances.items()
        }
        nights.append((Hypnogram.of(table["stage"].tolist()), staged))
    return nights


def changed(scored: Hypnogram, change: str) -> Hypnogram:
    """Score all REM as N2, or all but its first five minutes."""
    rem = scored.stages == "REM"
    lost = rem & (np.cumsum(rem) > {"": len(rem), "rare REM": 10, "no REM": 0}[change])
    return replace(scored, stages=np.where(lost, "N2", scored.stages))


def one_draw(scored: Hypnogram, staged: Hypnogram, count: int, sample: str, random: np.random.Generator) -> list[dict]:
    first = {"unfinished audit of 240": 240, "audit enlarged from 80": 80}.get(sample, count)
    audit = draw_audit(staged, first, random).enlarged(count, random)
    answers = scored.without(~np.isin(np.arange(len(scored)), audit.epochs[:count]))
    checks = checks_of(staged, answers, audit=None if sample == "plain scoring" else audit)
    checked = Checked.of(staged, checks)
    estimates, rows = checked.minutes(), []
    for name, stages in TOTALS.items():
        true, (value, low, high) = np.isin(scored.stages, stages).sum() / 2, estimates[name]
        alone = checks.weights @ np.isin(scored.stages[checks.epochs], stages) / 2
        rows.append(
            {"total": name, "model alone": abs(np.isin(staged.stages, stages).sum() / 2 - true)}
            | {"sample alone": abs(alone - true), "both": abs(value - true), "half-width": (high - low) / 2}
            | {"covered": low - 1e-9 <= true <= high + 1e-9, "κ low": checked.kappa.low, "κ high": checked.kappa.high}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a CSV for each night")
    parser.add_argument("--draws", type=int, default=50, help="audits of each night")
    arguments = parser.parse_args()
    nights, random, results = staged_nights(arguments.folder), np.random.default_rng(0), {}
    for kind, count, change, sample in CASES:
        rows = []
        for original, staged in nights:
            scored = changed(original, change)
            kappa = scores_of(scored, staged[kind])["kappa"]
            for _ in range(arguments.draws):
                rows += [row | {"κ": kappa} for row in one_draw(scored, staged[kind], count, sample, random)]
        table = pd.DataFrame(rows)
        table["κ covered"] = table["κ"].between(table.pop("κ low"), table.pop("κ high"))
        table = table[table["total"] == "rem"] if change else table
        means = table.drop(columns="total").mean()
        means["least covered"] = table.groupby("total")["covered"].mean().min()
        results[", ".join(filter(None, [kind, str(count), change, sample]))] = means
    print(f"{len(nights)} nights, {arguments.draws} draws each. Mean errors and half-widths in minutes, over sleep, N3")
    print("and REM; over REM alone where it is rare or absent.")
    print(pd.DataFrame(results).T.round(3).to_string())


if __name__ == "__main__":
    main()
