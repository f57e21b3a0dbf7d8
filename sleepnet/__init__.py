"""Train, personalise and deploy sleep-staging models. A research tool, not a medical device.

`__all__` is the whole Python API. The modules behind it may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "DoNotTrustWarning",
    "Hypnogram",
    "InputError",
    "Model",
    "SleepnetWarning",
    "export",
    "finetune",
    "load_model",
    "read_recording",
    "read_scoring",
    "score",
    "train",
    "write_hypnogram",
]

if TYPE_CHECKING:
    from sleepnet.api import export, finetune, read_recording, read_scoring, score, train
    from sleepnet.errors import DoNotTrustWarning, InputError, SleepnetWarning
    from sleepnet.hypnogram import Hypnogram
    from sleepnet.inference.model import Model
    from sleepnet.inference.model_file import load_model
    from sleepnet.io.hypnogram_files import write_hypnogram

_HOMES = {
    "DoNotTrustWarning": "errors",
    "InputError": "errors",
    "SleepnetWarning": "errors",
    "write_hypnogram": "io.hypnogram_files",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``sleepnet --help`` starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'sleepnet' has no attribute '{name}'")
    return getattr(import_module(f"sleepnet.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
