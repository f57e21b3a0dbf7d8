"""A study's methods in words, with the versions, settings and citations, ready to adapt for a paper."""

from importlib import metadata
from statistics import median

from sleepnet import __version__
from sleepnet.analysis.microstructure import criteria_for
from sleepnet.core.wording import listed
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.model import Model
from sleepnet.studies.child import FOLDS
from sleepnet.studies.figures import children_text
from sleepnet.studies.results import StudyResults

_REFERENCES = {
    "Angelopoulos et al., 2023": "Angelopoulos AN, Bates S, Fannjiang C, Jordan MI, Zrnic T. Prediction-powered "
    "inference. Science 2023;382:669-674.",
    "Bland and Altman, 1986": "Bland JM, Altman DG. Statistical methods for assessing agreement between two methods of "
    "clinical measurement. Lancet 1986;1:307-310.",
    "Guillot and Thorey": "Guillot A, Thorey V. RobustSleepNet: transfer learning for automated sleep staging at "
    "scale. IEEE Trans Neural Syst Rehabil Eng 2021;29:1441-1451.",
    "Vallat and Walker": "Vallat R, Walker MP. An open-source, high-performance tool for automated sleep staging. "
    "eLife 2021;10:e70092.",
    "Zrnic and Candès, 2024": "Zrnic T, Candès EJ. Cross-prediction-powered inference. PNAS 2024;121:e2322083121.",
}
_LIBRARIES = ("numpy", "scipy", "onnxruntime", "torch", "yasa")


def methods_text(results: StudyResults, model: Model, model_contents: str | None) -> tuple[str, list[str]]:
    """Describe what this study did, and only that. Return the paragraph, and the references that it cites."""
    parts = (_staging(results, model, model_contents), _inclusion(results), _checks(results), _analyses(results))
    text = " ".join(sentence for part in parts for sentence in part)
    return text, [reference for cited, reference in _REFERENCES.items() if cited in text]


def methods_markdown(paragraph: str, references: list[str], settings: list[tuple[str, str]]) -> str:
    """Lay out ``methods.md``."""

    def plain(text: str) -> str:
        return text.replace("<", "&lt;").replace("|", "\\|").replace("](", "]\\(")

    lines = ["# Methods", "", "Adapt this, and fill in what stands in square brackets.", "", plain(paragraph), ""]
    lines += ["## References", "", *(f"- {reference}" for reference in references), ""]
    lines += ["## Settings and versions", "", "| | |", "|---|---|"]
    return "\n".join([*lines, *(f"| {name} | {plain(value)} |" for name, value in settings), ""])


def settings_rows(results: StudyResults, model: Model, model_contents: str | None) -> list[tuple[str, str]]:
    """List the versions, the model and the settings, without any path."""
    chosen = results.settings
    rows = {
        "sleepnet": __version__,
        "Libraries": ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
        **model_facts(model),
        "Model file's SHA-256": model_contents,
        "Variant": model.fitted.variant_name(chosen.variant, False),
        "Stated unit": chosen.unit,
        "Time zone": chosen.timezone,
        "Daytime": _daytime(results),
        "Exposures": ", ".join(chosen.exposures),
        "Rules of exclusion": listed(_rules(results)) or "none",
        "Seed": str(chosen.seed),
    }
    return [(name, value) for name, value in rows.items() if value]


def _daytime(results: StudyResults) -> str:
    return " to ".join("{:02}:{:02}".format(*divmod(round(60 * hour), 60)) for hour in results.settings.day)


def _staging(results: StudyResults, model: Model, model_contents: str | None) -> list[str]:
    channels = sorted({one.stored["channel"] for one in results.included})
    identity = f" (SHA-256 {model_contents[:12]})" if model_contents else ""
    facts = model_facts(model)
    return [
        f"Each child's recordings were joined on one clock and staged in 30 s epochs with sleepnet {__version__}, "
        f"into {listed(model.classes)}, from {listed(channels, 'or', most=4) or 'no usable lead'}.",
        f"The model was '{model.method['name']}'{identity}, trained on {facts['Trained on']}.",
        *filter(None, [facts.get("Credit")]),
        "Epochs without usable signal, or with a pattern that no sleep stage describes, counted as neither sleep nor "
        "wake. Stretches of hours without any change of state were reported apart, as possible sedation.",
    ]


def _rules(results: StudyResults) -> list[str]:
    rules = results.settings.rules
    used = {
        f"under {rules.min_usable_hours:g} usable hours": rules.min_usable_hours,
        f"under {rules.min_checked} checked epochs": rules.min_checked,
        f"κ under {rules.min_kappa}": rules.min_kappa is not None,
        f"the finding {listed(rules.exclude_findings, 'or')}": rules.exclude_findings,
        f"the investigators' choice ({listed(rules.exclude)}) [give the reason]": rules.exclude,
    }
    return [text for text, applies in used.items() if applies]


def _inclusion(results: StudyResults) -> list[str]:
    usable = sum(one.usable_hours for one in results.included)
    return [
        f"Children were excluded for {listed(['having no usable signal', *_rules(results)], 'or')}.",
        f"This left {len(results.included)} of {children_text(len(results.children))} ({usable:,.1f} usable hours).",
    ]


def _checks(results: StudyResults) -> list[str]:
    if not (checked := results.checked):
        return [
            "No epoch was checked by a scorer in a way that gives an interval, so all figures are the model's alone."
        ]
    counts = sorted(one.checked_epochs for one in checked)
    size = (
        f"{counts[0]}" if counts[0] == counts[-1] else f"a median of {median(counts):g} ({counts[0]} to {counts[-1]})"
    )
    codes = {finding.code for one in checked for finding in one.findings}
    sampling = "drawn at random from equal blocks of the usable time, one from each, and scored blind to the model"
    if "checks_taken_as_random" in codes:
        sampling = "spread over the recording and taken to be a random sample [say how they were chosen, and if blind]"
    elif "checks_not_blind" in codes:
        sampling = "drawn at random from equal blocks of the usable time; not all were scored blind to the model"
    sentences = [
        f"For {children_text(len(checked))}, a scorer [give their training, and the scoring rules] checked {size} "
        f"epochs each, {sampling}.",
        "Sleep totals and their 95% intervals were estimated by correcting the model's mean probabilities by its "
        "errors on that sample (the difference estimator, or prediction-powered inference; Angelopoulos et al., 2023).",
    ]
    if finetuned := sum(one.stored["finetuned"] for one in checked):
        sentences.append(
            f"For {children_text(finetuned)}, the model was fine-tuned on the checked epochs, with {FOLDS}-fold "
            "cross-fitting, so that no epoch tested a model that had learnt from it (Zrnic and Candès, 2024)."
        )
    return [
        *sentences,
        "Agreement is given as Cohen's κ with a bootstrap interval, and as bias and limits of agreement over children "
        "(Bland and Altman, 1986). The intervals do not cover the scorer's own errors. Latencies, awakenings and "
        "bouts are the model's alone.",
    ]


def _analyses(results: StudyResults) -> list[str]:
    chosen, sentences = results.settings, [f"Daytime was {_daytime(results)}."]
    if chosen.exposures:
        sentences.append(
            f"For {listed(chosen.exposures)}, minutes of sleep per usable hour were compared on and off the exposure "
            "within each child, day against day and night against night, and averaged over children with a 95% t "
            f"interval. A dose without a duration counted for {chosen.bolus_minutes:g} min. "
            "These differences are associations, and not causal effects."
        )
    if measured := [one for one in results.included if one.stored["microstructure"]]:
        bands = sorted({criteria_for(one.child.age_days).spindle_hz for one in measured})
        sentences.append(
            f"Spindles ({listed([f'{low:g}-{high:g}' for low, high in bands], 'or')} Hz, by age) and slow waves were "
            f"detected in unflagged epochs with YASA {metadata.version('yasa')} (Vallat and Walker, 2021), whose "
            "detectors were made for adults. Band power was estimated by Welch's method, with 4 s windows."
        )
    return sentences
