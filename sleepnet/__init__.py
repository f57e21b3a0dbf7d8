"""Train, personalise and deploy sleep-staging models. A research tool, not a medical device.

`__all__` is the Python API, together with the Lightning classes and plug-in contracts of `sleepnet.neural`, which
stand apart because they load torch. The other modules may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

__all__ = [
    "DoNotTrustWarning",
    "Finding",
    "Hypnogram",
    "InputError",
    "Model",
    "SleepnetWarning",
    "aeeg",
    "anomaly",
    "cluster",
    "combine",
    "download",
    "evaluate",
    "export",
    "extract_features",
    "finetune",
    "load_model",
    "pretrain",
    "read_recording",
    "read_scoring",
    "score",
    "stats",
    "study",
    "train",
    "write_hypnogram",
    "write_report",
]

if TYPE_CHECKING:
    from sleepnet.api.files import load_model, read_recording, read_scoring, write_hypnogram, write_report
    from sleepnet.api.models import evaluate, export, finetune, score, train
    from sleepnet.api.pretraining import pretrain
    from sleepnet.api.studies import anomaly, cluster, study
    from sleepnet.api.tables import aeeg, extract_features, stats
    from sleepnet.core.errors import DoNotTrustWarning, InputError, SleepnetWarning
    from sleepnet.core.findings import Finding
    from sleepnet.inference.model import Model, combine
    from sleepnet.report.hypnogram import Hypnogram
    from sleepnet.training.download import download

_MODULES = {
    "api.studies": ("anomaly", "cluster", "study"),
    "api.pretraining": ("pretrain",),
    "api.tables": ("aeeg", "extract_features", "stats"),
    "api.files": ("load_model", "read_recording", "read_scoring", "write_hypnogram", "write_report"),
    "api.models": ("evaluate", "export", "finetune", "score", "train"),
    "core.errors": ("DoNotTrustWarning", "InputError", "SleepnetWarning"),
    "core.findings": ("Finding",),
    "report.hypnogram": ("Hypnogram",),
    "inference.model": ("Model", "combine"),
    "training.download": ("download",),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``sleepnet --help`` starts at once and staging loads no torch."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"sleepnet.{module}"), name)
    raise AttributeError(f"module 'sleepnet' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
