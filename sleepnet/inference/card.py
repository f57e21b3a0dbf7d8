"""A model's card: what it reads, whom it learnt from, how well it scored, and its limits. It names no patient."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from sleepnet.core.wording import counted, listed
from sleepnet.inference.cautions import model_facts, model_findings
from sleepnet.inference.trained import TrainedModel

AnyModel = TypeVar("AnyModel", bound=TrainedModel)

_SCORES = {"kappa": "Cohen's κ", "accuracy": "Accuracy", "macro_f1": "Macro F1"}
_RESEARCH_ONLY = "A research tool, and not a medical device. Do not use it to make decisions about a patient."
_CHECK_IT = "Its scores hold for sleepers and equipment like those above. Elsewhere, measure it with `review --audit`."


def with_run_scores(model: AnyModel, run: Path) -> AnyModel:
    """Give a model its run's scores on the test subjects, pooled over folds. A run without any changes nothing."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        metrics = json.loads((run / "metrics.json").read_bytes())
        variant = model.fitted.default if model.fitted.default in metrics["variants"] else metrics["default"]
        found = metrics["variants"][variant]
        scores = {name: [found["pooled"][name], *(found["intervals"].get(name) or (None, None))] for name in _SCORES}
        summary = {"variant": variant, "folds": len(metrics["folds"]), "subjects": found["pooled"]["subjects"]}
        return replace(model, training={**model.training, "scores": summary | scores})
    return model


def model_card(model: TrainedModel) -> dict[str, dict[str, str]]:
    """Describe a model, whichever release made it.

    Returns
    -------
    dict
        The sections ``Model``, ``Training``, ``Scores`` and ``Limits``, each a mapping of headings to text.
    """
    facts = model_facts(model)
    about = {name: facts.pop(name) for name in ("Model", "Members") if name in facts}
    licences = facts.pop("Credit", "none")
    facts.setdefault("Training ages", _published_ages(model) or "not stated")
    limits = {finding.code.replace("_", " ").capitalize(): finding.text for finding in model_findings(model)}
    if lacking := [stage for stage, count in model.training.get("epochs", {}).items() if not count]:
        limits["Stages not seen"] = f"Its training subjects had no {listed(lacking, 'or')}."
    if model.finetuning:
        limits["One patient's"] = "It was fine-tuned to one patient, and may stage others worse than before."
    return {
        "Model": about | {"Signals": _signals(model), "Variants": ", ".join(model.variants) + " (the default first)"},
        "Training": facts | {"Simulated share": _simulated_share(model), "Pretrained parts and licences": licences},
        "Scores": _scores(model),
        "Limits": limits | {"Elsewhere": _CHECK_IT, "Use": _RESEARCH_ONLY},
    }


def _signals(model: TrainedModel) -> str:
    names: list[str] = []
    for signal in sorted(model.inputs.signals, key=lambda signal: not signal.required):
        name = " ".join(filter(None, (signal.kind.upper(), signal.derivation)))
        if signal.read and not any(one.split()[0] == signal.kind.upper() for one in names):
            names.append(name if signal.required else f"{signal.kind.upper()} where there is one")
    return ", ".join([*names, *(covariate.name for covariate in model.inputs.covariates)])


def _published_ages(model: TrainedModel) -> str:
    ages = ((one.name, *map(int, one.age_years)) for one in model.traits.published)
    return "; ".join(f"{name}: {low} to {high} years" for name, low, high in ages)


def _simulated_share(model: TrainedModel) -> str:
    if model.members:
        return "; ".join(f"{member.method['name']}: {_simulated_share(member)}" for member in model.members)
    share = 1.0 if model.training.get("simulated") else model.training.get("simulated_share") or 0.0
    return f"{max(share, 0.01):.0%}" if share else "none"


def _scores(model: TrainedModel) -> dict[str, str]:
    scores: Mapping[str, Any] | None = model.training.get("scores")
    if not scores:
        rows = {"Test subjects": "None are recorded. Measure it on a scored cohort with `sleepnet evaluate`."}
        if (kappa := model.training.get("validation_kappa")) is not None:
            rows["Validation κ"] = f"{kappa:.2f}, on subjects who also steered its training, so it flatters"
        return rows
    subjects = counted(scores["subjects"], "simulated subject" if model.training.get("simulated") else "subject")
    basis = f"{subjects} in {counted(scores['folds'], 'fold')}, each staged by a model that had not seen them"
    rows = {
        "Test subjects": f"{basis} (variant {scores['variant']}{', before fine-tuning' if model.finetuning else ''})"
    }
    for name, title in _SCORES.items():
        value, low, high = scores[name]
        if value is not None:
            rows[title] = f"{value:.2f}" + ("" if low is None else f" (95% interval {low:.2f} to {high:.2f})")
    return rows


def card_markdown(model: TrainedModel, file_name: str) -> str:
    """Lay out a model's card as the ``README.md`` of a repository on a Hugging Face hub."""

    def plain(text: str) -> str:
        return re.sub(r"([\\\[\]<>|])", r"\\\1", " ".join(text.split()))

    lines = ["---", "library_name: sleepnet", "tags: [sleep-staging, eeg]", "---", "", f"# {plain(file_name)}", ""]
    lines += ["Stages sleep in 30 s epochs, with sleepnet:", ""]
    lines += [f"    sleepnet stage hf://OWNER/NAME/{plain(file_name)} night.edf --out night.csv"]
    for section, rows in model_card(model).items():
        lines += ["", f"## {section}", "", *(f"- **{plain(name)}:** {plain(text)}" for name, text in rows.items())]
    return "\n".join([*lines, ""])
