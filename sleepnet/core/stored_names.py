"""The built-in names that configs and model files use, and the classes that they stand for.

A stored name is only ever looked up here, so a model file cannot cause an import, and modules can move.
"""

from importlib import import_module
from typing import Any

from sleepnet.core.errors import InputError

_CLASSES = {
    "stager": {
        "network": "stagers.network:NetworkStager",
        "classical": "stagers.classical:ClassicalStager",
        "index": "stagers.index:IndexStager",
        "pretrained": "stagers.pretrained.stager:PretrainedStager",
        "encoder": "stagers.network:EncoderStager",
        "ensemble": "stagers.ensemble:EnsembleStager",
        "robustsleepnet": "stagers.robustsleepnet.stager:RobustSleepNetStager",
        "usleep": "stagers.usleep:USleepStager",
        "multimodal": "stagers.multimodal:MultimodalStager",
    },
    "method": {
        "network": "training.neural.method:NetworkMethod",
        "classical": "training.classical.method:Classical",
        "index": "training.classical.index:Index",
        "pretrained": "training.pretrained:PretrainedMethod",
        "robustsleepnet": "training.robustsleepnet:RobustSleepNetMethod",
        "multimodal": "training.multimodal:MultimodalMethod",
    },
    "encoder": {
        "cnn": "nn.cnn:DualBranchCnn",
        "compact": "nn.compact:CompactEncoder",
    },
    "sequence head": {
        "lstm": "nn.lstm:Lstm",
        "bilstm": "nn.lstm:BiLstm",
    },
}


def built_in_names(role: str) -> tuple[str, ...]:
    """List the names of one role, such as ``"encoder"``."""
    return tuple(_CLASSES[role])


def built_in(role: str, name: str) -> Any:
    """Return the class behind a name. Its module is imported only now, as some of them load torch."""
    if name not in _CLASSES[role]:
        raise InputError(f"There is no {role} '{name}'. Choose one of: {', '.join(_CLASSES[role])}.")
    module, attribute = _CLASSES[role][name].split(":")
    return getattr(import_module(f"sleepnet.{module}"), attribute)
