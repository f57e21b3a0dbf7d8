"""The published models' κ on real EEG: whole nights, live, without a unit, for days on end, and in short pieces."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import sleepnet
from sleepnet.core.epochs import Epochs
from sleepnet.data.extraction import Source
from sleepnet.inference.model import Model
from sleepnet.inference.recordings import cohort_of, source_for
from sleepnet.inference.staging import NightEvidence

RECORDINGS = {
    "ucddb/ucddb018.edf": (None, "100uV"),
    "ucddb/ucddb022.edf": (None, "100uV"),
    "sleep_edf/SC4001E0-PSG.edf": ("sleep_edf/SC4001EC-Hypnogram.edf", None),
}


def figures(model: Model, recording: Path, scoring: Path, unit: str | None, cases: list[str]) -> dict[str, str]:
    source = source_for(model, recording, unit=unit)
    model, epochs = model.for_cohort(cohort_of(source)), source.epochs()
    scored = sleepnet.read_scoring(scoring, recording).on_grid(0, len(epochs)).stages

    def staged(part: Epochs, causal: bool = False) -> sleepnet.Hypnogram:
        evidence = NightEvidence.of(model.fitted.stager, [part], {} if causal else None)
        return evidence.decoded(model.fitted.variant(None), model.scheme, None, "")

    def judged(parts: list[sleepnet.Hypnogram], truth: np.ndarray) -> str:
        stages, confidence = (
            np.concatenate([getattr(one, name) for one in parts]) for name in ("stages", "confidence")
        )
        scores = sleepnet.score(sleepnet.Hypnogram.of(truth), sleepnet.Hypnogram.of(stages))
        excess = confidence[(truth != "?") & (stages != "?")].mean() - scores["accuracy"]
        return f"{scores['kappa']:.3f} ({excess:+.2f})"

    def in_pieces(length: int, gain: float = 1.0) -> str:
        """Pieces overlap by half. Another ``gain`` stands for another lead or laboratory."""
        whole = (
            epochs if gain == 1 else source_for(model, recording, unit=f"{gain * (100 if unit else 1):g}uV").epochs()
        )
        spans = [slice(at, at + length) for at in range(0, len(whole) - length + 1, length // 2)]
        return judged([staged(whole[span]) for span in spans], np.concatenate([scored[span] for span in spans]))

    unscaled = [replace(lead, in_microvolts=False) for lead in source.eeg_leads]
    measure = {
        "whole": lambda: judged([staged(epochs)], scored),
        "causal": lambda: judged([staged(epochs, causal=True)], scored),
        "no-unit": lambda: judged([staged(Source(source.recording, source.inputs, eeg=unscaled).epochs())], scored),
        "three-nights": lambda: judged([staged(Epochs.joined([epochs] * 3))], np.tile(scored, 3)),
        "30min": lambda: in_pieces(60),
        "60min": lambda: in_pieces(120),
        "30min-weaker": lambda: in_pieces(60, gain=0.6),
        "30min-stronger": lambda: in_pieces(60, gain=1.6),
    }
    return {case: measure[case]() for case in cases or measure}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ucddb/ and sleep_edf/")
    parser.add_argument("--models", nargs="+", default=["pretrained", "robustsleepnet", "ensemble"])
    parser.add_argument("--cases", nargs="+", default=[], help="such as whole, causal or 30min (default: all)")
    parser.add_argument("--old-rule", action="store_true", help="pretrained's rule for short recordings in older files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    print("κ, and in brackets by how much the confidence exceeds the accuracy")
    for word in arguments.models:
        model = sleepnet.load_model(word)
        if arguments.old_rule and word == "pretrained":
            model = replace(model, fitted=replace(model.fitted.stager, short_rule=1).fitted())
        for name, (scoring, unit) in RECORDINGS.items():
            found = figures(model, arguments.data / name, arguments.data / (scoring or name), unit, arguments.cases)
            print(
                f"{word}, {Path(name).stem}: " + ", ".join(f"{case} {text}" for case, text in found.items()), flush=True
            )


if __name__ == "__main__":
    main()
