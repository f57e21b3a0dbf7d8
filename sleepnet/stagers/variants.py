"""A variant is one way from a stager's evidence to stages."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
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
