"""Staging with RobustSleepNet: several networks, each on its own windows of 21 epochs, and none across a gap."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES, Scheme
from sleepnet.hmm.chain import Floats
from sleepnet.stagers.leads import USABLE, account_of, cleanest
from sleepnet.stagers.protocol import OFFLINE, Evidence, Fitted, Parts, PublishedModel, Stager, Traits, Variant, joined
from sleepnet.stagers.robustsleepnet.network import (
    FEATURES,
    RATE,
    WINDOW,
    Values,
    Weights,
    classify,
    encode,
    log_spectra,
)

Mask = NDArray[np.bool_]

SOURCE = "robustsleepnet"
LICENCE_FILE = "RobustSleepNet-LICENSE.txt"
COHORTS = ("sleep_edf", "shhs", "mesa", "mros", "mass", "dodh", "dodo")  # each published network left out one
_PASSES = 7  # over a recording, each with its windows three epochs later than the last
_LIVE_NETWORKS = 2
_THREADS = 4  # each holds the windows of one pass
_EPOCHS_AT_ONCE = 12 * WINDOW
_LIMIT = 60  # running amplitudes, which is about the 20 interquartile ranges at which the training data were clipped


def _at_network_rate(samples: Values) -> Values:
    count = round(RATE * EPOCH_SECONDS)
    return (
        samples
        if samples.shape[1] == count
        else np.asarray(np.fft.irfft(np.fft.rfft(samples, norm="forward"), count), np.float32)
    )


def network_input(epochs: Epochs) -> tuple[Values, Mask, Evidence]:
    """Gather a recording's EEG and EOG leads as the network takes them.

    In each epoch it reads the cleanest EEG leads, and the EOG leads that have no flag.

    Returns
    -------
    samples : array (epochs, leads, 1800)
        At 60 Hz, clipped.
    present : bool array (epochs, leads)
        No lead is present in an unusable epoch.
    account : dict
        Which epochs are usable, with their flags: see `sleepnet.stagers.leads`.
    """
    eeg, eog = epochs.of_kind("eeg"), epochs.of_kind("eog")
    flags = np.stack([lead.flags for lead in eeg])
    masked = eeg[0].present & ~epochs.usable  # by the caller, and not because the first lead is off
    chosen = cleanest(flags, np.stack([lead.present for lead in eeg]) & ~masked)
    present = np.vstack([chosen, *(lead.present & (lead.flags == 0) & chosen.any(axis=0) for lead in eog)])
    samples = [
        np.clip(lead.samples, *np.multiply.outer([-_LIMIT, _LIMIT], lead.scales[:, None]).astype(np.float32))
        for lead in (*eeg, *eog)
    ]
    account = account_of([lead.derivation for lead in eeg], flags, chosen)
    return np.stack([_at_network_rate(lead) for lead in samples], axis=1), present.T, account


def _tiles(done: int, count: int, offset: int, ended: bool) -> list[tuple[int, int, int]]:
    """Cover a stretch of ``count`` epochs from ``done`` on, with windows that begin at ``offset + 21 k``.

    Each is (its first epoch, the first that it stages, the end of those). The windows at either end are moved inward,
    since padding would spoil their standardisation.
    """
    tiles = []
    while done < count:
        stop = offset if done < offset < WINDOW <= count else done + WINDOW
        if max(stop, WINDOW) > count and not ended:
            break
        tiles.append((max(min(done, count - WINDOW), 0), done, min(stop, count)))
        done = tiles[-1][2]
    return tiles


@dataclass
class _Stretch:
    """The latest epochs of a run without a gap."""

    first: int  # its first epoch's number in the recording
    spectra: Values  # (leads, frames, bins, epochs)
    present: Mask  # (leads, epochs)
    dropped: int = 0  # epochs that are no longer kept
    done: list[int] = field(default_factory=lambda: [0] * _PASSES)  # epochs that each pass has staged

    def __len__(self) -> int:
        return self.dropped + self.present.shape[1]

    def extend(self, spectra: Values, present: Mask) -> None:
        self.spectra, self.present = np.concatenate([self.spectra, spectra], axis=3), np.hstack([self.present, present])

    def keep_last_window(self) -> None:
        self.dropped = max(len(self) - WINDOW, 0)
        self.spectra, self.present = self.spectra[..., -WINDOW:].copy(), self.present[:, -WINDOW:]

    def features(self, weights: Weights, firsts: Sequence[int], length: int) -> Values:
        """Encode the windows that begin at these epochs of the stretch, as (length, 50, windows)."""
        return encode(weights, self.spectra, self.present, np.add.outer(np.arange(length), firsts) - self.dropped)


@dataclass(frozen=True, eq=False)
class RobustSleepNetStager(Stager):
    """The mean of several networks' probabilities.

    Attributes
    ----------
    scheme : Scheme
    networks : mapping of str to weights
        Each by the cohort that its published weights left out, as `nn.robustsleepnet.RobustSleepNet.arrays` gives
        them. They tell apart the scheme's classes, or else the five stages, which are then summed. Live staging
        uses the first two.
    licence : bytes
        The authors' notice, which goes wherever their weights do.
    """

    kind = "robustsleepnet"

    scheme: Scheme
    networks: Mapping[str, Weights]
    licence: bytes

    @property
    def traits(self) -> Traits:
        published = PublishedModel(
            "RobustSleepNet",
            "RobustSleepNet is by Guillot and Thorey (IEEE TNSRE 2021; Dreem, MIT licence).",
            "thousands of adults' nights from MESA, MrOS, SHHS, Sleep-EDF, DOD and MASS",
            (18, 101.999),
            tuple(cohort for cohort in COHORTS if set(self.networks) != {cohort}),
        )
        return Traits(joins_leads=True, context_epochs=WINDOW - 1, highest_hertz=RATE / 2, published=(published,))

    def fitted(self) -> Fitted:
        """Add the one variant, ``robustsleepnet``."""
        return Fitted(self, {SOURCE: Variant(SOURCE)}, SOURCE)

    def without_cohort(self, cohort: str) -> Self:
        return replace(self, networks={cohort: self.networks[cohort]}) if cohort in self.networks else self

    def _probabilities(self, weights: Weights, stretch: _Stretch, firsts: Sequence[int], length: int) -> Floats:
        """Stage the windows that begin at these epochs of a stretch, as (length, windows, classes)."""
        logits = classify(weights, stretch.features(weights, firsts, length)).astype(np.float64)
        odds = np.exp(logits - logits.max(axis=2, keepdims=True))
        if odds.shape[2] != len(self.scheme.classes):
            odds = odds @ self.scheme.candidates(SCHEMES["five"].classes)
        return np.asarray(odds / odds.sum(axis=2, keepdims=True))

    def _live(self, stretch: _Stretch, count: int) -> Floats:
        """Stage each of a stretch's last ``count`` epochs as the end of a window."""
        stops, networks = (
            np.arange(len(stretch) - count, len(stretch)) + 1,
            list(self.networks.values())[:_LIVE_NETWORKS],
        )
        whole = (stops[stops >= WINDOW] - WINDOW).tolist()
        batches = [([0], stop) for stop in stops[stops < WINDOW].tolist()]
        batches += [(whole[at : at + 12], WINDOW) for at in range(0, len(whole), 12)]
        by_network = [
            np.vstack([self._probabilities(one, stretch, *batch)[-1] for batch in batches]) for one in networks
        ]
        stretch.keep_last_window()
        return np.asarray(np.mean(by_network, axis=0))

    def _offline(self, stretch: _Stretch, ended: bool) -> list[tuple[int, Values]]:
        """Stage the windows that are complete. Each result is a first epoch in the recording, and probabilities."""
        networks = list(self.networks.values())

        def staged(number: int) -> tuple[int, Values] | None:
            done = stretch.done[number]
            if not (tiles := _tiles(done, len(stretch), number * WINDOW // _PASSES, ended)):
                return None
            weights, firsts = networks[number % len(networks)], [tile[0] for tile in tiles]
            found = self._probabilities(weights, stretch, firsts, min(len(stretch), WINDOW))
            rows = [found[start - first : stop - first, at] for at, (first, start, stop) in enumerate(tiles)]
            stretch.done[number] = tiles[-1][2]
            return stretch.first + done, np.vstack(rows).astype(np.float32)

        with ThreadPoolExecutor(min(available_cores(), _THREADS)) as threads:
            results = list(filter(None, threads.map(staged, range(_PASSES))))
        stretch.keep_last_window()
        return results

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        samples, present, account = network_input(epochs)
        offline, before, results = memory.get(OFFLINE), memory.get("count", 0), memory.setdefault("results", [])
        probabilities = np.full((len(epochs), len(self.scheme.classes)), np.nan)
        for span in stretches(account[USABLE]):
            stretch, new = memory.get("stretch"), (log_spectra(samples[span]), present[span].T)
            if stretch and stretch.first + len(stretch) == before + span.start:
                stretch.extend(*new)
            else:
                if stretch and offline:
                    results += self._offline(stretch, ended=True)
                stretch = memory["stretch"] = _Stretch(before + span.start, *new)
            if not offline:
                probabilities[span] = self._live(stretch, span.stop - span.start)
            elif len(stretch) - stretch.dropped >= _EPOCHS_AT_ONCE:
                results += self._offline(stretch, ended=False)
        memory["count"] = before + len(epochs)
        if offline:
            memory.setdefault("accounts", []).append(account)
        return {} if offline else account | {SOURCE: probabilities}

    def with_later_epochs(self, evidence: Evidence, usable: Mask, memory: dict[str, Any]) -> Evidence:
        stretch, sums = memory.get("stretch"), np.zeros((memory["count"], len(self.scheme.classes)))
        for first, found in memory["results"] + (self._offline(stretch, ended=True) if stretch else []):
            sums[first : first + len(found)] += found
        with np.errstate(invalid="ignore"):
            return joined(memory["accounts"]) | {SOURCE: sums / sums.sum(axis=1, keepdims=True)}

    def features(self, epochs: Epochs) -> Values:
        """Compute the first network's features, as (epochs, 50); zero for an unusable epoch.

        Each depends on the other epochs of its window, which is standardised as a whole.
        """
        samples, present, account = network_input(epochs)
        features, weights = np.zeros((len(epochs), FEATURES), dtype=np.float32), next(iter(self.networks.values()))
        for span in stretches(account[USABLE]):
            for first, start, stop in _tiles(0, span.stop - span.start, 0, ended=True):
                rows = slice(span.start + first, min(span.start + first + WINDOW, span.stop))
                found = _Stretch(0, log_spectra(samples[rows]), present[rows].T).features(
                    weights, [0], len(present[rows])
                )
                features[span.start + start : span.start + stop] = found[start - first : stop - first, :, 0]
        return features

    def save(self) -> Parts:
        arrays = {f"{name}.{key}": array for name, weights in self.networks.items() for key, array in weights.items()}
        return Parts({"networks": list(self.networks)}, arrays, {LICENCE_FILE: self.licence}, version=3)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        networks = {name: parts.under(f"{name}.").arrays for name in parts.settings["networks"]}
        stager = cls(scheme, networks, parts.files[LICENCE_FILE])
        # A missing or misshapen weight is found now, not halfway through a night.
        trial = _Stretch(0, np.zeros((2, 1, 65, 1), dtype=np.float32), np.ones((2, 1), dtype=bool))
        if not networks or not all(
            np.isfinite(stager._probabilities(one, trial, [0], 1)).all() for one in networks.values()
        ):
            raise ValueError("its networks give no probabilities")
        return stager
