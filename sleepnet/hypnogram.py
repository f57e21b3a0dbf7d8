"""One type for scored and predicted stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.errors import InputError
from sleepnet.flags import Flag
from sleepnet.stages import EPOCH_SECONDS, LABELS, UNSCORED, Scheme


@dataclass(frozen=True, eq=False)
class Hypnogram:
    """A stage for each of a run of back-to-back 30 s epochs. Gaps stay in, as ``?``.

    Attributes
    ----------
    stages : array of str
        ``W N1 N2 N3 NREM REM``, a class of ``scheme``, or ``?``.
    first_onset : float
        Seconds from the start of the recording to the first epoch.
    start : datetime or None
        Clock time at the start of the recording (onset 0).
    scheme : Scheme or None
        Set for predictions.
    probabilities : array (epochs, classes) or None
        NaN where the stage is ``?``.
    flags : array of int
        Bits per epoch; `flag_text` in the CSV.
    channel : str
        The derivation that was staged.
    curves : mapping of str to array (epochs,)
        Further values per epoch, such as the sleep-depth ``index``.
    trained_on : bool
        The model that gave these stages was trained on this recording, so a score against its scoring flatters.
    start_time : datetime.time or None
        The time of day at onset 0, which outlives an anonymised date.

    Examples
    --------
    >>> Hypnogram.of(["W", "N1", "?"], first_onset=60).onsets.tolist()
    [60.0, 90.0, 120.0]
    """

    stages: NDArray[np.str_]
    flags: NDArray[np.uint16]
    first_onset: float = 0.0
    start: datetime | None = None
    scheme: Scheme | None = None
    probabilities: NDArray[np.float64] | None = None
    channel: str = ""
    curves: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    trained_on: bool = False
    start_time: time | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "flags", np.asarray(self.flags, dtype=np.uint16))  # a caller's may be too narrow

    @classmethod
    def of(cls, stages: Sequence[str] | NDArray[np.str_], **details: Any) -> Hypnogram:
        """Build one from stage labels; ``details`` are the other attributes."""
        if unknown := sorted(set(map(str, stages)) - set(LABELS)):
            raise InputError(f"'{unknown[0]}' is not a stage. Use one of: {' '.join(LABELS)}.")
        details.setdefault("flags", np.zeros(len(stages), dtype=np.uint16))
        return cls(np.asarray(stages, dtype="<U5"), **details)

    def __len__(self) -> int:
        return len(self.stages)

    @property
    def onsets(self) -> NDArray[np.float64]:
        """Seconds from the start of the recording."""
        return self.first_onset + EPOCH_SECONDS * np.arange(len(self), dtype=np.float64)

    @property
    def grid_offset(self) -> float:
        """Where the first epoch of the recording begins, if epochs are cut to match these."""
        return round(self.first_onset, 3) % EPOCH_SECONDS

    @property
    def times(self) -> list[datetime] | None:
        """Clock time of each epoch, if the start is known."""
        if self.start is None:
            return None
        return [self.start + timedelta(seconds=onset) for onset in self.onsets.tolist()]

    @property
    def confidence(self) -> NDArray[np.float64]:
        """The probability of the stage given; NaN where there is none."""
        confidence = np.full(len(self), np.nan)
        if self.scheme is not None and self.probabilities is not None:
            for column, name in enumerate(self.scheme.classes):
                chosen = self.stages == name
                confidence[chosen] = self.probabilities[chosen, column]
        return confidence

    @property
    def used_for_finetuning(self) -> NDArray[np.bool_]:
        """The epochs whose scoring the model was fine-tuned on. No score counts them."""
        return np.asarray(self.flags & Flag.USED_FOR_FINETUNING > 0)

    def candidates(self, scheme: Scheme) -> NDArray[np.bool_]:
        """Which of a scheme's classes each epoch may be, as (epochs, classes)."""
        return scheme.candidates(self.stages, self.scheme)

    def on_grid(self, first_onset: float, count: int) -> Hypnogram:
        """The same night on other epochs, each taking the stage that covers most of it."""
        source = np.arange(count) + int(np.floor((first_onset - self.first_onset) / EPOCH_SECONDS + 0.5))
        inside = (source >= 0) & (source < len(self))

        def moved(values: NDArray[Any], fill: object) -> NDArray[Any]:
            result = np.full((count, *values.shape[1:]), fill, dtype=values.dtype)
            result[inside] = values[source[inside]]
            return result

        return replace(
            self,
            first_onset=float(first_onset),
            stages=moved(self.stages, UNSCORED),
            flags=moved(self.flags, 0),
            probabilities=None if self.probabilities is None else moved(self.probabilities, np.nan),
            curves={name: moved(curve, np.nan) for name, curve in self.curves.items()},
        )

    def without(self, hidden: NDArray[np.bool_]) -> Hypnogram:
        """A copy with the chosen epochs unscored."""
        probabilities = self.probabilities
        if probabilities is not None:
            probabilities = np.where(hidden[:, None], np.nan, probabilities)
        return replace(self, stages=np.where(hidden, UNSCORED, self.stages), probabilities=probabilities)
