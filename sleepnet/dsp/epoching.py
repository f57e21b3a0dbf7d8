"""The one signal path: samples in, in chunks of any size; cleaned, filtered and flagged epochs out."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.core.parallel import available_cores
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import RunningAmplitude, epoch_amplitudes
from sleepnet.dsp.artefacts import LastingArtefacts, clipped, electrode_pops, flat_stretches, high_amplitude, mains_hum
from sleepnet.dsp.discharges import FASTEST_RHYTHM_HZ
from sleepnet.dsp.filtering import WINDOW_SECONDS, Filter, Windows, band_power, window_sizes
from sleepnet.dsp.heartbeat import HeartbeatRemover
from sleepnet.dsp.lines import NO_LINES, LineRemover, Lines, Removed, without_lines
from sleepnet.dsp.other_leads import OtherLeads, all_derivations
from sleepnet.dsp.overlap import read_stretch
from sleepnet.dsp.patterns import PatternFlags, broadband
from sleepnet.io.channels.selection import usual_channel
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
_BANDS_HZ = {"delta_db": (1, 4), "alpha_db": (8, 13), "beta_db": (16, 30)}
_CHUNK_EPOCHS = 120
_SETTLING_EPOCHS = 20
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

    def windows(self, seconds: NDArray[np.float64]) -> Windows:
        """Take the epochs that begin at these times, in seconds since the last gap, each with its history."""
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
            return Windows(everywhere[starts[0] : starts[-1] + 1 : self.epoch], self.rate, mirrored)
        return Windows(everywhere[starts], self.rate, mirrored)


class _Cleaner:
    """Takes the heartbeat and machines' lines out of one EEG, in order."""

    def __init__(self) -> None:
        self._lines, self._heartbeat, self._hidden_heartbeat = LineRemover(), HeartbeatRemover(), HeartbeatRemover()

    def __call__(
        self, raw: Windows, numbers: NDArray[np.int64], ecg: Windows | None
    ) -> tuple[Windows, Removed, NDArray[np.float32]]:
        # A steady heart makes lines of its own, so it goes first. But a machine's lines can hide it.
        windows, heartbeat = self._heartbeat(raw, numbers, ecg, np.ones(len(numbers), dtype=bool))
        windows, removed = self._lines(windows)
        windows, hidden = self._hidden_heartbeat(windows, numbers, ecg, (removed.amplitude > 0) & (heartbeat == 0))
        return windows, removed, heartbeat + hidden


def _summed(derivation: Derivation, channels: Mapping[int, Windows]) -> list[Windows]:
    """Add up a derivation's channels, as one sum for each of their rates."""
    sums: dict[float, Windows] = {}
    for index, sign in derivation.leads:
        channel = channels[index]
        samples = channel.samples
        if (earlier := sums.get(channel.rate)) is not None:
            samples = earlier.samples + samples if sign > 0 else earlier.samples - samples
        elif sign < 0:
            samples = -samples
        sums[channel.rate] = Windows(samples, channel.rate, channel.mirrored)
    return list(sums.values())


@np.errstate(invalid="ignore")
def _finite(windows: Windows) -> tuple[Windows, NDArray[np.bool_]]:
    """Put zeros for samples that are not numbers, and say which epochs had any."""
    if np.isfinite(np.vecdot(windows.samples, np.zeros(windows.samples.shape[1], dtype=np.float32))).all():
        return windows, np.zeros(len(windows.samples), dtype=bool)
    samples = np.nan_to_num(windows.samples, posinf=0, neginf=0)
    return Windows(samples, windows.rate, windows.mirrored), np.asarray(~np.isfinite(windows.epochs).all(axis=1))


def _deviation(windows: Windows) -> NDArray[np.float32]:
    return np.asarray(windows.epochs[:, :: max(1, int(windows.rate / 3))].std(axis=1))


def _spectrum(parts: Sequence[Windows]) -> NDArray[np.complex64]:
    bins = min(part.spectrum.shape[1] for part in parts)
    return parts[0].spectrum if len(parts) == 1 else reduce(np.add, (part.spectrum[:, :bins] for part in parts))


class _Checked(NamedTuple):
    """A derivation's cleaned windows, and what holds for them whatever filter follows."""

    channels: list[Windows]
    parts: list[Windows]  # the sum of the channels at each of their rates
    flags: NDArray[np.uint32]
    dead: NDArray[np.bool_]
    sizes: list[NDArray[np.float32]]  # each channel's standard deviation, if there are several
    measures: dict[str, NDArray[np.float32]]


class _LeadFilter:
    """Filters one lead's cleaned windows, and carries its running amplitude."""

    def __init__(self, lead: Lead) -> None:
        self.lead = lead
        self._amplitude = RunningAmplitude(KINDS[lead.kind].floor_microvolts if lead.derivation.in_microvolts else 0.0)

    def blank(self, onsets: NDArray[np.float64]) -> LeadEpochs:
        """Make epochs for which there are no samples."""
        count, names = len(onsets), MEASURES if self.lead.kind == "eeg" else ()
        return LeadEpochs(
            onsets,
            signals=tuple(np.zeros((count, band.samples), dtype=np.float32) for band in self.lead.filters),
            flags=np.full(count, Flag.MISSING, dtype=np.uint32),
            usable=np.zeros(count, dtype=bool),
            scale=np.ones(count, dtype=np.float32),
            measures={name: np.full(count, np.nan, dtype=np.float32) for name in names},
        )

    def __call__(self, onsets: NDArray[np.float64], checked: _Checked) -> LeadEpochs:
        kind, derivation, filters = self.lead
        signals = tuple(reduce(np.add, (part.filtered(band) for part in checked.parts)) for band in filters)
        flags = checked.flags.copy()
        if derivation.in_microvolts and not checked.sizes:
            flags[high_amplitude(signals[0], kind)] |= np.uint32(Flag.HIGH_AMPLITUDE)
        # An artefact that two channels share cancels in their difference, yet betrays a bad electrode.
        for channel, size in zip(checked.channels, checked.sizes if derivation.in_microvolts else (), strict=False):
            if (large := np.flatnonzero(size > 0.85 * KINDS[kind].high_microvolts)).size:
                high = high_amplitude(channel.rows(large).filtered(filters[0]), kind)
                flags[large[high]] |= np.uint32(Flag.HIGH_AMPLITUDE)
        usable = flags & Flag.MISSING == 0
        if kind == "eeg":
            usable &= ~checked.dead
            hum_power = reduce(np.add, (part.hum_power for part in checked.parts))
            flags[mains_hum(signals[0], hum_power)] |= np.uint32(Flag.MAINS_HUM)
        scale = self._amplitude(epoch_amplitudes(signals[0], kind), np.where(usable, flags, np.uint32(Flag.MISSING)))
        return LeadEpochs(onsets, signals, flags, usable, scale, checked.measures)


class _Checker:
    """Cleans and flags one derivation, in order."""

    def __init__(self, kind: str, derivation: Derivation, clean: bool) -> None:
        self._kind, self._derivation, self._clean = kind, derivation, clean
        self._patterns, self._lasting = PatternFlags(derivation.in_microvolts), LastingArtefacts()
        self._cleaners: defaultdict[float, _Cleaner] = defaultdict(_Cleaner)
        self.lines = NO_LINES  # those that were removed from the last epochs of an EEG

    def __call__(
        self, numbers: NDArray[np.int64], recorded: Mapping[int, Windows], ecg: Windows | None, lines: Lines
    ) -> _Checked:
        """``lines`` are those of the EEG, which an EOG or EMG picks up too."""
        flags, dead = np.zeros(len(numbers), dtype=np.uint32), np.ones(len(numbers), dtype=bool)
        channels = {}
        for index, _ in self._derivation.leads:
            channel, lost = _finite(recorded[index])
            flat, mostly_flat = flat_stretches(channel.epochs, channel.rate, self._derivation.in_microvolts)
            flags |= lost * np.uint32(Flag.MISSING) | flat * np.uint32(Flag.FLAT)
            if self._kind == "eeg":
                flags |= (clipped(channel.epochs, channel.rate) & ~flat) * np.uint32(Flag.CLIPPING)
            channels[index], dead = channel, dead & mostly_flat
        raw, measures = _summed(self._derivation, channels), {}
        sizes = [_deviation(channel) for channel in channels.values()] if len(channels) > 1 else []
        if sizes:
            dead |= sum(map(_deviation, raw)) < _CANCELLED * sum(sizes)
        flags[dead] |= np.uint32(Flag.FLAT)
        if self._kind == "eeg":
            usable = ~dead & (flags & Flag.MISSING == 0)
            parts, removed = self._cleaned(raw, numbers, ecg)
            found, levels = self._eeg_flags(_spectrum(raw), _spectrum(parts), removed, usable)
            flags |= found
            measures = {name: np.where(usable, (removed | levels)[name], np.float32(np.nan)) for name in MEASURES}
        else:
            parts = [without_lines(part, lines) for part in raw] if self._kind in ("eog", "emg") else raw
        return _Checked(list(channels.values()), parts, flags, dead, sizes, measures)

    def _cleaned(
        self, raw: list[Windows], numbers: NDArray[np.int64], ecg: Windows | None
    ) -> tuple[list[Windows], dict[str, NDArray[np.float32]]]:
        hertz, (line, heartbeat) = np.full(len(numbers), np.nan, np.float32), np.zeros((2, len(numbers)), np.float32)
        parts = list(raw)
        for place, part in enumerate(raw if self._clean else ()):
            parts[place], removed, beats = self._cleaners[part.rate](part, numbers, ecg)
            hertz, line = np.where(removed.amplitude > line, removed.hertz, hertz), np.maximum(line, removed.amplitude)
            heartbeat, self.lines = np.maximum(heartbeat, beats), removed.lines
        return parts, {"line_hz": hertz.round(2), "line_amplitude": line, "heartbeat_amplitude": heartbeat}

    def _eeg_flags(
        self,
        raw: NDArray[np.complex64],
        cleaned: NDArray[np.complex64],
        removed: Mapping[str, NDArray[np.float32]],
        usable: NDArray[np.bool_],
    ) -> tuple[NDArray[np.uint32], dict[str, NDArray[np.float32]]]:
        signal, by_machine = broadband(cleaned), np.zeros(len(raw), dtype=bool)
        by_machine[self.lines.row[self.lines.hertz < 1.3 * FASTEST_RHYTHM_HZ]] = True
        flags, ratio = self._patterns(raw, cleaned, signal, by_machine, removed["heartbeat_amplitude"], usable)
        artefacts = self._lasting(cleaned) | electrode_pops(signal) * np.uint32(Flag.ELECTRODE_POP)
        flags |= artefacts * (usable & (flags == 0))
        powers = {name: band_power(cleaned, WINDOW_SECONDS, *band) for name, band in _BANDS_HZ.items()}
        levels = {name: (10 * np.log10(power + np.float32(1e-30))).round(1) for name, power in powers.items()}
        return flags, levels | {"suppression_ratio": ratio}


def epoch_numbers(onsets: NDArray[np.float64]) -> NDArray[np.int64]:
    """Count epochs from the start of the recording, by their onsets in seconds."""
    return np.floor(onsets / EPOCH_SECONDS + 1e-6).astype(np.int64)


def side_channels(recording: Recording) -> tuple[Derivation | None, list[Derivation]]:
    """Find a recording's ECG and all of its EEG derivations, which `SignalPath` checks the staged leads with."""
    channels, ecg = recording.channels, None
    if (usual := usual_channel(channels, "ecg")) is not None:
        rates = {channels[index].rate for index, _ in usual.leads}
        if len(rates) == 1 and min(rates) >= KINDS["ecg"].slowest_hz:
            ecg = Derivation(usual.name, usual.leads, False, min(rates))
    return ecg, all_derivations(channels)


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
        staged = [{index for index, _ in lead.derivation.leads} for lead in leads if lead.kind == "eeg"]
        others = [one for one in other_eeg if staged and {index for index, _ in one.leads} not in staged]
        self._ecg, self._others = ecg if clean and staged else None, OtherLeads(others)
        derivations = [*(lead.derivation for lead in leads), *others, *filter(None, [self._ecg])]
        self.wanted = sorted({index for derivation in derivations for index, _ in derivation.leads})
        self._samples = {index: _Samples(channels[index].rate) for index in self.wanted}
        self._filters = [_LeadFilter(lead) for lead in leads]
        eeg_first = sorted(leads, key=lambda lead: lead.kind != "eeg")
        self._checkers = {lead[:2]: _Checker(lead.kind, lead.derivation, clean) for lead in eeg_first}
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
            yield [one.blank(onsets) for one in self._filters] if missing else self._cut(onsets)

    def _cut(self, onsets: NDArray[np.float64]) -> list[LeadEpochs]:
        channels = {index: held.windows(onsets - self._segment) for index, held in self._samples.items()}
        ecg = None if self._ecg is None else _summed(self._ecg, channels)[0]
        numbers, first = epoch_numbers(onsets), next(iter(self._checkers.values()))
        checked = {key: checker(numbers, channels, ecg, first.lines) for key, checker in self._checkers.items()}
        look = partial(self._others, channels, numbers, first.lines)
        jobs = [partial(one, onsets, checked[one.lead[:2]]) for one in self._filters]
        if len(onsets) >= _CHUNK_EPOCHS // 2 and available_cores() > 1:
            with ThreadPoolExecutor(available_cores()) as threads:
                looking, cut = threads.submit(look), list(threads.map(lambda job: job(), jobs))
            elsewhere = looking.result()
        else:
            elsewhere, cut = look(), [job() for job in jobs]
        for one, epochs in zip(self._filters, cut, strict=True):
            if one.lead.kind == "eeg":
                epochs.flags[:] |= elsewhere * (epochs.usable & (epochs.flags & Flag.RHYTHMIC_DISCHARGE == 0))
        return cut


def cleaned_samples(recording: Recording, derivation: Derivation, first: float, last: float) -> NDArray[np.float32]:
    """Read a stretch of an EEG with the heartbeat and machines' lines taken out, and nothing else changed.

    Parameters
    ----------
    recording : Recording
    derivation : Derivation
    first, last : float
        Seconds from the start of the recording.

    Returns
    -------
    array (samples,)
        At the derivation's rate. NaN where nothing was recorded.
    """
    rate, ecg = derivation.rate, side_channels(recording)[0]
    # Cleaning draws on the epochs before, and needs whole ones.
    begin = EPOCH_SECONDS * max(0, (first // EPOCH_SECONDS - _SETTLING_EPOCHS) // _SETTLING_EPOCHS * _SETTLING_EPOCHS)
    onsets = np.arange(begin, last, EPOCH_SECONDS)

    def read(wanted: Derivation) -> tuple[Windows, NDArray[np.float32]]:
        samples = read_stretch(recording, wanted, begin, onsets[-1] + EPOCH_SECONDS + 1)
        held = _Samples(wanted.rate)
        held.add(np.nan_to_num(samples, nan=float(np.nanmedian(samples)) if np.isfinite(samples).any() else 0.0))
        return held.windows(onsets - begin), samples

    raw, samples = read(derivation)
    cleaned = _Cleaner()(raw, epoch_numbers(onsets), read(ecg)[0] if ecg else None)[0]
    for start, removed in zip(_Samples(rate).firsts(onsets - begin).tolist(), raw.epochs - cleaned.epochs, strict=True):
        samples[start : start + len(removed)] -= removed
    start = round((first - begin) * rate)
    return np.pad(samples, (max(0, -start), 0), constant_values=np.nan)[max(0, start) :][: round((last - first) * rate)]
