"""``sleepnet evaluate``."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from sleepnet.cli.printing import print_run
from sleepnet.config.settings import dataset_from, eeg_for_model, output_folder, plain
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
    inputs = replace(
        model.inputs,
        eeg=eeg_for_model(file, model.inputs.eeg, dataset, ("band", "eog", "emg", "heart_bands")),
        ecg=dataset.ecg or model.inputs.ecg,
        ptt=dataset.ptt or model.inputs.ptt,
        cleaner_side=dataset.cleaner_side and not model.finetuning,
    )
    print_run(evaluate_model(model, dataset, inputs, out, plain(config) | {"model_file": str(file), "out": str(out)}))
    say(f"Report: {out / 'report.html'}")
