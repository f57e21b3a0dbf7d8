"""The one signal path: samples in, in chunks of any size; cleaned, filtered and flagged epochs out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, Inputs
from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import FLOOR_MICROVOLTS, RunningAmplitude, epoch_amplitudes
from sleepnet.dsp.artefacts import HIGH_AMPLITUDE_MICROVOLTS, flat_stretches, high_amplitude, mains_hum
from sleepnet.dsp.filtering import Filter, Windows, window_sizes
from sleepnet.dsp.patterns import PatternFlags
from sleepnet.io.recording import Channel, Derivation, Recording

JITTER_SECONDS = 0.02  # a smaller jump in time is rounding in the file, not a gap
# What is measured in each epoch of an EEG. docs/signal-quality.md says what each one means.
MEASURES = (
    "suppression_ratio",
    "line_hz",
    "line_amplitude",
    "heartbeat_amplitude",
    "delta_db",
    "alpha_db",
    "beta_db",
)
_CHUNK_EPOCHS = 120
_CANCELLED = 1e-4  # two channels this much alike are bridged, or are one signal twice


class Lead(NamedTuple):
    """One signal to cut: its kind (such as ``"eeg"``), its derivation, and each form in which it is wanted.

    The flags and the running amplitude are those of the first filter's signal.
    """

    kind: str
    derivation: Derivation
    filters: tuple[Filter, ...]


class LeadEpochs(NamedTuple):
    """Back-to-back epochs of one `Lead`."""

    onsets: NDArray[np.float64]  # seconds from the start of the recording
    signals: tuple[NDArray[np.float32], ...]  # (epochs, samples) for each filter, in µV where the unit is known
    flags: NDArray[np.uint32]
    usable: NDArray[np.bool_]  # false where samples are missing, and where an EEG is dead
    scale: NDArray[np.float32]  # the running amplitude
    measures: dict[str, NDArray[np.float32]]  # `MEASURES` for an EEG, NaN where it is unusable; else empty


class _Samples:
    """One channel's samples since the last gap, kept only as far back as the next epoch needs."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.history, self.epoch = window_sizes(rate)
        self.restart()

    def restart(self) -> None:
        self.received = 0
        self._pieces: list[NDArray[np.float32]] = []
        self._dropped = 0

    def add(self, samples: NDArray[np.float32]) -> None:
        self._pieces.append(samples)
        self.received += len(samples)

    def firsts(self, seconds: NDArray[np.float64]) -> NDArray[np.int64]:
        return np.maximum(np.floor(seconds * self.rate + 1e-4), 0).astype(np.int64)

    def windows(self, seconds: NDArray[np.float64]) -> tuple[NDArray[np.float32], int]:
        """Take the epochs that begin at these times, each with its history. Say how much of the first is mirrored."""
        samples = self._pieces[0] if len(self._pieces) == 1 else np.concatenate(self._pieces)
        starts = self.firsts(seconds) - self.history - self._dropped
        mirrored = max(0, -int(starts[0]))
        if mirrored:
            samples = np.pad(samples, (mirrored, 0), mode="reflect")
            self._dropped -= mirrored
            starts += mirrored
        everywhere = np.lib.stride_tricks.sliding_window_view(samples, self.history + self.epoch)
        self._pieces = [samples[starts[-1] :]]
        self._dropped += int(starts[-1])
        if (np.diff(starts) == self.epoch).all():  # a view, which spares a copy
            return everywhere[starts[0] : starts[-1] + 1 : self.epoch], mirrored
        return everywhere[starts], mirrored


class _Raw(NamedTuple):
    """One channel's windows as they were recorded."""

    samples: NDArray[np.float32]  # (epochs, history + epoch)
    rate: float
    mirrored: int


class _LeadPath:
    """Takes one lead from its channels' windows to its epochs, and carries what the next ones need."""

    def __init__(self, lead: Lead) -> None:
        self._lead = lead
        in_microvolts = lead.derivation.in_microvolts
        self._amplitude = RunningAmplitude(FLOOR_MICROVOLTS.get(lead.kind, 0.0) if in_microvolts else 0.0)
        self._patterns = PatternFlags(in_microvolts)

    def blank(self, onsets: NDArray[np.float64]) -> LeadEpochs:
        count, names = len(onsets), MEASURES if self._lead.kind == "eeg" else ()
        return LeadEpochs(
            onsets,
            signals=tuple(np.zeros((count, band.samples), dtype=np.float32) for band in self._lead.filters),
            flags=np.full(count, Flag.MISSING, dtype=np.uint32),
            usable=np.zeros(count, dtype=bool),
            scale=np.ones(count, dtype=np.float32),
            measures={name: np.full(count, np.nan, dtype=np.float32) for name in names},
        )

    def cut(self, onsets: NDArray[np.float64], channels: Mapping[int, _Raw]) -> LeadEpochs:
        kind, derivation, filters = self._lead
        flags, dead = np.zeros(len(onsets), dtype=np.uint32), np.ones(len(onsets), dtype=bool)
        sums: dict[float, _Raw] = {}
        channel_size = np.zeros(len(onsets))
        for index, sign in derivation.leads:
            samples, rate, mirrored = channels[index]
            history = window_sizes(rate)[0]
            if not (np.isfinite(samples.min()) and np.isfinite(samples.max())):
                lost = ~np.isfinite(samples)
                samples = np.where(lost, np.float32(0), samples)
                flags[lost[:, history:].any(axis=1)] |= np.uint32(Flag.MISSING)
            flat, mostly_flat = flat_stretches(samples[:, history:], rate, derivation.in_microvolts)
            flags[flat] |= np.uint32(Flag.FLAT)
            dead &= mostly_flat
            if len(derivation.leads) > 1:
                size = samples[:, history :: max(1, int(rate / 10))].std(axis=1)
                channel_size += size
                # An artefact that two channels share cancels in their difference, yet betrays a bad electrode.
                large = size > HIGH_AMPLITUDE_MICROVOLTS.get(kind, np.inf)
                if derivation.in_microvolts and large.any():
                    large[large] = high_amplitude(Windows(samples[large], rate).filtered(filters[0]), kind)
                    flags[large] |= np.uint32(Flag.HIGH_AMPLITUDE)
            signed = samples if sign == 1 else np.float32(sign) * samples
            sums[rate] = _Raw(sums[rate].samples + signed if rate in sums else signed, rate, mirrored)
        parts = [Windows(*raw) for raw in sums.values()]
        signals = tuple(reduce(np.add, (part.filtered(band) for part in parts)) for band in filters)
        if derivation.in_microvolts and len(derivation.leads) == 1:
            flags[high_amplitude(signals[0], kind)] |= np.uint32(Flag.HIGH_AMPLITUDE)
        dead |= np.abs(signals[0][:, ::10]).mean(axis=1) < _CANCELLED * channel_size
        flags[dead] |= np.uint32(Flag.FLAT)
        usable = flags & Flag.MISSING == 0
        if kind == "eeg":
            usable &= ~dead
            flags[mains_hum(signals[0], reduce(np.add, (part.hum_power for part in parts)))] |= np.uint32(
                Flag.MAINS_HUM
            )
            bins = min(part.spectrum.shape[1] for part in parts)
            flags |= self._patterns(reduce(np.add, (part.spectrum[:, :bins] for part in parts)), usable)
        scale = self._amplitude(epoch_amplitudes(signals[0], kind), np.where(usable, flags, np.uint32(Flag.MISSING)))
        return LeadEpochs(onsets, signals, flags, usable, scale, self.blank(onsets).measures)


def side_channels(recording: Recording) -> tuple[Derivation | None, list[Derivation]]:
    """Find a recording's ECG and all of its EEG derivations, which `SignalPath` checks the staged leads with."""
    return None, []


class SignalPath:
    """Cuts a recording's leads into epochs on the grid ``offset + 30 k``. An epoch that lacks any samples is missing.

    Nothing depends on a later epoch, or on how the samples are cut into chunks.

    Parameters
    ----------
    channels : sequence of Channel
        All channels of the recording.
    leads : sequence of Lead
        The signals to cut.
    offset : float
        Seconds from the start of the recording to the first epoch.
    clean : bool
        Whether machines' lines and the heartbeat are taken out of each EEG.
    ecg : Derivation, optional
        Tells when the heart beats.
    other_eeg : sequence of Derivation
        Further leads in which to look for rhythmic and periodic patterns.

    Attributes
    ----------
    wanted : list of int
        The channels whose samples `push` takes.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        leads: Sequence[Lead],
        offset: float = 0.0,
        *,
        clean: bool = True,
        ecg: Derivation | None = None,
        other_eeg: Sequence[Derivation] = (),
    ) -> None:
        self.wanted = sorted({index for lead in leads for index, _ in lead.derivation.leads})
        self._samples = {index: _Samples(channels[index].rate) for index in self.wanted}
        self._paths = [_LeadPath(lead) for lead in leads]
        self._offset, self._next, self._segment = offset, 0, 0.0

    @property
    def seconds(self) -> float:
        """The time up to which every channel has arrived."""
        return self._segment + min(held.received / held.rate for held in self._samples.values())

    def push(self, samples: Sequence[NDArray[np.float32]], onset: float | None = None) -> Iterator[list[LeadEpochs]]:
        """Take the next samples, and yield the epochs that they complete.

        Parameters
        ----------
        samples : sequence of arrays (samples,)
            One for each of the `wanted` channels, at its own rate.
        onset : float, optional
            The time of the first sample in seconds. If it is later than the end of the last ones, there is a gap.

        Yields
        ------
        list of LeadEpochs
            The same epochs of each lead, some at a time.
        """
        if onset is not None and abs(onset - self.seconds) > JITTER_SECONDS:
            self._segment = onset
            for held in self._samples.values():
                held.restart()
        for held, fresh in zip(self._samples.values(), samples, strict=True):
            held.add(fresh)
        first_whole = math.ceil((self._segment - self._offset - JITTER_SECONDS) / EPOCH_SECONDS)
        ended = math.floor((self.seconds - self._offset + 1e-4) / EPOCH_SECONDS)
        while self._next < ended:
            stop = min(ended, self._next + _CHUNK_EPOCHS, first_whole if self._next < first_whole else ended)
            onsets = self._offset + EPOCH_SECONDS * np.arange(self._next, stop, dtype=np.float64)
            missing = self._next < first_whole
            if not missing:
                for held in self._samples.values():
                    onsets = onsets[held.firsts(onsets - self._segment) + held.epoch <= held.received]
                if not len(onsets):
                    return
            self._next += len(onsets)
            yield [path.blank(onsets) for path in self._paths] if missing else self._cut(onsets)

    def _cut(self, onsets: NDArray[np.float64]) -> list[LeadEpochs]:
        channels = {}
        for index, held in self._samples.items():
            samples, mirrored = held.windows(onsets - self._segment)
            channels[index] = _Raw(samples, held.rate, mirrored)
        return [path.cut(onsets, channels) for path in self._paths]


class Epocher:  # SHIM
    def __init__(
        self, channels: Sequence[Channel], derivations: Sequence[Derivation], inputs: Inputs, offset: float = 0.0
    ) -> None:
        bands = {"eog": (None, 30.0), "emg": (5.0, 40.0)}
        leads = [
            Lead(kind, one, (Filter(None, None) if inputs.band is None else Filter(*bands.get(kind, inputs.band)),))
            for kind, one in zip(inputs.kinds, derivations, strict=True)
        ]
        self._path = SignalPath(channels, leads, offset)
        self.wanted = self._path.wanted

    @property
    def seconds(self) -> float:
        return self._path.seconds

    def push(self, samples: Sequence[NDArray[np.float32]], onset: float | None = None) -> Iterator[Epochs]:
        for leads in self._path.push(samples, onset):
            yield Epochs(
                leads[0].onsets,
                flags=reduce(np.bitwise_or, (lead.flags for lead in leads)),
                usable=reduce(np.logical_and, (lead.usable for lead in leads)),
                signals=np.stack([lead.signals[0] for lead in leads], axis=1),
                scales=np.stack([lead.scale for lead in leads], axis=1),
                features=np.zeros((len(leads[0].onsets), 0), dtype=np.float32),
            )
