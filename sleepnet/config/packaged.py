"""The configs that ship with sleepnet, and what a user has changed in them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

PACKAGE = "sleepnet.conf"
# The groups that say which study this is. Any other group's option counts as a change of its values.
STUDY_GROUPS = ("dataset", "scheme", "folds", "model", "recipe", "experiment")

# For an experiment that keeps a batch's epochs constant as sequences grow. A batch needs two examples.
OmegaConf.register_new_resolver("sequences_in", lambda epochs, length: max(2, round(epochs / length)), replace=True)


def is_packaged(group: str, option: object) -> bool:
    return (files(PACKAGE) / group / f"{option}.yaml").is_file()


@contextmanager
def packaged_configs() -> Iterator[None]:
    """Compose from sleepnet's configs, also inside a Hydra job, which may be the user's own."""
    state = GlobalHydra.instance()
    outer, state.hydra = state.hydra, None
    try:
        with hydra.initialize_config_module(PACKAGE, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer


def override_key(override: str) -> str:
    return override.split("=")[0].lstrip("+~")


def overridden_keys() -> list[str]:
    """The keys and groups that this job's command line names."""
    return list(map(override_key, HydraConfig.get().overrides.task)) if HydraConfig.initialized() else []


def own_config_folders() -> list[Path]:
    """The folders that the user added with ``--config-dir``."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    return [Path(source.path) for source in sources if source.schema == "file"]


def packaged_values(command: str) -> dict[str, Any]:
    """What this job's study would be with no value changed and no file of the user's."""
    choices = HydraConfig.get().runtime.choices if HydraConfig.initialized() else {}
    words = [f"{group}={choices[group]}" for group in STUDY_GROUPS if is_packaged(group, choices.get(group))]
    with packaged_configs():
        return cast(dict[str, Any], OmegaConf.to_container(hydra.compose(command, words), resolve=True))


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested values under names such as ``folds.k``."""
    found: dict[str, Any] = {}
    for name, value in values.items():
        found |= dotted(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return found


def within(key: str, group: str) -> bool:
    return key == group or key.startswith(f"{group}.")
