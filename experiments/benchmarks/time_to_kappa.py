"""How soon `recipe=default` reaches the best validation κ of `recipe=thesis` in fp32, for the CNN of one fold."""

import argparse
import tempfile
from pathlib import Path

import sleepnet
from sleepnet.evaluation.runs import load_run


def passes(root: Path, fold: int, run: Path, *settings: str) -> list[dict[str, float]]:
    sleepnet.train("dataset=psg", f"dataset.root={root}", f"fold={fold}", "recipe.lstm.passes=1", *settings, out=run)
    return load_run(run)[1][0].notes["history"]["cnn"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--fold", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        ours = passes(arguments.cohort, arguments.fold, Path(scratch) / "default")
        theirs = passes(
            arguments.cohort, arguments.fold, Path(scratch) / "thesis", "recipe=thesis", "trainer.precision=fp32"
        )
    for name, history in {"default": ours, "thesis": theirs}.items():
        print(name, *(f"{row['seconds']:.0f}s:{row['kappa']:.3f}" for row in history))
    best = max(theirs, key=lambda row: row["kappa"])
    print(f"thesis: best κ {best['kappa']:.3f} after {best['seconds']:.0f} s of {theirs[-1]['seconds']:.0f} s")
    if (reached := next((row for row in ours if row["kappa"] >= best["kappa"]), None)) is None:
        print(f"default: never; its best is {max(row['kappa'] for row in ours):.3f}")
    else:
        print(f"default: after {reached['seconds']:.0f} s, {best['seconds'] / reached['seconds']:.1f} times sooner")


if __name__ == "__main__":
    main()
