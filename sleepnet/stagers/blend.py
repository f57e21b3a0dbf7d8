"""A model's own evidence, mixed with the pretrained classifier's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.stages import Scheme
from sleepnet.core.stored_names import built_in
from sleepnet.stagers.pretrained.stager import LICENCE_FILE, PretrainedStager
from sleepnet.stagers.pretrained.stager import SOURCE as PRIOR
from sleepnet.stagers.protocol import OFFLINE, Evidence, Fitted, Parts, Stager, Variant

BLEND = "blend"
_FLOOR = 0.15


def mixed(own: NDArray[np.float64], prior: NDArray[np.float64], weight: float) -> NDArray[np.float64]:
    """A weighted geometric mean of (epochs, classes) probabilities; ``weight`` is the prior's.

    A model of few subjects can be sure and wrong. Its floor, which grows with the prior's weight, denies it a veto.
    """
    joint = (own + _FLOOR * weight) ** (1 - weight) * prior**weight
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class BlendStager(Stager):
    kind = "blend"

    own: Stager
    prior: PretrainedStager
    weight: float  # of the prior
    default: str  # the model's own default variant
    offline: Variant  # that variant, whose probabilities are mixed
    live: Variant

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        offline = bool(memory.get(OFFLINE))
        own, prior = (memory.setdefault(part, {OFFLINE: True} if offline else {}) for part in ("own", "prior"))
        evidence, pretrained = self.own.evidence(epochs, own), self.prior.evidence(epochs, prior)
        if offline:
            return evidence
        return self._mixed(evidence, pretrained, epochs.usable, memory.setdefault("decoder", {}))

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        own = self.own.with_later_epochs(evidence, usable, memory["own"])
        return self._mixed(own, self.prior.with_later_epochs({}, usable, memory["prior"]), usable, None)

    def _mixed(
        self, evidence: Evidence, pretrained: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any] | None
    ) -> Evidence:
        variant, prior = self.offline if memory is None else self.live, pretrained[PRIOR]
        own = variant.decode(evidence[variant.source], usable & np.isfinite(evidence[variant.source]).all(1), memory)[1]
        return evidence | {PRIOR: prior, BLEND: np.where(np.isnan(prior), own, mixed(own, prior, self.weight))}

    def save(self) -> Parts:
        parts = {"own": self.own.save(), "prior": self.prior.save()}
        settings = {name: one.settings for name, one in parts.items()}
        settings |= {name: getattr(self, name).to_json() for name in ("offline", "live")}
        return Parts(
            {**settings, "kind": self.own.kind, "weight": self.weight, "default": self.default},
            {f"{name}.{key}": array for name, one in parts.items() for key, array in one.arrays.items()},
            parts["own"].files | parts["prior"].files,
            version=max(one.version for one in parts.values()),
        )

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        def part(name: str) -> Parts:
            arrays = {key[len(name) + 1 :]: array for key, array in parts.arrays.items() if key.startswith(f"{name}.")}
            files = {key: file for key, file in parts.files.items() if (key == LICENCE_FILE) == (name == "prior")}
            return Parts(settings[name], arrays, files)

        settings = parts.settings
        if settings["kind"] not in ("network", "classical", "index") or not 0 <= settings["weight"] <= 1:
            raise ValueError("its blend is of an unknown kind")
        return cls(
            built_in("stager", settings["kind"]).load(part("own"), scheme),
            PretrainedStager.load(part("prior"), scheme),
            float(settings["weight"]),
            settings["default"],
            *(Variant.from_json(settings[name], len(scheme.classes)) for name in ("offline", "live")),
        )


def blended(fitted: Fitted, prior: PretrainedStager, weight: float) -> Fitted:
    """Add the variants ``pretrained`` and ``blend``. With no weight, ``blend`` is just the model's own default."""
    offline, live = fitted.variant(None), fitted.variant(None, causal=True)
    stager = BlendStager(fitted.stager, prior, weight, fitted.default, offline, live)
    added = {PRIOR: Variant(PRIOR), BLEND: Variant(BLEND) if weight else offline}
    return replace(fitted, stager=stager, variants=fitted.variants | added, default=BLEND)


def unblended(fitted: Fitted) -> Fitted:
    """The model without its prior; itself if it has none."""
    if not isinstance(stager := fitted.stager, BlendStager):
        return fitted
    variants = {name: variant for name, variant in fitted.variants.items() if name not in (PRIOR, BLEND)}
    return replace(fitted, stager=stager.own, variants=variants, default=stager.default)
