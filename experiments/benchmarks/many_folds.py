"""The time for 20 folds of a simulated cohort as large as Sleep-EDF-20 (42,000 epochs), estimated from two folds."""

import argparse
import tempfile
import time
from pathlib import Path

import sleepnet
from sleepnet.evaluation.runs import load_run

FOLDS = 20
COHORT = ("dataset=simulated", f"dataset.subjects={FOLDS}", "dataset.hours=17.6", "folds=loso")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", default=["model=compact", "recipe=fast"])
    settings = (*COHORT, *parser.parse_args().overrides)
    with tempfile.TemporaryDirectory() as run:
        began = time.perf_counter()
        for fold in (0, 1):
            sleepnet.train(*settings, f"fold={fold}", out=run)
        each = [fold.seconds for fold in load_run(Path(run))[1]]
        once = time.perf_counter() - began - sum(each)
    print(f"sleepnet train {' '.join(settings)}")
    print(f"Folds took {each[0]:.0f} s and {each[1]:.0f} s; simulating, preparing and two reports took {once:.0f} s.")
    print(f"{FOLDS} folds: about {(once + FOLDS * sum(each) / 2) / 60:.0f} min")


if __name__ == "__main__":
    main()
