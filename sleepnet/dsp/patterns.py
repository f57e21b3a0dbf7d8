"""Patterns that no sleep stage describes: low voltage, suppression, discharges, and what is not EEG.

They are judged on the signal up to about 30 Hz, whatever band a model reads, so that every model flags the same
epochs and a recorder's 35 Hz low-pass changes nothing. A flag names a pattern, not a diagnosis.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp.amplitude import SortedWindow
from sleepnet.dsp.discharges import discharge_flags, kurtosis
from sleepnet.dsp.filtering import TRACE_HERTZ, TRACE_RATE, WINDOW_SECONDS, band_power, trace

Spectrum = NDArray[np.complex64]
Values = NDArray[np.float32]
Mask = NDArray[np.bool_]

# Root mean square of a second without its sway. Such a second stays within about 10 µV from peak to peak, the ACNS's
# limit of suppression. The quiet stretches of a healthy newborn's discontinuous sleep are 25 µV and more.
SUPPRESSED_MICROVOLTS = 2.2
_SWAY_DEGREE = 3  # the cubic that fits a second best holds what is slower than about 1.5 Hz
_BURST_FACTOR = 4  # a burst stands this far above the limit of suppression
_BURST_SUPPRESSED_SHARE = 0.4  # the ACNS asks for half; a second that holds the edge of a burst does not count here
# After a swing this large an amplifier can block, and is then more silent than any suppressed EEG.
_BLOCKING_MICROVOLTS, _SILENT_MICROVOLTS = 300, 0.5
_CONTRAST = 12  # without a unit, bursts over quiet stretches; a newborn's tracé alternant stays under it
_CONTRAST_EPOCHS = 5  # movements are as large, but do not come back in nearly every one of these
_DROP = 4  # without a unit, low voltage lies this far under the recording's own quietest epochs
_BACKGROUND_EPOCHS = 40  # needed to know those

_SLOW_BANDS_HZ, _BETA_HZ, _ABOVE_BETA_HZ = ((1, 4), (4, 8), (8, 13)), (16, 26), (27, 32)
_EEG_FALL = 1.5  # EEG has a slow band whose power density is at least this much over beta's ...
_BETA_FALL = 4  # ... unless a drug has raised beta, which then ends at 27 Hz as muscle and noise do not
_HEARTBEAT_KURTOSIS = 6.0  # EEG has about 3, an infant's ECG 8 and an adult's 20
_HEARTBEAT_SHARE = 0.1  # of its power lies over 10 Hz, and less of that of periodic discharges
_LOST_IN_HEARTBEAT = 48  # a heartbeat so many times the root mean square of the rest leaves nothing worth staging
_BETWEEN_BEATS = 0.35  # the median slope over its root mean square: 0.67 for noise, and under 0.3 for an ECG
_HYPERSYNCHRONY_EPOCHS = 20  # a drowsy child's smooth rhythm lasts some minutes at most

# There is no high-pass, which would ring on from a burst into the quiet after it.
_LOW_PASS = (np.cos(np.pi / 2 * np.interp(TRACE_HERTZ, (25, 31), (0, 1))) ** 2).astype(np.float32)
_SECONDS = int(EPOCH_SECONDS)
_POLYNOMIALS = np.linalg.qr(np.vander(np.linspace(-1, 1, TRACE_RATE), _SWAY_DEGREE + 1))[0].astype(np.float32)


def broadband(spectrum: Spectrum) -> Values:
    """Give the epochs below 28 Hz with their drift, as (epochs, 1920) at 64 Hz."""
    return trace(spectrum, _LOW_PASS)


def density(spectrum: Spectrum, low: float, high: float) -> Values:
    """Give the mean power per hertz between two frequencies."""
    return band_power(spectrum, WINDOW_SECONDS, low, high) / np.float32(high - low)


def _without_sway(signal: Values) -> Values:
    seconds = signal.reshape(-1, TRACE_RATE)
    return (seconds - (seconds @ _POLYNOMIALS) @ _POLYNOMIALS.T).reshape(len(signal), _SECONDS, TRACE_RATE)


def _only_heartbeats(spectrum: Spectrum) -> Mask:
    """Find sharp peaks in most 2 s pieces, with little between them. EEG with an ECG artefact on it is still EEG."""
    fast, whole = (band_power(spectrum, WINDOW_SECONDS, low, 25) for low in (10, 1))
    signal = broadband(spectrum)
    signal /= np.sqrt(whole)[:, None] + 1e-30
    peaked = kurtosis(_without_sway(signal).reshape(len(signal), -1, 2 * TRACE_RATE)) > _HEARTBEAT_KURTOSIS
    slope = np.abs(np.diff(signal, axis=1))
    calm = np.median(slope, axis=1) < _BETWEEN_BEATS * np.sqrt(np.mean(slope**2, axis=1))
    return np.asarray((peaked.mean(axis=1) > 0.5) & calm & (fast > _HEARTBEAT_SHARE * whole))


def _without_slow_rhythms(spectrum: Spectrum) -> Mask:
    """Find epochs whose power does not fall with frequency, as that of a loose electrode or of muscle does not."""
    slow, beta = np.max([density(spectrum, *band) for band in _SLOW_BANDS_HZ], axis=0), density(spectrum, *_BETA_HZ)
    return np.asarray((slow < _EEG_FALL * beta) & (beta < _BETA_FALL * density(spectrum, *_ABOVE_BETA_HZ)))


class PatternFlags:
    """Flags one derivation's epochs, in order. An epoch's flags depend on no later one.

    Parameters
    ----------
    in_microvolts : bool
        If false, the limits in µV give way to comparisons within the recording.
    """

    def __init__(self, in_microvolts: bool) -> None:
        self._in_microvolts = in_microvolts
        self._background = SortedWindow()
        self._contrasts: deque[bool] = deque(maxlen=_CONTRAST_EPOCHS)
        self._smooth_epochs = 0

    def __call__(
        self, raw: Spectrum, cleaned: Spectrum, signal: Values, by_machine: Mask, heartbeat: Values, usable: Mask
    ) -> tuple[NDArray[np.uint32], Values]:
        """Flag the next epochs.

        Parameters
        ----------
        raw, cleaned : arrays (epochs, bins)
            `Windows.spectrum` before and after cleaning. A pattern in either counts.
        signal : array (epochs, 1920)
            The `broadband` signal after cleaning.
        by_machine : array (epochs,)
            Where a rhythm in the raw signal has proved to be a machine's.
        heartbeat : array (epochs,)
            The size of the heartbeat that was removed.
        usable : array (epochs,)

        Returns
        -------
        flags : array (epochs,)
            At most one pattern for each epoch.
        suppression_ratio : array (epochs,)
            The share of the seconds that are suppressed. NaN without a unit.
        """
        size = np.sqrt(band_power(cleaned, WINDOW_SECONDS, 1, 25))[:, None]
        size[size == 0] = 1
        signal = np.asarray(signal / size, dtype=np.float32)  # fourth powers of an unknown unit could overflow
        seconds = _without_sway(signal)
        levels = np.sort(np.sqrt(np.vecdot(seconds, seconds) / TRACE_RATE), axis=1) * size

        flags = np.zeros(len(signal), dtype=np.uint32)
        flags[_without_slow_rhythms(cleaned)] = Flag.NOT_EEG
        discharges = self._discharges(raw, cleaned, by_machine | (heartbeat > 0), usable)
        drowned = heartbeat > _LOST_IN_HEARTBEAT * levels[:, _SECONDS // 2]
        heart = drowned | (
            kurtosis(seconds.reshape(len(signal), -1, 2 * TRACE_RATE)).mean(axis=1) > _HEARTBEAT_KURTOSIS
        )
        heart &= (heartbeat > 0) | (discharges == 0)
        if heart.any():
            heart[heart] = _only_heartbeats(np.where(drowned[heart, None], raw[heart], cleaned[heart]))
        discharges[heart], flags[heart] = 0, Flag.NOT_EEG
        flags[discharges > 0] = discharges[discharges > 0] | np.uint32(Flag.RHYTHMIC_DISCHARGE)
        ratio = np.full(len(signal), np.nan, dtype=np.float32)
        if self._in_microvolts:
            ratio[:] = (levels < SUPPRESSED_MICROVOLTS).mean(axis=1)
            bursts = levels[:, -1] > _BURST_FACTOR * SUPPRESSED_MICROVOLTS
            flags[(ratio >= 0.5) & (discharges == 0)] = Flag.LOW_VOLTAGE
            flags[(ratio >= _BURST_SUPPRESSED_SHARE) & bursts & (discharges == 0)] = Flag.SUPPRESSION
            blocked = (flags == Flag.SUPPRESSION) & (levels[:, _SECONDS // 6] < _SILENT_MICROVOLTS)
            blocked[blocked] = np.ptp(signal[blocked], axis=1) * size[blocked, 0] > _BLOCKING_MICROVOLTS
            flags[blocked], ratio[blocked] = Flag.FLAT, np.nan
            flags[heart & (heartbeat > 10 * SUPPRESSED_MICROVOLTS)] = Flag.NOT_EEG
        else:
            # Half of the seconds are no louder than the first, and two are at least as loud as the second.
            self._compare_within(flags, levels[:, _SECONDS // 2 - 1], levels[:, -2], usable)
        flags[~usable] = 0
        return flags, ratio

    def _discharges(self, raw: Spectrum, cleaned: Spectrum, explained: Mask, usable: Mask) -> NDArray[np.uint32]:
        flags, smooth = discharge_flags(cleaned)
        if raw is not cleaned and (hidden := (flags == 0) & ~explained & (raw != cleaned).any(axis=1)).any():
            flags[hidden], smooth[hidden] = discharge_flags(raw[hidden])
        for epoch, goes_on in enumerate((smooth & usable).tolist()):
            self._smooth_epochs = self._smooth_epochs + 1 if goes_on else 0
            if self._smooth_epochs > _HYPERSYNCHRONY_EPOCHS:
                flags[epoch] = Flag.RHYTHMIC_DELTA
        return flags

    def _compare_within(self, flags: NDArray[np.uint32], quiet: Values, loud: Values, usable: Mask) -> None:
        background = self._background
        for epoch in np.flatnonzero(usable).tolist():
            level, burst = float(quiet[epoch]), float(loud[epoch])
            contrast = burst > _CONTRAST * level
            self._contrasts.append(contrast)
            if len(background) >= _BACKGROUND_EPOCHS and level * _DROP < background.quantile(0.1):
                flags[epoch] = Flag.SUPPRESSION if burst > _BURST_FACTOR * level else Flag.LOW_VOLTAGE
            elif contrast and sum(self._contrasts) >= _CONTRAST_EPOCHS - 2:
                flags[epoch] = Flag.SUPPRESSION
            if not flags[epoch]:
                background.add(level)
