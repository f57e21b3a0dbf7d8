"""``train`` and ``evaluate`` on a composed config, for the command line and the Python API alike."""

import hashlib
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sleepnet.config.extensions import named_for_its_encoder, training_from
from sleepnet.config.packaged import with_recorded_settings
from sleepnet.config.settings import dataset_from, eeg_for_model, given, plain, sweep_folder
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import scheme_named
from sleepnet.core.validation import build, converted
from sleepnet.data.splits import Folds
from sleepnet.finetuning.cohort import finetuning_results
from sleepnet.inference.cohorts import evaluate_model
from sleepnet.inference.model import load_model
from sleepnet.inference.published import model_name
from sleepnet.stagers.ensemble import without_prior
from sleepnet.training.cross_validation import cross_validate
from sleepnet.training.initial_model import settings_for
from sleepnet.training.study import Finetuning, ModelFile, Study


def _initial_model(value: Any) -> ModelFile | None:
    if (file := converted(value, Path | None, "init")) is None:
        return None
    if name := model_name(file):
        way_out = "model=robustsleepnet" if name == "robustsleepnet" else "prior=pretrained or prior=ensemble"
        raise InputError(f"The model {name} is no such network, so none can start from it. Use {way_out}.")
    model = load_model(file)
    return ModelFile(
        replace(model, fitted=without_prior(model.fitted)), hashlib.sha256(file.read_bytes()).hexdigest()[:16]
    )


def _study(values: dict[str, Any], init: ModelFile | None) -> Study:
    finetune = {name: value for name, value in values["finetune"].items() if value is not None}
    return Study(
        dataset_from(values["dataset"]),
        scheme_named(values["scheme"]["name"]),
        values["model"],
        build(Folds, values["folds"], "folds"),
        converted(values["seed"], int, "seed"),
        converted(values["decoders"] or [], tuple[str, ...], "decoders"),
        build(Finetuning, finetune, "finetune"),
        values["published"],
        init=init,
        prior=converted(values.get("prior"), str | None, "prior"),
        covariates=converted(values.get("covariates") or [], tuple[str, ...], "covariates"),
        events=converted(values.get("events"), Path | None, "events"),
    )


def train(config: DictConfig, out: Path) -> dict[str, Any]:
    """Train, or go on training, in the folder ``out``. Return what its ``metrics.json`` holds."""
    values = plain(config)
    init = _initial_model(values.get("init"))
    if init is not None:
        values["model"] = settings_for(init.model, values["model"], named=given("model") or given("model.encoder"))
    values["model"] = named_for_its_encoder(values["model"])
    study_of = partial(_study, init=init)
    values = with_recorded_settings(values, out, lambda some: study_of(some).settings())
    network = values["model"].get("kind") in ("network", "multimodal", "robustsleepnet")
    # No other model reads the groups of a network, so they can neither stop it nor tell its runs apart.
    hardware, extensions = training_from(values if network else {"trainer": {"threads": values["trainer"]["threads"]}})
    sweep = sweep_folder()
    return cross_validate(
        replace(study_of(values), extensions=extensions),
        out,
        values | {"out": str(out)},
        hardware,
        finetuning_results,
        converted(values["fold"], int | None, "fold"),
        sweep and sweep / ".encoders",
    )


def evaluate(config: DictConfig, out: Path) -> dict[str, Any]:
    """Score ``model_file`` on a cohort, into the folder ``out``. Return what its ``metrics.json`` holds."""
    if config.model_file is None:
        raise InputError(
            "Name the model to score: sleepnet evaluate model_file=M.sleepnet dataset=... dataset.root=DIR"
        )
    file = os.path.expanduser(str(config.model_file))  # noqa: PTH111, as a Path would spoil hf://
    dataset, scheme = dataset_from(config.dataset), scheme_named(config.scheme.name) if "scheme" in config else None
    model = load_model(file, scheme)
    if scheme and scheme != model.scheme:
        warn(
            f"Nothing reads the setting scheme: {file} was trained for scheme={model.scheme.name}, and is scored in it."
        )
    inputs = model.inputs
    if (eeg := eeg_for_model(file, inputs.eeg, dataset, ("band", "eog", "emg", "heart_bands"))) != inputs.eeg:
        inputs = inputs.edited("eeg", derivation=eeg)
    inputs = inputs.edited("eeg", cleaner_side=dataset.cleaner_side and not model.finetuning)
    for kind, channel in (("ecg", dataset.ecg), ("ptt", dataset.ptt)):
        inputs = inputs.edited(kind, derivation=channel) if channel else inputs
    values = plain(config) | {"model_file": str(file), "out": str(out)}
    return evaluate_model(model, dataset, inputs, out, values, converted(values.get("events"), Path | None, "events"))
