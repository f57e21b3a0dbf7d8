"""From Hydra's config to the library's dataclasses."""

import hashlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds
from sleepnet.errors import InputError
from sleepnet.typed import build

_LONGEST_NAME = 120


def plain(config: DictConfig) -> dict[str, Any]:
    return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def dataset_from(config: DictConfig) -> Dataset:
    dataset = build(Dataset, plain(config), "dataset")
    # Someone who gives only dataset.root gets the default's name, which would call their recordings simulated.
    return replace(dataset, name="psg") if dataset.name == "simulated" and not dataset.simulated else dataset


def folds_from(config: DictConfig) -> Folds:
    return build(Folds, plain(config), "folds")


def given(key: str) -> bool:
    """Whether the user set a key, or left its default."""
    return HydraConfig.initialized() and any(_key(word) == key for word in HydraConfig.get().overrides.task)


def eeg_for_model(file: Path, own: str | None, dataset: Dataset, fixed: tuple[str, ...]) -> str | None:
    """The model's own derivation, unless the user names one or the dataset has no other. ``fixed`` may not be set."""
    for key in fixed:
        if given(f"dataset.{key}"):
            raise InputError(f"dataset.{key} was fixed when {file} was trained. Leave it out.")
    return dataset.eeg if own and (given("dataset.eeg") or dataset.name == "sleep_edf") else own


def searching() -> bool:
    """Whether Optuna is choosing the settings."""
    return HydraConfig.initialized() and "optuna" in str(HydraConfig.get().sweeper.get("_target_"))


def _key(override: str) -> str:
    return override.split("=")[0].lstrip("+~")


def output_folder(config: DictConfig) -> Path:
    """``out``; in a sweep, a folder within it named after the values that vary. Folds share a folder."""
    if not HydraConfig.initialized() or (hydra := HydraConfig.get()).mode != RunMode.MULTIRUN:
        return Path(str(config.out)).expanduser()
    varied = [word for word in hydra.overrides.task if _key(word) in swept_keys(hydra) - {"fold", "out"}]
    name = ",".join(re.sub(r"[^\w.=+-]+", "_", word).strip("_") for word in varied)
    if len(name) > _LONGEST_NAME or any(re.search(r"[/\\]", word) for word in varied):
        name = f"{name[-_LONGEST_NAME:]}-{hashlib.sha256(repr(varied).encode()).hexdigest()[:8]}"
    return Path(hydra.runtime.output_dir).parents[1] / name


def swept_keys(hydra: Any) -> set[str]:
    """The keys given several values, on the command line or by the sweeper's own settings."""
    from hydra.core.override_parser.overrides_parser import OverridesParser

    sweep = OmegaConf.load(Path(hydra.runtime.output_dir).parents[1] / "multirun.yaml").hydra
    words = [f"{key}={values}" for key, values in (sweep.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides([*words, *sweep.overrides.task])
    several = {override.key_or_group: override.is_sweep_override() for override in parsed}
    return {key for key, swept in several.items() if swept}
