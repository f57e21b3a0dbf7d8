"""`model=multimodal` beside models of one signal: on simulated children, or on the beats of slpdb."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np

import sleepnet
from sleepnet.data.simulator.cohort import simulate_cohort

Scores = dict[str, float]


def eeg_off_for_a_third(file: Path) -> mne.io.BaseRaw:
    """The recording with every EEG lead flat for its middle third."""
    raw = mne.io.read_raw_edf(file, preload=True, verbose="error")
    kept = np.abs(np.linspace(-1.5, 1.5, raw.n_times)) > 0.5
    return raw.apply_function(lambda samples: samples * kept, picks=[name for name in raw.ch_names if "EEG" in name])


def with_eeg_off(run: Path, cohort: Path, recordings: list[str], variants: list[str]) -> Scores:
    """Give each variant's mean κ. An epoch without a stage keeps the last one given, so that all epochs count."""
    model, kappas = sleepnet.export(run, fold=0), defaultdict(list)
    for file in (cohort / f"{name}.edf" for name in recordings):
        raw, scored = eeg_off_for_a_third(file), sleepnet.read_scoring(file)
        for variant in variants:
            stages = model.stage(raw, variant=variant).stages
            held = stages[np.maximum.accumulate(np.where(stages != "?", np.arange(len(stages)), 0))]
            kappas[variant].append(sleepnet.score(scored, sleepnet.Hypnogram.of(held), scheme="five")["kappa"])
    return {f"EEG off for a third: {variant}": float(np.mean(found)) for variant, found in kappas.items()}


def on_children(cohort: Path, out: Path, settings: list[str]) -> Scores:
    """Mean κ per recording on a third of the children, who are held out."""
    settings, scores = [f"dataset.root={cohort}", "folds.k=3", "fold=0", *settings], {}
    models = {"all": ["model=multimodal"], "compact": ["model=compact"]}
    models |= {kind: ["model=multimodal", f"model.signals=[{kind}]"] for kind in ("eog", "emg", "ecg")}
    for name, words in models.items():
        metrics = sleepnet.train(*words, *settings, out=out / name)
        for variant in metrics["variants"] if name == "all" else [metrics["default"]]:
            pooled = metrics["variants"][variant]["pooled"]
            label = f"multimodal: {variant}" if name == "all" else f"trained alone: {name}"
            scores |= {label: pooled["mean_kappa"], f"ECE of {label}": pooled["ece"]}
        if name in ("all", "compact"):
            tested = list(metrics["variants"][metrics["default"]]["per_recording"])
            variants = ["multimodal", "eeg_and_ecg"] if name == "all" else [metrics["default"]]
            scores |= with_eeg_off(out / name, cohort, tested, variants)
    return scores


def on_slpdb(cohort: Path, out: Path, settings: list[str]) -> Scores:
    """Wake against sleep, pooled over three folds by subject."""
    scores = {}
    for model in ("multimodal", "heart_logistic"):
        words = ["dataset=psg", f"dataset.root={cohort}", "scheme=two", "folds.k=3", f"model={model}", *settings]
        metrics = sleepnet.train(*words, out=out / model)
        pooled = metrics["variants"][metrics["default"]]["pooled"]
        scores |= {f"{name} of {model}": pooled[name] for name in ("auroc", "kappa", "ece")}
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="further settings")
    parser.add_argument("--slpdb", type=Path, metavar="DIR", help="without it, children are simulated")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--subjects", type=int, default=14)
    parser.add_argument("--hours", type=float, default=3)
    parser.add_argument("--seeds", default="0,1,2")
    arguments = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    cohort, rows = arguments.slpdb or arguments.out / "children", defaultdict(list)
    if not arguments.slpdb and not cohort.exists():
        simulate_cohort(cohort, "child", arguments.subjects, arguments.hours, seed=1)
    for seed in arguments.seeds.split(","):
        measure = on_slpdb if arguments.slpdb else on_children
        for name, value in measure(cohort, arguments.out / seed, [f"seed={seed}", *arguments.overrides]).items():
            rows[name].append(value)
    print("what | mean | by seed")
    for name, values in sorted(rows.items()):
        print(name, f"{np.mean(values):.3f}", " ".join(f"{value:.3f}" for value in values), sep=" | ")


if __name__ == "__main__":
    main()
