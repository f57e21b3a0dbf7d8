"""Looking for discharges in the EEG leads that are not staged.

To look at every epoch of every lead would take longer than staging does. So a lead is looked at where a pattern is
likely, and at intervals besides, and then for as long as the pattern lasts.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.dsp.discharges import discharge_flags
from sleepnet.dsp.filtering import Windows
from sleepnet.dsp.lines import Lines, without_lines
from sleepnet.io.channels.montage import channel_kind, eeg_leads
from sleepnet.io.channels.names import COMMON, MASTOIDS, eeg_lead
from sleepnet.io.channels.selection import SLOWEST_EEG
from sleepnet.io.recording import Channel, Derivation

_CHAINS = ("Fp1 F3 C3 P3 O1", "Fp2 F4 C4 P4 O2", "Fp1 F7 T7 P7 O1", "Fp2 F8 T8 P8 O2", "Fz Cz Pz")
_EVERY_EPOCHS = 20  # ten minutes; so many at the start of a recording are all looked at
_GROWTH = 2.0  # a lead whose waves have grown this much within a minute is looked at
_GROWTH_RATE = 4  # Hz, at which that is measured


def all_derivations(channels: Sequence[Channel]) -> list[Derivation]:
    """List derivations that cover every EEG channel: neighbours in the usual chains, or else each as it is stored."""
    leads = eeg_leads(channels)
    electrodes = {lead.places[0]: index for index, lead in reversed(leads.items()) if lead.reference == COMMON}
    found: dict[tuple[tuple[int, float], ...], str] = {
        ((electrodes[first], 1.0), (electrodes[second], -1.0)): f"{first}-{second}"
        for chain in _CHAINS
        for first, second in pairwise(chain.split())
        if first in electrodes and second in electrodes
    }
    covered = {index for pair in found for index, _ in pair}
    for index, channel in enumerate(channels):
        on_scalp = index not in leads or not set(leads[index].places) <= {*MASTOIDS, COMMON}
        if channel_kind(channel) == "eeg" and on_scalp and index not in covered:
            found[((index, 1.0),)] = leads[index].name if index in leads else channel.label
    rates = {pair: {channels[index].rate for index, _ in pair} for pair in found}
    return [
        Derivation(name, pair, False, min(rates[pair]))
        for pair, name in found.items()
        if len(rates[pair]) == 1 and min(rates[pair]) >= SLOWEST_EEG
    ]


class _Watch:
    """One lead, and what it showed in the last epochs."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._sizes, self._found = derivation, np.full(2, np.inf), False

    def _samples(self, channels: Mapping[int, Windows], where: Any) -> NDArray[np.float32]:
        parts = [np.float32(sign) * channels[index].samples[where] for index, sign in self._derivation.leads]
        return np.nan_to_num(sum(parts[1:], parts[0]), copy=False, posinf=0, neginf=0)

    def __call__(self, channels: Mapping[int, Windows], due: NDArray[np.bool_], lines: Lines) -> NDArray[np.bool_]:
        rate = self._derivation.rate
        coarse = self._samples(channels, np.s_[:, :: int(rate / _GROWTH_RATE)])
        sizes = np.concatenate([self._sizes, np.abs(np.diff(coarse, axis=1)).mean(axis=1)])
        waiting = due | (sizes[2:] > _GROWTH * np.minimum(sizes[:-2], sizes[1:-1]))
        waiting[0] |= self._found
        seen, found = np.zeros((2, len(due)), dtype=bool)
        while (rows := np.flatnonzero(waiting)).size:
            own = lines.where(waiting[lines.row])
            windows = Windows(self._samples(channels, rows), rate)
            windows = without_lines(windows, own._replace(row=np.searchsorted(rows, own.row)))
            found[rows], seen[rows] = discharge_flags(windows.spectrum)[0] > 0, True
            waiting = np.append(False, found[:-1]) & ~seen
        self._sizes, self._found = sizes[-2:], bool(found[-1])
        return found


class OtherLeads:
    """Flags the epochs in which leads that are not staged show a rhythmic or periodic pattern, in order."""

    def __init__(self, derivations: Sequence[Derivation]) -> None:
        self._watches = [_Watch(derivation) for derivation in derivations]
        leads = [eeg_lead(derivation.name) for derivation in derivations]
        # Blinks reach both sides of the forehead alike, so those leads need another to agree.
        self._weights = np.array([0.2 if lead and lead.active.startswith("Fp") else 1.0 for lead in leads])

    def __call__(self, channels: Mapping[int, Windows], numbers: NDArray[np.int64], lines: Lines) -> NDArray[np.uint32]:
        """Flag the next epochs.

        Parameters
        ----------
        channels : mapping of int to Windows
            The raw windows of each channel.
        numbers : array (epochs,)
            Each epoch's number in the recording.
        lines : Lines
            The machines' lines that the staged lead has, which are no pattern in these leads either.
        """
        flags = np.zeros(len(numbers), dtype=np.uint32)
        if self._watches:
            due = (numbers < _EVERY_EPOCHS) | (numbers % _EVERY_EPOCHS == 0)
            votes = self._weights @ np.array([watch(channels, due, lines) for watch in self._watches])
            flags[votes >= 1] = Flag.DISCHARGES_ELSEWHERE
            # A generalised pattern is in the staged lead too, even if it is not plain there.
            flags[votes >= max(2, self._weights.sum() / 2)] |= np.uint32(Flag.RHYTHMIC_DISCHARGE)
        return flags
