"""What a reader of a model's stages should know about the model, and about this recording's fit to it."""

import math
from collections.abc import Iterator
from typing import Any

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.data.night import Night
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.trained import TrainedModel
from sleepnet.report.credits import simulated_share_text
from sleepnet.stagers.protocol import PublishedModel


def _single_models(model: TrainedModel) -> Iterator[TrainedModel]:
    """Yield the single models that have a share in the default variant."""
    if not model.members:
        yield model
    for member, weight in zip(model.members, model.weights, strict=True):
        if weight:
            yield from _single_models(member)


def _published(model: TrainedModel) -> list[PublishedModel]:
    return list(dict.fromkeys(published for one in _single_models(model) for published in one.traits.published))


def _learnt_here(model: TrainedModel) -> bool:
    """Tell whether a single model was trained on a user's cohort."""
    return model.traits.learns_from_cohort and model.training["subjects"] is not None


def _age_text(years: float) -> str:
    count, unit = (round(years * 12), "month") if years < 2 else (math.floor(years + 1e-6), "year")
    return f"{count} {unit}" if count == 1 else f"{count} {unit}s"


def _age_finding(model: TrainedModel, years: float) -> Finding | None:
    ranges = {published.name: published.age_years for published in model.traits.published}
    if _learnt_here(model):
        if not model.training.get("age_years"):
            return None
        ranges = {"the model": model.training["age_years"]} | ranges
    if not ranges or any(low - 1e-6 <= years <= high + 1e-6 for low, high in ranges.values()):
        return None
    name, (low, high) = next(iter(ranges.items()))
    fact = f"lies outside the training ages of {name} ({_age_text(low)} to {_age_text(high)})"
    if years < 1 and low >= 2:
        text = (
            f"Do not trust these stages: the patient's age {fact}, and an infant's sleep EEG is of another kind. "
            "Have a random sample scored (sleepnet review --audit), which measures how far the stages hold."
        )
        return Finding("infant_age", Severity.DO_NOT_TRUST, text)
    text = f"The patient's age {fact}. Sleep EEG changes with age, so check a part of the stages by eye."
    return Finding("age_outside_training", Severity.CAUTION, text)


def age_findings(model: TrainedModel, age_days: float | None) -> tuple[Finding, ...]:
    """Find whether a patient's age is one that the model, or a member of it, has not seen. At most one is given."""
    if age_days is None:
        return ()
    return by_severity(_age_finding(one, age_days / DAYS_PER_YEAR) for one in _single_models(model))[:1]


def model_findings(model: TrainedModel) -> tuple[Finding, ...]:
    """List what should be known of a model, whichever recording it stages."""
    findings = []
    for training in (one.training for one in _single_models(model) if _learnt_here(one)):
        if training["simulated"]:
            text = "This model learnt from simulated sleep. Its stages say nothing about a real patient."
            findings.append(Finding("simulated_model", Severity.CAUTION, text))
        elif share := training.get("simulated_share"):
            findings.append(Finding("partly_simulated_model", Severity.NOTE, simulated_share_text(share)))
    if published := _published(model):
        ages = " and ".join(
            f"{one.name} learnt from people aged {math.floor(one.age_years[0])} to {math.floor(one.age_years[1])}"
            for one in published
        )
        unseen = (
            "no infants and no intensive care"
            if min(one.age_years[0] for one in published) >= 1
            else "no intensive care"
        )
        text = f"{ages}. These weights have seen {unseen}, so have a part of such a recording scored by eye."
        findings.append(Finding("published_model", Severity.NOTE, text))
    findings += [Finding("untested_model", Severity.CAUTION, one.untested) for one in published if one.untested]
    findings += [Finding.from_json(one) for step in model.finetuning[-1:] for one in step.get("findings", ())]
    return by_severity(findings)


def cohort_findings(model: TrainedModel, cohort: str | None) -> tuple[Finding, ...]:
    """Find whether published weights have seen a public cohort, and say so if some were left out for that reason.

    Parameters
    ----------
    model : TrainedModel
        As it was before `TrainedModel.for_cohort`.
    cohort : str or None
        As ``dataset=`` names it.
    """
    before, after = (
        [one.name for one in _published(which) if cohort in one.cohorts] for which in (model, model.for_cohort(cohort))
    )
    findings = []
    if after:
        text = f"{' and '.join(after)} learnt from the cohort {cohort}, so a score on it is no test of the model."
        findings.append(Finding("cohort_seen", Severity.CAUTION, text))
    if cleared := [name for name in before if name not in after]:
        text = f"Of {' and '.join(cleared)}, only the network that never saw the cohort {cohort} is used."
        findings.append(Finding("cohort_left_out", Severity.NOTE, text))
    return tuple(findings)


def night_findings(model: TrainedModel, night: Night, hypnogram: Hypnogram) -> tuple[Finding, ...]:
    """Find all that staging says about a model and its fit to a recording, for a recording that is prepared.

    Parameters
    ----------
    model : TrainedModel
    night : Night
    hypnogram : Hypnogram
        The model's stages of that night.
    """
    shift = ShiftCheck(model, night)
    shift.add(night.epochs)
    return by_severity([*model_findings(model), *age_findings(model, night.entry.age_days), *shift.findings(hypnogram)])


def _finetuning_text(step: dict[str, Any]) -> str:
    if step["method"] == "no_labels" or not step["seconds"]:
        return "without labels"
    unseen = [stage for stage, count in step["epochs"].items() if not count]
    hours = sum(last - first for first, last in step["seconds"]) / 3600
    return f"{hours:.1f} scored hours" + (f", with no {', '.join(unseen)}" if unseen else "")


def _trained_on(model: TrainedModel) -> str:
    sources = [published.trained_on for published in model.traits.published]
    if _learnt_here(model):
        simulated = model.training["simulated"]
        cohort = "simulated subjects, so it says nothing about real sleep" if simulated else "subjects"
        sources.append(f"{model.training['subjects']} {cohort}")
    return ", then ".join(sources)


def model_facts(model: TrainedModel) -> dict[str, str]:
    """Describe a model for a report, by heading: what it is, what it learnt from, and whom to credit."""
    facts = {"Model": f"{model.method['name']}, classes {', '.join(model.classes)}"}
    if model.members:
        shares = zip(model.members, model.weights, strict=True)
        facts["Members"] = ", ".join(
            f"{member.method['name']} ({weight:.0%} of the weight)" for member, weight in shares
        )
    singles = list(_single_models(model))
    facts["Trained on"] = "; ".join(
        f"{one.method['name']}: {_trained_on(one)}" if model.members else _trained_on(one) for one in singles
    )
    if model.traits.learns_from_cohort and (epochs := model.training["epochs"]):
        facts["Training epochs"] = ", ".join(f"{stage} {count:,}" for stage, count in epochs.items())
    if ages := model.training.get("age_years"):
        facts["Training ages"] = " to ".join(map(_age_text, ages))
    if model.traits.published:
        facts["Credit"] = " ".join(published.credit for published in model.traits.published)
    for number, step in enumerate(model.finetuning, 1):
        facts[f"Fine-tuning {number}"] = _finetuning_text(dict(step))
    return facts
