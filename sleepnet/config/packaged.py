"""The configs that ship with sleepnet, and what a user has changed in them."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from sleepnet.core.progress import say
from sleepnet.evaluation import runs
from sleepnet.evaluation.results import as_json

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


# A run that an earlier release began goes on with the settings that it recorded.

Values = dict[str, Any]
_RECORDED = ("dataset", "scheme", "model", "folds", "seed", "decoders", "finetune")
_NAME_OF = {
    "dataset": "dataset.name",
    "scheme": "scheme.name",
    "folds": "folds.kind",
    "model": "model.name",
    "recipe": "model.recipe.name",
}
_ABSENT = object()


def _flat(settings: Mapping[str, Any]) -> Values:
    return dotted({group: as_json(settings[group]) for group in _RECORDED if group in settings})


def _as_typed(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _named_by_user(names: list[str]) -> set[str]:
    """Of these settings, those that the command line gives, even if at their default."""
    keys = overridden_keys()
    # Leaving an option out chooses the default one. Only an experiment's own choice of cohort may have changed.
    chosen = [group for group in _NAME_OF if group in (*keys, "model", "recipe") or "experiment" not in keys]
    values = [key for key in keys if key not in STUDY_GROUPS]
    named = {name for name in names for key in values if within(name, key) or within(name, f"model.{key}")}
    return named | {_NAME_OF[group] for group in chosen}


def with_recorded_settings(values: Values, run: Path, settings_of: Callable[[Values], Mapping[str, Any]]) -> Values:
    """The ``train`` values to use in the folder ``run``. ``settings_of`` gives what a run would record of values.

    A setting that the user has changed is refused. One that only sleepnet has changed, or added, keeps the run's value.
    """
    if not (run / runs.RUN_FILE).is_file():
        return values
    recorded = runs.read_info(run).settings
    held, now = _flat(recorded), _flat(settings_of(values))
    differing = [name for name in held | now if held.get(name, _ABSENT) != now.get(name, _ABSENT)]
    changed = [name for name in differing if name in held]
    if not differing or "model" not in recorded or (changed and runs.begun_with_these_defaults(run)):
        return values
    usual, named = _flat(settings_of(packaged_values("train"))), _named_by_user(differing)
    unusual = {name for name in differing if now.get(name) != usual.get(name)}
    named |= unusual if own_config_folders() else set()  # a user's own file changes values without naming them
    own = [name for name in differing if name in named and (name in held or name in unusual)]
    if own:
        raise runs.other_settings_error(run, {name: (held.get(name), now.get(name)) for name in own})
    kept = ", ".join(
        f"{name.replace('model.recipe', 'recipe')}={_as_typed(held[name])} (now {_as_typed(now.get(name))})"
        for name in changed
    )
    if kept or any(now.get(name) for name in differing):
        say(
            f"{run} was begun by an earlier release, and goes on with the settings that it recorded"
            f"{kept and f', such as {kept}'}. Newer settings stay off. For today's defaults, give another out=DIR."
        )
    resumed = values | {group: recorded[group] for group in _RECORDED if group in recorded}
    unrecorded = {name: values["dataset"].get(name) for name in ("store", "skip_unreadable")}
    return resumed | {
        "dataset": unrecorded | resumed["dataset"],
        "recipe": resumed["model"].get("recipe", values["recipe"]),
    }
