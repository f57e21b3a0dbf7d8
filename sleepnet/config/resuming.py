"""A run that an earlier release began goes on with the settings that it recorded."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sleepnet.config.packaged import STUDY_GROUPS, dotted, overridden_keys, own_config_folders, packaged_values, within
from sleepnet.evaluation import runs
from sleepnet.evaluation.results import as_json
from sleepnet.progress import say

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
