"""What the scoring page shows at the end of an audit: the agreement, and sleep totals with their intervals."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES
from sleepnet.core.wording import ABSENT, counted
from sleepnet.evaluation.audit import read_checks
from sleepnet.evaluation.checked import Checked, Estimate
from sleepnet.evaluation.sleep_statistics import counted_stages

_NAMES = {"total_sleep": "Sleep", "wake": "Wake", "unscorable": "Cannot be scored"}


def _number(value: float | None, form: str = ",.0f") -> str:
    return ABSENT if value is None else format(value, form)


def _interval(estimate: Estimate, form: str = ",.0f") -> str:
    return ABSENT if estimate.low is None else f"{_number(estimate.low, form)} to {_number(estimate.high, form)}"


def _models_minutes(staged: Hypnogram) -> dict[str, float]:
    stages, classes = counted_stages(staged), staged.scheme.classes if staged.scheme else ()
    minutes = {name.lower(): float((stages == name).sum()) * EPOCH_SECONDS / 60 for name in classes}
    return minutes | {"wake": minutes["w"], "total_sleep": sum(minutes.values()) - minutes["w"]} if classes else {}


def audit_result(staged: Hypnogram, scoring: Path, advice: str) -> dict[str, Any]:
    """Work out an audit's figures, as text for the page.

    Parameters
    ----------
    staged : Hypnogram
        The model's stages. Without a scheme it only marks the usable epochs, and the sample alone is used.
    scoring : Path
        The file with the answers.
    advice : str
        The last line: what to do next.

    Returns
    -------
    dict
        A sentence on the ``agreement``, the rows of a ``table`` whose first is its header, and further ``lines``.
    """
    own = _models_minutes(staged)
    if not own:  # a model that says the same everywhere adds nothing to the sample
        staged = replace(staged, scheme=SCHEMES["five"])
    try:
        checked = Checked.of(staged, read_checks(scoring, staged))
    except (InputError, OSError) as error:
        return {"agreement": "", "table": [], "lines": [f"There are no figures: {error}"]}
    agreement = f"You checked {counted(checked.epochs, 'epoch')}; {checked.unscorable or 'none'} could not be scored."
    if own and checked.kappa.value is not None:
        agreement += (
            f" The model agrees with you at κ\u00a0{checked.kappa.value:.2f} (95%: {_interval(checked.kappa, '.2f')})."
        )
    totals = checked.minutes()
    shown = [name for name in totals if name not in ("all_nrem", "unscorable")]
    if checked.unscorable:
        shown.append("unscorable")
    table = [["Minutes", *(_NAMES.get(name, name.upper()) for name in shown)]]
    if own:
        table.append(["The model alone", *(_number(own.get(name)) for name in shown)])
    table.append(["Checked", *(_number(totals[name].value) for name in shown)])
    table.append(["95% interval", *(_interval(totals[name]) for name in shown)])
    lines = [finding.text for finding in checked.findings]
    if more := checked.epochs_to_halve:
        lines.append(f"An audit of about {checked.epochs + more:,} epochs would halve the interval of sleep.")
    return {"agreement": agreement, "table": table, "lines": [*lines, advice]}
