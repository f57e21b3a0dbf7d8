"""Running a cohort command under Hydra, with its mistakes turned into plain messages."""

import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import ConfigCompositionException, HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from sleepnet.errors import InputError
from sleepnet.io.atomic import write_text
from sleepnet.progress import show_warnings_plainly

_HYDRA_FLAGS = (
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run", "--multirun"),
    *("--shell-completion", "--config-path", "--config-name", "--config-dir", "--info"),
)
_GROUPS = "dataset|model|folds|recipe|scheme|trainer"
_PLUGINS = {"submitit": "slurm", "optuna": "optuna"}


@dataclass
class _Job:
    """What a launcher sends to its workers."""

    command: str

    def __call__(self, config: DictConfig) -> Any:
        with warnings.catch_warnings():
            show_warnings_plainly()
            return import_module(f"sleepnet.cli.{self.command}").run(config)


def compose(command: str, overrides: list[str]) -> DictConfig:
    """A command's config, without running it."""
    with _plain_errors(command, overrides), hydra.initialize_config_module("sleepnet.conf", version_base="1.3"):
        return hydra.compose(command, [_quoted(word) for word in overrides])


def _quoted(word: str) -> str:
    """Spare users Hydra's grammar where a value can only be text: a path, or the codes."""
    key, equals, value = word.partition("=")
    is_path = key == "out" or key.endswith((".root", ".store", "_file"))
    if not equals or value[:1] in ("'", '"', "{", "") or value == "null" or "${" in value:
        return word
    if key.endswith(".codes") or (is_path and ("," not in value or key == "out" or Path(value).exists())):
        return key + "='" + re.sub(r"(\\*)('|$)", lambda at: 2 * at[1] + ("\\'" if at[2] else ""), value) + "'"
    return word


def _keys(values: Any, prefix: str = "") -> list[str]:
    if not isinstance(values, dict):
        return []
    return [key for name, inner in values.items() for key in (prefix + name, *_keys(inner, f"{prefix}{name}."))]


def _misspelt(command: str, key: str, words: list[str]) -> str:
    groups = [word for word in words if re.fullmatch(rf"({_GROUPS})=\w+(,.*)?", word)]
    with hydra.initialize_config_module("sleepnet.conf", version_base="1.3"):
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
        return f"There is no {group} '{option}'. Choose one of: {', '.join(error.options or [])}."
    if found := re.search(r"Could not override '([^']+)'", text):
        return _misspelt(command, found[1], words)
    if found := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return f"{found[1]} gives several values. Add -m to sweep over them, or write a list as key=[a,b]."
    if isinstance(error, OverrideParseException) and "=" not in error.override:
        key = "model_file" if error.override.endswith(".sleepnet") else "dataset.root"
        return f"`sleepnet {command}` takes settings as key=value. Did you mean {key}={error.override}?"
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' cannot be read. Write settings as key=value, quoting a value with odd signs."
    return f"The settings cannot be used: {text.splitlines()[0]}"


@contextmanager
def _plain_errors(command: str, words: list[str]) -> Iterator[None]:
    try:
        yield
    except (
        MissingConfigException,
        ConfigCompositionException,
        OverrideParseException,
        OmegaConfBaseException,
    ) as error:
        raise InputError(_explained(error, command, words)) from error
    except ValueError as error:
        if not str(error).startswith("Config group override must be"):
            raise
        word = next((word for word in words if re.fullmatch(rf"({_GROUPS})=[^a-z].*", word)), "An option")
        raise InputError(
            f"{word} needs a name, as in scheme=five or folds=kfold; a number of folds is folds.k=3. "
            f"See: sleepnet {command} --help"
        ) from error


class SweepSummary(Callback):
    """Notes what a sweep varies, for its jobs, and where it wrote, for the table that follows it."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        if "direction" in config.hydra.sweeper:  # Optuna would look for the lowest κ
            with read_write(config.hydra.sweeper):
                config.hydra.sweeper.direction = "maximize"
        # Hydra's own sweeper writes this file too, but Optuna's does not.
        write_text(Path(config.hydra.sweep.dir) / "multirun.yaml", OmegaConf.to_yaml(config))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        SweepSummary.folder = Path(config.hydra.sweep.dir)


def _check_words(command: str, words: list[str]) -> None:
    """What must be refused before Hydra starts, since a sweep writes into its folder at once."""
    for word in words:
        if word.startswith("--") and (flag := word.split("=")[0]) not in _HYDRA_FLAGS:
            raise InputError(
                f"`sleepnet {command}` has no flag {flag}. It takes settings as key=value, such as model=compact or "
                f"out=DIR. See: sleepnet {command} --help"
            )
    given = dict(word.partition("=")[::2] for word in words)
    if {"-m", "--multirun", "experiment"} & set(given) and "dataset.root" in given:
        from sleepnet.data.dataset import Dataset

        Dataset(root=Path(given["dataset.root"]).expanduser()).check_outside(
            Path(given.get("out", "runs")).expanduser()
        )


def run_with_hydra(command: str, words: list[str]) -> None:
    _check_words(command, words)
    job, failures = _Job(command), []

    def task(config: DictConfig) -> Any:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            return job(config)  # Hydra says which job failed
        try:
            return job(config)
        except Exception as error:
            failures.append(error)

    # Hydra reads the command line for itself, and re-raises errors only when told to.
    arguments, verbose = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [f"sleepnet {command}", *(["--multirun"] if {"-m", "--multirun"} & set(words) else [])]
    sys.argv += [f"hydra.job.name={command}", *(_quoted(word) for word in words if word not in ("-m", "--multirun"))]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    SweepSummary.folder = None
    try:
        with _plain_errors(command, words), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="hydra|optuna")
            hydra.main("pkg://sleepnet.conf", command, version_base="1.3")(task)()
            if failures:
                raise failures[0]
    finally:
        sys.argv = arguments
        HydraConfig.instance().cfg = None
        if verbose is None:
            del os.environ["HYDRA_FULL_ERROR"]
    if SweepSummary.folder is not None and command in ("train", "evaluate"):
        import_module("sleepnet.cli.summary").summarise_folder(SweepSummary.folder)
