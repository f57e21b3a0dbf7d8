"""A stager made of others, whose probabilities it pools: ``ensemble``, ``sleepnet combine`` and ``prior=``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, Inputs
from sleepnet.core.flags import Flag
from sleepnet.core.stages import SCHEMES, Scheme
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.leads import FLAGS, PASSED_OVER, USABLE, joining_leads
from sleepnet.stagers.protocol import OFFLINE, Evidence, Fitted, Parts, Stager, Traits, Variant

ENSEMBLE, BLEND = "ensemble", "blend"  # the pooled variant: of equals, and of a model and its prior
_FLOOR = 0.15
_DISSENT = 0.33  # the share of the weight that must be against an epoch's stage, for it to be flagged


@dataclass(frozen=True, eq=False)
class Member:
    """One of an ensemble's models.

    Attributes
    ----------
    name : str
        The ensemble's variant that gives this member's stages alone.
    fitted : Fitted
        Its default variant's probabilities are pooled.
    scheme : Scheme
        Its own, which may be finer than the ensemble's.
    weight : float
    inputs : Inputs or None
        The signals that it reads. None: the ensemble's.
    about : mapping
        The model's ``method``, ``training`` and ``microvolts``, where they are not the ensemble's.
    """

    name: str
    fitted: Fitted
    scheme: Scheme
    weight: float = 1.0
    inputs: Inputs | None = None
    about: Mapping[str, Any] = field(default_factory=dict)


def class_map(fine: Scheme, coarse: Scheme) -> Floats | None:
    """Give the matrix that sums one scheme's probabilities into another's; None if a class would have to be split."""
    within = [[fine.stages_in(one) <= coarse.stages_in(other) for other in coarse.classes] for one in fine.classes]
    return np.array(within, dtype=float) if all(sum(row) == 1 for row in within) else None


def mixed(own: Floats, prior: Floats, weight: float) -> Floats:
    """Take a weighted geometric mean of (epochs, classes) probabilities; ``weight`` is the prior's.

    A model of few subjects can be sure and wrong. Its floor, which grows with the prior's weight, denies it a veto.
    """
    joint = (own + _FLOOR * weight) ** (1 - weight) * prior**weight
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class EnsembleStager(Stager):
    """Pools its members' probabilities, leaving a member out of the epochs that it cannot stage.

    With ``pooling="ensemble"`` it takes their mean, and flags the epochs on which they differ. With ``"blend"`` it
    has two members, a model and its prior, and takes what `mixed` gives; the model keeps all its own variants.
    """

    kind = "ensemble"

    scheme: Scheme
    members: tuple[Member, ...]
    pooling: str = ENSEMBLE

    def __post_init__(self) -> None:
        weights = np.array([member.weight for member in self.members], dtype=float)
        sized = len(weights) == 2 if self.pooling == BLEND else self.pooling == ENSEMBLE and len(weights) >= 2
        if not sized or not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
            raise ValueError("its ensemble has no proper members and weights")
        if any(class_map(member.scheme, self.scheme) is None for member in self.members):
            raise ValueError("a member's classes do not fit the ensemble's")

    @property
    def traits(self) -> Traits:
        each = [member.fitted.stager.traits for member in self.members]

        def largest(limits: list[Any]) -> Any:
            return None if None in limits else max(limits)

        return Traits(
            joins_leads=self.pooling == ENSEMBLE or any(one.joins_leads for one in each),
            adapts_to_recording=any(one.adapts_to_recording for one in each),
            context_epochs=largest([one.context_epochs for one in each]),
            highest_hertz=largest([one.highest_hertz for one in each]),
            learns_from_cohort=any(one.learns_from_cohort for one in each),
            published=tuple(dict.fromkeys(published for one in each for published in one.published)),
        )

    def fitted(self) -> Fitted:
        """Add the variants: the pooled one, which is the default, and each member's own."""
        variants = {name: Variant(name) for name in (self.pooling, *(member.name for member in self.members))}
        if self.pooling == BLEND:
            own, prior = self.members
            pooled = variants[BLEND] if prior.weight else own.fitted.variant(None)
            variants = own.fitted.variants | {prior.name: variants[prior.name], BLEND: pooled}
        return Fitted(self, variants, self.pooling)

    def epochs_of_members(self, epochs: Epochs) -> Sequence[Epochs]:
        """Give each member the epochs that it would get by itself."""
        if not (inputs := [member.inputs for member in self.members if member.inputs]):
            return [epochs] * len(self.members)
        parted = epochs.members(inputs)
        masked = parted[0].usable & ~epochs.usable  # by the caller, and not for want of a signal
        return [replace(own, usable=own.usable & ~masked) for own in parted]

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        offline = bool(memory.get(OFFLINE))
        memories = memory.setdefault("members", [{OFFLINE: offline} for _ in self.members])
        found = [
            joining_leads(member.fitted.stager).evidence(own, own_memory)
            for member, own, own_memory in zip(self.members, self.epochs_of_members(epochs), memories, strict=True)
        ]
        return {} if offline else self._pooled(found, memory.setdefault("decoders", [{} for _ in self.members]))

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        found = [
            joining_leads(member.fitted.stager).with_later_epochs({}, usable, own_memory)
            for member, own_memory in zip(self.members, memory["members"], strict=True)
        ]
        return self._pooled(found, [None] * len(found))

    def _decoded(self, member: Member, evidence: Evidence, memory: dict[str, Any] | None) -> Floats:
        variant = member.fitted.variant(None, causal=memory is not None)
        usable = evidence[USABLE] & np.isfinite(evidence[variant.source]).all(axis=1)
        probabilities = variant.decode(evidence[variant.source], usable, memory)[1]
        return np.asarray(probabilities @ np.asarray(class_map(member.scheme, self.scheme)))

    def _pooled(self, found: list[Evidence], decoders: Sequence[dict[str, Any] | None]) -> Evidence:
        each = np.stack([self._decoded(*one) for one in zip(self.members, found, decoders, strict=True)])
        if self.pooling == BLEND:
            (own, prior), member = each, self.members[1]
            pooled = np.where(np.isnan(prior), own, mixed(own, prior, member.weight))
            kept = {name: values for name, values in found[0].items() if not name.startswith(PASSED_OVER)}
            return (found[0] if self.traits.joins_leads else kept) | {member.name: prior, BLEND: pooled}
        staged = np.isfinite(each).all(axis=2)
        weights = staged * np.array([member.weight for member in self.members])[:, None]
        with np.errstate(invalid="ignore"):
            pooled = np.einsum("me,mec->ec", weights / weights.sum(axis=0), np.nan_to_num(each))
        usable = staged.any(axis=0)
        flags = np.bitwise_or.reduce(np.where(staged | ~usable, [one[FLAGS] for one in found], np.uint32(0)), axis=0)
        against = (weights * (each.argmax(axis=2) != pooled.argmax(axis=1))).sum(axis=0)
        flags[against > _DISSENT * weights.sum(axis=0)] |= np.uint32(Flag.DISAGREEMENT)
        evidence = {name: values for one in found for name, values in one.items() if values.ndim == 1}
        if novelties := [one["novelty"] for one in found if "novelty" in one]:
            evidence["novelty"] = np.fmax.reduce(novelties)
        evidence |= {member.name: own for member, own in zip(self.members, each, strict=True)}
        return evidence | {ENSEMBLE: pooled, USABLE: usable, FLAGS: flags}

    def without_cohort(self, cohort: str) -> Self:
        members = [
            replace(member, fitted=replace(member.fitted, stager=member.fitted.stager.without_cohort(cohort)))
            for member in self.members
        ]
        return replace(self, members=tuple(members))

    def save(self) -> Parts:
        parts = [member.fitted.save().prefixed(f"{number}.") for number, member in enumerate(self.members)]
        members = [
            {
                "name": member.name,
                "scheme": member.scheme.name,
                "weight": member.weight,
                "inputs": member.inputs and member.inputs.to_json(),
                "about": dict(member.about),
                "fitted": own.settings,
            }
            for member, own in zip(self.members, parts, strict=True)
        ]
        return Parts(
            {"pooling": self.pooling, "members": members},
            {name: array for own in parts for name, array in own.arrays.items()},
            {name: file for own in parts for name, file in own.files.items()},
            version=3,
        )

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        members = []
        for number, stored in enumerate(parts.settings["members"]):
            own_scheme = SCHEMES[stored["scheme"]]
            fitted = Fitted.load(replace(parts.under(f"{number}."), settings=stored["fitted"]), own_scheme)
            inputs = stored["inputs"] and Inputs.from_json(stored["inputs"])
            members.append(Member(stored["name"], fitted, own_scheme, stored["weight"], inputs, stored["about"]))
        return cls(scheme, tuple(members), parts.settings["pooling"])


def blended(fitted: Fitted, prior: Member) -> Fitted:
    """Blend a model with a prior, adding the variants ``blend`` and the prior's own. The prior holds the weight."""
    own = Member("own", fitted, prior.scheme, 1 - prior.weight)
    return replace(EnsembleStager(prior.scheme, (own, prior), BLEND).fitted(), notes=fitted.notes)


def without_prior(fitted: Fitted) -> Fitted:
    """Take the prior off a blend. Any other model is returned as it is."""
    stager = fitted.stager
    return stager.members[0].fitted if isinstance(stager, EnsembleStager) and stager.pooling == BLEND else fitted
