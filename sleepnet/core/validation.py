"""Checking the types of a caller's arguments and of settings, with a plain message for a wrong one."""

import inspect
import math
import os
import re
import types
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import wraps
from itertools import product
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

import msgspec

from sleepnet.core.errors import InputError

Settings = TypeVar("Settings")
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text", Path: "a path"}


def _options(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (Union, types.UnionType) else (kind,)


def _other_type(kind: Any, value: Any) -> Any:
    """Convert to a type that msgspec does not know. Only a path is made from text; a plug-in stays as it is."""
    return Path(value).expanduser() if kind is Path else value


def _as_text(value: Any) -> Any:
    """Undo YAML's reading of a name such as ``2024`` as a number."""
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    return str(value) if type(value) is int else value


def _wanted(kind: Any) -> str:
    parts = get_args(kind)
    if get_origin(kind) is Literal:
        return f"one of: {', '.join(map(str, parts))}"
    if get_origin(kind) is tuple and Ellipsis not in parts:
        return f"{len(parts)} values, written as [a,b]"
    if get_origin(kind) in (tuple, list, Sequence):
        return f"a list, written as [a,b], in which each is {_wanted(parts[0])}"
    return _WORDS.get(kind, "a group of settings")


def converted(value: Any, kind: Any, key: str) -> Any:
    """Convert a setting's value to its annotated type, or raise an `InputError` that names the ``key``.

    One value stands for a list of one, and a whole number for its text.
    """
    options = _options(kind)
    for option in options:
        if isinstance(option, type) and is_dataclass(option):
            if isinstance(value, Mapping):
                return build(option, value, key)
            if isinstance(value, option):
                return value
        elif isinstance(value, list | tuple) and any(map(is_dataclass, get_args(option))):
            return tuple(converted(item, get_args(option)[0], key) for item in value)
    plain = value.item() if hasattr(value, "dtype") and not getattr(value, "ndim", 1) else value
    for reading, option in product((plain, _as_text(plain), [plain], _as_text([plain])), options):
        with suppress(msgspec.ValidationError):
            return msgspec.convert(reading, option, dec_hook=_other_type)
    wanted = " or ".join(_wanted(option) for option in options if option is not type(None))
    if wanted.startswith("one of"):
        raise InputError(f"{key} is '{value}'. Choose {wanted}.")
    raise InputError(f"{key} is '{value}', but must be {wanted}.")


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
        limits = (("above 0", positive), (f"at least {least:g}", at_least), (f"at most {most:g}", at_most))
        bounds = [text for text, names in limits if name in names]
        raise InputError(
            f"{name} is {value} in {group}, but must be {'' if number else 'a number '}{' and '.join(bounds)}."
        )


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Arguments are checked by class name, not by annotation, which would import MNE, pandas and matplotlib at every call.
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
    """Tell whether a value is of a kind, such as ``"a path"``."""
    names = {one.__name__ for one in type(value).__mro__}
    return any(one in names if isinstance(one, str) else isinstance(value, one) for one in _KINDS[kind])


def check_type(function: str, name: str, value: object, kinds: tuple[str, ...]) -> None:
    """Raise `InputError` unless a function's argument is of one of the ``kinds``."""
    if not any(is_a(value, kind) for kind in kinds):
        wanted = " or ".join(filter(None, (", ".join(kinds[:-1]), kinds[-1])))
        found = "None" if value is None else f"of type {type(value).__name__}"
        raise InputError(f"{function}(): the argument `{name}` must be {wanted}, but it is {found}.")


def in_python_terms(message: str) -> str:
    """Reword a message's flags as arguments: ``--age-years 2`` becomes ``age_years=2``, except in a quoted command."""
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
