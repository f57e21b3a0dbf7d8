"""The pretrained model's κ on real EEG: whole nights, live, without a unit, for days on end and an hour at a time."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import sleepnet
from sleepnet.core.epochs import Epochs
from sleepnet.data.extraction import Source
from sleepnet.inference.recordings import source_for
from sleepnet.inference.staging import NightEvidence

RECORDINGS = {
    "ucddb/ucddb018.edf": (None, "100uV"),
    "ucddb/ucddb022.edf": (None, "100uV"),
    "sleep_edf/SC4001E0-PSG.edf": ("sleep_edf/SC4001EC-Hypnogram.edf", None),
}


def kappas(recording: Path, scoring: Path, unit: str | None) -> dict[str, float]:
    model = sleepnet.load_model("pretrained")
    source = source_for(model, recording, unit=unit)
    epochs = source.epochs()
    scored = sleepnet.read_scoring(scoring, recording).on_grid(0, len(epochs)).stages
    (eeg,) = source.derivations
    unscaled = [replace(eeg, in_microvolts=False)]

    def stages(part: Epochs, causal: bool = False) -> np.ndarray:
        evidence = NightEvidence.of(model.fitted.stager, [part], {} if causal else None)
        return evidence.decoded(model.fitted.variant(None), model.scheme, None, "").stages

    staged = {
        "whole": stages(epochs),
        "causal": stages(epochs, causal=True),
        "no unit": stages(Source(source.recording, source.inputs, eeg=unscaled).epochs()),
        "three times over": stages(Epochs.joined([epochs] * 3)),
        "hour by hour": np.concatenate([stages(epochs[at : at + 120]) for at in range(0, len(epochs), 120)]),
    }
    return {
        name: sleepnet.score(sleepnet.Hypnogram.of(np.resize(scored, len(found))), sleepnet.Hypnogram.of(found))[
            "kappa"
        ]
        for name, found in staged.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ucddb/ and sleep_edf/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    for name, (scoring, unit) in RECORDINGS.items():
        found = kappas(data / name, data / (scoring or name), unit)
        print(f"{Path(name).stem}: " + ", ".join(f"{case} {kappa:.3f}" for case, kappa in found.items()))


if __name__ == "__main__":
    main()
