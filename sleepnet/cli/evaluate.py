"""``sleepnet evaluate``."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from sleepnet.cli.printing import print_run
from sleepnet.cli.settings import dataset_from, given, output_folder, plain
from sleepnet.errors import InputError
from sleepnet.inference.cohorts import evaluate_model
from sleepnet.inference.model_file import load_model
from sleepnet.progress import say


def run(config: DictConfig) -> None:
    if config.model_file is None:
        raise InputError(
            "Name the model to score: sleepnet evaluate model_file=M.sleepnet dataset=... dataset.root=DIR"
        )
    file = Path(str(config.model_file)).expanduser()
    model, dataset, out = load_model(file), dataset_from(config.dataset), output_folder(config)
    if fixed := [key for key in ("band", "eog", "emg", "heart_bands") if given(f"dataset.{key}")]:
        raise InputError(f"dataset.{fixed[0]} was fixed when {file} was trained. Leave it out.")
    # The model's own derivation, unless the user names one or the dataset has no other.
    named = given("dataset.eeg") or dataset.name == "sleep_edf"
    inputs = replace(
        model.inputs,
        eeg=dataset.eeg if named and model.inputs.eeg else model.inputs.eeg,
        ecg=dataset.ecg or model.inputs.ecg,
        ptt=dataset.ptt or model.inputs.ptt,
        cleaner_side=dataset.cleaner_side and not model.finetuning,
    )
    print_run(evaluate_model(model, dataset, inputs, out, plain(config) | {"model_file": str(file), "out": str(out)}))
    say(f"Report: {out / 'report.html'}")
