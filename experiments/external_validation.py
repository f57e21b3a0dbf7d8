"""Train an experiment's models on a whole reference cohort, and score them on a PICU cohort."""

import argparse
import json
import sys
from pathlib import Path

from sleepnet.cli.main import main as sleepnet
from sleepnet.cli.printing import print_published
from sleepnet.evaluation.published import run_beside_published
from sleepnet.evaluation.runs import fold_folder, merge_runs, read_info
from sleepnet.inference.model import MODEL_FILE
from sleepnet.io.outputs import write_json


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", help="such as hiemstra_index, hiemstra_models or meester_ecg")
    parser.add_argument("--reference", type=Path, required=True, metavar="DIR", help="the cohort to train on")
    parser.add_argument("--picu", type=Path, required=True, metavar="DIR", help="the cohort to score")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further settings for training")
    arguments = parser.parse_intermixed_args(argv)
    if not arguments.picu.is_dir():
        parser.error(f"{arguments.picu} is not a folder. Give the PICU cohort as --picu DIR.")

    trained, scored = arguments.out / "trained", arguments.out / "picu"
    training = [f"experiment={arguments.experiment}", f"dataset.root={arguments.reference}", "folds=none"]
    if status := sleepnet(["train", *training, f"out={trained}", *arguments.overrides]):
        return status
    comparisons = []
    for run in merge_runs(trained):
        folder = run.folders[0]
        out = scored / folder.relative_to(trained)
        model = f"model_file={fold_folder(folder, 0) / MODEL_FILE}"
        artefacts = f"dataset.drop_artefacts={bool(run.settings.get('dataset.drop_artefacts'))}"
        cohort = ["dataset=picu", f"dataset.root={arguments.picu}", artefacts]
        if status := sleepnet(["evaluate", model, *cohort, f"out={out}"]):
            return status
        published = read_info(folder).settings["published"] or {}
        if "external" in published:
            metrics = json.loads((out / "metrics.json").read_text(encoding="utf-8"))
            comparisons.append(run_beside_published(published | published["external"], run.settings, metrics))
    status = sleepnet(["summary", str(scored)])
    write_json(scored / "published.json", comparisons)
    print_published(comparisons)
    return status


if __name__ == "__main__":
    sys.exit(main())
