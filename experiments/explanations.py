"""Put `sleepnet explain` to four tests that it could fail: a planted tone, real N3, random weights and deletion."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import edfio
import numpy as np
import onnx
from onnx import numpy_helper

import sleepnet
from sleepnet.data.extraction import Source
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.inference.explanation import PART_SECONDS, explain_epochs
from sleepnet.inference.occlusion import NOTHING, Occluder, Occlusion
from sleepnet.inference.recordings import source_for

WHOLE_NIGHTS = ("ucddb018", "ucddb022")
TONE_HERTZ, TONE_MICROVOLTS, TONE_STAGE = 35.0, 8.0, "N2"
SHORT_TRAINING = ("model=compact", "folds=none", "recipe.cnn.max_steps=300", "recipe.lstm.max_steps=48")
DELETED_PARTS, RANDOM_DRAWS = 3, 3


def points(falls: dict[str, float]) -> str:
    return " ".join(f"{name} {100 * fall:.0f}" for name, fall in falls.items())


def plant_tone(path: Path, only_cue: bool) -> None:
    """Add the tone to its stage. To make it the ``only_cue``, give that stage to random runs of epochs instead."""
    stages, edf = sleepnet.read_scoring(path).stages.copy(), edfio.read_edf(path, lazy_load_data=False)
    if only_cue:
        stages[stages == TONE_STAGE] = "?"
        stages[np.repeat(np.random.default_rng(list(path.name.encode())).random(len(stages) // 10) < 0.3, 10)] = (
            TONE_STAGE
        )
        edf.set_annotations(edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {one}") for at, one in enumerate(stages))
    lead = edf.get_signal("EEG F3")
    seconds = np.arange(len(lead.data)) / lead.sampling_frequency
    on = stages[(seconds // 30).astype(int)] == TONE_STAGE
    lead.update_data(lead.data + on * TONE_MICROVOLTS * np.sin(2 * np.pi * TONE_HERTZ * seconds))
    edf.write(path)


def planted_tone(folder: Path, seeds: list[int], only_cue: bool) -> None:
    """Train on simulated sleep with a tone in one stage. Cleaning is off: it would remove the tone."""
    cue = "its only cue" if only_cue else "beside its usual signs"
    print(f"A tone of {TONE_HERTZ:g} Hz (gamma) in {TONE_STAGE}, {cue}: the fall of that stage in a new sleeper")
    night, plain = (folder / name / "adult_01.edf" for name in ("new", "plain"))
    if not night.exists():
        simulate_cohort(plain.parent, "adult", subjects=1, hours=2, seed=11)
        planted = simulate_cohort(folder / "cohort", "adult", subjects=5, hours=1.5)
        for path in (*planted, *simulate_cohort(night.parent, "adult", subjects=1, hours=2, seed=11)):
            plant_tone(path, only_cue)
    settings = [f"dataset.root={folder / 'cohort'}", "dataset.clean=false", *SHORT_TRAINING]
    if only_cue:
        settings.append("recipe.simulated_share=0")
    for seed in seeds:
        if not (run := folder / f"run_{seed}").exists():
            sleepnet.train(*settings, f"seed={seed}", out=run)
        model = sleepnet.export(run)
        found, column = model.explain(night, [0]), model.classes.index(TONE_STAGE)
        own = found.hypnogram.stages == TONE_STAGE
        true = np.mean((found.hypnogram.probabilities - model.stage(plain).probabilities)[own, column])
        print(f"  seed {seed}: {points(found.bands[TONE_STAGE])}; the night with no tone: {100 * true:.0f}", flush=True)


def shuffled(model: sleepnet.Model, random: np.random.Generator) -> sleepnet.Model:
    """Shuffle the weights within each of a network's tensors."""
    parts, files = model.fitted.stager.save(), {}
    for name, content in parts.files.items():
        graph = onnx.load_from_string(content)
        for tensor in graph.graph.initializer:
            if (values := numpy_helper.to_array(tensor)).dtype == np.float32 and values.ndim > 1:
                tensor.CopyFrom(
                    numpy_helper.from_array(random.permutation(values.ravel()).reshape(values.shape), tensor.name)
                )
        files[name] = graph.SerializeToString()
    stager = type(model.fitted.stager).load(replace(parts, files=files), model.scheme)
    return replace(model, fitted=replace(model.fitted, stager=stager))


def spread(staged: sleepnet.Hypnogram, stages: list[str], count: int) -> list[int]:
    rows = np.flatnonzero(np.isin(staged.stages, stages))
    return sorted(set(rows[np.linspace(0, len(rows) - 1, count + 2).astype(int)[1:-1]].tolist()))


def deletion(model: sleepnet.Model, source: Source, staged: sleepnet.Hypnogram, count: int) -> np.ndarray:
    """Weaken the most marked seconds together, and as many at random. Give (epochs, 2) falls in probability."""
    random, falls = np.random.default_rng(0), []
    for one in explain_epochs(model, source, staged, spread(staged, list(model.classes), count), None):
        choices = [np.argsort(-one.seconds), *(random.permutation(len(one.seconds)) for _ in range(RANDOM_DRAWS))]
        starts = [PART_SECONDS * choice[:DELETED_PARTS] for choice in choices]
        trials = [NOTHING, *(Occlusion(tuple((at, at + PART_SECONDS) for at in own.tolist())) for own in starts)]
        found = Occluder(model, source, staged, [one.epoch], trials).probabilities(None)
        whole, marked, *others = found[:, 0, model.classes.index(one.stage)]
        falls.append([whole - marked, whole - np.mean(others)])
    return np.array(falls)


def real_sleep(name: str, night: Path, count: int) -> None:
    model = sleepnet.load_model(name.format(night=night.stem))
    source = source_for(model, night, unit="100uV")
    found = model.explain(night, [0], unit="100uV")
    print(f"{Path(name).stem.format(night=night.stem)} on {night.stem}\n  N3: {points(found.bands['N3'])}")
    if model.fitted.stager.kind == "network":
        deep = spread(found.hypnogram, ["N3"], 4)
        for title, one in (("trained", model), ("shuffled", shuffled(model, np.random.default_rng(0)))):
            own = explain_epochs(one, source, found.hypnogram, deep, None)
            means = {band: np.mean([epoch.bands[band] for epoch in own]) for band in own[0].bands}
            print(f"  {len(deep)} epochs of N3, {title} weights: {points(means)}")
    if count:
        marked, random = 100 * deletion(model, source, found.hypnogram, count).T
        print(
            f"  without the marked {DELETED_PARTS * PART_SECONDS} s: {marked.mean():.1f}; without as many at random: "
            f"{random.mean():.1f}; the marked matter more in {(marked > random).sum()} of {len(marked)} epochs",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with ucddb/")
    parser.add_argument("models", nargs="*", help="words or files; {night} in a name stands for the night to be staged")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the simulated cohorts and runs")
    parser.add_argument("--epochs", type=int, default=12, help="for the deletion test, of each night")
    parser.add_argument("--seeds", default="0,1,2", help="for the planted tone; empty for none")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    print("Figures are falls in a stage's probability, in percentage points.")
    for name in arguments.models:
        for night in WHOLE_NIGHTS:
            real_sleep(name, arguments.data / "ucddb" / f"{night}.edf", arguments.epochs)
    for name in ("only_cue", "one_cue") if arguments.seeds else ():
        planted_tone(arguments.out / name, list(map(int, arguments.seeds.split(","))), name == "only_cue")


if __name__ == "__main__":
    main()
