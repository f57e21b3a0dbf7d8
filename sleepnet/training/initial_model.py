"""``init=MODEL.sleepnet``: what a run takes over from the model that it starts from, besides the weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepnet.core.errors import warn_do_not_trust
from sleepnet.core.stored_names import built_in_names
from sleepnet.data.night import Night
from sleepnet.inference.model import Model


def settings_for(init: Model, settings: Mapping[str, Any], named: bool) -> dict[str, Any]:
    """The ``model`` settings, with the file's encoder unless the user has ``named`` one.

    A plug-in is never taken from the file. Once the user names it, its arguments are, unless they give those too.
    """
    settings, theirs = dict(settings), init.method
    if settings.get("kind") != "network":
        return settings
    if not named and theirs.get("encoder") in built_in_names("encoder"):
        settings |= {"name": theirs["name"], "encoder": theirs["encoder"]}
    for part in ("encoder", "sequence"):
        key = f"{part}_args"
        if settings.get(part) == theirs.get(part) and theirs.get(key) and not settings.get(key):
            settings[key] = dict(theirs[key])
    return settings


def _seen(model: Model) -> set[str]:
    return {*model.training.get("fingerprints", ()), *(step["recording"] for step in model.finetuning)}


def warn_if_seen(init: Model, tested: Sequence[Night]) -> None:
    """Warn if the first model learnt from a recording that the new one will be tested on."""
    seen = _seen(init)
    if names := [night.entry.name for night in tested if night.fingerprint in seen]:
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        warn_do_not_trust(
            f"Do not trust the test scores: the model in init= was trained on {', '.join(names[:5])}{more}, so it has "
            "already seen test recordings of this run. Start from a model that was trained on other people."
        )


def with_origin(summary: Mapping[str, Any], init: Model | None) -> dict[str, Any]:
    """A training summary that also counts what the first model learnt from."""
    if init is None:
        return dict(summary)
    origin = {name: init.training.get(name) for name in ("dataset", "simulated", "subjects")}
    return {
        **summary,
        "init": {"name": init.method["name"], "scheme": init.scheme.name, **origin},
        "fingerprints": sorted({*summary["fingerprints"], *_seen(init)}),
    }
