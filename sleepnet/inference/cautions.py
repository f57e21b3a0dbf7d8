"""What a reader of a model's stages should know about the model, and about this recording's fit to it."""

import math
from typing import Any

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.errors import warn, warn_do_not_trust
from sleepnet.data.extraction import Source
from sleepnet.evaluation.trust import DO_NOT_TRUST, is_severe
from sleepnet.inference.trained import TrainedModel
from sleepnet.report.credits import YASA_CREDIT, simulated_share_text
from sleepnet.stagers.blend import BlendStager
from sleepnet.stagers.pretrained.stager import PretrainedStager

_PRETRAINED_YEARS = (5, 93.999)
_PRETRAINED_LIMITS = (
    "The pretrained classifier learnt from whole nights of people aged 5 to 93. It has seen no infants and no "
    "intensive care, so have a part of such a recording scored by eye before you rely on it."
)


def pretrained_share(model: TrainedModel) -> float:
    """How much of the default variant's evidence is the pretrained classifier's."""
    stager = model.fitted.stager
    return stager.weight if isinstance(stager, BlendStager) else float(isinstance(stager, PretrainedStager))


def uses_pretrained(model: TrainedModel) -> bool:
    return isinstance(model.fitted.stager, BlendStager | PretrainedStager)


def _age_text(years: float) -> str:
    count, unit = (round(years * 12), "month") if years < 2 else (math.floor(years + 1e-6), "year")
    return f"{count} {unit}{'s' * (count != 1)}"


def age_caution(model: TrainedModel, age_days: float | None) -> str | None:
    share = pretrained_share(model)
    ranges = [model.training.get("age_years")] * (share < 1) + [_PRETRAINED_YEARS] * (share > 0)
    if age_days is None:
        return None
    years = age_days / DAYS_PER_YEAR
    outside = [span for span in ranges if span and not span[0] - 1e-6 <= years <= span[1] + 1e-6]
    if not outside:
        return None
    low, high = outside[0]
    learner = "pretrained classifier" if outside[0] is _PRETRAINED_YEARS else "model"
    fact = f"lies outside the training ages of the {learner} ({_age_text(low)} to {_age_text(high)})"
    if years < 1 and low >= 2 and not model.finetuning:
        return (
            f"{DO_NOT_TRUST} these stages: the patient's age {fact}, and an infant's sleep EEG is of another kind. "
            "Have a part of it scored by eye, and fine-tune on that."
        )
    return f"The patient's age {fact}. Sleep EEG changes with age, so check a part of the stages by eye."


def give_caution(source: Source, caution: str | None) -> None:
    """Warn once, and keep the sentence for the recording's report."""
    if caution and caution not in source.cautions:
        source.cautions.append(caution)
        (warn_do_not_trust if is_severe(caution) else warn)(f"{source.name}: {caution}")


def model_cautions(model: TrainedModel, source: Source | None = None) -> list[str]:
    """For a report. With a ``source`` that has been staged, also what was found about that recording."""
    cautions = []
    if model.training["simulated"]:
        cautions.append("This model learnt from simulated sleep. Its stages say nothing about a real patient.")
    elif share := model.training.get("simulated_share"):
        cautions.append(simulated_share_text(share))
    if pretrained_share(model) > 0:
        cautions.append(_PRETRAINED_LIMITS)
    return cautions + (source.cautions if source else [])


def _finetuning_text(step: dict[str, Any]) -> str:
    if step["method"] == "no_labels" or not step["seconds"]:
        return "without labels"
    unseen = [stage for stage, count in step["epochs"].items() if not count]
    hours = sum(last - first for first, last in step["seconds"]) / 3600
    return f"{hours:.1f} scored hours" + (f", with no {', '.join(unseen)}" if unseen else "")


def model_facts(model: TrainedModel) -> dict[str, str]:
    """For a report: what the model is, and what it learnt from."""
    training = model.training
    facts = {"Model": f"{model.method['name']}, classes {', '.join(model.classes)}"}
    if isinstance(model.fitted.stager, PretrainedStager):
        facts["Trained on"] = "about 3,000 nights from the National Sleep Research Resource"
    else:
        cohort = "simulated subjects, so it says nothing about real sleep" if training["simulated"] else "subjects"
        facts["Trained on"] = f"{training['subjects']} {cohort}"
        facts["Training epochs"] = ", ".join(f"{stage} {count:,}" for stage, count in training["epochs"].items())
    if ages := training.get("age_years"):
        facts["Training ages"] = " to ".join(map(_age_text, ages))
    if isinstance(model.fitted.stager, BlendStager):
        facts["Prior"] = f"pretrained, with {pretrained_share(model):.0%} of the weight in the variant blend"
    if uses_pretrained(model):
        facts["Credit"] = YASA_CREDIT
    for number, step in enumerate(model.finetuning, 1):
        facts[f"Fine-tuning {number}"] = _finetuning_text(dict(step))
    return facts
