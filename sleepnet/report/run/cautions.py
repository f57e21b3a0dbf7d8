"""What a reader must know before quoting a run's scores."""

from sleepnet.core.wording import counted, listed
from sleepnet.evaluation.metrics import certain_errors_warning
from sleepnet.evaluation.stage_mix import confounding_warning
from sleepnet.report.credits import YASA_CREDIT, simulated_share_text
from sleepnet.report.run.tables import default_variant, whole_recordings
from sleepnet.report.score_tables import Json

SIMULATED = "The data is simulated. These figures show that the software works, not how well it stages real sleep."
_OVERCONFIDENT = 0.1  # mean confidence less accuracy


def _about_scores(metrics: Json) -> list[str | None]:
    variant = default_variant(metrics)
    pooled = variant["pooled"]
    cautions = [certain_errors_warning(pooled)]
    if pooled["partly_labelled"] and not pooled["certain_errors"]:
        cautions.append(
            f"The scores leave out {counted(pooled['partly_labelled'], 'epoch')} labelled N, whose depth is unknown. "
            "None of them got a stage that is certainly wrong."
        )
    if missed := pooled["unpredicted"]:
        cautions.append(
            f"{counted(missed, 'scored epoch')} ({missed / (missed + pooled['epochs']):.1%}) got no prediction, for "
            "lack of usable signal. The scores leave them out."
        )
    if absent := [name for name, recall in pooled["recall"].items() if recall is None]:
        cautions.append(f"No test epoch was scored {listed(absent, 'or')}, so the scores say nothing about that.")
    whole, total = whole_recordings(variant), len(variant["per_recording"])
    if whole and 2 * len(whole) < total:
        cautions.append(
            f"Only {len(whole)} of the {total} recordings hold every stage, and the others are easier. "
            f"On those {len(whole)}, the mean κ of {metrics['default']} is {sum(whole) / len(whole):.3f}."
        )
    if (confidence := pooled["mean_confidence"]) is not None and confidence - pooled["accuracy"] > _OVERCONFIDENT:
        cautions.append(
            f"The model is too sure of itself: its mean confidence is {confidence:.0%}, and its accuracy "
            f"{pooled['accuracy']:.0%}."
        )
    return cautions


def about_recordings(metrics: Json) -> list[str]:
    """Those that the model had already seen, and those staged on the other side of the head."""
    cautions = []
    if seen := [metrics["labels"].get(name, name) for name in metrics["trained_on"]]:
        cautions.append(
            f"Do not trust these scores: the model was trained on {len(seen)} of the recordings ({listed(seen)}), "
            "so they flatter it."
        )
    if mirrored := [f"{metrics['labels'][name]} ({lead})" for name, lead in metrics["mirror_channels"].items()]:
        cautions.append(f"Staged on the mirror channel, on the other side of the head: {listed(mirrored)}.")
    return cautions


def about_model(metrics: Json) -> list[str]:
    """Where the model's knowledge came from, beside the cohort."""
    share = metrics["simulated_share"]
    return [simulated_share_text(share)] * (share > 0) + [YASA_CREDIT] * metrics["uses_pretrained"]


def run_cautions(metrics: Json) -> list[str]:
    cautions: list[str | None] = [SIMULATED] if metrics["simulated"] else []
    if not metrics["complete"]:
        done = f"{len(metrics['folds'])} of {metrics['planned_folds']}"
        cautions.append(f"The run is incomplete, with {done} folds finished. The scores cover only those.")
    cautions += [confounding_warning(metrics["confounding"]), *about_recordings(metrics)]
    if default_variant(metrics):
        cautions += _about_scores(metrics)
    elif metrics["folds"]:
        cautions.append("No subject was held out, so this run has no test scores.")
    if lacks := metrics["validation_lacks"]:
        short, folds = sum(bool(fold["validation_lacks"]) for fold in metrics["folds"]), len(metrics["folds"])
        where = f" of {short} of the {folds} folds" if folds > 1 else ""
        cautions.append(
            f"The validation subjects{where} lack {listed(lacks, 'or' if folds > 1 else 'and')}, "
            "so the validation κ says nothing about that, and may flatter."
        )
    return list(dict.fromkeys(filter(None, [*cautions, *about_model(metrics), *metrics["model_cautions"]])))
