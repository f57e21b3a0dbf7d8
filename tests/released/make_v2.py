"""How ``v2/`` was written. It runs under sleepnet 0.2.0 (commit 5cb24ab) only: ``python make_v2.py NEW_FOLDER``.

Every signal is simulated, and the models are far too small to stage real sleep.
"""

import argparse
import contextlib
import inspect
import json
import os
import shutil
import sys
import tarfile
from importlib import import_module, resources
from pathlib import Path

import edfio
import numpy as np
from omegaconf import OmegaConf
from scipy.signal import resample_poly
from v2_support import COHORT, EPOCHS, GAP, LEADS, NETWORK, UNFINISHED, cut_records, scoring_page

import sleepnet
from sleepnet import neural
from sleepnet.cli.main import COHORT_COMMANDS, FILE_COMMANDS, main
from sleepnet.config.overrides import compose
from sleepnet.training.neural import checkpoints

SHORT = (*NETWORK, "recipe.cnn.max_steps=40", "recipe.cnn.batch=16", "recipe.lstm.max_steps=16")
MODELS = {
    "bilstm": (*SHORT, "model.sequence=bilstm"),
    "eog": (*SHORT, "dataset.eog=true", "dataset.emg=true"),
    "leads": (*SHORT, f"dataset.eeg=[{','.join(LEADS)}]"),
    "blend": (*SHORT, "prior=pretrained"),
    "lda": ("model=lda",),
    "lda_blend_eog": ("model=lda", "prior=pretrained", "dataset.eog=true", "scheme=three"),
}
FINETUNED = ("pretrained", "bilstm", "blend")
DERIVATIONS = {
    "EEG C3-A2": ("EEG C3", "EEG A2"),
    "EEG C4-A1": ("EEG C4", "EEG A1"),
    "EOG LOC-A2": ("EOG LOC", "EEG A2"),
    "EMG Chin": ("EMG Chin",),
}


def run(*words):
    assert main([str(word) for word in words]) == 0, words


def excerpt(source, target, epochs):
    """Write the first few epochs of each stage as one recording, at 100 Hz and in steps of 1 µV."""
    edf, stages = edfio.read_edf(source), sleepnet.read_scoring(source).stages
    earlier_alike = [np.sum(stages[:at] == stage) for at, stage in enumerate(stages)]
    kept = np.sort(np.argsort(earlier_alike, kind="stable")[:epochs])
    ranges = {"physical_range": (-2048, 2047), "digital_range": (-2048, 2047)}
    signals = []
    for label, (active, *reference) in DERIVATIONS.items():
        samples = edf.get_signal(active).data - sum(edf.get_signal(one).data for one in reference)
        cut = resample_poly(samples.reshape(len(stages), -1)[kept].ravel(), 25, 64)
        signals.append(edfio.EdfSignal(cut.clip(-2000, 2000), 100, label=label, physical_dimension="uV", **ranges))
    notes = [
        edfio.EdfAnnotation(30 * at, 30, f"Sleep stage {stage.replace('REM', 'R')}")
        for at, stage in enumerate(stages[kept])
    ]
    edfio.Edf(
        signals, recording=edf.recording, starttime=edf.starttime, annotations=notes, data_record_duration=30
    ).write(target)


def write_recordings():
    Path("cohort").mkdir()
    run("simulate", "whole", "--subjects", 5, "--hours", 3, "--seed", 5)
    *adults, patient = sorted(Path("whole").glob("*.edf"))
    rows = ["subject,recording,age_years"]
    for number, path in enumerate(adults, 1):
        excerpt(path, f"cohort/adult_{number}.edf", 25)
        rows.append(f"s{number},adult_{number}.edf,{20 + number}")
    Path("cohort/manifest.csv").write_text("\n".join(rows) + "\n")
    excerpt(patient, "patient.edf", EPOCHS)
    shutil.rmtree("whole")


def write_models():
    Path("models").mkdir()
    for name, settings in MODELS.items():
        sleepnet.train(*COHORT, "folds=none", "folds.validation=0.25", *settings, out=f"runs/{name}")
        sleepnet.export(f"runs/{name}").save(f"models/{name}.sleepnet")
    for name in FINETUNED:
        model = name if name == "pretrained" else f"models/{name}.sleepnet"
        steps = {} if name == "pretrained" else {"steps": 10}
        sleepnet.finetune(model, "patient.edf", hours=0.2, **steps).save(f"models/{name}_finetuned.sleepnet")
    shutil.rmtree("runs")


def write_predictions():
    """Keys are ``model.variant.mode.recording``. The mode ``leads`` is offline, from both EEG leads."""
    recordings = {"whole": "patient.edf", "gap": cut_records(Path("patient.edf"), Path("gap.edf"), GAP)}
    modes = {"offline": {}, "live": {"causal": True}, "leads": {"eeg": LEADS}}
    arrays = {}
    for path in [Path("pretrained"), *sorted(Path("models").iterdir())]:
        model = sleepnet.load_model(path)
        ways = [(variant, "offline") for variant in model.variants]
        for variant, mode in [*ways, (model.variants[0], "live"), (model.variants[0], "leads")]:
            for name, recording in recordings.items():
                staged = model.stage(recording, variant=variant, age_years=30, **modes[mode])
                key = f"{path.stem}.{variant}.{mode}.{name}"
                arrays |= {f"{key}.stages": staged.stages, f"{key}.probabilities": staged.probabilities.astype("f4")}
        print(path.stem, model.variants, *model.stage("patient.edf", age_years=30).stages)
    np.savez_compressed("predictions.npz", **arrays)
    Path("gap.edf").unlink()


def write_hypnograms():
    Path("hypnograms").mkdir()
    for suffix in ("csv", "edf", "tsv"):
        run("stage", "models/pretrained_finetuned.sleepnet", "patient.edf", "--out", f"hypnograms/staged.{suffix}")


def write_live_table():
    """The first 30 epochs, of which a second model staged the last 10."""
    Path("live").mkdir()
    for model, epochs in (("lda", 20), ("bilstm_finetuned", 30)):
        growing = cut_records(Path("patient.edf"), Path("growing.edf"), range(epochs, EPOCHS))
        run(
            "monitor", f"models/{model}.sleepnet", "--follow", growing, "--out", "live/live.csv", "--stop-after-idle", 1
        )
    growing.unlink()


def write_scorings():
    """One scored from the start, and one that stopped after 4 of the 10 epochs that ``--epochs`` chose."""
    Path("review").mkdir()
    stages = sleepnet.read_scoring("patient.edf").stages.tolist()
    with scoring_page("patient.edf", "--out", "review/scoring.csv") as post:
        post("score", page="a", changes=[[at + 1, at, "?" if at == 5 else stages[at]] for at in range(24)])
    with scoring_page(
        "patient.edf", "--out", "review/guided.csv", "--model", "models/lda.sleepnet", "--epochs", 10
    ) as post:
        post("score", page="a", changes=[[at + 1, at, stages[at]] for at in post("stages")["suggested"][:4]])


def write_unfinished_run():
    save = checkpoints.save_checkpoint

    def save_and_stop(checkpoint, path):
        save(checkpoint, path)
        if "fold_1" in str(path) and len(checkpoint["history"]) == 2:
            raise SystemError

    checkpoints.save_checkpoint = save_and_stop
    with contextlib.suppress(SystemError):
        sleepnet.train(*UNFINISHED, "trainer.checkpoint_seconds=0", out="unfinished")
    checkpoints.save_checkpoint = save
    assert Path("unfinished/fold_1/checkpoints/cnn-last.ckpt").exists()


def write_store_entry():
    """Of ``cohort/adult_1.edf``, for a network."""
    run("prepare", *COHORT, "dataset.subjects=1", "model=compact", "dataset.store=store")
    next(Path("store").glob("*-*")).rename("store_entry")
    shutil.rmtree("store")


def command_lines(command):
    """The shortest call, and that call with each flag and each of its choices."""
    parser = argparse.ArgumentParser()
    import_module(f"sleepnet.cli.{command}").add_arguments(parser)
    actions = parser._actions[1:]

    def uses(action):
        choices = action.choices or ["uV" if action.dest == "unit" else "2"]
        values = [[]] if action.nargs == 0 else [[str(value)] for value in choices]
        count = 2 if action.nargs == "+" else action.nargs if isinstance(action.nargs, int) else 1
        return [flag + value * count for flag in [[one] for one in action.option_strings] or [[]] for value in values]

    least = [word for action in actions if action.required for word in uses(action)[0]]
    return [least] + [least + use for action in actions if not action.required for use in uses(action)]


def keys(values, prefix=""):
    if not isinstance(values, dict) or not values:
        return [prefix[:-1]]
    return [key for name, inner in values.items() for key in keys(inner, f"{prefix}{name}.")]


def python_names():
    """Each public name, with the name, kind and optionality of its parameters."""
    model = sleepnet.load_model("models/lda.sleepnet")
    objects = {
        "sleepnet": sleepnet,
        "neural": neural,
        "model": model,
        "hypnogram": model.stage("patient.edf"),
        "recording": sleepnet.read_recording("patient.edf"),
        "stream": model.stream(["C3-A2"], 100),
    }
    listed = {"neural": neural.__all__, "recording": ("channels", "start", "duration", "recorded_seconds", "gaps")}
    names = {}
    for owner, value in objects.items():
        for name in (name for name in listed.get(owner, dir(value)) if not name.startswith("_")):
            member = getattr(value, name)
            plain = not callable(member) or (isinstance(member, type) and issubclass(member, Exception))
            parameters = [] if plain else inspect.signature(member).parameters.values()
            names[f"{owner}.{name}"] = [[one.name, one.kind.name, one.default is not one.empty] for one in parameters]
    return names


def write_interface():
    conf = Path(str(resources.files("sleepnet.conf")))
    options = sorted(f"{path.parent.name}={path.stem}" for path in conf.glob("*/*.yaml"))
    settings = {name: keys(OmegaConf.to_container(compose(name, []))) for name in COHORT_COMMANDS}
    for option in (option for option in options if not option.startswith("experiment")):
        every = keys(OmegaConf.to_container(compose("train", [option])))
        settings[f"train {option}"] = [key for key in every if key.startswith(option.split("=")[0])]
    parts = {
        "commands": {command: list(map(" ".join, command_lines(command))) for command in FILE_COMMANDS},
        "settings": settings,
        "experiments": {"names": [option.split("=")[1] for option in options if option.startswith("experiment")]},
        "python": python_names(),
    }
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(key)}: {json.dumps(one)}" for key, one in values.items()) + "\n}"
        for part, values in parts.items()
    )
    Path("interface.json").write_text("{" + ",\n".join(blocks) + "}\n")


def tidy():
    """Leave out pages, logs and locks, which nothing reads back, and the name of this folder."""
    for path in [*Path().rglob("logs"), *Path().rglob("*.lock"), *Path().rglob("*.html")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    for path in [*Path().rglob("*.json"), *Path().rglob("*.yaml")]:
        path.write_bytes(path.read_bytes().replace(os.fsencode(Path.cwd()), b"/study"))


def pack():
    """The models share the pretrained classifier's trees, so together they pack to less than half."""
    with tarfile.open("packed.tar.xz", "w:xz", preset=9) as archive:
        for folder in ("models", "cohort"):
            archive.add(folder)
            shutil.rmtree(folder)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    for step in (
        write_recordings,
        write_models,
        write_predictions,
        write_hypnograms,
        write_live_table,
        write_scorings,
        write_unfinished_run,
        write_store_entry,
        write_interface,
        tidy,
        pack,
    ):
        step()
