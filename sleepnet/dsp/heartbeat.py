"""Subtracting the heartbeat from an EEG: the mean of the EEG around each beat is taken off at each beat.

The beats' times come from the ECG. Without one they come from the EEG, if its peaks are as sharp and as regular as
only a heart makes them.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.dsp.beats import separate_peaks
from sleepnet.dsp.filtering import WINDOW_SECONDS, Windows

Samples = NDArray[np.float32]
Seconds = NDArray[np.float64]

_RATE = 128
_HERTZ = np.arange(WINDOW_SECONDS * 50 + 1) / WINDOW_SECONDS
_QRS_GAIN = (np.interp(_HERTZ, (10, 18, 32, 45), (0, 1, 1, 0))).astype(np.float32)
_CHECK_EPOCHS = 20  # one in so many is checked, and so many more after each that had a heartbeat
_FEWEST_BEATS = 20  # in a window of 35 s
_SHORTEST_SECONDS = 0.25  # between beats
_CLEAR = 3.5  # the height of a beat over the deviation of the rest, in the QRS band
_HARMFUL = 1.5  # the same, for a beat whose time is known; a smaller one is left in
_QRS_SECONDS, _BEFORE_SECONDS, _AFTER_SECONDS = 0.06, 0.2, 0.4  # from the R wave
_SHARPEST_DISCHARGE_HZ = 7
_LARGEST_T_WAVE = 0.2  # the root mean square around a QRS complex, over its size; a spike's slow wave is larger


def _qrs_band(spectrum: NDArray[np.complex64]) -> Samples:
    """Turn one window's spectrum into the band of the QRS complex, at 128 Hz."""
    bins, size = min(len(spectrum), len(_QRS_GAIN)), WINDOW_SECONDS * _RATE
    return np.asarray(np.fft.irfft(spectrum[:bins] * _QRS_GAIN[:bins], size)[:-_RATE], dtype=np.float32)


def _ecg_beats(ecg: Windows, row: int) -> Seconds | None:
    samples = ecg.samples[row]
    if not np.isfinite(samples).all():
        return None
    # The end goes back to the start by a ramp, as a jump would pass for a beat.
    ramp = np.linspace(samples[-1], samples[0], round(WINDOW_SECONDS * ecg.rate) - len(samples), dtype=np.float32)
    return _beat_times(_qrs_band(np.fft.rfft(np.concatenate([samples, ramp]), norm="forward").astype(np.complex64)))


def _deviation(band: Samples) -> float:
    """Estimate the standard deviation of what lies between the beats."""
    sizes = np.abs(band[::3])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) / 0.6745


def _beat_times(band: Samples) -> Seconds | None:
    """Time the peaks that stand clear of the rest, in seconds from the start of the window."""
    tiles = band.reshape(-1, 7 * _RATE // 4)  # each holds a beat, down to 35 a minute
    up, down = (float(np.sort(heights)[len(tiles) // 2]) for heights in (tiles.max(axis=1), -tiles.min(axis=1)))
    if max(up, down) <= _CLEAR * _deviation(band):
        return None
    band = band if up > down else -band
    peaks = separate_peaks(np.maximum(band, 0.5 * max(up, down)), _SHORTEST_SECONDS * _RATE)
    if len(peaks) < _FEWEST_BEATS:
        return None
    left, top, right = (band[peaks + shift].astype(np.float64) for shift in (-1, 0, 1))
    return np.asarray((peaks + (left - right) / (2 * (left - 2 * top + right))) / _RATE)


def _regular(times: Seconds) -> bool:
    intervals = np.diff(times)
    return bool(np.mean(np.abs(np.log(intervals[1:] / intervals[:-1])) < 0.15) > 0.6)


def _subtract_beats(samples: Samples, rate: float, times: Seconds, from_ecg: bool) -> float:
    """Subtract the mean beat in place, and give its size from peak to peak; 0 if it could be a discharge."""
    interval = float(np.median(np.diff(times)))
    before, after = (
        round(min(_BEFORE_SECONDS, 0.35 * interval) * rate),
        round(min(_AFTER_SECONDS, 0.65 * interval) * rate),
    )
    places, size = np.rint(times * rate).astype(np.intp), before + after
    padded = np.pad(samples, (before, after + 1), mode="edge")
    beats = sliding_window_view(padded, size)[places]
    ramp = np.linspace(0, 1, size, dtype=np.float32)
    beats -= beats[:, :1] * (1 - ramp) + beats[:, -1:] * ramp
    sizes = np.abs(beats).max(axis=1)
    calm = sizes <= 2 * np.median(sizes)  # a movement would spoil the mean
    mean, reach = beats[calm].mean(axis=0), round(_QRS_SECONDS * rate)
    near = slice(before - reach, before + reach + 1)
    qrs = mean[near] - np.linspace(mean[near][0], mean[near][-1], 2 * reach + 1, dtype=np.float32)
    sharpness = np.linalg.norm(np.diff(qrs)) / (np.linalg.norm(qrs) + 1e-30) * rate / (2 * np.pi)
    around = np.delete(mean**2 - 2 * beats[calm].var(axis=0) / calm.sum(), near).mean()  # less what the EEG adds
    if not from_ecg and (sharpness < _SHARPEST_DISCHARGE_HZ or around > (_LARGEST_T_WAVE * np.ptp(qrs)) ** 2):
        return 0.0
    # A beat falls between two samples, and the shape of its QRS complex changes with where.
    powers = np.vander(times * rate - places, 3).astype(np.float32)
    artefacts = np.tile(mean, (len(times), 1))
    artefacts[:, near] = powers @ np.linalg.lstsq(powers[calm], beats[calm, near], rcond=1e-3)[0]
    np.subtract.at(padded, (places[:, None] + np.arange(size)).ravel(), artefacts.ravel())
    samples[:] = padded[before : before + len(samples)]
    return float(np.ptp(qrs))


class HeartbeatRemover:
    """Takes the heartbeat out of one signal's windows, in order. No window depends on a later one."""

    def __init__(self) -> None:
        self._last_found = -_CHECK_EPOCHS

    def __call__(
        self, windows: Windows, numbers: NDArray[np.int64], ecg: Windows | None, wanted: NDArray[np.bool_]
    ) -> tuple[Windows, Samples]:
        """Return the windows without the heartbeat, and its size in each from peak to peak.

        Parameters
        ----------
        windows : Windows
        numbers : array (windows,)
            Each epoch's number in the recording.
        ecg : Windows or None
            The same epochs of the ECG.
        wanted : array (windows,)
            The windows to look in.
        """
        samples, amplitudes = windows.samples, np.zeros(len(numbers), dtype=np.float32)
        for row, number in zip(np.flatnonzero(wanted).tolist(), numbers[wanted].tolist(), strict=True):
            if number % _CHECK_EPOCHS and number - self._last_found >= _CHECK_EPOCHS:
                continue
            band = _qrs_band(windows.spectrum[row])
            times = None if ecg is None else _ecg_beats(ecg, row)
            if from_ecg := times is not None:
                around = np.rint(times[1:-1, None] * _RATE).astype(np.intp) + np.arange(-5, 6)
                if np.abs(band[around].mean(axis=0)).max() <= _HARMFUL * _deviation(band):
                    continue
            elif (times := _beat_times(band)) is None or not _regular(times):
                continue
            if row == 0:
                times = times[times * windows.rate >= windows.mirrored]  # a mirrored beat runs backward
            if samples is windows.samples:
                samples = samples.copy()
            amplitudes[row] = _subtract_beats(samples[row], windows.rate, times, from_ecg)
            if amplitudes[row]:
                self._last_found = number
        return windows.replaced(samples, amplitudes > 0), amplitudes
