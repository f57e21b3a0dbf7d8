"""Caricatures of signals that are not sleep, and of healthy EEG that resembles them."""

import numpy as np
from scipy import signal

from sleepnet.dsp.epoching import Lead, LeadEpochs, SignalPath
from sleepnet.dsp.filtering import Filter
from sleepnet.io.recording import Channel, Derivation

USUAL = Filter(0.5, 48)


def epocher(rates, band=USUAL, microvolts=True, offset=0.0, **options):
    """A signal path for one channel, or for the first minus the second."""
    channels = [Channel(f"EEG {index}", rate, "uV", microvolts) for index, rate in enumerate(rates)]
    leads = tuple(zip(range(len(rates)), (1.0, -1.0), strict=False))
    return SignalPath(
        channels, [Lead("eeg", Derivation("EEG", leads, microvolts, min(rates)), (band,))], offset, **options
    )


def joined(chunks, lead=0):
    """One lead's epochs from all that a path yielded, with the signal of its one filter."""
    onsets, signals, flags, usable, scale, measures = zip(*(chunk[lead] for chunk in chunks), strict=True)
    curves = {name: np.concatenate([part[name] for part in measures]) for name in measures[0]}
    return LeadEpochs(*map(np.concatenate, (onsets, [only for (only,) in signals], flags, usable, scale)), curves)


def cut(leads, rates, **options):
    return joined(epocher(rates, **options).push([np.float32(lead) for lead in leads]))


class Maker:
    def __init__(self, epochs, rate=128, seed=0):
        self.rate, self.random = rate, np.random.default_rng(seed)
        self.time = np.arange(round(30 * epochs * rate)) / rate

    def noise(self, size, slope=1.5):
        count = len(self.time)
        weights = np.maximum(np.fft.rfftfreq(count, 1 / self.rate), 0.5) ** (-slope / 2)
        values = np.fft.irfft(weights * np.fft.rfft(self.random.normal(size=count)), count)
        return size * values / values.std()

    def band(self, size, low, high):
        sections = signal.butter(4, (low, high), "bandpass", fs=self.rate, output="sos")
        values = signal.sosfilt(sections, self.random.normal(size=len(self.time)))
        return size * values / values.std()

    def cycles(self, hertz):
        return np.cumsum(hertz * (1 + 0.07 * np.sin(self.time / 9))) / self.rate

    def wave(self, size, hertz):
        return size * np.sin(2 * np.pi * self.cycles(hertz))

    def spikes(self, size, hertz, seconds=0.012):
        return size * np.exp(-(((self.cycles(hertz) % 1 - 0.5) / (seconds * hertz)) ** 2))

    def bursts(self, size, seconds, every):
        edge = np.hanning(round(self.rate / 4))
        return np.convolve(self.time % every < seconds, edge / edge.sum(), "same") * self.noise(size, 2)
