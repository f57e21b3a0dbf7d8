"""What each of a ward's troubles costs a model in κ on both whole nights, beside the findings that it raises.

A row is marked where the findings do not follow the harm: "unnamed" for a loss over 0.1 without a finding of its
own, "too mild" for a loss over 0.2 without "Do not trust", and "too severe" for "Do not trust" on an artefact that
costs under 0.1.
"""

import argparse
import re
import runpy
import tempfile
import warnings
from collections import defaultdict
from itertools import chain
from pathlib import Path

import numpy as np

import sleepnet

NIGHTS = ("ucddb018", "ucddb022")
MARKS = {"do_not_trust": "!", "caution": "?", "note": ""}


def staged_troubles(arguments: argparse.Namespace, night: str, seed: int, folder: Path):
    """Yield the name of each trouble, each model's name, its κ and its findings."""
    tool = runpy.run_path(str(arguments.tool))
    eeg, annotations = tool["read"](arguments.data / "ucddb" / f"{night}.edf")
    shapes, path = tool["Shapes"](eeg, np.random.default_rng(seed)), folder / "night.edf"
    tool["write"](path, eeg, annotations)
    scored = sleepnet.read_scoring(path)
    models = {name: sleepnet.load_model(name.format(night=night)) for name in arguments.models}
    families = (tool[name](eeg, shapes) for name in ("artefacts", "drugs_and_states", "recording_faults"))
    for trouble, lead in chain([("clean", eeg)], *families):
        if trouble == "clean" or re.search(arguments.only, trouble):
            tool["write"](path, lead, [])
            for name, model in models.items():
                staged = model.stage(path, clean=not arguments.no_clean)
                yield (
                    trouble,
                    name,
                    sleepnet.score(scored, sleepnet.Hypnogram.of(staged.stages))["kappa"],
                    staged.findings,
                )


def verdict(trouble: str, loss: float, findings: set[tuple[str, str]]) -> str:
    severe = any(severity == "do_not_trust" for _, severity in findings)
    if loss > 0.1 and not findings:
        return "unnamed"
    if trouble.startswith("state_"):
        return "" if severe else "too mild"
    return "too mild" if loss > 0.2 and not severe else "too severe" if loss < 0.1 and severe else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ucddb/")
    parser.add_argument("tool", type=Path, help="icu_troubles.py, which lays the troubles over a night")
    parser.add_argument(
        "--models", nargs="+", default=["pretrained", "ensemble"], help="{night} in a path stands for the night's name"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--only", default="", help="a regular expression for the troubles' names")
    parser.add_argument("--no-clean", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)

    rows, clean = defaultdict(list), {}
    with tempfile.TemporaryDirectory() as folder:
        for night, seed in ((night, seed) for seed in arguments.seeds for night in NIGHTS):
            for trouble, model, kappa, findings in staged_troubles(arguments, night, seed, Path(folder)):
                codes = {(finding.code, str(finding.severity)) for finding in findings}
                if trouble == "clean":
                    clean[model] = kappa, codes
                    rows[model, trouble].append((kappa, codes))
                else:
                    rows[model, trouble].append((clean[model][0] - kappa, codes - clean[model][1]))
    for model in arguments.models:
        print(f"\n{model}: the clean κ, then each loss, for {NIGHTS} and each seed. ! is severe, and ? a caution.")
        for (name, trouble), runs in rows.items():
            if name == model:
                codes = sorted({code + MARKS[severity] for _, own in runs for code, severity in own})
                faults = [verdict(trouble, *run) for run in runs if trouble != "clean"]
                marks = [f"[{fault} in {faults.count(fault)}]" for fault in sorted(set(faults) - {""})]
                print(f"{trouble:36}", *(f"{value:5.2f}" for value, _ in runs), "", *codes, *marks)


if __name__ == "__main__":
    main()
