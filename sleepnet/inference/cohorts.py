"""Staging the prepared recordings of a cohort, to score a model on them."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, concerning, warn
from sleepnet.core.findings import Finding, announce
from sleepnet.core.progress import progress_bar, say
from sleepnet.core.wording import counted
from sleepnet.data.covariates import covariate_findings, with_covariates
from sleepnet.data.dataset import Dataset
from sleepnet.data.night import Night, cohort_digest
from sleepnet.data.store import prepare_members
from sleepnet.evaluation import runs
from sleepnet.evaluation.results import FoldResult, Prediction, RunInfo
from sleepnet.evaluation.trust import trust_findings
from sleepnet.inference.cautions import cohort_findings, night_findings
from sleepnet.inference.model import Model
from sleepnet.inference.published import model_name
from sleepnet.inference.recordings import seen_seconds, unit_problem
from sleepnet.inference.staging import NightEvidence, marked_seen
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.outputs import write_text
from sleepnet.report.run.page import write_run_report
from sleepnet.stagers.multimodal import signal_findings

UNSCORED_FOLDER = "unscored"


def predict(model: Model, night: Night, variants: Sequence[str] | None = None) -> Prediction:
    """Stage a night by every variant, in one pass through the stager. Hours seen in fine-tuning count as unscored."""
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
        eeg=eeg.derivation if (eeg := night.epochs.eeg) else "",
    )


def with_findings(model: Model, night: Night, prediction: Prediction, more: Sequence[Finding] = ()) -> Prediction:
    """Put on each variant's stages all that staging the recording's file would find, and ``more``."""
    shared = [
        *more,
        *night.findings,
        *signal_findings(prediction.predicted[model.fitted.default]),
        *covariate_findings(model.inputs.covariates, night.epochs.covariates),
        *night_findings(model, night, prediction.predicted[model.fitted.default]),
    ]
    staged = {name: one.with_findings([*shared, *trust_findings(one)]) for name, one in prediction.predicted.items()}
    return replace(prediction, predicted=staged)


def stage_unscored(model: Model, nights: Sequence[Night], folder: Path) -> None:
    """Write a hypnogram of each unscored night into ``folder``, and announce any that should not be trusted."""
    with progress_bar("Staging unscored recordings", len(nights)) as advance:
        for night in nights:
            prediction = with_findings(model, night, predict(model, night, [model.fitted.default]))
            hypnogram = prediction.predicted[model.fitted.default]
            announce((finding for finding in hypnogram.findings if finding.severe), night.entry.label)
            write_hypnogram(hypnogram, folder / f"{night.entry.name}.csv")
            advance()


def say_where_unscored(nights: Sequence[Night], run: Path) -> None:
    """Tell the user where a run keeps the stages of its unscored recordings, if it has any."""
    if nights:
        say(f"The stages of {counted(len(nights), 'unscored recording')} are in {run / UNSCORED_FOLDER}.")


def _model_settings(file: str, model: Model) -> dict[str, str]:
    """Give what tells this model from another, so that a folder never mixes their results."""
    if model_name(file) or not Path(file).is_file():  # a word, or a name on a hub
        return {"model_file": str(file), "model_contents": model.scheme.name}
    contents = hashlib.sha256(Path(file).read_bytes()).hexdigest()[:16]
    return {"model_file": str(Path(file).resolve()), "model_contents": contents}


def evaluate_model(
    model: Model, dataset: Dataset, inputs: Inputs, run: Path, config: Mapping[str, Any], events: Path | None = None
) -> dict[str, Any]:
    """Score a model on a whole cohort, into a run folder of one fold, and return its metrics.

    Parameters
    ----------
    model : Model
    dataset : Dataset
    inputs : Inputs
        The model's, with any channels that the user has named.
    run : Path
    config : mapping
        Recorded as the folder's ``config.yaml``.
    events : Path, optional
        The event table, for a model that is told of exposures.
    """
    dataset.check_outside(run)
    members = prepare_members(dataset, inputs)
    nights, unscored = (with_covariates(some, inputs.covariates, dataset, events) for some in members)
    problems = [unit_problem(model, night.entry.name, night.in_microvolts) for night in (*nights, *unscored)]
    if any(problems):
        raise InputError("\n".join(filter(None, problems)))
    if known := [night.entry.name for night in nights if model.was_trained_on(night.fingerprint)]:
        warn(
            f"The model was trained on {len(known)} of these recordings ({known[0]} is one), so the scores flatter it."
        )
    about_cohort, model = cohort_findings(model, dataset.name), model.for_cohort(dataset.name)
    settings = {
        "dataset": dataset.settings() | {"eeg": inputs.eeg},
        **_model_settings(config["model_file"], model),
        "cohort_contents": cohort_digest(nights),
    }
    predictions = []
    with progress_bar("Staging", len(nights)) as advance:
        for night in nights:
            predictions.append(with_findings(model, night, predict(model, night), about_cohort))
            advance()
    runs.claim_run(run, RunInfo(dataset.name, model.scheme.name, model.method["name"], 1, dataset.simulated, settings))
    record_config(run, config)
    stage_unscored(model, unscored, run / UNSCORED_FOLDER)
    subjects = tuple(sorted({night.entry.subject for night in nights}))
    notes = {
        "simulated_share": model.training.get("simulated_share", 0),
        "credit": [published.credit for published in model.traits.published],
        "trained_on": known,
        "unscored": [night.entry.name for night in unscored],
    }
    runs.save_fold(run, FoldResult(0, (), (), subjects, model.fitted.default, tuple(predictions), notes=notes))
    say_where_unscored(unscored, run)
    return finish_run(run)


def record_config(run: Path, config: Mapping[str, Any]) -> None:
    """Write a run's ``config.yaml``."""
    write_text(run / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))


def finish_run(run: Path) -> dict[str, Any]:
    """Score and report the folds that are done."""
    metrics = runs.write_metrics(run)
    write_run_report(run, metrics)
    return metrics
