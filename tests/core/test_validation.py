from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pytest

from sleepnet.core.errors import InputError
from sleepnet.core.validation import converted


@dataclass(frozen=True)
class Inner:
    count: int = 1


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        (2, float, 2.0),
        (np.float64(0.5), float | None, 0.5),
        (2024, str, "2024"),
        (2024, Path | None, Path("2024")),
        (None, Path | None, None),
        (4, tuple[float, ...], (4.0,)),
        ([1, "b"], str | tuple[str, ...], ("1", "b")),
        ("a", str | tuple[str, ...], "a"),
        ([0.5, 48], tuple[float, float] | None, (0.5, 48.0)),
        ({"a": [1]}, Mapping[str, Any], {"a": [1]}),
        ([{"count": 2}], tuple[Inner, ...], (Inner(2),)),
    ],
)
def test_a_setting_becomes_its_type(value, kind, expected):
    found = converted(value, kind, "key")
    assert found == expected and type(found) is type(expected)


@pytest.mark.parametrize(
    ("value", "kind", "message"),
    [
        (True, int, "key is 'True', but must be a whole number"),
        (1.5, int, "a whole number"),
        ("yes", bool, "true or false"),
        (1.5, Path, "a path"),
        ([1], tuple[float, float], "2 values"),
        ("c", Literal["a", "b"] | None, "Choose one of: a, b"),
        ({"cuont": 2}, Inner, "no setting key.cuont"),
        (3, Inner, "a group of settings"),
    ],
)
def test_a_wrong_setting_is_named(value, kind, message):
    with pytest.raises(InputError, match=message):
        converted(value, kind, "key")
