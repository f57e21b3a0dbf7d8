"""From epochs to a hypnogram, for files, live streams and test folds alike."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import Epochs
from sleepnet.flags import Flag
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.leads import Chosen, cleanest_leads, familiar_leads, joined_flags, mean_evidence
from sleepnet.stagers.protocol import OFFLINE, Evidence, Stager
from sleepnet.stagers.variants import Variant
from sleepnet.stages import EPOCH_SECONDS, UNSCORED, Scheme

LOW_CONFIDENCE = 0.6
_CHUNK_EPOCHS = 240


@dataclass(frozen=True)
class NightEvidence:
    """Epochs with their signals replaced by a stager's evidence: a few numbers each."""

    first_onset: float
    flags: NDArray[np.uint16]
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
        hypnogram.flags[hypnogram.confidence < LOW_CONFIDENCE] |= np.uint16(Flag.LOW_CONFIDENCE)
        if "novelty" in self.evidence:
            hypnogram.flags[usable & (self.evidence["novelty"] > 1)] |= np.uint16(Flag.UNFAMILIAR)
        return hypnogram


def marked_seen(hypnogram: Hypnogram, spans: Sequence[tuple[float, float]]) -> Hypnogram:
    """Flag the epochs that overlap what the model was fine-tuned on, so that no score counts them."""
    flags, onsets = hypnogram.flags.copy(), hypnogram.onsets
    for first, last in spans:
        flags[(onsets + EPOCH_SECONDS > first + 1e-3) & (onsets < last - 1e-3)] |= np.uint16(Flag.USED_FOR_FINETUNING)
    return replace(hypnogram, flags=flags)
