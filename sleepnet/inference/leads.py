"""Joining the evidence of several EEG derivations, epoch by epoch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import ARRAYS, Epochs
from sleepnet.flags import NOT_SLEEP, Flag
from sleepnet.stagers.protocol import Evidence

Chosen = NDArray[np.bool_]  # (leads, epochs)

_GRAVE = NOT_SLEEP | int(Flag.FLAT | Flag.HIGH_AMPLITUDE)


def cleanest_leads(leads: Sequence[Epochs]) -> Chosen:
    """The usable leads with the least fault. A flag that all of them share, such as the EOG's, counts against none."""
    flags, usable = np.stack([lead.flags for lead in leads]), np.stack([lead.usable for lead in leads])
    own = flags & ~np.bitwise_and.reduce(np.where(usable, flags, ~np.uint16(0)), axis=0)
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


def joined_flags(flags: NDArray[np.uint16], chosen: Chosen) -> NDArray[np.uint16]:
    """Those of the leads that were used; where none was, those of all."""
    return np.asarray(np.bitwise_or.reduce(np.where(chosen | ~chosen.any(axis=0), flags, 0), axis=0), dtype=np.uint16)
