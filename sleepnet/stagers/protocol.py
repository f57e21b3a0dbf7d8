"""The contract of a fitted stager: what it declares, the evidence that it gives, and how that is decoded.

Fitting one is the work of `sleepnet.training.method`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.core.stored_names import built_in, built_in_names
from sleepnet.hmm.chain import Chain, Floats

# Values per epoch, by name. A variant's source is (epochs, classes) and sums to one. Two (epochs,) entries are
# understood everywhere: "novelty", above 1 where an epoch is unlike the training data, and "index", a continuous
# depth of sleep. Rows of unusable epochs may hold anything.
Evidence = dict[str, NDArray[Any]]
OFFLINE = "offline"  # the key in a stager's memory that says that later epochs will come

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
    temperature: float = 1.0  # softens a chain's probabilities, which count neighbours as independent
    causal_variant: str | None = None  # stands in for this one live, where the source needs later epochs

    def likelihoods(self, evidence: Floats) -> Floats:
        if self.emissions is not None:
            return np.asarray(self.emissions.T[evidence.argmax(axis=1)])
        weighted = evidence if self.weights is None else evidence * self.weights
        return np.asarray(np.maximum(weighted, _FLOOR) ** self.sharpness)

    def decode(
        self, evidence: Floats, usable: NDArray[np.bool_], memory: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.int64], Floats]:
        """Choose each epoch's class, and give its probabilities; -1 and NaN where an epoch is unusable.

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


@dataclass(frozen=True)
class Parts:
    """A stager as a model file holds it. None of it may be code or a pickle."""

    settings: dict[str, Any] = field(default_factory=dict)  # JSON
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # plain names, such as "encoder.onnx"
    version: int = 1  # the oldest version of the model file whose readers stage with these parts rightly

    def prefixed(self, prefix: str) -> Parts:
        """Put ``prefix`` before the name of each array and file, so that several stagers can share a model file."""
        arrays = {prefix + name: array for name, array in self.arrays.items()}
        return replace(self, arrays=arrays, files={prefix + name: file for name, file in self.files.items()})

    def under(self, prefix: str) -> Parts:
        """Keep the arrays and files whose names begin with ``prefix``, and take it off them."""

        def kept(named: Mapping[str, Any]) -> dict[str, Any]:
            return {name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)}

        return replace(self, arrays=kept(self.arrays), files=kept(self.files))


@dataclass(frozen=True)
class PublishedModel:
    """Weights that others trained: whom to credit, and what they have seen."""

    name: str
    credit: str  # a sentence for reports
    trained_on: str  # completes "It learnt from ..."
    age_years: tuple[float, float]
    cohorts: tuple[str, ...]  # by the names that ``dataset=`` uses
    untested: str = ""  # a sentence, if nobody has measured these weights in sleepnet


@dataclass(frozen=True)
class Traits:
    """What a stager needs and can do. Code outside a stager asks these, and never for its kind.

    Attributes
    ----------
    joins_leads : bool
        It takes all leads at once, and itself says which it used: see `sleepnet.stagers.leads`. Any other stager
        is given one EEG lead at a time.
    adapts_to_recording : bool
        Its scale and its time of night come from the whole recording. They are all that may cross a gap.
    context_epochs : int or None
        How many epochs to either side can sway an epoch, apart from the above. None: all back to the last gap.
    highest_hertz : float or None
        The highest frequency that it reads, if that is lower than its signals hold.
    learns_from_cohort : bool
        False if ``train`` only measures it.
    gives_stages : bool
        False for an encoder that has learnt no stages.
    published : tuple of PublishedModel
        The published weights that it holds, or started from.
    """

    joins_leads: bool = False
    adapts_to_recording: bool = False
    context_epochs: int | None = None
    highest_hertz: float | None = None
    learns_from_cohort: bool = True
    gives_stages: bool = True
    published: tuple[PublishedModel, ...] = ()


class Stager(ABC):
    """Turns epochs into evidence for each class. ``tests/stagers/test_contract.py`` holds every kind to this."""

    kind: ClassVar[str]  # its name in sleepnet.core.stored_names

    @property
    def traits(self) -> Traits:
        """What it needs and can do."""
        return Traits()

    @abstractmethod
    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        """Weigh each epoch, using no later one.

        Parameters
        ----------
        epochs : Epochs
            The next epochs of a recording.
        memory : dict
            Starts empty and carries state between calls, so the result must not depend on how a night is cut
            into calls. No state may cross an unusable epoch, but what `Traits.adapts_to_recording` allows.

        Returns
        -------
        dict of str to array
            Probabilities of (epochs, classes) for each variant's source, and any further values per epoch.
        """

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        """Complete a whole recording's evidence with whatever needs later epochs.

        Offline staging starts `evidence` with ``memory[OFFLINE]`` set, so that a stager knows to keep what it
        needs in ``memory``, and calls this once at the end. Live staging does neither.
        """
        return evidence

    def without_cohort(self, cohort: str) -> Self:
        """Leave out the published weights that learnt from a cohort, if others remain that did not."""
        return self

    @abstractmethod
    def save(self) -> Parts:
        """Take the stager apart for a model file."""

    @classmethod
    @abstractmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        """Rebuild what `save` gave. Raise any error if the parts do not fit."""


@dataclass(frozen=True)
class Fitted:
    """A stager with the ways to decode it."""

    stager: Stager
    variants: dict[str, Variant]
    default: str
    notes: dict[str, Any] = field(default_factory=dict)  # JSON for the run's report; no patient details

    def variant_name(self, name: str | None, causal: bool = False) -> str:
        """Check a variant's name, or give the default. If it must be ``causal`` and is not, give its stand-in."""
        if name is not None and name not in self.variants:
            raise InputError(f"This model has no variant '{name}'. Choose one of: {', '.join(self.variants)}.")
        name = name or self.default
        return (causal and self.variants[name].causal_variant) or name

    def variant(self, name: str | None, causal: bool = False) -> Variant:
        return self.variants[self.variant_name(name, causal)]

    def save(self) -> Parts:
        """Take the stager and its variants apart for a model file."""
        parts = self.stager.save()
        settings = {
            "stager": {"kind": self.stager.kind, "settings": parts.settings},
            "default": self.default,
            "variants": {name: variant.to_json() for name, variant in self.variants.items()},
        }
        stands_in = any(variant.causal_variant for variant in self.variants.values())
        return replace(parts, settings=settings, version=max(parts.version, 2 if stands_in else 1))

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Fitted:
        """Rebuild what `save` gave."""
        stager, default = parts.settings["stager"], parts.settings["default"]
        if stager["kind"] not in built_in_names("stager"):
            raise ValueError("its kind of stager is unknown")
        stored = parts.settings["variants"].items()
        variants = {name: Variant.from_json(values, len(scheme.classes)) for name, values in stored}
        if not {default, *filter(None, (variant.causal_variant for variant in variants.values()))} <= set(variants):
            raise ValueError("it names a variant that it lacks")
        loaded = built_in("stager", stager["kind"]).load(replace(parts, settings=stager["settings"]), scheme)
        return cls(loaded, variants, default)


def joined(parts: list[Evidence]) -> Evidence:
    """Put the evidence for consecutive runs of epochs end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
