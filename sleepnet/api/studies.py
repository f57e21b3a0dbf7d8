"""The studies of a cohort that train no stager."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.core.validation import checked

if TYPE_CHECKING:
    from pandas import DataFrame

_NAMES = ("text", "a list")


@checked(
    cohort=("a path",),
    model=("a path",),
    events=("a path",),
    exposures=_NAMES,
    exclude=_NAMES,
    exclude_findings=_NAMES,
    day=("text",),
    timezone=("text",),
    audit=("a whole number",),
)
def study(
    cohort: str | Path,
    model: str | Path,
    out: str | Path,
    *,
    audit: int | None = None,
    events: str | Path | None = None,
    exposures: str | Sequence[str] = (),
    day: str | None = None,
    bolus_minutes: float = 60.0,
    eeg: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    variant: str | None = None,
    finetune: bool = True,
    microstructure: bool = True,
    seed: int = 0,
    min_usable_hours: float = 0.0,
    min_checked: int = 0,
    min_kappa: float | None = None,
    exclude: str | Sequence[str] = (),
    exclude_findings: str | Sequence[str] = (),
) -> dict[str, DataFrame]:
    """Stage a ward's recordings and write a study's tables and report, as ``sleepnet study`` does.

    Call it again after a scorer has checked epochs: it redoes only what has changed.

    Parameters
    ----------
    cohort : path
        A folder of recordings, or a manifest. A child may have several files.
    model : path
        A model file, or a word such as ``"pretrained"``.
    out : path
        The study's folder.
    audit : int, optional
        The epochs of each child for a scorer to check: 120, or as many as were drawn before.
    events : path, optional
        An event table.
    exposures : str or list of str
        The events to relate sleep to.
    day : str, optional
        Daytime, by default ``"07:00-19:00"``.
    bolus_minutes : float
        How long a dose without a duration counts.
    eeg, unit, timezone, variant : str, optional
        As for staging.
    finetune : bool
        Fit the model to each child's checks, with cross-fitting.
    microstructure : bool
        Measure spindles, slow waves and band power.
    seed : int
        Of the audits and of fine-tuning.
    min_usable_hours, min_checked, min_kappa : number
        Leave out a child with less usable signal, fewer checked epochs, or a lower κ against the checks.
    exclude, exclude_findings : str or list of str
        Leave out these subjects, and any child with a finding of one of these codes or severities.

    Returns
    -------
    dict of str to pandas.DataFrame
        The tables ``inclusion``, ``sleep``, ``periods``, ``hours``, ``microstructure``, ``effects`` and
        ``effects_per_child``.

    Examples
    --------
    >>> tables = sleepnet.study("cohort", "model.sleepnet", "study", microstructure=False)
    >>> "total_sleep_minutes" in tables["sleep"]
    True
    """
    import pandas

    from sleepnet.evaluation.sleep_statistics import parse_day
    from sleepnet.studies.results import TABLES
    from sleepnet.studies.running import run_study
    from sleepnet.studies.settings import ExclusionRules, StudySettings

    def names(given: str | Sequence[str]) -> tuple[str, ...]:
        return (given,) if isinstance(given, str) else tuple(map(str, given))

    settings = StudySettings(
        model=str(model),
        eeg=eeg,
        unit=unit,
        timezone=timezone,
        variant=variant,
        audit=audit,
        seed=seed,
        finetune=finetune,
        microstructure=microstructure,
        events=None if events is None else Path(events).expanduser(),
        exposures=names(exposures),
        bolus_minutes=bolus_minutes,
        day=parse_day(day),
        rules=ExclusionRules(min_usable_hours, min_checked, min_kappa, names(exclude), names(exclude_findings)),
    )
    folder = Path(out).expanduser()
    run_study(Path(cohort).expanduser(), folder, settings)
    return {name: pandas.read_csv(folder / f"{name}.csv", dtype={"subject": str}) for name in TABLES}


@checked()
def cluster(*settings: str, out: str | Path) -> dict[str, Any]:
    """Find states without labels, as ``sleepnet cluster`` does.

    Parameters
    ----------
    *settings : str
        The command's settings, each as ``"key=value"``.
    out : path
        The folder for the tables and ``report.html``.

    Returns
    -------
    dict
        The figures that ``clusters.json`` holds.

    Examples
    --------
    >>> small = "states=3", "restarts=2", "finalists=2", "components=4", "folds=none"
    >>> sleepnet.cluster("dataset=psg", "dataset.root=cohort", *small, out="states")["subjects"] > 0
    True
    """
    from sleepnet.config.overrides import composed
    from sleepnet.config.settings import cluster_study

    with composed("cluster", settings) as config:
        study, recorded = cluster_study(config)
        return study.run(Path(out).expanduser(), recorded)


@checked()
def anomaly(*settings: str, out: str | Path) -> dict[str, Any]:
    """Measure how far a cohort's sleep is from a reference's stages, as ``sleepnet anomaly`` does.

    Parameters
    ----------
    *settings : str
        The command's settings, each as ``"key=value"``.
    out : path
        The folder for the tables and ``report.html``.

    Returns
    -------
    dict
        The figures that ``anomalies.json`` holds.

    Examples
    --------
    >>> sleepnet.anomaly("dataset=psg", "dataset.root=cohort", "folds=none", out="anomalies")["expected_rate"]
    0.1
    """
    from sleepnet.config.overrides import composed
    from sleepnet.config.settings import anomaly_study

    with composed("anomaly", settings) as config:
        study, recorded = anomaly_study(config)
        return study.run(Path(out).expanduser(), recorded)
