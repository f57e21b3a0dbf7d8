"""Checking what a Python caller passes, and answering in terms of arguments instead of flags."""

import inspect
import os
import re
from collections.abc import Callable, Mapping
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from sleepnet.errors import InputError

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
