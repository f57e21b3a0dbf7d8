"""Gradient-boosted trees, read from LightGBM's text format and evaluated with NumPy.

YASA's are read out of the installed ``yasa`` package, which is neither imported nor unpickled.
"""

from __future__ import annotations

import hashlib
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import metadata, util
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.numpy import load, save

from sleepnet.core.errors import InputError
from sleepnet.io.cache import cache_folder, writable_folder
from sleepnet.io.outputs import replacing

STAGES = ("N1", "N2", "N3", "REM", "W")  # the order of the classifiers' outputs
_SHA256 = {
    "eeg": "330c1afdc86396e0b6d9f1294d4c4796beb5f7e7cd38be424c10feae98867e31",
    "eeg+eog": "86d726a3e6aa6195197ffbc9765f5e194c74358295ef331998c21f8badcebcc3",
    "eeg+emg": "9771995bcf7d1c90456986fbf9f991a5b5e8fe68cf0a8c410ec38ad3615a3c78",
    "eeg+eog+emg": "3d27d440c94c61d8013c81c91693ad88810af2ddae85b62f4bc797f6e2464beb",
}
CLASSIFIERS = tuple(_SHA256)  # named for the signals that they read
_WAY_OUT = 'Install it with: pip install --force-reinstall --no-deps "yasa==0.8.1"'
CLASSES = 5
_DEPTH = 5
_EPOCHS_AT_ONCE = 512
_ARRAYS = ("features", "thresholds", "nodes", "leaves")


@dataclass(frozen=True, eq=False)
class Trees:
    """Trees that are filled out to the full depth, so that all can be walked in step. Tree t adds to class t mod 5."""

    names: tuple[str, ...]  # of the inputs
    features: NDArray[np.uint8]  # (splits,): the distinct splits, by rising feature and then threshold
    thresholds: NDArray[np.float32]  # (splits,): a greater value goes right
    nodes: NDArray[np.uint16]  # (31, trees): each node's split, level by level
    leaves: NDArray[np.float32]  # (trees, 32)

    def __post_init__(self) -> None:
        trees, splits = len(self.leaves), len(self.features)
        shapes = (self.nodes.shape, self.leaves.shape, self.thresholds.shape)
        if shapes != ((2**_DEPTH - 1, trees), (trees, 2**_DEPTH), (splits,)) or trees % CLASSES:
            raise ValueError("its trees are of the wrong shape")
        if self.nodes.max() >= splits or self.features.max() >= len(self.names):
            raise ValueError("its trees name splits that do not exist")

    @classmethod
    def from_text(cls, text: bytes) -> Trees:
        """Read a model with numerical splits only, none of them on missing values."""

        def lines(key: str) -> list[bytes]:
            return re.findall(b"\n" + key.encode() + b"=([^\n]*)", text)

        def numbers(key: str, dtype: type) -> NDArray[Any]:
            return np.fromstring(b" ".join(lines(key)), dtype=dtype, sep=" ")

        sizes = numbers("num_leaves", np.int64)
        first_leaf, first_node = np.cumsum(sizes) - sizes, np.cumsum(sizes - 1) - (sizes - 1)
        exact = numbers("threshold", np.float64)
        # Rounded down, a threshold parts float32 inputs exactly as it did in float64.
        rounded = exact.astype(np.float32)
        rounded = np.where(rounded > exact, np.nextafter(rounded, np.float32(-np.inf)), rounded)
        values, ranks = np.unique(rounded, return_inverse=True)
        splits, split_of = np.unique(numbers("split_feature", np.int64) * len(values) + ranks, return_inverse=True)
        children = np.column_stack([numbers("left_child", np.int64), numbers("right_child", np.int64)])
        here, levels = np.zeros((len(sizes), 1), dtype=np.int64), []
        for _ in range(_DEPTH):  # a leaf is written ~index; one that is reached early becomes both its own children
            rows = first_node[:, None] + np.maximum(here, 0)
            levels.append(split_of[rows])
            here = np.where(here[..., None] < 0, here[..., None], children[rows]).reshape(len(sizes), -1)
        return cls(
            tuple(lines("feature_names")[0].decode().split()),
            (splits // len(values)).astype(np.uint8),
            values[splits % len(values)],
            np.ascontiguousarray(np.hstack(levels).T, dtype=np.uint16),
            numbers("leaf_value", np.float64)[first_leaf[:, None] + ~here].astype(np.float32),
        )

    def arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        return {f"{prefix}.{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, names: list[str], arrays: Mapping[str, NDArray[Any]], prefix: str) -> Trees:
        return cls(tuple(names), *(arrays[f"{prefix}.{name}"] for name in _ARRAYS))

    @cached_property
    def thresholds_by_feature(self) -> list[NDArray[np.float32]]:
        return np.split(self.thresholds, np.searchsorted(self.features, np.arange(1, len(self.names))))

    def scores(self, inputs: NDArray[np.floating]) -> NDArray[np.float64]:
        """Compute the classes' log odds for (epochs, names). As in LightGBM, NaN counts as 0."""
        values = np.nan_to_num(inputs.astype(np.float32))
        pieces = [self._scores(values[at : at + _EPOCHS_AT_ONCE]) for at in range(0, len(values), _EPOCHS_AT_ONCE)]
        return np.concatenate([np.empty((0, CLASSES)), *pieces])

    def _scores(self, values: NDArray[np.float32]) -> NDArray[np.float64]:
        # Every split is tested once, with eight epochs to a byte. Each level then picks its node by the turns so far.
        tests = zip(np.ascontiguousarray(values.T), self.thresholds_by_feature, strict=True)
        right = np.concatenate([np.packbits(column > limits[:, None], axis=1) for column, limits in tests])
        turns: list[NDArray[np.uint8]] = []
        leaf = np.zeros((len(self.leaves), len(values)), dtype=np.uint8)
        for level in range(_DEPTH):
            options = right.take(self.nodes[2**level - 1 : 2 ** (level + 1) - 1], axis=0)
            for turn in turns:
                if_left, if_right = np.split(options, 2)
                options = if_left ^ ((if_left ^ if_right) & turn)
            turns.append(options[0])
            leaf += leaf + np.unpackbits(options[0], axis=1, count=len(values))
        reached = self.leaves.take(leaf + 2**_DEPTH * np.arange(len(leaf))[:, None])
        return np.asarray(reached.reshape(-1, CLASSES, len(values)).sum(axis=0, dtype=np.float64).T)


def _folder() -> Path:
    found = util.find_spec("yasa")
    if found is None or found.origin is None:
        raise InputError(f"The pretrained model's weights come from the yasa package, which is missing. {_WAY_OUT}")
    return Path(found.origin).parent / "classifiers"


def checked_file(classifier: str) -> bytes:
    """Read a classifier's file from the package. Raise `InputError` unless it is the published one."""
    path = _folder() / f"clf_{classifier}_lgb_0.5.0.joblib"
    content = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != _SHA256[classifier]:
        raise InputError(f"{path} is missing, damaged, or not the classifier that yasa 0.8.1 published. {_WAY_OUT}")
    return content


@cache
def published_trees(classifier: str) -> Trees:
    """Read a classifier's trees, which lie as LightGBM's plain text inside a compressed pickle.

    Parsing them would take a tenth of the time to stage a day, so the arrays are kept in the cache where possible.
    """
    packed, kept = checked_file(classifier), cache_folder() / "trees" / f"yasa-{_SHA256[classifier][:16]}.safetensors"
    with suppress(OSError, SafetensorError, KeyError, ValueError):
        arrays = load(kept.read_bytes())
        return Trees.from_arrays(arrays["names"].tobytes().decode().split(), arrays, "trees")
    content = zlib.decompress(packed)
    trees = Trees.from_text(content[content.index(b"tree\nversion=") : content.index(b"end of trees")])
    with suppress(OSError, InputError), replacing(writable_folder(kept.parent) / kept.name) as scratch:
        names = np.frombuffer(" ".join(trees.names).encode(), dtype=np.uint8)
        scratch.write_bytes(save(trees.arrays("trees") | {"names": names}))
    return trees


def licence() -> bytes:
    """Read YASA's copyright notice, which has to go wherever its weights do."""
    files = [file for file in metadata.files("yasa") or [] if file.name.startswith("LICENSE")]
    if not files:
        raise InputError(f"The yasa package lacks its licence, which a model file with its weights needs. {_WAY_OUT}")
    return files[0].read_binary()
