"""Which encoder and sequence head a model has, and how their names become classes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

from sleepnet.errors import InputError
from sleepnet.nn.network import Network, Part
from sleepnet.plugins import cause_of, imported, qualified_name
from sleepnet.stagers.network import NetworkStager
from sleepnet.stored_names import built_in_names
from sleepnet.training.method import FinetuneSettings
from sleepnet.training.neural.transfer import tensors

CONTRACTS = {
    "encoder": "An encoder is a torch module, built as Encoder(channels=…), that maps (epochs, channels, 3000) to "
    "(epochs, width).",
    "sequence": "A sequence head is a torch module, built as Head(width=…, classes=…), that maps (batch, time, width) "
    "to (batch, time, classes).",
}
_ROLES = {"encoder": "encoder", "sequence": "sequence head"}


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
    """A plug-in is a mere name, and cannot be built, until `from_config` or `named_in` has made it a class."""

    encoder: Part
    sequence: Part
    units: int
    encoder_args: Mapping[str, Any] = field(default_factory=dict)
    sequence_args: Mapping[str, Any] = field(default_factory=dict)

    def from_config(self) -> "Architecture":
        """Import the plug-ins. Only for names that come from the user's config."""
        return replace(self, encoder=_class_of("encoder", self.encoder), sequence=_class_of("sequence", self.sequence))

    def named_in(self, finetuning: FinetuneSettings) -> "Architecture":
        """For names that come from a model file: each plug-in must be named again, by the user."""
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
        """The torch network of a trained stager."""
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
