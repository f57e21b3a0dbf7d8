"""Hiemstra's Table S9: how each band's power goes with the depth of sleep, by Spearman's correlation."""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from sleepnet.cli.printing import print_table
from sleepnet.config.overrides import compose
from sleepnet.config.settings import dataset_from
from sleepnet.core.errors import InputError
from sleepnet.core.stages import scheme_named
from sleepnet.data.night import Night
from sleepnet.data.store import prepare_cohort
from sleepnet.evaluation.published import cohort_mismatch

PUBLISHED = {  # absolute and relative power
    "total": (-0.49, None),
    "gamma": (0.26, 0.61),
    "beta": (-0.08, 0.43),
    "alpha": (-0.24, 0.39),
    "theta": (-0.44, 0.18),
    "delta": (-0.53, -0.43),
}
WAKEFULNESS = {"W": 2, "NSWS": 1, "SWS": 0}


def correlations(nights: list[Night]) -> dict[str, tuple[float, float | None]]:
    """Over every scored, usable epoch. The study drew 10,000 of them."""
    scheme, names = scheme_named("depth_three"), nights[0].epochs.feature_names
    labels = np.concatenate([night.labels(scheme) for night in nights])
    features = np.concatenate([night.epochs.features for night in nights])[labels >= 0]
    ranks = np.array([WAKEFULNESS[name] for name in scheme.classes])[labels[labels >= 0]]

    def of(name: str) -> float:
        return float(spearmanr(features[:, names.index(name)], ranks, nan_policy="omit").statistic)

    return {
        band: (of(f"eeg_{band}_power_uv2"), None if band == "total" else of(f"eeg_{band}_relative_power"))
        for band in PUBLISHED
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", type=Path, metavar="DIR")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further dataset settings")
    arguments = parser.parse_args(argv)
    study = ["dataset=psg", f"dataset.root={arguments.cohort}", "dataset.eeg=C3-C4", "dataset.drop_artefacts=true"]
    try:
        dataset = dataset_from(compose("prepare", [*study, *arguments.overrides]).dataset)
        nights = prepare_cohort(dataset, dataset.inputs.with_features(["eeg"]))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    sizes = {"subjects": len({night.entry.subject for night in nights})}
    withheld = cohort_mismatch({"cohorts": {"psg": {"subjects": 120}}}, dataset.name, sizes, dataset.simulated)
    rows = [[band, *yours, *(() if withheld else PUBLISHED[band])] for band, yours in correlations(nights).items()]
    header = ["Power", "Absolute", "Relative", *(() if withheld else ("Published absolute", "Published relative"))]
    note = f"The figures of Hiemstra 2021, Table S9 are not shown: {withheld}." if withheld else ""
    print_table("Spearman correlation with the stage (SWS 0, NSWS 1, W 2)", header, rows, note)
    return 0


if __name__ == "__main__":
    sys.exit(main())
