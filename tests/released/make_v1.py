"""How ``v1/`` was written. It runs under sleepnet 0.1.0 only: ``python make_v1.py NEW_FOLDER``.

Every signal is simulated, and the models are far too small to stage real sleep.
"""

import argparse
import contextlib
import inspect
import json
import lzma
import os
import shutil
import sys
from importlib import import_module, resources
from pathlib import Path

import edfio
import numpy as np
import torch
from omegaconf import OmegaConf
from sleepnet.cli.overrides import compose

import sleepnet
from sleepnet.cli.main import COHORT_COMMANDS, FILE_COMMANDS, main
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.training import fitting, network

EPOCHS = 36
COHORT = ("dataset=psg", "dataset.root=cohort")
NETWORK = ("recipe.lstm_units=2", "model.components=3")
SHORT = ("recipe.cnn.max_steps=20", "recipe.cnn.batch=16", "recipe.lstm.max_steps=16", *NETWORK)
TREES = ("model.parameters.n_estimators=4", "model.parameters.max_depth=3", "model.search=0")
MODELS = {
    "cnn_lstm": ("model=cnn_lstm", *SHORT),
    "compact": ("model=compact", *SHORT),
    "compact_thesis": ("model=compact", "recipe=thesis", "recipe.cnn.passes=2", "recipe.lstm.passes=2", *NETWORK),
    "decision_tree": ("model=decision_tree",),
    "feature_hmm": ("model=feature_hmm", "model.parameters.components=3"),
    "heart_forest": ("model=heart_forest", *TREES),
    "heart_logistic": ("model=heart_logistic", "model.search=0", "model.parameters.C=1"),
    "heart_xgboost": ("model=heart_xgboost", *TREES),
    "index": ("model=index", "scheme=depth_three"),
    "index_by_age": ("model=index", "scheme=depth_three", "model.thresholds=age_group"),
    "knn": ("model=knn", "model.parameters.n_neighbors=5", "model.mrmr=6"),
    "lda": ("model=lda",),
    "lda_decoders": ("model=lda", "scheme=three", "decoders=[hmm,youden,weights,argmax]", "model.age=true"),
    "logistic": ("model=logistic", "model.features=[eeg,heart]", "model.pca=0.9", "scheme=four"),
    "random_forest": ("model=random_forest", *TREES),
    "svm": ("model=svm", "model.mrmr=6", "scheme=two"),
    "xgboost": ("model=xgboost", *TREES),
}


def run(*words):
    assert main([str(word) for word in words]) == 0, words


def excerpt(source, target, epochs=EPOCHS, ecg=False):
    """The stretch with the most even mix of stages, as one derivation at 100 Hz. Returns its beat times."""
    from scipy.signal import resample_poly

    from sleepnet.dsp.beats import detect_beats
    from sleepnet.io.channels import find_channel

    edf, stages = edfio.read_edf(source), sleepnet.read_scoring(source).stages
    mixes = [np.unique(stages[at : at + epochs], return_counts=True)[1] for at in range(len(stages) - epochs)]
    first = int(np.argmax([np.sqrt(counts).sum() for counts in mixes]))
    leads = {"EEG F3-C3": (edf.get_signal("EEG F3").data - edf.get_signal("EEG C3").data, 0.5)}
    leads |= {"ECG": (edf.get_signal("ECG").data, 16)} if ecg else {}
    signals = []
    for label, (samples, step) in leads.items():
        cut = resample_poly(samples[first * 30 * 256 : (first + epochs) * 30 * 256], 25, 64)
        ranges = {"physical_range": (-2048 * step, 2047 * step), "digital_range": (-2048, 2047)}
        signals.append(
            edfio.EdfSignal(cut.clip(-2000 * step, 2000 * step), 100, label=label, physical_dimension="uV", **ranges)
        )
    notes = [
        edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {stage.replace('REM', 'R')}")
        for at, stage in enumerate(stages[first : first + epochs])
    ]
    edfio.Edf(
        signals, recording=edf.recording, starttime=edf.starttime, annotations=notes, data_record_duration=30
    ).write(target)
    opened = sleepnet.read_recording(source)
    beats = detect_beats(opened, find_channel(opened, "ecg", None)) - 30 * first
    return beats[(beats > 0) & (beats < 30 * epochs)]


def write_recordings():
    Path("cohort").mkdir()
    *adults, patient = simulate_cohort(Path("whole"), "adult", 7, 2.0, 5)
    rows = ["subject,recording,beats,age_years"]
    for number, path in enumerate(adults, 1):
        beats = excerpt(path, f"cohort/adult_{number}.edf", 24)
        Path(f"cohort/beats_{number}.csv").write_text("time\n" + "".join(f"{beat:.3f}\n" for beat in beats))
        rows.append(f"s{number},adult_{number}.edf,beats_{number}.csv,{20 + number}")
    Path("cohort/manifest.csv").write_text("\n".join(rows) + "\n")
    excerpt(patient, "patient.edf", ecg=True)
    shutil.rmtree("whole")


def fit_with_few_values(module, name, *others):
    """Round the CNN's weights to three values, most of them zero, so that its file packs to a fortieth."""
    history = fitting.fit_module(module, name, *others)
    with torch.no_grad():
        for weight in (one for one in module.network.parameters() if one.numel() > 3000 and name == "cnn"):
            edge = weight.abs().flatten().quantile(0.95)
            weight.copy_(torch.where(weight.abs() > edge, weight.sign() * edge * 2, 0.0))
        for step in range(25 * (name == "cnn")):  # the batch norms must know the new weights
            drawn = module.examples.draw(16, np.random.default_rng(step))
            module.network.train()(next(module.examples.batches(drawn, 16, torch.device("cpu")))[0])
    module.network.eval()
    return history


def write_models():
    Path("models").mkdir()
    for name, settings in MODELS.items():
        network.fit_module = fit_with_few_values if name == "cnn_lstm" else fitting.fit_module
        sleepnet.train(*COHORT, "folds=none", "folds.validation=0.34", *settings, out=f"runs/{name}")
        sleepnet.export(f"runs/{name}").save(f"models/{name}.sleepnet")
    for name in ("compact", "lda"):
        tuned = sleepnet.finetune(f"models/{name}.sleepnet", "patient.edf", hours=0.2)
        tuned.save(f"models/{name}_finetuned.sleepnet")
    shutil.rmtree("runs")
    arrays = {}
    for path in sorted(Path("models").iterdir()):
        model = sleepnet.load_model(path)
        for variant in model.variants:
            for mode in ("offline", "live")[: 1 + model.inputs.causal]:
                staged = model.stage("patient.edf", variant=variant, causal=mode == "live", age_years=30)
                key = f"{path.stem}.{variant}.{mode}"
                arrays |= {f"{key}.stages": staged.stages, f"{key}.probabilities": staged.probabilities.astype("f4")}
        print(path.stem, *model.stage("patient.edf", age_years=30).stages)
    np.savez_compressed("predictions.npz", **arrays)
    large = Path("models/cnn_lstm.sleepnet")
    Path(f"{large}.xz").write_bytes(lzma.compress(large.read_bytes()))
    large.unlink()


def write_hypnograms():
    Path("hypnograms").mkdir()
    for name, suffix in (("lda", "csv"), ("lda", "edf"), ("lda", "tsv"), ("index", "csv"), ("lda_finetuned", "csv")):
        run("stage", f"models/{name}.sleepnet", "patient.edf", "--out", f"hypnograms/{name}.{suffix}")
    run(
        "monitor",
        "models/lda.sleepnet",
        "--follow",
        "patient.edf",
        "--out",
        "hypnograms/live.csv",
        "--stop-after-idle",
        0.5,
    )


def write_unfinished_runs():
    save = fitting._save

    def save_and_stop(checkpoint, path):
        save(checkpoint, path)
        if "fold_1" in str(path) and len(checkpoint["history"]) == 4:
            raise SystemError

    fitting._save = save_and_stop
    compact = ("model=compact", "folds.k=2", *NETWORK, "trainer.checkpoint_seconds=0")
    with contextlib.suppress(SystemError):
        sleepnet.train(*COHORT, *compact, out="unfinished_compact")
    sleepnet.train(*COHORT, "model=lda", "folds.k=2", "fold=0", out="unfinished_lda")
    run("evaluate", "model_file=models/lda.sleepnet", *COHORT, "out=evaluation")


def write_studies():
    run("cluster", *COHORT, "states=3", "restarts=1", "components=3", "folds.k=2", "out=clusters")
    run("anomaly", *COHORT, "target.root=cohort", "folds=none", "out=anomalies")
    Path("short").mkdir()
    excerpt(simulate_cohort(Path("whole"), "adult", 1, 0.5, 1)[0], "short/night.edf", 4)
    run("prepare", "dataset=psg", "dataset.root=short", "model=lda", "dataset.store=store")
    next(Path("store").glob("*-*")).rename("store_entry")
    Path("short/night.edf").rename("store_entry.edf")
    random = np.random.default_rng(0)
    rows = ["subject,label,changes,cycles,lower_margin_sd_uv,lower_margin_approximate_entropy"]
    for at in range(36):
        values = np.array([2, 1, 1, -0.2]) * (at % 3) + [1, 0, 1, 1] + random.normal(0, 0.15, 4)
        rows.append(f"s{at // 3},{at % 3}," + ",".join(f"{value:.3f}" for value in values))
    Path("aeeg_sections.csv").write_text("\n".join(rows) + "\n")
    run("aeeg", "aeeg_sections.csv", "--train", "--out", "aeeg_classifier.json")
    for folder in ("whole", "short", "store"):
        shutil.rmtree(folder)


def command_lines(command):
    """The shortest call, and that call with each flag and each of its choices."""
    parser = argparse.ArgumentParser()
    import_module(f"sleepnet.cli.{command}").add_arguments(parser)
    actions = parser._actions[1:]

    def uses(action):
        values = [[]] if action.nargs == 0 else [[str(value)] for value in action.choices or ["2"]]
        count = 2 if action.nargs == "+" else action.nargs if isinstance(action.nargs, int) else 1
        return [action.option_strings[:1] + value * count for value in values]

    least = [word for action in actions if action.required for word in uses(action)[0]]
    return [least] + [least + use for action in actions if not action.required for use in uses(action)]


def keys(values, prefix=""):
    if not isinstance(values, dict):
        return [prefix[:-1]]
    return [key for name, inner in values.items() for key in keys(inner, f"{prefix}{name}.")]


def write_interface():
    conf = Path(str(resources.files("sleepnet.conf")))
    options = sorted(f"{path.parent.name}={path.stem}" for path in conf.glob("*/*.yaml"))
    settings = {name: keys(OmegaConf.to_container(compose(name, []))) for name in COHORT_COMMANDS}
    for option in (option for option in options if not option.startswith("experiment")):
        every = keys(OmegaConf.to_container(compose("train", [option])))
        settings[f"train {option}"] = [key for key in every if key.startswith(option.split("=")[0])]
    model = sleepnet.load_model("models/lda.sleepnet")
    objects = {
        "sleepnet": sleepnet,
        "model": model,
        "hypnogram": model.stage("patient.edf"),
        "recording": sleepnet.read_recording("patient.edf"),
        "stream": model.stream(["F3-C3"], 100),
    }
    names = {}
    for owner, value in objects.items():
        listed = ("channels", "start", "duration", "recorded_seconds", "gaps") if owner == "recording" else dir(value)
        for name in (name for name in listed if not name.startswith("_")):
            member = getattr(value, name)
            plain = not callable(member) or name in ("InputError", "SleepnetWarning")
            parameters = [] if plain else inspect.signature(member).parameters.values()
            names[f"{owner}.{name}"] = [[one.name, one.kind.name, one.default is not one.empty] for one in parameters]
    parts = {
        "commands": {command: list(map(" ".join, command_lines(command))) for command in FILE_COMMANDS},
        "settings": settings,
        "experiments": {"names": [option.split("=")[1] for option in options if option.startswith("experiment")]},
        "python": names,
    }
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(one)}" for key, one in values.items()) + "\n}"
        for part, values in parts.items()
    )
    Path("interface.json").write_text("{" + ",\n".join(blocks) + "}\n")


def tidy():
    """Leave out pages, logs and locks, which nothing reads back, and the name of this folder."""
    for path in [*Path().rglob("logs"), *Path().rglob(".*"), *Path().rglob("*.html")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path in [*Path().rglob("*.json"), *Path().rglob("*.yaml")]:
        path.write_bytes(path.read_bytes().replace(os.fsencode(Path.cwd()), b"/study"))


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    for step in (
        write_recordings,
        write_models,
        write_hypnograms,
        write_unfinished_runs,
        write_studies,
        write_interface,
        tidy,
    ):
        step()
