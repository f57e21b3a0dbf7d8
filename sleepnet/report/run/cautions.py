"""The findings of a run: what a reader must know before quoting its scores."""

from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.wording import DO_NOT_TRUST, counted, listed
from sleepnet.evaluation.metrics import certain_errors_finding
from sleepnet.evaluation.stage_mix import confounding_finding
from sleepnet.report.credits import YASA_CREDIT, simulated_share_text
from sleepnet.report.run.tables import default_variant, whole_recordings
from sleepnet.report.score_tables import Json

SIMULATED = Finding(
    "simulated_data",
    Severity.CAUTION,
    "The data is simulated. These figures show that the software works, not how well it stages real sleep.",
)
_OVERCONFIDENT = 0.1  # mean confidence less accuracy


def _about_scores(metrics: Json) -> list[Finding | None]:
    variant = default_variant(metrics)
    pooled = variant["pooled"]
    found = [certain_errors_finding(pooled)]
    if pooled["partly_labelled"] and not pooled["certain_errors"]:
        text = (
            f"The scores leave out {counted(pooled['partly_labelled'], 'epoch')} labelled N or IS. "
            "None of them got a stage that is certainly wrong."
        )
        found.append(Finding("epochs_left_out", Severity.NOTE, text))
    if missed := pooled["unpredicted"]:
        text = (
            f"{counted(missed, 'scored epoch')} ({missed / (missed + pooled['epochs']):.1%}) got no prediction, for "
            "lack of usable signal. The scores leave them out."
        )
        found.append(Finding("epochs_left_out", Severity.CAUTION, text))
    if absent := [name for name, recall in pooled["recall"].items() if recall is None]:
        text = f"No test epoch was scored {listed(absent, 'or')}, so the scores say nothing about that."
        found.append(Finding("stage_untested", Severity.CAUTION, text))
    whole, total = whole_recordings(variant), len(variant["per_recording"])
    if whole and 2 * len(whole) < total:
        text = (
            f"Only {len(whole)} of the {total} recordings hold every stage, and the others are easier. "
            f"On those {len(whole)}, the mean κ of {metrics['default']} is {sum(whole) / len(whole):.3f}."
        )
        found.append(Finding("easy_recordings", Severity.CAUTION, text))
    if (confidence := pooled["mean_confidence"]) is not None and confidence - pooled["accuracy"] > _OVERCONFIDENT:
        text = (
            f"The model is too sure of itself: its mean confidence is {confidence:.0%}, and its accuracy "
            f"{pooled['accuracy']:.0%}."
        )
        found.append(Finding("overconfident", Severity.CAUTION, text))
    return found


def _of_recordings(metrics: Json) -> list[Finding]:
    """Give each kind of finding that the test recordings carry once, in the first one's words, and count the rest."""
    alike: dict[tuple[str, str], dict[str, Finding]] = {}
    for name, stored in metrics["findings"].items():
        for finding in map(Finding.from_json, stored):
            repeats = metrics["simulated"] and finding.code == "simulated_model"
            if finding.severity is not Severity.NOTE and not repeats:
                alike.setdefault((finding.code, finding.severity), {}).setdefault(metrics["labels"][name], finding)
    found = []
    for by_label in alike.values():
        (_, first), *others = by_label.items()
        same = [name for name, one in by_label.items() if one.text == first.text]
        rest = [name for name, _ in others if name not in same]
        whose = "" if len(same) == len(metrics["labels"]) > 1 else f"{listed(same, most=5)}: "
        text = whose + first.text + (f" Likewise for {listed(rest, most=5)}." if rest else "")
        found.append(Finding(first.code, first.severity, text))
    # An earlier release stored sentences, with their severity in the wording.
    for text in metrics["model_cautions"]:
        found.append(
            Finding("earlier_warning", Severity.DO_NOT_TRUST if DO_NOT_TRUST in text else Severity.CAUTION, text)
        )
    return found


def about_data_and_model(metrics: Json) -> list[Finding | None]:
    """List the findings about the cohort, its recordings and where the model's knowledge came from."""
    found = [confounding_finding(metrics["confounding"]), *_of_recordings(metrics)]
    if seen := [metrics["labels"].get(name, name) for name in metrics["trained_on"]]:
        text = (
            f"Do not trust these scores: the model was trained on {len(seen)} of the recordings ({listed(seen)}), "
            "so they flatter it."
        )
        found = [one for one in found if one and one.code != "trained_on"]
        found.append(Finding("trained_on", Severity.DO_NOT_TRUST, text))
    if mirrored := [f"{metrics['labels'][name]} ({lead})" for name, lead in metrics["mirror_channels"].items()]:
        text = f"Staged on the mirror channel, on the other side of the head: {listed(mirrored)}."
        found.append(Finding("mirror_channel", Severity.NOTE, text))
    if (share := metrics["simulated_share"]) > 0:
        found.append(Finding("model_origin", Severity.NOTE, simulated_share_text(share)))
    # A run of an earlier release stored no credit, and could use only YASA's classifier.
    credits = metrics["credit"] or ([YASA_CREDIT] if metrics["uses_pretrained"] else [])
    found += [Finding("model_origin", Severity.NOTE, text) for text in credits]
    return found


def run_findings(metrics: Json) -> tuple[Finding, ...]:
    """List all findings of a run, the most severe first."""
    found: list[Finding | None] = [SIMULATED] if metrics["simulated"] else []
    if not metrics["complete"]:
        done = f"{len(metrics['folds'])} of {metrics['planned_folds']}"
        text = f"The run is incomplete, with {done} folds finished. The scores cover only those."
        found.append(Finding("run_incomplete", Severity.CAUTION, text))
    if default_variant(metrics):
        found += _about_scores(metrics)
    elif metrics["folds"]:
        found.append(
            Finding("no_test_scores", Severity.NOTE, "No subject was held out, so this run has no test scores.")
        )
    if lacks := metrics["validation_lacks"]:
        short, folds = sum(bool(fold["validation_lacks"]) for fold in metrics["folds"]), len(metrics["folds"])
        where = f" of {short} of the {folds} folds" if folds > 1 else ""
        text = (
            f"The validation subjects{where} lack {listed(lacks, 'or' if folds > 1 else 'and')}, "
            "so the validation κ says nothing about that, and may flatter."
        )
        found.append(Finding("stage_untested", Severity.CAUTION, text))
    return by_severity([*found, *about_data_and_model(metrics)])
