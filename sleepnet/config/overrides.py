"""From the words that a user types to the words that Hydra reads, and to a config."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, open_dict

from sleepnet.config.messages import plain_errors
from sleepnet.config.packaged import packaged_configs
from sleepnet.config.unread import without_unread_keys
from sleepnet.errors import InputError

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
