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

    @classmethod
    def of(cls, stager: Stager, chunks: Iterable[Epochs], memory: dict[str, Any] | None = None) -> NightEvidence:
        """With a ``memory``, no later epoch is used and the next call goes on from here. Without, this is all."""
        if memory is None:
            memory = {OFFLINE: True}
            whole = cls.of(stager, chunks, memory)
            return replace(whole, evidence=stager.with_later_epochs(whole.evidence, whole.usable, memory))
        pieces = (chunk[at : at + _CHUNK_EPOCHS] for chunk in chunks for at in range(0, len(chunk), _CHUNK_EPOCHS))
        parts = [cls(float(one.onsets[0]), one.flags, one.usable, stager.evidence(one, memory)) for one in pieces]
        return cls(
            parts[0].first_onset,
            np.concatenate([part.flags for part in parts]),
            np.concatenate([part.usable for part in parts]),
            {name: np.concatenate([part.evidence[name] for part in parts]) for name in parts[0].evidence},
        )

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
