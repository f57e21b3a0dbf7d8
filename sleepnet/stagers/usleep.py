"""Staging with U-Sleep's ONNX graphs, which take 35 epochs of an EEG lead at 128 Hz, with or without an EOG.

U-Sleep learnt from signals scaled by the median and interquartile range of a whole night. Here those of the last six
hours stand in, which keeps memory flat and lets it stage live.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.stages import EPOCH_SECONDS, SCHEMES, Scheme
from sleepnet.stagers.network import SlidingWindows, onnx_session
from sleepnet.stagers.protocol import OFFLINE, Evidence, Fitted, Parts, PublishedModel, Stager, Traits, Variant

Values = NDArray[np.float32]

SOURCE = "usleep"
RATE, WINDOW = 128, 35
GRAPHS = ("u-sleep-nsrr-2024_eeg.onnx", "u-sleep-nsrr-2024.onnx")  # of one channel, and of two
U_SLEEP = PublishedModel(
    "U-Sleep",
    "U-Sleep (Perslev et al. 2021) was trained by SLEEPYLAND (MIT licence), and converted to ONNX by NIDRA.",
    "nights of children and adults from the National Sleep Research Resource",
    (0, 90.999),
    ("nch", "chat", "ccshs", "shhs", "mesa"),
    untested=(
        "U-Sleep's real weights have not been run by sleepnet's makers, so nobody has measured it here. "
        "Compare it with scored epochs before you rely on it."
    ),
)
_SAMPLES = round(RATE * EPOCH_SECONDS)
_LIMIT = 20  # interquartile ranges
_SCALE_EPOCHS, _SCALE_STEP = 720, 101  # the scale comes from every 101st sample of six hours


def _scaled(samples: Values, present: NDArray[np.bool_], recent: deque[Values]) -> Values:
    """Scale each epoch by the signal up to its end, and clip it. An absent epoch becomes NaN."""
    scaled = np.full_like(samples, np.nan)
    for epoch in np.flatnonzero(present):
        recent.append(samples[epoch, ::_SCALE_STEP].copy())
        low, median, high = np.percentile(np.concatenate(recent), (25, 50, 75))
        scaled[epoch] = np.clip((samples[epoch] - median) / (high - low or 1), -_LIMIT, _LIMIT)
    return scaled


@dataclass(frozen=True, eq=False)
class USleepStager(Stager):
    """Runs the graph with an EOG on each window that has a clean one throughout, and the other graph elsewhere."""

    kind = "usleep"

    scheme: Scheme
    graphs: dict[str, bytes]

    @property
    def traits(self) -> Traits:
        return Traits(
            adapts_to_recording=True, context_epochs=WINDOW - 1, learns_from_cohort=False, published=(U_SLEEP,)
        )

    def fitted(self) -> Fitted:
        """Add the one variant, ``usleep``."""
        return Fitted(self, {SOURCE: Variant(SOURCE)}, SOURCE)

    @cached_property
    def _sessions(self) -> list[Any]:
        return [onnx_session(self.graphs[name]) for name in GRAPHS]

    def _window(self, rows: Values) -> Values:
        """Stage 35 epochs, each a row of its EEG and then its EOG, as (35, classes)."""
        signals = rows.reshape(1, WINDOW, 2, _SAMPLES).swapaxes(2, 3)
        channels = 1 if np.isnan(signals[..., 0, 1]).any() else 2
        session = self._sessions[channels - 1]
        found = session.run(None, {session.get_inputs()[0].name: np.ascontiguousarray(signals[..., :channels])})[0]
        if found.shape != (1, WINDOW, 5) or not (found.min() >= 0 and np.allclose(found.sum(axis=2), 1, atol=1e-3)):
            raise ValueError(f"its output, of the shape {found.shape}, is not the probabilities of five stages")
        summed = found[0] @ self.scheme.candidates(SCHEMES["five"].classes)
        return np.asarray(summed / summed.sum(axis=1, keepdims=True))

    def check(self) -> None:
        """Run both graphs once. Raise if one does not take 35 epochs at 128 Hz and give five probabilities for each."""
        rows = np.random.default_rng(0).normal(size=(WINDOW, 2 * _SAMPLES)).astype(np.float32)
        self._window(rows)
        rows[:, _SAMPLES:] = np.nan
        self._window(rows)

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        scales = memory.setdefault("scales", [deque(maxlen=_SCALE_EPOCHS) for _ in range(2)])
        rows = np.full((len(epochs), 2 * _SAMPLES), np.nan, dtype=np.float32)
        rows[:, :_SAMPLES] = _scaled(epochs.of_kind("eeg")[0].samples, epochs.usable, scales[0])
        for eog in epochs.of_kind("eog")[:1]:
            rows[:, _SAMPLES:] = _scaled(eog.samples, epochs.usable & eog.present & (eog.flags == 0), scales[1])
        if memory.get(OFFLINE):
            windows = memory.setdefault("windows", SlidingWindows(self._window, WINDOW, len(self.scheme.classes)))
            windows.push(rows, epochs.usable)
            return {}
        recent = memory.setdefault("recent", deque(maxlen=WINDOW))
        probabilities = np.full((len(epochs), len(self.scheme.classes)), np.nan)
        for epoch, usable in enumerate(epochs.usable):
            if not usable:
                recent.clear()
                continue
            recent.append(rows[epoch].copy())
            window = np.pad(np.array(recent), ((0, WINDOW - len(recent)), (0, 0)), mode="symmetric")
            probabilities[epoch] = self._window(window)[len(recent) - 1]
        return {SOURCE: probabilities}

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        return {SOURCE: memory["windows"].logits()}  # the mean of what the windows gave, which here is probabilities

    def save(self) -> Parts:
        return Parts(files=self.graphs, version=3)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        stager = cls(scheme, parts.files)
        stager.check()
        return stager
