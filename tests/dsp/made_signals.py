"""Caricatures of signals that are not sleep, and of healthy EEG that resembles them."""

import numpy as np
from scipy import signal

from sleepnet.core.epochs import Epochs, Inputs
from sleepnet.dsp.epoching import Epocher
from sleepnet.io.recording import Channel, Derivation


def epocher(rates, inputs=None, microvolts=True, offset=0.0):
    channels = [Channel(f"EEG {index}", rate, "uV", microvolts) for index, rate in enumerate(rates)]
    leads = tuple(zip(range(len(rates)), (1.0, -1.0), strict=False))
    return Epocher(channels, [Derivation("EEG", leads, microvolts, min(rates))], inputs or Inputs(), offset)


def cut(leads, rates, **options):
    return Epochs.joined(list(epocher(rates, **options).push([np.float32(lead) for lead in leads])))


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
