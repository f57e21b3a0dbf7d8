"""From the configs of ``cluster`` and ``anomaly`` to their typed studies."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_type_hints

from omegaconf import DictConfig

from sleepnet.analysis.anomalies.detection import AnomalySettings
from sleepnet.analysis.anomalies.study import AnomalyStudy, Target
from sleepnet.analysis.clusters.clustering import ClusterSettings
from sleepnet.analysis.clusters.study import CNN_COMPONENTS, EEG_COMPONENTS, ClusterStudy, CnnFeatures
from sleepnet.config.settings import dataset_from, eeg_for_model, folds_from, plain
from sleepnet.errors import InputError
from sleepnet.inference.model_file import load_model
from sleepnet.stages import scheme_named
from sleepnet.typed import Settings, build, converted


def _settings_among(kind: type[Settings], values: Mapping[str, Any]) -> Settings:
    """A dataclass from those top-level settings that are its fields."""
    return kind(**{name: converted(values[name], hint, name) for name, hint in get_type_hints(kind).items()})


def cluster_study(config: DictConfig) -> tuple[ClusterStudy, dict[str, Any]]:
    """The study, and the settings to record with it."""
    values, dataset = plain(config), dataset_from(config.dataset)
    file = converted(values["model_file"], Path | None, "model_file")
    log_powers = converted(values["log_powers"], bool, "log_powers")
    if file and log_powers:
        raise InputError("log_powers=true is for the EEG features, not a CNN's. Leave out either it or model_file.")
    if values["components"] is None:
        values["components"] = CNN_COMPONENTS if file else EEG_COMPONENTS
    settings, cnn = _settings_among(ClusterSettings, values), None
    if file:
        model = load_model(file)
        cnn = CnnFeatures.of(model, file, eeg_for_model(file, model.inputs.eeg, dataset, ("band", "eog", "emg")))
    scheme, folds = scheme_named(config.scheme.name), folds_from(config.folds)
    return ClusterStudy(dataset, scheme, folds, settings, log_powers, cnn), values


def anomaly_study(config: DictConfig) -> tuple[AnomalyStudy, dict[str, Any]]:
    """The study, and the settings to record with it."""
    values, reference = plain(config), dataset_from(config.dataset)
    target = build(Target, values["target"], "target").read_like(reference)
    settings, log_powers = _settings_among(AnomalySettings, values), converted(values["log_powers"], bool, "log_powers")
    return AnomalyStudy(reference, target, folds_from(config.folds), settings, log_powers), values
