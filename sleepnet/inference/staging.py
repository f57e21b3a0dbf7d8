"""From epochs to a hypnogram, for files, live streams and test folds alike."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import ARRAYS, Epochs
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED, Scheme
from sleepnet.stagers.protocol import OFFLINE, Evidence, Stager, Variant

Chosen = NDArray[np.bool_]  # (leads, epochs)

_GRAVE = NOT_SLEEP | int(Flag.FLAT | Flag.HIGH_AMPLITUDE)


def cleanest_leads(leads: Sequence[Epochs]) -> Chosen:
    """The usable leads with the least fault. A flag that all of them share, such as the EOG's, counts against none."""
    flags, usable = np.stack([lead.flags for lead in leads]), np.stack([lead.usable for lead in leads])
    own = flags & ~np.bitwise_and.reduce(np.where(usable, flags, ~np.uint32(0)), axis=0)
    faults = np.select([~usable, own & NOT_SLEEP != 0, own & _GRAVE != 0, own != 0], [4, 3, 2, 1], 0)
    return np.asarray(usable & (faults == faults.min(axis=0)))


def cleanest_lead(epochs: Epochs) -> Epochs:
    """One lead to learn from: the first, with another standing in wherever that one is cleaner."""
    if not epochs.other_leads:
        return epochs
    leads = epochs.leads
    best = cleanest_leads(leads).argmax(axis=0), np.arange(len(epochs))
    arrays: dict[str, Any] = {name: np.stack([getattr(lead, name) for lead in leads])[best] for name in ARRAYS}
    return replace(leads[0], **arrays)


def familiar_leads(evidence: Sequence[Evidence], chosen: Chosen) -> Chosen:
    """Of the chosen leads, those that look like the training data, wherever any does."""
    if "novelty" not in evidence[0]:
        return chosen
    familiar = chosen & ~(np.stack([lead["novelty"] for lead in evidence]) > 1)
    return np.where(familiar.any(axis=0), familiar, chosen)


def mean_evidence(evidence: Sequence[Evidence], chosen: Chosen) -> Evidence:
    """Leads see the same brain and are not independent witnesses, so their probabilities are averaged."""
    joined = {}
    for name in evidence[0]:
        values = np.stack([lead[name] for lead in evidence])
        counted = chosen.reshape(chosen.shape + (1,) * (values.ndim - 2)) & ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            joined[name] = np.where(counted, values, 0).sum(axis=0) / counted.sum(axis=0)
    return joined


def joined_flags(flags: NDArray[np.uint32], chosen: Chosen) -> NDArray[np.uint32]:
    """Those of the leads that were used; where none was, those of all."""
    return np.asarray(np.bitwise_or.reduce(np.where(chosen | ~chosen.any(axis=0), flags, 0), axis=0), dtype=np.uint32)


LOW_CONFIDENCE = 0.6
_CHUNK_EPOCHS = 240


@dataclass(frozen=True)
class NightEvidence:
    """Epochs with their signals replaced by a stager's evidence: a few numbers each."""

    first_onset: float
    flags: NDArray[np.uint32]
    usable: NDArray[np.bool_]
    evidence: Evidence
    leads_used: Chosen

    @classmethod
    def of(cls, stager: Stager, chunks: Iterable[Epochs], memory: dict[str, Any] | None = None) -> NightEvidence:
        """With a ``memory``, no later epoch is used and the next call goes on from here. Without, this is all."""
        memories = {} if memory is None else memory.setdefault("leads", {})
        onsets, flag_parts, chosen_parts, parts = [], [], [], []
        for chunk in chunks:
            for at in range(0, len(chunk), _CHUNK_EPOCHS):
                leads = chunk[at : at + _CHUNK_EPOCHS].leads
                onsets.append(float(chunk.onsets[at]))
                flag_parts.append(np.stack([lead.flags for lead in leads]))
                chosen_parts.append(cleanest_leads(leads))
                # A lead that is passed over is unusable to the stager, so that its fault reaches no later epoch.
                parts.append(
                    [
                        stager.evidence(
                            replace(lead, usable=chosen_parts[-1][number]),
                            memories.setdefault(number, {OFFLINE: True} if memory is None else {}),
                        )
                        for number, lead in enumerate(leads)
                    ]
                )
        flags, chosen = np.hstack(flag_parts), np.hstack(chosen_parts)
        by_lead = [
            {name: np.concatenate([one[name] for one in own]) for name in own[0]} for own in zip(*parts, strict=True)
        ]
        if memory is None:
            by_lead = [stager.with_later_epochs(own, chosen[lead], memories[lead]) for lead, own in enumerate(by_lead)]
        if len(by_lead) == 1:
            return cls(onsets[0], flags[0], chosen[0], by_lead[0], chosen)
        chosen = familiar_leads(by_lead, chosen)
        usable = np.asarray(chosen.any(axis=0))
        return cls(onsets[0], joined_flags(flags, chosen), usable, mean_evidence(by_lead, chosen), chosen)

    def decoded(
        self,
        variant: Variant,
        scheme: Scheme,
        start: datetime | None,
        channel: str,
        memory: dict[str, Any] | None = None,
    ) -> Hypnogram:
        """With a ``memory``, no later epoch is used: see `Variant.decode`."""
        usable = self.usable & np.isfinite(self.evidence[variant.source]).all(axis=1)
        classes, probabilities = variant.decode(self.evidence[variant.source], usable, memory)
        hypnogram = Hypnogram.of(
            np.array([*scheme.classes, UNSCORED])[classes],
            flags=self.flags.copy(),
            first_onset=self.first_onset,
            start=start,
            scheme=scheme,
            probabilities=probabilities,
            channel=channel,
            curves={"index": np.where(usable, self.evidence["index"], np.nan)} if "index" in self.evidence else {},
        )
        hypnogram.flags[hypnogram.confidence < LOW_CONFIDENCE] |= np.uint32(Flag.LOW_CONFIDENCE)
        if "novelty" in self.evidence:
            hypnogram.flags[usable & (self.evidence["novelty"] > 1)] |= np.uint32(Flag.UNFAMILIAR)
        return hypnogram


def marked_seen(hypnogram: Hypnogram, spans: Sequence[tuple[float, float]]) -> Hypnogram:
    """Flag the epochs that overlap what the model was fine-tuned on, so that no score counts them."""
    flags, onsets = hypnogram.flags.copy(), hypnogram.onsets
    for first, last in spans:
        flags[(onsets + EPOCH_SECONDS > first + 1e-3) & (onsets < last - 1e-3)] |= np.uint32(Flag.USED_FOR_FINETUNING)
    return replace(hypnogram, flags=flags)
