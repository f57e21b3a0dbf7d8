"""From epochs to a hypnogram, for files, live streams and test folds alike."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED, Scheme
from sleepnet.stagers.leads import FLAGS, USABLE, joining_leads
from sleepnet.stagers.protocol import OFFLINE, Evidence, Stager, Variant, joined

LOW_CONFIDENCE = 0.6
_CHUNK_EPOCHS = 240


@dataclass(frozen=True)
class NightEvidence:
    """A stager's evidence for a recording's epochs, with their flags: a few numbers each, and no signal."""

    first_onset: float
    flags: NDArray[np.uint32]
    usable: NDArray[np.bool_]
    evidence: Evidence
    measures: Mapping[str, NDArray[Any]] = field(default_factory=dict)  # of the signal, as `Epochs.measures`

    @classmethod
    def of(cls, stager: Stager, chunks: Iterable[Epochs], memory: dict[str, Any] | None = None) -> NightEvidence:
        """Run a stager over a recording's epochs.

        Parameters
        ----------
        stager : Stager
        chunks : iterable of Epochs
            Consecutive epochs, at least one.
        memory : dict, optional
            With one (empty at first), no later epoch is used, and the next call goes on from here. Without, the
            chunks are the whole recording.
        """
        reader = joining_leads(stager)
        state = {OFFLINE: True} if memory is None else memory
        onsets, usable, parts, measures = [], [], [], []
        for chunk in chunks:
            onsets += chunk.onsets[:1].tolist()
            usable.append(chunk.usable)
            measures.append(dict(chunk.measures))
            for at in range(0, len(chunk), _CHUNK_EPOCHS):
                parts.append(reader.evidence(chunk[at : at + _CHUNK_EPOCHS], state))
        evidence = joined(parts)
        if memory is None:
            evidence = reader.with_later_epochs(evidence, np.concatenate(usable), state)
        return cls(onsets[0], evidence.pop(FLAGS), evidence.pop(USABLE), evidence, joined(measures))

    def decoded(
        self,
        variant: Variant,
        scheme: Scheme,
        start: datetime | None,
        channel: str,
        memory: dict[str, Any] | None = None,
    ) -> Hypnogram:
        """Choose the stages. With a ``memory``, no later epoch is used: see `Variant.decode`."""
        usable = self.usable & np.isfinite(self.evidence[variant.source]).all(axis=1)
        classes, probabilities = variant.decode(self.evidence[variant.source], usable, memory)
        curves = dict(self.measures)
        for name in (name for name in self.evidence if name.startswith("used_")):  # which signals a variant read
            curves[name] = self.evidence.get(f"{variant.source}:{name}", self.evidence[name])
        if "index" in self.evidence:
            curves["index"] = np.where(usable, self.evidence["index"], np.nan)
        hypnogram = Hypnogram.of(
            np.array([*scheme.classes, UNSCORED])[classes],
            flags=self.flags.copy(),
            first_onset=self.first_onset,
            start=start,
            scheme=scheme,
            probabilities=probabilities,
            channel=channel,
            curves=curves,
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
