"""Staging the prepared recordings of a cohort, to score a model on them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, concerning, warn
from sleepnet.core.progress import progress_bar
from sleepnet.data.dataset import Dataset
from sleepnet.data.night import Night, cohort_digest
from sleepnet.data.store import prepare_cohort
from sleepnet.evaluation import runs
from sleepnet.evaluation.results import FoldResult, Prediction, RunInfo
from sleepnet.inference.cautions import age_caution, uses_pretrained
from sleepnet.inference.model import Model, names_pretrained
from sleepnet.inference.recordings import seen_seconds, unit_problem
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.staging import NightEvidence, marked_seen
from sleepnet.io.outputs import write_text
from sleepnet.report.run.page import write_run_report


def predict(model: Model, night: Night, variants: Sequence[str] | None = None) -> Prediction:
    """Every variant's stages, from one pass through the stager. Hours seen in fine-tuning count as unscored."""
    with concerning(night.entry.name):
        evidence = NightEvidence.of(model.fitted.stager, [night.epochs])
    seen = seen_seconds(model, night.fingerprint)
    predicted = {
        name: marked_seen(
            evidence.decoded(model.fitted.variant(name), model.scheme, night.scoring.start, night.channel), seen
        )
        for name in variants or model.fitted.variants
    }
    scored = night.scoring.without(marked_seen(night.scoring, seen).used_for_finetuning)
    entry = night.entry
    return Prediction(
        entry.name,
        entry.subject,
        replace(scored, channel=night.channel),
        predicted,
        entry.age_days,
        entry.groups,
        second_scored=night.second_scoring,
    )


def _model_settings(file: str, model: Model) -> dict[str, str]:
    """What tells this model from another, so that a folder never mixes their results."""
    if names_pretrained(file):
        return {"model_file": str(file), "model_contents": model.scheme.name}
    contents = hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]
    return {"model_file": str(Path(file).resolve()), "model_contents": contents}


def _once_each(cautions: Sequence[tuple[str, str]]) -> list[str]:
    """Cautions about (recording, text) that begin alike are given once, with the number of the others."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, text in cautions:
        alike.setdefault(tuple(text.split()[:3]), []).append(f"{name}: {text}")
    return [
        first + (f" The like goes for {len(others)} more of the recordings." if others else "")
        for first, *others in alike.values()
    ]


def evaluate_model(
    model: Model, dataset: Dataset, inputs: Inputs, run: Path, config: Mapping[str, Any]
) -> dict[str, Any]:
    """Score a model on a whole cohort, into a run folder of one fold."""
    dataset.check_outside(run)
    nights = prepare_cohort(dataset, inputs)
    problems = [unit_problem(model, night.entry.name, night.in_microvolts) for night in nights]
    if any(problems):
        raise InputError("\n".join(filter(None, problems)))
    if known := [night.entry.name for night in nights if model.was_trained_on(night.fingerprint)]:
        warn(
            f"The model was trained on {len(known)} of these recordings ({known[0]} is one), so the scores flatter it."
        )
    predictions, cautions = [], []
    with progress_bar("Staging", len(nights)) as advance:
        for night in nights:
            predictions.append(predict(model, night))
            shift = ShiftCheck(model, night)
            shift.add(night.epochs)
            found = (
                age_caution(model, night.entry.age_days),
                *shift.warnings(predictions[-1].predicted[model.fitted.default]),
            )
            cautions += [(night.entry.label, caution) for caution in found if caution]
            advance()
    summary = _once_each(cautions)
    for caution in summary:
        warn(caution)
    settings = {
        "dataset": dataset.settings() | {"eeg": inputs.eeg},
        **_model_settings(config["model_file"], model),
        "cohort_contents": cohort_digest(nights),
    }
    runs.claim_run(run, RunInfo(dataset.name, model.scheme.name, model.method["name"], 1, dataset.simulated, settings))
    record_config(run, config)
    subjects = tuple(sorted({night.entry.subject for night in nights}))
    notes = {
        "simulated_share": model.training.get("simulated_share", 0),
        "pretrained": uses_pretrained(model),
        "trained_on": known,
        "cautions": summary,
    }
    runs.save_fold(run, FoldResult(0, (), (), subjects, model.fitted.default, tuple(predictions), notes=notes))
    return finish_run(run)


def record_config(run: Path, config: Mapping[str, Any]) -> None:
    write_text(run / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))


def finish_run(run: Path) -> dict[str, Any]:
    """Score and report the folds that are done."""
    metrics = runs.write_metrics(run)
    write_run_report(run, metrics)
    return metrics
