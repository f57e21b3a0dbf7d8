"""From the words that a user types to the words that Hydra reads, and to a config."""

import difflib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from sleepnet.config.packaged import (
    dotted,
    is_packaged,
    overridden_keys,
    own_config_folders,
    packaged_configs,
    packaged_values,
    within,
)
from sleepnet.core.errors import InputError, warn

# Warning of settings that nothing reads, which would otherwise seem to have been used.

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


_SWITCHES = ("--help", "--hydra-help", "--version", "--resolve", "--run", "--multirun", "--shell-completion")
_WITH_A_VALUE = ("--cfg", "--package", "--config-path", "--config-name", "--config-dir", "--info")
_SHORT = {
    **{"-h": "--help", "-r": "--run", "-m": "--multirun", "-sc": "--shell-completion", "-c": "--cfg"},
    **{"-p": "--package", "-cp": "--config-path", "-cn": "--config-name", "-cd": "--config-dir", "-i": "--info"},
}
_OPEN_GROUPS = (
    *("trainer.", "callbacks.", "logger.", "loss.", "optimizer.", "augmentation."),
    *("model.encoder_args.", "model.sequence_args."),
)
_OPTIONAL_GROUPS = ("experiment", "scheme", "callbacks", "logger", "loss", "optimizer", "augmentation")
_IMPLIED = {"--cfg": "job", "--info": "all"}


@dataclass
class CommandLine:
    """Hydra's flags and the ``key=value`` settings, which a user may give in any order."""

    flags: dict[str, str | None] = field(default_factory=dict)
    settings: list[str] = field(default_factory=list)

    @classmethod
    def parse(cls, command: str, words: Sequence[str]) -> "CommandLine":
        line, left = cls(), list(words)
        while left:
            word = left.pop(0)
            flag, equals, value = word.partition("=")
            flag = _SHORT.get(flag, flag)
            if not word.startswith("-"):
                line.settings.append(word)
            elif flag in _SWITCHES:
                line.flags[flag] = None
            elif flag not in _WITH_A_VALUE:
                raise InputError(
                    f"`sleepnet {command}` has no flag {flag}. It takes settings as key=value, such as model=compact "
                    f"or out=DIR. See: sleepnet {command} --help"
                )
            elif equals:
                line.flags[flag] = value
            elif flag in _IMPLIED and (not left or "=" in left[0] or left[0].startswith("-")):
                line.flags[flag] = _IMPLIED[flag]
            elif left:
                line.flags[flag] = left.pop(0)
            else:
                raise InputError(f"{flag} needs a value after it. See: sleepnet {command} --help")
        if folder := line.flags.get("--config-dir"):
            line.flags["--config-dir"] = str(Path(folder).expanduser())
            if not Path(folder).expanduser().is_dir():
                raise InputError(
                    f"--config-dir {folder} is not a folder. Give the one that holds model/, experiment/, …"
                )
        return line

    def value(self, key: str) -> str | None:
        return dict(word.partition("=")[::2] for word in self.settings).get(key)

    @property
    def may_sweep(self) -> bool:
        """An experiment or a user's own config can be a sweep without ``-m``."""
        return bool({"--multirun", "--config-name"} & set(self.flags) or self.value("experiment"))

    def overrides(self) -> list[str]:
        return [_quoted(_opened(word), self.may_sweep) for word in self.settings]

    def for_hydra(self) -> list[str]:
        return [
            *self.overrides(),
            *(flag if value is None else f"{flag}={value}" for flag, value in self.flags.items()),
        ]


def _opened(word: str) -> str:
    """Where any key may be set, a user need not know whether it takes Hydra's plus."""
    if word.startswith("+") and word.lstrip("+").partition("=")[0] in _OPTIONAL_GROUPS and "={" not in word:
        return word.lstrip("+")
    return f"++{word.lstrip('+')}" if word.lstrip("+").startswith(_OPEN_GROUPS) and "=" in word else word


def _in_quotes(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda at: 2 * at[1] + ("\\'" if at[2] else ""), text) + "'"


def _readable(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _quoted(word: str, may_sweep: bool) -> str:
    """Spare users a second layer of quotes, where a value can only be text."""
    key, equals, value = word.partition("=")
    if not equals or value[:1] in ("'", '"', "{", "") or value == "null" or "${" in value:
        return word
    is_path = key in ("out", "init", "prior") or key.endswith((".root", ".store", "_file"))
    if key.endswith(".codes") or (
        is_path and ("," not in value or not may_sweep or key == "out" or Path(value).exists())
    ):
        return f"{key}={_in_quotes(value)}"
    if _readable(value):
        return word
    if value.startswith("["):
        closed = value.endswith("]")
        return f"{key}=[{','.join(_in_quotes(item.strip()) for item in value[1:-1].split(','))}]" if closed else word
    items = re.split(r",(?![^(\[]*[)\]])", value) if may_sweep else [value]
    return f"{key}={','.join(item if _readable(item) else _in_quotes(item) for item in items)}"


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let a config name a module in ``folder``. It comes last, so that no stray file there replaces a library."""
    added = str(folder) not in sys.path
    if added:
        sys.path.append(str(folder))
    try:
        yield
    finally:
        if added and str(folder) in sys.path:
            sys.path.remove(str(folder))


def _composed_with_hydra(command: str, words: Sequence[str]) -> DictConfig:
    if wrong := [word for word in words if not isinstance(word, str)]:
        raise InputError(f"Settings are text, such as 'model=lda', and {wrong[0]!r} is not.")
    line = CommandLine.parse(command, words)
    if others := sorted(set(line.flags) - {"--config-dir", "--config-name"}):
        raise InputError(f"{others[0]} is for the command line. From Python, give one value a setting, and loop.")
    overrides = line.overrides()
    if folder := line.flags.get("--config-dir"):
        overrides.append(f"hydra.searchpath=[{_in_quotes(f'file://{Path(folder).absolute()}')}]")
    with plain_errors(command, line.settings), packaged_configs():
        return hydra.compose(line.flags.get("--config-name") or command, overrides, return_hydra_config=True)


def _job_config(config: DictConfig) -> DictConfig:
    job = config.copy()
    with open_dict(job):
        del job["hydra"]
    return job


def compose(command: str, overrides: Sequence[str]) -> DictConfig:
    """A command's config, without running it."""
    return _job_config(_composed_with_hydra(command, overrides))


@contextmanager
def composed(command: str, overrides: Sequence[str]) -> Iterator[DictConfig]:
    """A command's config, for a block that runs as the command's job would.

    Within it, `settings.given` knows the overrides, and the user's modules in the working folder can be imported.
    """
    config = _composed_with_hydra(command, overrides)
    state = HydraConfig.instance()
    outer = state.cfg
    state.set_config(config)
    try:
        with plain_errors(command, list(overrides)), importing_from(Path.cwd()):
            yield without_unread_keys(command, _job_config(config))
    finally:
        state.cfg = outer
