"""Small recordings and quick settings that many tests share."""

import subprocess
import sys
from dataclasses import asdict
from datetime import datetime

import edfio
import numpy as np

from sleepnet.core.epochs import Inputs
from sleepnet.evaluation.runs import load_run
from sleepnet.finetuning.steps import finetuned_stager
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.opening import open_recording

QUICK = (
    "recipe.cnn.passes=3",
    "recipe.cnn.min_steps=0",
    "recipe.cnn.max_steps=9",
    "recipe.cnn.batch=16",
    "recipe.lstm.passes=2",
    "recipe.lstm.min_steps=0",
    "recipe.lstm.max_steps=4",
    "recipe.lstm_units=8",
    "model.components=5",
)
START = datetime(2024, 2, 3, 22, 0, 0)


def leads_of(path, labels=("EEG F3", "EEG C3")):
    """Whole channels in µV, as (channels, samples)."""
    recording = open_recording(path)
    indices = [[channel.label for channel in recording.channels].index(label) for label in labels]
    return np.concatenate([np.stack(block.samples) for block in recording.blocks(indices)], axis=1)


def write_edf(path, signals, rate=256, unit="uV", stages=(), first_onset=0.0, bdf=False):
    """``signals`` maps labels to samples; ``stages`` go inside as annotations."""
    signal, file = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    words = {"REM": "R", "NREM": "N"}
    file(
        [
            signal(np.asarray(x, dtype=float), rate, label=label, physical_dimension=unit)
            for label, x in signals.items()
        ],
        recording=edfio.Recording(startdate=START.date()),
        starttime=START.time(),
        annotations=[
            edfio.EdfAnnotation(first_onset + 30 * epoch, 30, f"Sleep stage {words.get(stage, stage)}")
            for epoch, stage in enumerate(stages)
        ],
    ).write(path)
    return path


def without_records(source, target, first, stop):
    """Copy an EDF+ file with some data records cut out, which leaves a gap."""
    content = source.read_bytes()
    header, records = int(content[184:192]), int(content[236:244])
    size = (len(content) - header) // records
    head = content[:192] + b"EDF+D" + content[197:236] + f"{records - (stop - first):<8}".encode() + content[244:header]
    target.write_bytes(head + content[header : header + first * size] + content[header + stop * size :])
    return target


def command(*words):
    return [sys.executable, "-m", "sleepnet", *map(str, words)]


def run_process(*words, **options):
    return subprocess.run(command(*words), capture_output=True, text=True, encoding="utf-8", timeout=600, **options)


def rescored(cohort, folder, stages_by_subject):
    """A cohort of the same recordings, some of them with other stages."""
    folder.mkdir()
    rows = ["subject,recording,age_years,scoring"]
    for row in (cohort / "manifest.csv").read_text(encoding="utf-8-sig").splitlines()[1:]:
        subject, recording, age = row.split(",")
        scoring = f"{subject}.txt" if subject in stages_by_subject else ""
        if scoring:
            (folder / scoring).write_text("\n".join(stages_by_subject[subject]))
        rows.append(f"{subject},{cohort / recording},{age},{scoring}")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder


def probabilities_of(run):
    """Of every variant, for every test epoch."""
    nights = [night for fold in load_run(run)[1] for night in fold.predictions]
    return np.concatenate([staged.probabilities for night in nights for staged in night.predicted.values()])


def finetune_fitted(method, fitted, night, scheme, settings):
    """Fine-tune what a method has fitted, without a model file."""
    model = TrainedModel(scheme, Inputs(), fitted, asdict(method) | {"kind": method.kind}, {})
    return finetuned_stager(model, night, settings)
