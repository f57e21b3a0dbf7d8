"""Staging from several EEG leads: choosing the cleanest ones in each epoch, and averaging their evidence.

A stager that joins leads reports its choice in its evidence: `USABLE`, `FLAGS`, and for each lead a name that begins
with `PASSED_OVER`. `joining_leads` makes such a stager of any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.stagers.protocol import OFFLINE, Evidence, Stager, joined

Chosen = NDArray[np.bool_]  # (leads, epochs)
Flags = NDArray[np.uint32]

USABLE, FLAGS, PASSED_OVER = "usable", "flags", "passed_over "
_GRAVE = NOT_SLEEP | int(Flag.FLAT | Flag.HIGH_AMPLITUDE)


def cleanest(flags: Flags, usable: Chosen) -> Chosen:
    """Choose each epoch's usable leads with the least fault. A flag that all of them share counts against none."""
    own = flags & ~np.bitwise_and.reduce(np.where(usable, flags, ~np.uint32(0)), axis=0)
    faults = np.select([~usable, own & NOT_SLEEP != 0, own & _GRAVE != 0, own != 0], [4, 3, 2, 1], 0)
    return np.asarray(usable & (faults == faults.min(axis=0)))


def cleanest_leads(leads: Sequence[Epochs]) -> Chosen:
    """Apply `cleanest` to the same epochs through each lead."""
    return cleanest(np.stack([lead.flags for lead in leads]), np.stack([lead.usable for lead in leads]))


def cleanest_lead(epochs: Epochs) -> Epochs:
    """Make one lead to learn from: the first, with another standing in wherever that one is cleaner."""
    leads = epochs.leads
    return epochs if len(leads) == 1 else Epochs.picked(leads, cleanest_leads(leads).argmax(axis=0))


def account_of(names: Sequence[str], flags: Flags, chosen: Chosen) -> Evidence:
    """Report a choice of leads. An epoch has the flags of the leads that were used; where none was, those of all."""
    usable = chosen.any(axis=0)
    account = {USABLE: usable, FLAGS: np.bitwise_or.reduce(np.where(chosen | ~usable, flags, np.uint32(0)), axis=0)}
    return account | {PASSED_OVER + name: usable & ~used for name, used in zip(names, chosen, strict=True)}


def _familiar(evidence: Sequence[Evidence], chosen: Chosen) -> Chosen:
    """Of the chosen leads, keep those that look like the training data, wherever any does."""
    if "novelty" not in evidence[0]:
        return chosen
    familiar = chosen & ~(np.stack([lead["novelty"] for lead in evidence]) > 1)
    return np.where(familiar.any(axis=0), familiar, chosen)


def _mean(evidence: Sequence[Evidence], chosen: Chosen) -> Evidence:
    """Average the chosen leads' evidence. They see the same brain, so a product would count it twice."""
    means = {}
    for name in evidence[0]:
        values = np.stack([lead[name] for lead in evidence])
        counted = chosen.reshape(chosen.shape + (1,) * (values.ndim - 2)) & ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            means[name] = np.where(counted, values, 0).sum(axis=0) / counted.sum(axis=0)
    return means


@dataclass(frozen=True)
class EachLead:
    """Runs a stager on each EEG lead by itself, and averages the cleanest. Its methods are a stager's."""

    stager: Stager

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        leads, offline = epochs.leads, bool(memory.get(OFFLINE))
        memory["names"] = [lead.eeg.derivation if lead.eeg else "" for lead in leads]
        memories = memory.setdefault("leads", [{OFFLINE: offline} for _ in leads])
        flags, chosen = np.stack([lead.flags for lead in leads]), cleanest_leads(leads)
        # A lead that is passed over is unusable to the stager, so that its fault reaches no later epoch.
        by_lead = [
            self.stager.evidence(replace(lead, usable=used), own)
            for lead, used, own in zip(leads, chosen, memories, strict=True)
        ]
        if offline:
            memory.setdefault("parts", []).append((by_lead, flags, chosen))
            return {}
        return self._averaged(by_lead, flags, chosen, memory)

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        parts, flag_parts, chosen_parts = zip(*memory.pop("parts"), strict=True)
        chosen = np.hstack(chosen_parts)
        by_lead = [
            self.stager.with_later_epochs(joined([part[lead] for part in parts]), chosen[lead], own)
            for lead, own in enumerate(memory["leads"])
        ]
        return self._averaged(by_lead, np.hstack(flag_parts), chosen, memory)

    def _averaged(self, by_lead: list[Evidence], flags: Flags, chosen: Chosen, memory: dict[str, Any]) -> Evidence:
        chosen = _familiar(by_lead, chosen)
        evidence = by_lead[0] if len(by_lead) == 1 else _mean(by_lead, chosen)
        return evidence | account_of(memory["names"], flags, chosen)


def joining_leads(stager: Stager) -> Stager | EachLead:
    """Give a stager that takes all leads at once: this one if it does."""
    return stager if stager.traits.joins_leads else EachLead(stager)
