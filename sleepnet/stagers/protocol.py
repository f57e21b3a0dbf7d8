"""What every fitted stager offers. Its other half, fitting and fine-tuning, is `training.method`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Epochs
from sleepnet.errors import InputError
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme

# Values per epoch. A variant's source is (epochs, classes) and sums to one. Two (epochs,) entries
# are understood everywhere: "novelty", above 1 where an epoch is unlike the training data, and
# "index", a continuous depth of sleep. Rows of unusable epochs may hold anything.
Evidence = dict[str, NDArray[np.float64]]
OFFLINE = "offline"


@dataclass(frozen=True)
class Parts:
    """A stager as a model file holds it. None of it may be code or a pickle."""

    settings: dict[str, Any] = field(default_factory=dict)  # JSON
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # plain names, such as "encoder.onnx"
    version: int = 1  # the oldest version of the model file whose readers stage with these parts rightly


class Stager(ABC):
    kind: ClassVar[str]  # its name in sleepnet.stored_names

    @abstractmethod
    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        """Weigh each epoch, using no later one.

        ``memory`` starts empty and carries state between calls, so the result must not depend on
        how a night is cut into calls. No state may cross an unusable epoch.
        """

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        """A whole recording's evidence, with whatever needs later epochs added or replaced.

        Offline staging starts `evidence` with ``memory[OFFLINE]`` set, so that a stager knows to keep what it
        needs in ``memory``, and calls this once at the end. Live staging does neither.
        """
        return evidence

    @abstractmethod
    def save(self) -> Parts: ...

    @classmethod
    @abstractmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self: ...


@dataclass(frozen=True)
class Fitted:
    """A stager with the ways to decode it."""

    stager: Stager
    variants: dict[str, Variant]
    default: str
    notes: dict[str, Any] = field(default_factory=dict)  # JSON for the run's report; no patient details

    def variant_name(self, name: str | None, causal: bool = False) -> str:
        """The named variant or the default; if it must be ``causal`` and is not, the one that stands in for it."""
        if name is not None and name not in self.variants:
            raise InputError(f"This model has no variant '{name}'. Choose one of: {', '.join(self.variants)}.")
        name = name or self.default
        return (causal and self.variants[name].causal_variant) or name

    def variant(self, name: str | None, causal: bool = False) -> Variant:
        return self.variants[self.variant_name(name, causal)]
