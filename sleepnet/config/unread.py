"""Warning of settings that nothing reads, which would otherwise seem to have been used."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from sleepnet.config.packaged import (
    dotted,
    is_packaged,
    overridden_keys,
    own_config_folders,
    packaged_values,
    within,
)
from sleepnet.errors import warn

# Any other group becomes a dataclass or an object, which refuses a key that it does not know.
_UNCHECKED_GROUPS = ("scheme", "finetune")
_NETWORK_GROUPS = ("recipe", "trainer", "callbacks", "logger", "loss", "optimizer", "augmentation")
_FOR_EVERY_MODEL = ("trainer.threads",)
_SIMULATOR_KEYS = ("dataset.profile", "dataset.hours", "dataset.seed")


def _unknown_keys(values: Mapping[str, Any], packaged: Mapping[str, Any]) -> Iterator[str]:
    """Added keys, other than those that an interpolation such as ``${lab.folder}`` reads."""
    interpolated = re.findall(r"\$\{([\w.]+)\}", repr(values))
    added = [name for name in values if name not in packaged and name not in _NETWORK_GROUPS]
    for group in _UNCHECKED_GROUPS:
        if isinstance(values.get(group), Mapping) and group in packaged:
            added += [f"{group}.{name}" for name in values[group] if name not in packaged[group]]
    added += [name for name in _NETWORK_GROUPS if name in values and "trainer" not in packaged and name not in packaged]
    return (key for key in added if not any(within(name, key) for name in interpolated))


def _idle_keys(command: str, config: DictConfig, changed: list[str]) -> dict[str, list[str]]:
    """Known keys that the user set, by the reason that this run does not read them."""
    idle = {}
    if command == "train" and config.model.get("kind") != "network":
        neural = [key for key in changed if key.split(".")[0] in _NETWORK_GROUPS and key not in _FOR_EVERY_MODEL]
        idle[f"model={config.model.get('name')} is no neural network"] = neural
    if config.dataset.get("root") is not None:
        idle["the recordings come from dataset.root, not from the simulator"] = [
            key for key in changed if key in _SIMULATOR_KEYS
        ]
    return idle


def _warn_of_hidden_files() -> None:
    for folder in own_config_folders():
        for group, option in HydraConfig.get().runtime.choices.items():
            if is_packaged(group, option) and (file := folder / group / f"{option}.yaml").is_file():
                warn(f"Nothing reads {file}, because sleepnet has a {group} of that name. Give yours another name.")


def without_unread_keys(command: str, config: DictConfig) -> DictConfig:
    """Warn of every key that this job will not read, and drop the added ones so that no run records them."""
    changed, unknown = overridden_keys(), []
    values = cast(dict[str, Any], OmegaConf.to_container(config))
    # Hydra itself refuses a key that is not in the config, unless it comes with a plus or from the user's files.
    if own_config_folders() or any(word.startswith("+") for word in HydraConfig.get().overrides.task):
        _warn_of_hidden_files()
        packaged = packaged_values(command)
        unknown = list(_unknown_keys(values, packaged))
        usual = dotted(packaged)
        differing = [key for key, value in dotted(values).items() if "${" not in str(value) and usual.get(key) != value]
        changed += [key for key in differing if not any(within(key, named) for named in changed)]
    for key in unknown:
        value = OmegaConf.select(config, key, throw_on_resolution_failure=False)
        inner = dotted(values[key], f"{key}.") if isinstance(value, DictConfig) and key in values else {}
        advice = "Begin its file with the line `# @package _global_`" if key == "experiment" else "Check its spelling"
        warn(f"Nothing reads the setting {', '.join(inner) or key}. {advice}, or see: sleepnet {command} --help")
    for reason, keys in _idle_keys(command, config, changed).items():
        if keys:
            warn(f"Nothing reads the setting{'s' * (len(keys) > 1)} {', '.join(keys)}: {reason}.")
            unknown += [group for group in ("callbacks", "logger") if any(within(key, group) for key in keys)]
    config = config.copy()
    for key in unknown:
        parent, _, name = key.rpartition(".")
        with open_dict(node := config[parent] if parent else config):
            node.pop(name, None)
    return config
