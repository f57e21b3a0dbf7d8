"""What spoils a recording in intensive care: mains hum, drift, handling and impedance checks."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.rhythms import EPOCH, LEADS, RATE, wander
from sleepnet.data.simulator.subjects import Illness

_MAINS = np.sin(2 * np.pi * 50 * np.arange(RATE) / RATE).astype(np.float32)
_RAMP = np.arange(RATE, dtype=np.float32) / RATE
_HEAD = LEADS.index("Chin")  # the leads before it are on the head


class Troubles:
    """Drawn once for a whole recording, then added a stretch at a time."""

    def __init__(self, illness: Illness, epochs: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._hum_lead = illness.hum_lead
        self._hum = rng.uniform(60, 160) * np.exp(0.2 * wander((epochs,), 120, rng))
        # A value every 5 s for each lead: sweat and drying gel are slower than any brain wave.
        self._drift = wander((6 * epochs + 1, _HEAD), 12, rng) * rng.uniform(40, 160, _HEAD)
        self._handled = rng.random(epochs) < 0.012
        every = epochs * 30 / max(round(epochs / 240), 1)
        self.impedance_checks = [  # onset and duration in whole seconds, about every two hours
            (int(first + every * rng.uniform(0.1, 0.8)), int(min(rng.uniform(20, 75), every / 10)))
            for first in np.arange(0, epochs * 30 - 1, every)
        ]

    def add(self, signals: NDArray[np.float32], first_epoch: int) -> None:
        """Spoil ``signals`` (leads, samples), which begin at ``first_epoch``."""
        epochs = signals.shape[1] // EPOCH
        seconds = signals.reshape(len(signals), -1, RATE)
        knots = self._drift[6 * first_epoch : 6 * (first_epoch + epochs) + 1]
        for lead in range(_HEAD):
            drift = np.interp(np.arange(30 * epochs + 1) / 5, np.arange(len(knots)), knots[:, lead]).astype(np.float32)
            seconds[lead] += drift[:-1, None] + np.diff(drift)[:, None] * _RAMP
        if self._hum_lead:
            hum = np.repeat(self._hum[first_epoch : first_epoch + epochs], 30).astype(np.float32)
            seconds[LEADS.index(self._hum_lead)] += hum[:, None] * _MAINS
        for epoch in np.flatnonzero(self._handled[first_epoch : first_epoch + epochs]):
            time = np.arange(EPOCH) / RATE
            hz, size = self._rng.uniform(0.7, 2.5, (_HEAD, 1)), self._rng.uniform(250, 700, (_HEAD, 1))
            signals[:_HEAD, epoch * EPOCH : (epoch + 1) * EPOCH] += (
                size * np.hanning(EPOCH) * np.sin(2 * np.pi * hz * time)
            )
        for onset, duration in self.impedance_checks:
            first = onset - 30 * first_epoch
            seconds[: len(LEADS), max(first, 0) : max(first + duration, 0)] = 0
