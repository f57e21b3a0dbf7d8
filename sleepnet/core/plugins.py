"""Importing a user's own class. Only a name that the user gave may come here, never one read from a model file."""

import sys
from importlib import import_module
from pathlib import Path
from textwrap import shorten
from typing import Any

from sleepnet.core.errors import InputError


def qualified_name(plugin: Any) -> str:
    """A class or function as a config names it, such as ``mylab.Tiny``."""
    return plugin if isinstance(plugin, str) else f"{plugin.__module__}.{plugin.__qualname__}"


def cause_of(error: BaseException) -> str:
    """An error in someone else's code, as one line."""
    first_line = (str(error).strip().splitlines() or [""])[0]
    cause = first_line.partition(" Please feel free to request")[0]  # torch's exporter goes on for a paragraph
    return f"{type(error).__name__}: {shorten(cause, 240, placeholder=' …').rstrip('.')}"


def imported(name: str, key: str, expected: str = "") -> Any:
    """What a dotted name stands for. ``key`` and ``expected`` tell the user which setting is wrong, and how."""
    module, _, attribute = name.rpartition(".")
    if not module or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{key} is '{name}'. Name a class with its file, as in mylab.Tiny for mylab.py. {expected}")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a file here cannot hide an installed package
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:  # importing runs the user's file, which may fail in any way
        missing = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        way_out = f"Run the command in the folder of {module.split('.')[0]}.py, or set PYTHONPATH. " if missing else ""
        raise InputError(f"{key}={name} cannot be imported ({cause_of(error)}). {way_out}{expected}".strip()) from error
    if not callable(found):
        raise InputError(f"{key}={name} is not a class. {expected}".strip())
    return found
