"""Settings as typed dataclasses, with a plain message for a wrong key or value."""

import math
import types
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from sleepnet.errors import InputError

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
