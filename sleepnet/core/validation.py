"""Checking the types of a caller's arguments and of settings, with a plain message for a wrong one."""

import inspect
import math
import os
import re
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from sleepnet.core.errors import InputError

# Settings as typed dataclasses, with a plain message for a wrong key or value.

Settings = TypeVar("Settings")
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", Path: "a path"}


def converted(value: Any, kind: Any, key: str) -> Any:
    origin, options = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        if value is None and type(None) in options:
            return None
        others = [option for option in options if option is not type(None)]
        lists = [option for option in others if get_origin(option) in (tuple, list, Sequence)]
        if len(others) == 2 and len(lists) == 1:  # one value or several
            others = lists if isinstance(value, list | tuple) else [option for option in others if option not in lists]
        return converted(value, others[0], key) if len(others) == 1 else value
    if origin is Literal and value not in options:
        raise InputError(f"{key} is '{value}'. Choose one of: {', '.join(map(str, options))}.")
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, Mapping):
        return build(kind, value, key)
    if origin in (tuple, list, Sequence):
        items = value if isinstance(value, list | tuple) else [value]
        if origin is tuple and Ellipsis not in options and len(items) != len(options):
            raise InputError(f"{key} is {value}, but takes {len(options)} values, written as [a,b].")
        values = [converted(item, options[0], key) for item in items]
        return values if origin is list else tuple(values)
    if kind not in _WORDS:
        return value
    accepted = {int: (int,), float: (int, float), bool: (bool,), str: (str, int), Path: (str, int, Path)}[kind]
    if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
        raise InputError(f"{key} is '{value}', but must be {_WORDS[kind]}.")
    return Path(str(value)).expanduser() if kind is Path else kind(value)


def build(kind: type[Settings], values: Mapping[str, Any], group: str) -> Settings:
    """Make a dataclass from JSON-like values, nested ones included."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    if unknown := sorted(set(values) - set(known)):
        raise InputError(f"There is no setting {group}.{unknown[0]}. There are: {', '.join(known)}.")
    hints = get_type_hints(kind)
    return kind(**{name: converted(value, hints[name], f"{group}.{name}") for name, value in values.items()})


def require(
    group: str,
    settings: object,
    positive: Sequence[str] = (),
    at_least: Mapping[str, float] | None = None,
    at_most: Mapping[str, float] | None = None,
) -> None:
    """Check that the named settings, where they are not None, are finite numbers within their ranges.

    ``settings`` is a dataclass or a mapping.
    """
    at_least, at_most = at_least or {}, at_most or {}
    for name in dict.fromkeys([*positive, *at_least, *at_most]):
        value = settings.get(name) if isinstance(settings, Mapping) else getattr(settings, name)
        least, most = at_least.get(name, -math.inf), at_most.get(name, math.inf)
        number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if value is None or (number and least <= value <= most and (value > 0 or name not in positive)):
            continue
        bounds = ["above 0"] * (name in positive)
        bounds += [f"at least {least:g}"] * (name in at_least) + [f"at most {most:g}"] * (name in at_most)
        raise InputError(
            f"{name} is {value} in {group}, but must be {'' if number else 'a number '}{' and '.join(bounds)}."
        )


# Checking what a Python caller passes, and answering in terms of arguments instead of flags.

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A class is given by name where importing it would be slow or would run against the layers.
_KINDS: dict[str, tuple[type | str, ...]] = {
    "a path": (str, os.PathLike),
    "text": (str,),
    "a number": (Real, "Decimal"),
    "a whole number": (Integral,),
    "a dict": (Mapping,),
    "a list": (list, tuple, "ndarray", "Series", "Categorical", "ExtensionArray", "Index"),
    "an mne.io.Raw": ("BaseRaw", "Recording"),
    "mne.Annotations": ("Annotations",),
    "a Hypnogram": ("Hypnogram",),
    "a Model": ("Model",),
    "a slice": (slice,),
    "matplotlib Axes": ("Axes",),
    "a datetime": ("datetime",),
}
RECORDING = ("a path", "an mne.io.Raw")
# An argument of one name means the same throughout the API.
_USUAL: dict[str, tuple[str, ...]] = {
    "recording": RECORDING,
    "hypnogram": ("a Hypnogram",),
    "model": ("a Model", "a path"),
    "codes": ("text", "a dict"),
    "column": ("text", "a whole number"),
    "start": ("a datetime",),
    **dict.fromkeys(("path", "out", "run", "report", "manifest", "beats"), ("a path",)),
    **dict.fromkeys(("eeg", "ecg", "unit", "variant", "scheme", "method", "name", "settings"), ("text",)),
    **dict.fromkeys(("hours", "age_years", "gain", "offset", "rate", "learning_rate"), ("a number",)),
    **dict.fromkeys(("seed", "fold", "steps", "batch"), ("a whole number",)),
}
_FLAG = re.compile(r"(?<![\w-])--([a-z][a-z-]*[a-z])(?:[ =]([a-z]?[A-Z\d](?:\S*[\w?])?))?")
_READING = re.compile(r"--(epoch-seconds|times|pauses) (\S+) \(of `sleepnet inspect`[^)]*\)")
_OTHER_NAMES = {"no-labels": 'method="no_labels"'}


def is_a(value: object, kind: str) -> bool:
    names = {one.__name__ for one in type(value).__mro__}
    return any(one in names if isinstance(one, str) else isinstance(value, one) for one in _KINDS[kind])


def check_type(function: str, name: str, value: object, kinds: tuple[str, ...]) -> None:
    if not any(is_a(value, kind) for kind in kinds):
        wanted = " or ".join(filter(None, (", ".join(kinds[:-1]), kinds[-1])))
        found = "None" if value is None else f"of type {type(value).__name__}"
        raise InputError(f"{function}(): the argument `{name}` must be {wanted}, but it is {found}.")


def in_python_terms(message: str) -> str:
    """``--age-years 2`` becomes ``age_years=2``, except within a command that the message quotes."""
    message = _READING.sub(r'\1="\2" (an argument of read_scoring)', message)
    message = re.sub(r'(epoch-seconds=)"(.*?)"', r"epoch_seconds=\2", message)
    parts = re.split(r"(`sleepnet [^`]*`|: sleepnet [a-z]+ .*)", message)
    parts[::2] = (_FLAG.sub(_as_argument, part) for part in parts[::2])
    return "".join(parts)


def _as_argument(flag: re.Match[str]) -> str:
    value = flag[2] or ""
    if value and not re.fullmatch(r"[\d.]+|[A-Z]+", value):  # neither a number nor a placeholder
        value = f'"{value}"'
    return _OTHER_NAMES.get(flag[1], f"{flag[1].replace('-', '_')}={value}")


def checked(**own: tuple[str, ...]) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Check a public function's arguments by their names; ``own`` gives the kinds of those that are unusual."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature, kinds = inspect.signature(function), _USUAL | own

        def check(given: Mapping[str, Any]) -> None:
            for name, value in given.items():
                parameter = signature.parameters[name]
                if name in kinds and value is not parameter.default:
                    for one in value if parameter.kind is parameter.VAR_POSITIONAL else [value]:
                        check_type(function.__name__, name, one, kinds[name])

        @wraps(function)
        def call(*ordered: Arguments.args, **named: Arguments.kwargs) -> Result:
            check(signature.bind(*ordered, **named).arguments)
            try:
                return function(*ordered, **named)
            except InputError as error:
                error.args = (in_python_terms(str(error)),)
                raise

        return call

    return decorate
