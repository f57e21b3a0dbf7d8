"""The studies of a cohort that train no stager."""

from pathlib import Path
from typing import Any

from sleepnet.core.validation import checked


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
    >>> sleepnet.cluster("dataset=psg", "dataset.root=cohort", "states=5", out="states")  # doctest: +SKIP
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
    >>> sleepnet.anomaly("dataset=psg", "dataset.root=cohort", "target.root=ward", out="anomalies")  # doctest: +SKIP
    """
    from sleepnet.config.overrides import composed
    from sleepnet.config.settings import anomaly_study

    with composed("anomaly", settings) as config:
        study, recorded = anomaly_study(config)
        return study.run(Path(out).expanduser(), recorded)
