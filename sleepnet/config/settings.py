"""From Hydra's config to the library's dataclasses."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, cast, get_type_hints

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sleepnet.analysis.anomalies.detection import AnomalySettings
from sleepnet.analysis.anomalies.study import AnomalyStudy, Target
from sleepnet.analysis.clusters.clustering import ClusterSettings
from sleepnet.analysis.clusters.study import CNN_COMPONENTS, EEG_COMPONENTS, ClusterStudy
from sleepnet.analysis.night_features import Embedding
from sleepnet.config.packaged import overridden_keys, override_key
from sleepnet.core.errors import InputError
from sleepnet.core.stages import scheme_named
from sleepnet.core.validation import Settings, build, converted
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds
from sleepnet.inference.model import load_model

_LONGEST_NAME = 120


def plain(config: DictConfig) -> dict[str, Any]:
    """Turn a config into plain values, with every interpolation resolved."""
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def dataset_from(config: DictConfig | dict[str, Any]) -> Dataset:
    """Check the ``dataset`` settings."""
    dataset = build(Dataset, config if isinstance(config, dict) else plain(config), "dataset")
    # Someone who gives only dataset.root gets the default's name, which would call their recordings simulated.
    return replace(dataset, name="psg") if dataset.name == "simulated" and not dataset.simulated else dataset


def folds_from(config: DictConfig) -> Folds:
    """Check the ``folds`` settings."""
    return build(Folds, plain(config), "folds")


def given(key: str) -> bool:
    """Whether the user set a key, or left its default."""
    return key in overridden_keys()


def eeg_for_model(file: str | Path, own: str | None, dataset: Dataset, fixed: tuple[str, ...]) -> str | None:
    """Choose the EEG for a trained model: its ``own``, unless the user names one or the dataset has no other.

    The ``dataset`` keys in ``fixed`` were settled in training, and setting one is refused.
    """
    for key in fixed:
        if given(f"dataset.{key}"):
            raise InputError(f"dataset.{key} was fixed when {file} was trained. Leave it out.")
    return dataset.inputs.eeg if own and (given("dataset.eeg") or dataset.name == "sleep_edf") else own


def searching() -> bool:
    """Whether Optuna is choosing the settings."""
    return HydraConfig.initialized() and "optuna" in str(HydraConfig.get().sweeper.get("_target_"))


def sweep_folder() -> Path | None:
    """Find the ``out`` of the sweep that this job belongs to; None outside a sweep."""
    if not HydraConfig.initialized() or (hydra := HydraConfig.get()).mode != RunMode.MULTIRUN:
        return None
    # A config that was only composed, as from Python, runs as one job even where its experiment is a sweep.
    return None if OmegaConf.is_missing(hydra.runtime, "output_dir") else Path(hydra.runtime.output_dir).parents[1]


def varied_overrides() -> list[str]:
    """List this job's values of the keys that its sweep varies, on the command line or in the sweeper's settings."""
    if (folder := sweep_folder()) is None:
        return []
    sweep = OmegaConf.load(folder / "multirun.yaml").hydra
    words = [f"{key}={values}" for key, values in (sweep.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*words, *sweep.overrides.task])
    swept = {override.key_or_group: override.is_sweep_override() for override in parsed}
    return [word.removeprefix("++") for word in HydraConfig.get().overrides.task if swept.get(override_key(word))]


def output_folder(config: DictConfig) -> Path:
    """Choose a job's folder: ``out``, or in a sweep one within it, named after the values that vary except ``fold``."""
    if (folder := sweep_folder()) is None:
        return Path(str(config.out)).expanduser()
    varied = [word for word in varied_overrides() if override_key(word) not in ("fold", "out")]
    name = ",".join(re.sub(r"[^\w.=+-]+", "_", word).strip("_") for word in varied)
    if len(name) > _LONGEST_NAME or any(re.search(r"[/\\]", word) for word in varied):
        name = f"{name[-_LONGEST_NAME:]}-{hashlib.sha256(repr(varied).encode()).hexdigest()[:8]}"
    return folder / name


def _settings_among(kind: type[Settings], values: Mapping[str, Any]) -> Settings:
    """Make a dataclass from those top-level settings that are its fields."""
    return kind(**{name: converted(values[name], hint, name) for name, hint in get_type_hints(kind).items()})


def _embedding(values: Mapping[str, Any], dataset: Dataset, log_powers: bool) -> Embedding | None:
    """Open ``model_file``, whose network's features a study uses in place of the EEG features, if one is named."""
    if (file := converted(values.get("model_file"), Path | None, "model_file")) is None:
        return None
    if log_powers:
        raise InputError("log_powers=true is for the EEG features, not a CNN's. Leave out either it or model_file.")
    model = load_model(file)
    return Embedding.of(model, file, eeg_for_model(file, model.inputs.eeg, dataset, ("band", "eog", "emg")))


def cluster_study(config: DictConfig) -> tuple[ClusterStudy, dict[str, Any]]:
    """Make the study of ``sleepnet cluster``, and the settings to record with it."""
    values, dataset = plain(config), dataset_from(config.dataset)
    log_powers = converted(values["log_powers"], bool, "log_powers")
    embedding = _embedding(values, dataset, log_powers)
    if values["components"] is None:
        values["components"] = CNN_COMPONENTS if embedding else EEG_COMPONENTS
    scheme, folds, settings = (
        scheme_named(config.scheme.name),
        folds_from(config.folds),
        _settings_among(ClusterSettings, values),
    )
    return ClusterStudy(dataset, scheme, folds, settings, log_powers, embedding), values


def anomaly_study(config: DictConfig) -> tuple[AnomalyStudy, dict[str, Any]]:
    """Make the study of ``sleepnet anomaly``, and the settings to record with it."""
    values, reference = plain(config), dataset_from(config.dataset)
    target = build(Target, values["target"], "target").read_like(reference)
    settings, log_powers = _settings_among(AnomalySettings, values), converted(values["log_powers"], bool, "log_powers")
    embedding = _embedding(values, reference, log_powers)
    return AnomalyStudy(reference, target, folds_from(config.folds), settings, log_powers, embedding), values
