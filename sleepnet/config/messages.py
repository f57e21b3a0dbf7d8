"""Hydra's errors as plain messages."""

import difflib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import hydra
import yaml
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sleepnet.config.packaged import packaged_configs
from sleepnet.errors import InputError

_GROUPS = "dataset|model|folds|recipe|scheme|trainer|experiment|loss|optimizer|augmentation|callbacks|logger"
_PLUGINS = {"submitit": "slurm", "optuna": "optuna"}


def _keys(values: Any, prefix: str = "") -> list[str]:
    if not isinstance(values, dict):
        return []
    return [key for name, inner in values.items() for key in (prefix + name, *_keys(inner, f"{prefix}{name}."))]


def _misspelt(command: str, key: str, words: list[str]) -> str:
    groups = [word for word in words if re.fullmatch(rf"({_GROUPS})=\w+(,.*)?", word)]
    with packaged_configs():
        try:
            known = _keys(OmegaConf.to_container(hydra.compose(command, [word.split(",")[0] for word in groups])))
        except HydraException:
            known = _keys(OmegaConf.to_container(hydra.compose(command)))
    close = difflib.get_close_matches(key, known, 1) or [name for name in known if name.endswith(f".{key}")]
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"`sleepnet {command}` has no setting '{key}' with these options.{hint} See: sleepnet {command} --help"


def _explained(error: Exception, command: str, words: list[str]) -> str:
    text = str(error).split("Config search path")[0].strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        for plugin, extra in _PLUGINS.items():
            if option.startswith(plugin):
                return f"{option} needs an extra. In sleepnet's folder, run: pip install '.[{extra}]'"
        if not error.options:
            return f"There is no config file '{error.missing_cfg_file}'. Give its folder with --config-dir DIR."
        return (
            f"There is no {group} '{option}'. Choose one of: {', '.join(error.options)}. "
            f"For one of your own, write DIR/{group}/{option}.yaml and add --config-dir DIR."
        )
    if found := re.search(r"Could not override '([^']+)'", text):
        return _misspelt(command, found[1], words)
    if found := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return f"{found[1]} gives several values. Add -m to sweep over them, or write a list as key=[a,b]."
    if isinstance(error, OverrideParseException) and "=" not in error.override:
        key = "model_file" if error.override.endswith(".sleepnet") else "dataset.root"
        return f"`sleepnet {command}` takes settings as key=value. Did you mean {key}={error.override}?"
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' cannot be read. Write settings as key=value, quoting a value with odd signs."
    return f"The settings cannot be used: {' '.join(text.splitlines()[:2])}"


@contextmanager
def plain_errors(command: str, words: list[str]) -> Iterator[None]:
    try:
        yield
    except (
        MissingConfigException,
        ConfigCompositionException,
        OverrideParseException,
        OmegaConfBaseException,
    ) as error:
        raise InputError(_explained(error, command, words)) from error
    except yaml.YAMLError as error:
        raise InputError(f"A config file is not valid YAML: {' '.join(str(error).split())}") from error
    except ValueError as error:
        if not str(error).startswith("Config group override must be"):
            raise
        word = next((word for word in words if re.fullmatch(rf"({_GROUPS})=[^a-z].*", word)), "An option")
        raise InputError(
            f"{word} needs a name, as in scheme=five or folds=kfold; a number of folds is folds.k=3. "
            f"See: sleepnet {command} --help"
        ) from error
