"""From the groups loss, optimizer, augmentation, callbacks, logger and trainer to factories for the library.

Nothing is imported until a factory is called, so a classical model loads no torch.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.plugins import cause_of, imported
from sleepnet.core.validation import build
from sleepnet.training.method import Extensions, Hardware

_TARGET = "_target_"
_BUILT_IN = {"optimizer": "torch.optim.AdamW", "augmentation": "sleepnet.training.neural.augmentation.Augmentation"}
# These change how training is shown, not what it learns, so a run may resume with others.
_COSMETIC = ("enable_progress_bar", "enable_model_summary", "log_every_n_steps", "profiler", "num_sanity_val_steps")


@dataclass(frozen=True)
class _Factory:
    """Builds what a node with a ``_target_`` describes. Keywords of a call are offers: the node's own come first."""

    key: str
    node: Mapping[str, Any]

    def __call__(self, *arguments: Any, **offers: Any) -> Any:
        from hydra.utils import instantiate

        target = imported(str(self.node[_TARGET]), f"{self.key}.{_TARGET}")
        offers = {name: value for name, value in offers.items() if name in inspect.signature(target).parameters}
        try:
            factory = instantiate({**self.node, "_partial_": True}, _convert_="all")
            if inspect.isfunction(target) and self.key in ("loss", "augmentation"):
                return factory  # a plain function is the loss or the augmentation itself
            if target.__module__ == "torch.nn.modules.loss" and isinstance(self.node.get("weight"), list):
                import torch

                factory.keywords["weight"] = torch.tensor(self.node["weight"]).float()  # a config holds no tensors
            return factory(*arguments, **(offers | factory.keywords))
        except Exception as error:  # the user's class may fail in any way
            raise InputError(
                f"{self.key} ({self.node[_TARGET]}) cannot be built: {cause_of(error)}. "
                f"Give its arguments as {self.key}.NAME=VALUE."
            ) from error


def _has_target(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value.get(_TARGET))


def _several(key: str, node: Any) -> list[_Factory]:
    """Make a factory for the group's own ``_target_``, and for each further one under a name. Null leaves one out."""
    if not node:
        return []
    if not isinstance(node, Mapping):
        raise InputError(f"{key} is '{node}'. Name a class, as in +{key}.NAME.{_TARGET}=mylab.MyClass.")
    named = {name: one for name, one in node.items() if _has_target(one)}
    own = {name: value for name, value in node.items() if name not in named}
    if not _has_target(own) and (stray := [name for name, value in own.items() if value is not None]):
        raise InputError(f"{key}.{stray[0]} names no class. Add one, as in +{key}.{stray[0]}.{_TARGET}=mylab.MyClass.")
    further = [_Factory(f"{key}.{name}", one) for name, one in named.items()]
    return [_Factory(key, own), *further] if _has_target(own) else further


def _one(key: str, values: Mapping[str, Any]) -> _Factory | None:
    """Make a group's factory, if it is set. Without a ``_target_``, its keys are arguments of the built-in class."""
    node = {name: value for name, value in (values.get(key) or {}).items() if value is not None or name != _TARGET}
    if node and _TARGET not in node:
        if key not in _BUILT_IN:
            raise InputError(f"The built-in {key} has no setting {key}.{next(iter(node))}. Set {key}.{_TARGET} too.")
        start = values["model"].get("recipe", {}).get(key, {})
        node = {_TARGET: _BUILT_IN[key], **start, **node}
    return _Factory(key, node) if node else None


def _all_built(factories: list[_Factory]) -> list[Any]:
    return [factory() for factory in factories]


def _loggers(factories: list[_Factory], folder: Path, phase: str) -> list[Any]:
    loggers = []
    for factory in factories:
        offers: dict[str, Any] = {"save_dir": str(folder), "name": phase}
        if factory.node[_TARGET].endswith(".TensorBoardLogger") and not {"save_dir", "name"} & set(factory.node):
            offers |= {"version": "", "default_hp_metric": False}  # a resumed run draws on in the same curve
        loggers.append(factory(**offers))
    return loggers


def _trainer_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _Factory(f"trainer.{name}", one)() if _has_target(one) else one for name, one in arguments.items()}


def _as_text(node: Any) -> str:
    return json.dumps(node, sort_keys=True) if node else "default"


def named_for_its_encoder(model: Mapping[str, Any]) -> dict[str, Any]:
    """Name a model after a user's encoder, so that no report calls it by a built-in model's name."""
    encoder = str(model.get("encoder"))
    is_misnamed = "." in encoder and model["name"] in ("cnn_lstm", "compact")
    return {**model, "name": encoder} if is_misnamed else dict(model)


def _device_count(devices: Any, accelerator: Any) -> Any:
    """Turn Lightning's other ways to name devices into a number."""
    if devices in ("auto", -1):
        from sleepnet.training.neural.devices import all_devices

        return all_devices(str(accelerator))
    if not isinstance(devices, list) or not devices:
        return devices
    if devices != list(range(len(devices))):
        numbers = ",".join(map(str, devices))
        raise InputError(
            f"trainer.devices is {devices}, but sleepnet takes the first devices that it sees. Choose them by starting "
            f"the command with CUDA_VISIBLE_DEVICES={numbers}, and set trainer.devices={len(devices)}."
        )
    return len(devices)


def training_from(values: Mapping[str, Any]) -> tuple[Hardware, Extensions]:
    """Read a plain ``train`` config. Whatever `Hardware` does not know under ``trainer`` goes to Lightning."""
    own = {field.name for field in fields(Hardware)}
    hardware = {name: value for name, value in values["trainer"].items() if name in own}
    if (precision := str(hardware.get("precision"))) in ("32", "16"):
        hardware["precision"] = {"32": "32-true", "16": "16-mixed"}[precision]
    hardware["devices"] = _device_count(hardware.get("devices", 1), hardware.get("accelerator"))
    arguments = {name: value for name, value in values["trainer"].items() if name not in own and value is not None}
    parts = {key: _one(key, values) for key in ("loss", "optimizer", "augmentation")}
    callbacks = _several("callbacks", values.get("callbacks"))
    settings = {key: _as_text(part and part.node) for key, part in parts.items()}
    settings["callbacks"] = _as_text({one.key: one.node for one in callbacks})
    settings["trainer"] = _as_text({name: value for name, value in arguments.items() if name not in _COSMETIC})
    loggers: Callable[[Path, str], list[Any]] | None = None
    if "logger" in values:
        loggers = partial(_loggers, _several("logger", values["logger"]))
    extensions = Extensions(
        parts["loss"],
        parts["optimizer"],
        parts["augmentation"],
        partial(_all_built, callbacks),
        loggers,
        partial(_trainer_arguments, arguments),
        settings,
    )
    return build(Hardware, hardware, "trainer"), extensions
