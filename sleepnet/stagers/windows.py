"""Running a sequence head that sees later epochs over a recording of any length, in flat memory."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches

Values = NDArray[np.float32]


class SlidingWindows:
    """Averages a head's logits over windows that overlap by half, trusting each window's middle most.

    No window crosses an unusable epoch, and only one window of features is kept between calls.
    """

    def __init__(self, head: Callable[[Values], Values], length: int, classes: int) -> None:
        self._head, self._length, self._classes = head, length, classes
        self._taper = np.minimum(np.arange(1, length + 1), np.arange(length, 0, -1))[:, None]
        self._results: list[tuple[int, Values]] = []  # each window's first epoch and its logits
        self._recent: Values | None = None  # the last features of the stretch that is still open
        self._pushed = self._next = self._covered = self._stop = 0

    def push(self, features: Values, usable: NDArray[np.bool_]) -> None:
        """Take the next epochs' features, as (epochs, width)."""
        for span in stretches(usable):
            if self._pushed + span.start > self._stop:
                self._close_stretch()
            if self._recent is None:
                self._recent, self._next = features[:0], self._pushed + span.start
            recent, self._stop = np.concatenate([self._recent, features[span]]), self._pushed + span.stop
            while self._next + self._length <= self._stop:
                self._run(self._next, recent[self._next - self._stop :][: self._length])
                self._next += max(1, self._length // 2)
            self._recent = recent[-self._length :].copy()
        self._pushed += len(usable)

    def _run(self, first: int, features: Values) -> None:
        # A short stretch is mirrored to the window's length, as in training.
        padded = np.pad(features, ((0, self._length - len(features)), (0, 0)), mode="symmetric")
        self._results.append((first, self._head(padded)[: len(features)]))
        self._covered = first + len(features)

    def _close_stretch(self) -> None:
        if self._recent is not None and self._covered < self._stop:
            self._run(self._stop - len(self._recent), self._recent)
        self._recent = None

    def logits(self) -> NDArray[np.float64]:
        """End the recording. The result is (epochs, classes), and zero for an unusable epoch."""
        self._close_stretch()
        sums, weights = np.zeros((self._pushed, self._classes)), np.zeros((self._pushed, 1))
        for first, logits in self._results:
            sums[first : first + len(logits)] += logits * self._taper[: len(logits)]
            weights[first : first + len(logits)] += self._taper[: len(logits)]
        return sums / np.maximum(weights, 1)
