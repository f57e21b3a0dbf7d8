"""Sleep stages, and the schemes that group them into classes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError

EPOCH_SECONDS = 30.0
UNSCORED = "?"
INDETERMINATE = "IS"  # an infant's indeterminate or transitional sleep: sleep of unknown kind
STAGE_DTYPE = "<U6"  # an array of this type holds the longest label

# Every label that a hypnogram may hold, with the AASM stages that it leaves open.
LABELS: dict[str, frozenset[str]] = {
    label: frozenset(stages.split())
    for label, stages in {
        "W": "W",
        "N1": "N1",
        "N2": "N2",
        "N3": "N3",
        "REM": "REM",
        "NREM": "N1 N2 N3",
        "LIGHT": "N1 N2",
        "SWS": "N3",
        "NSWS": "N1 N2 REM",
        "SLEEP": "N1 N2 N3 REM",
        "ACTIVE": "REM",
        "QUIET": "N1 N2 N3",
        INDETERMINATE: "N1 N2 N3 REM",
        UNSCORED: "",
    }.items()
}


@dataclass(frozen=True)
class Scheme:
    """The classes that a model tells apart."""

    name: str
    classes: tuple[str, ...]

    def stages_in(self, label: str) -> frozenset[str]:
        """Return the AASM stages that a label covers in this scheme. NSWS holds REM unless REM is a class."""
        if label == "NSWS" and {"NSWS", "REM"} <= set(self.classes):
            return LABELS["LIGHT"]
        return LABELS[label]

    def candidates(self, labels: Iterable[str], source: "Scheme | None" = None) -> NDArray[np.bool_]:
        """Mark the classes that each label allows.

        Parameters
        ----------
        labels : iterable of str
            One of `LABELS` for each epoch.
        source : Scheme, optional
            The scheme that the labels were written in, if a model gave them.

        Returns
        -------
        array of bool (epochs, classes)
            One true value is a full label, several are a partial label, and none is unscored.
        """
        names, position = np.unique(np.asarray(list(labels), dtype=str), return_inverse=True)
        table = np.zeros((len(names), len(self.classes)), dtype=bool)
        for row, label in enumerate(names):
            stages = (source or self).stages_in(label)
            if label in ("NREM", "QUIET") and "SWS" in self.classes:
                stages = LABELS["SWS"]  # the depth schemes count an infant's N as deep sleep
            table[row] = [bool(stages & self.stages_in(name)) for name in self.classes]
        return table[position]


def class_indices(candidates: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the class of each fully labelled epoch; -1 for partial and unscored ones."""
    return np.where(candidates.sum(axis=1) == 1, candidates.argmax(axis=1), -1)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("two", ("W", "SLEEP")),
        Scheme("three", ("W", "NREM", "REM")),
        Scheme("four", ("W", "LIGHT", "N3", "REM")),
        Scheme("five", ("W", "N1", "N2", "N3", "REM")),
        Scheme("depth_three", ("W", "NSWS", "SWS")),
        Scheme("depth_four", ("W", "NSWS", "SWS", "REM")),
        Scheme("newborn", ("W", "ACTIVE", "QUIET")),
    )
}


def scheme_named(name: str) -> Scheme:
    """Look up a scheme by its name, or raise an InputError that lists the names."""
    if name not in SCHEMES:
        raise InputError(f"There is no scheme '{name}'. Choose one of: {', '.join(SCHEMES)}.")
    return SCHEMES[name]
