"""``init=MODEL.sleepnet``: what a run takes over from the model that it starts from, besides the weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.stored_names import built_in_names
from sleepnet.core.wording import listed
from sleepnet.data.night import Night
from sleepnet.inference.model import Model
from sleepnet.io.recording import same_recording

_WITHOUT_STAGES = "fingerprints_without_stages"  # in a training summary: what only pretraining has seen


def settings_for(init: Model, settings: Mapping[str, Any], named: bool) -> dict[str, Any]:
    """Give the ``model`` settings the file's encoder unless the user has ``named`` one.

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


def _seen(model: Model) -> tuple[set[str], set[str]]:
    """List the fingerprints of the recordings that a model has seen with their stages, and without."""
    own = {*model.training.get("fingerprints", ()), *(step["recording"] for step in model.finetuning)}
    return (set(), own) if "pretraining" in model.training else (own, set(model.training.get(_WITHOUT_STAGES, ())))


def warn_if_seen(init: Model, tested: Sequence[Night]) -> list[Finding]:
    """Announce, and return, a finding if the first model has seen a recording of a subject who will be tested."""
    with_stages, without = (
        [night.entry.name for night in tested if any(same_recording(night.fingerprint, one) for one in known)]
        for known in _seen(init)
    )
    findings = []
    if with_stages:
        text = (
            f"Do not trust the test scores: the model in init= was trained on {listed(with_stages)}, so it has "
            "already seen test recordings of this run. Start from a model that was trained on other people."
        )
        findings.append(Finding("init_saw_test_subjects", Severity.DO_NOT_TRUST, text))
    elif without:
        text = (
            f"The encoder in init= was pretrained on {listed(without)}, so it has already seen test subjects of this "
            "run, though not their stages. The scores may therefore be too high for new people."
        )
        findings.append(Finding("pretrained_on_test_subjects", Severity.CAUTION, text))
    announce(findings)
    return findings


def with_origin(summary: Mapping[str, Any], init: Model | None) -> dict[str, Any]:
    """Add to a training summary what the first model learnt from."""
    if init is None:
        return dict(summary)
    origin = {name: init.training.get(name) for name in ("dataset", "simulated", "subjects")}
    with_stages, without = _seen(init)
    return {
        **summary,
        "init": {"name": init.method["name"], "scheme": init.scheme.name, **origin},
        "fingerprints": sorted({*summary["fingerprints"], *with_stages}),
        **({_WITHOUT_STAGES: sorted(without)} if without else {}),
    }
