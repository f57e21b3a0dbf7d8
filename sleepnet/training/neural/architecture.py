"""Which encoder and sequence head a model has, and how their names become classes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.plugins import cause_of, imported, qualified_name
from sleepnet.core.progress import say
from sleepnet.core.stages import Scheme
from sleepnet.core.stored_names import built_in_names
from sleepnet.inference.model import Model
from sleepnet.nn.network import Network, Part, head_name
from sleepnet.stagers.ensemble import without_prior
from sleepnet.stagers.network import EncoderStager, NetworkStager
from sleepnet.training.method import FinetuneSettings

CONTRACTS = {
    "encoder": "An encoder is a torch module, built as Encoder(channels=…), that maps (epochs, channels, 3000) to "
    "(epochs, width).",
    "sequence": "A sequence head is a torch module, built as Head(width=…, classes=…), that maps (batch, time, width) "
    "to (batch, time, classes).",
}
_ROLES = {"encoder": "encoder", "sequence": "sequence head"}
_ONE_ROW_PER_CLASS = ("head.1.weight", "head.1.bias", "head.weight", "head.bias", "cnn_weight", "cnn_bias")


def tensors(weights: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
    """Turn a stager's arrays under a prefix into a state dict."""
    own = (name for name in weights if name.startswith(prefix))
    return {name.removeprefix(prefix): torch.from_numpy(np.array(weights[name])) for name in own}


def _network_of(init: Model) -> EncoderStager:
    if isinstance(stager := without_prior(init.fitted).stager, EncoderStager):
        return stager
    raise InputError(
        f"The model in init= is '{init.method['name']}', which has no network to start from. "
        "Give a file that was trained with model=cnn_lstm or model=compact, or by `sleepnet pretrain`."
    )


def has_classifier(init: Model) -> bool:
    """Whether a network has learnt stages, unlike an encoder from ``sleepnet pretrain``."""
    return isinstance(_network_of(init), NetworkStager)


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


def _load_if_it_fits(part: nn.Module, weights: dict[str, Tensor], mixing: Tensor | None) -> bool:
    if mixing is not None:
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
    part, prefix = (network.cnn, "cnn.") if has_classifier(init) else (network.cnn.encoder, "cnn.encoder.")
    if not _load_if_it_fits(part, tensors(weights, prefix), mixing if has_classifier(init) else None):
        raise InputError(
            "The encoder's weights in init= have other shapes than this run's encoder. Use the same class, "
            f"with model.encoder_args as it had them: {init.method.get('encoder_args') or 'none'}."
        )
    loaded = []
    for head in network.heads if has_classifier(init) else ():
        prefix = "sequence." if head is network.sequence else "offline."
        comparable = head_name(head) != "sequence" or init.scheme == scheme  # a plug-in's output layer is unknown
        if comparable and _load_if_it_fits(head, tensors(weights, prefix), mixing):
            loaded.append(head)
        elif not quiet:
            say(f"The model in init= has no {head_name(head)} head of this shape, so that head starts afresh.")
    return loaded


def is_built_in(key: str, part: Part) -> bool:
    return part in built_in_names(_ROLES[key])


def check_name(key: str, name: str) -> None:
    if "." not in name and not is_built_in(key, name):
        raise InputError(
            f"There is no {_ROLES[key]} '{name}'. Set model.{key} to {' or '.join(built_in_names(_ROLES[key]))}, or to "
            f"your own class with its file, as in mylab.{name if name.isidentifier() else 'Tiny'}. {CONTRACTS[key]}"
        )


def _class_of(key: str, part: Part) -> Part:
    if isinstance(part, str) and not is_built_in(key, part):
        return cast(Part, imported(part, f"model.{key}", CONTRACTS[key]))
    return part


@dataclass(frozen=True)
class Architecture:
    """A network's encoder and sequence head. A plug-in is only a name until `from_config` or `named_in` imports it."""

    encoder: Part
    sequence: Part
    units: int
    encoder_args: Mapping[str, Any] = field(default_factory=dict)
    sequence_args: Mapping[str, Any] = field(default_factory=dict)

    def from_config(self) -> "Architecture":
        """Import the plug-ins. Only for names that come from the user's config."""
        return replace(self, encoder=_class_of("encoder", self.encoder), sequence=_class_of("sequence", self.sequence))

    def named_in(self, finetuning: FinetuneSettings) -> "Architecture":
        """Import the plug-ins that the user names for fine-tuning. A model file's own names are never imported."""
        plugins = {key: getattr(self, key) for key in _ROLES if not is_built_in(key, getattr(self, key))}
        if lacking := [key for key in plugins if getattr(finetuning, key) is None]:
            roles, flags = " and ".join(map(_ROLES.__getitem__, lacking)), " and --".join(lacking)
            names = " and ".join(f"{plugins[key]!s:.80}" for key in lacking)
            raise InputError(
                f"This model has its own {roles}, and a model file is never trusted to load code. To fine-tune it, "
                f"name the class yourself, with --{flags}. It was trained with {names}."
            )
        classes: dict[str, Any] = {}
        for key, role in _ROLES.items():
            stored, named = getattr(self, key), getattr(finetuning, key)
            if is_built_in(key, stored) and named not in (None, stored):
                raise InputError(f"This model has the built-in {role} '{stored}'. Leave out --{key}.")
            classes[key] = _class_of(key, named or stored)
        return replace(self, **classes)

    def build(self, channels: int, classes: int) -> Network:
        arguments = {"encoder_args": self.encoder_args, "sequence_args": self.sequence_args}
        return Network(self.encoder, channels, self.units, classes, sequence=self.sequence, **arguments)

    def restored(self, stager: NetworkStager, channels: int, classes: int) -> Network:
        """Rebuild the torch network of a trained stager."""
        try:
            network = self.build(channels, classes)
            network.load_state_dict(tensors(stager.weights))
        except Exception as error:  # a user's class may fail in any way
            names = f"{qualified_name(self.encoder)} and {qualified_name(self.sequence)}"
            raise InputError(
                f"The model's weights do not fit {names} ({cause_of(error)}). Name the classes that it was trained "
                "with, as they were then."
            ) from error
        return network
