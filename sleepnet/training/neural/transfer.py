"""Starting a network from a trained model's weights, also for another scheme."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sleepnet.epochs import Inputs
from sleepnet.errors import InputError
from sleepnet.inference.model import Model
from sleepnet.nn.network import Network, head_name
from sleepnet.progress import say
from sleepnet.stagers.blend import unblended
from sleepnet.stagers.network import NetworkStager
from sleepnet.stages import Scheme

_ONE_ROW_PER_CLASS = ("head.1.weight", "head.1.bias", "head.weight", "head.bias", "cnn_weight", "cnn_bias")


def tensors(weights: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
    """A stager's arrays under a prefix, as a state dict."""
    own = (name for name in weights if name.startswith(prefix))
    return {name.removeprefix(prefix): torch.from_numpy(np.array(weights[name])) for name in own}


def _network_of(init: Model) -> NetworkStager:
    if isinstance(stager := unblended(init.fitted).stager, NetworkStager):
        return stager
    raise InputError(
        f"The model in init= is '{init.method['name']}', which has no network to start from. "
        "Give a file that was trained with model=cnn_lstm or model=compact."
    )


def check_fits(init: Model, encoder: str, inputs: Inputs, scaled: bool) -> None:
    """Raise `InputError`, with the setting to change, unless the model takes the same signals in the same way."""
    stager = _network_of(init)
    theirs = str(init.method["encoder"])
    if theirs.rpartition(".")[2] != encoder.rpartition(".")[2]:  # a plug-in's file may have been renamed
        raise InputError(
            f"The model in init= has the encoder {theirs}, and this run has {encoder}. Set model.encoder={theirs}."
        )
    if init.inputs.kinds != inputs.kinds:
        flags = " ".join(f"dataset.{kind}={str(kind in init.inputs.kinds).lower()}" for kind in ("eog", "emg"))
        raise InputError(f"The model in init= takes the channels {', '.join(init.inputs.kinds)}. Set {flags}.")
    if stager.scaled != scaled:
        raise InputError(
            "The model in init= scales the signal's amplitude in another way than this recipe. "
            f"Set recipe.scale_amplitude={str(stager.scaled).lower()}."
        )


def _load_if_it_fits(part: nn.Module, weights: dict[str, Tensor], mixing: Tensor) -> bool:
    weights = {name: mixing @ value if name in _ONE_ROW_PER_CLASS else value for name, value in weights.items()}
    shapes = {name: value.shape for name, value in part.state_dict().items()}
    fits = shapes == {name: value.shape for name, value in weights.items()}
    if fits:
        part.load_state_dict(weights)
    return fits


def start_from(network: Network, init: Model, scheme: Scheme, quiet: bool = False) -> list[nn.Module]:
    """Load the encoder and whichever sequence heads fit, and return those heads.

    A class of a new scheme starts as the mean of the old classes that share a stage with it.
    """
    weights = _network_of(init).weights
    overlap = [
        [bool(scheme.stages_in(new) & init.scheme.stages_in(old)) for old in init.classes] for new in scheme.classes
    ]
    mixing = nn.functional.normalize(torch.tensor(overlap).float(), p=1, dim=1)
    if not _load_if_it_fits(network.cnn, tensors(weights, "cnn."), mixing):
        raise InputError(
            "The encoder's weights in init= have other shapes than this run's encoder. Use the same class, "
            f"with model.encoder_args as it had them: {init.method.get('encoder_args') or 'none'}."
        )
    loaded = []
    for head in network.heads:
        prefix = "sequence." if head is network.sequence else "offline."
        comparable = head_name(head) != "sequence" or init.scheme == scheme  # a plug-in's output layer is unknown
        if comparable and _load_if_it_fits(head, tensors(weights, prefix), mixing):
            loaded.append(head)
        elif not quiet:
            say(f"The model in init= has no {head_name(head)} head of this shape, so that head starts afresh.")
    return loaded
