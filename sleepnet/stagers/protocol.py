"""What every fitted stager offers. Its other half, fitting and fine-tuning, is `training.method`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.hmm.chain import Chain, Floats

_FLOOR = 1e-300
_ARRAYS = ("weights", "offsets", "emissions")


@dataclass(frozen=True, eq=False)
class Variant:
    """Which evidence to read, and how to decode it. With only ``source``, the likeliest class wins."""

    source: str
    weights: Floats | None = None  # multiply the probabilities before choosing, or before the chain
    offsets: Floats | None = None  # subtracted before choosing (Youden's thresholds)
    chain: Chain | None = None
    emissions: Floats | None = None  # (state, symbol): the chain sees only the likeliest class
    sharpness: float = 1.0  # power on the likelihoods; under 1, the transitions weigh more
    temperature: float = 1.0  # softens a chain's probabilities, as it takes neighbours for independent witnesses
    causal_variant: str | None = None  # stands in for this one live, where the source needs later epochs

    def likelihoods(self, evidence: Floats) -> Floats:
        if self.emissions is not None:
            return np.asarray(self.emissions.T[evidence.argmax(axis=1)])
        weighted = evidence if self.weights is None else evidence * self.weights
        return np.asarray(np.maximum(weighted, _FLOOR) ** self.sharpness)

    def decode(
        self, evidence: Floats, usable: NDArray[np.bool_], memory: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.int64], Floats]:
        """Classes and probabilities; -1 and NaN where an epoch is unusable.

        With a ``memory`` (an empty dict at first), no future epoch is used, and the next call
        goes on where this one stopped. The chain starts anew after every unusable epoch.
        """
        classes = np.full(len(evidence), -1, dtype=np.int64)
        probabilities = np.full(evidence.shape, np.nan)
        for span in stretches(usable):
            part = np.asarray(evidence[span], dtype=np.float64)
            if self.chain is None:
                probabilities[span] = part
                classes[span] = (self.likelihoods(part) - (0 if self.offsets is None else self.offsets)).argmax(axis=1)
            elif memory is None:
                probabilities[span] = self.chain.smoothed(self.likelihoods(part))
                classes[span] = self.chain.viterbi(self.likelihoods(part))
            else:
                previous = memory.get("belief") if span.start == 0 else None
                probabilities[span] = self.chain.filtered(self.likelihoods(part), previous)
                classes[span] = probabilities[span].argmax(axis=1)
        if memory is not None and len(usable):
            memory["belief"] = probabilities[-1].copy() if usable[-1] else None
        if self.temperature != 1:
            probabilities **= 1 / self.temperature
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        return classes, probabilities

    def to_json(self) -> dict[str, Any]:
        values: dict[str, Any] = {"source": self.source, "sharpness": self.sharpness, "temperature": self.temperature}
        values |= {name: getattr(self, name).tolist() for name in _ARRAYS if getattr(self, name) is not None}
        if self.causal_variant is not None:
            values["causal_variant"] = self.causal_variant
        if self.chain is not None:
            values |= {"start": self.chain.start.tolist(), "transitions": self.chain.transitions.tolist()}
        return values

    @classmethod
    def from_json(cls, values: dict[str, Any], classes: int) -> Variant:
        arrays: dict[str, Any] = {name: np.array(values[name], dtype=float) for name in _ARRAYS if name in values}
        chain = Chain(np.array(values["start"]), np.array(values["transitions"])) if "start" in values else None
        for array in (*arrays.values(), *((chain.start, chain.transitions) if chain else ())):
            if set(array.shape) != {classes} or not np.isfinite(array).all():
                raise ValueError("a decoder does not fit the scheme")
        arrays |= {name: float(values[name]) for name in ("sharpness", "temperature")}
        return cls(values["source"], chain=chain, causal_variant=values.get("causal_variant"), **arrays)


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
    kind: ClassVar[str]  # its name in sleepnet.core.stored_names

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
