"""One type for scored and predicted stages. `sleepnet.report.hypnogram` adds its tables and plots for users."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, by_severity
from sleepnet.core.flags import Flag
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, STAGE_DTYPE, UNSCORED, Scheme
from sleepnet.core.validation import check_type
from sleepnet.core.zones import clock_time, seconds_between


@dataclass(frozen=True, eq=False, repr=False)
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
    findings : tuple of Finding
        The reasons to doubt these stages, the most severe first.
    timezone : str
        The IANA name of the clock's time zone, if it was given. `times` then carry it, and follow summer time.

    Examples
    --------
    >>> Hypnogram.of(["W", "N1", "?"], first_onset=60).onsets.tolist()
    [60.0, 90.0, 120.0]
    """

    stages: NDArray[np.str_]
    flags: NDArray[np.uint32]
    first_onset: float = 0.0
    start: datetime | None = None
    scheme: Scheme | None = None
    probabilities: NDArray[np.float64] | None = None
    channel: str = ""
    curves: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    trained_on: bool = False
    start_time: time | None = None
    findings: tuple[Finding, ...] = ()
    timezone: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "flags", np.asarray(self.flags, dtype=np.uint32))  # a caller's may be too narrow
        object.__setattr__(self, "findings", by_severity(self.findings))

    @classmethod
    def of(cls, stages: Sequence[str] | NDArray[np.str_], **details: Any) -> Self:
        """Build one from a label for each epoch; ``details`` are the other attributes."""
        if isinstance(stages, str) or not isinstance(stages, Collection):
            check_type("Hypnogram.of", "stages", stages, ("a list",))
        if unknown := sorted(set(map(str, stages)) - set(LABELS)):
            numbered = unknown[0][-1:].isdigit()
            numbers = " Laboratories number the stages differently, so give their names." if numbered else ""
            raise InputError(f"'{unknown[0]}' is not a stage. Use one of: {' '.join(LABELS)}.{numbers}")
        for name, kind in (("start", "a datetime"), ("first_onset", "a number")):
            if details.get(name) is not None:
                check_type("Hypnogram.of", name, details[name], (kind,))
        details.setdefault("flags", np.zeros(len(stages), dtype=np.uint32))
        return cls(np.asarray(stages, dtype=STAGE_DTYPE), **details)

    def __len__(self) -> int:
        return len(self.stages)

    def __repr__(self) -> str:
        counts, times = Counter(self.stages.tolist()), self[:1].times
        stages = ", ".join(f"{label} {counts[label]}" for label in LABELS if counts[label])
        since = f" from {times[0]:%Y-%m-%d %H:%M}" if times else ""
        return f"<Hypnogram: {len(self)} epochs, {len(self) * EPOCH_SECONDS / 3600:.1f} h{since}; {stages or 'empty'}>"

    @overload
    def __getitem__(self, epochs: int) -> str: ...
    @overload
    def __getitem__(self, epochs: slice) -> Self: ...
    def __getitem__(self, epochs: int | slice) -> str | Self:
        """One epoch's stage, or a part that keeps its onsets. A slice's ends are epoch numbers or clock times.

        Examples
        --------
        >>> Hypnogram.of(["W"] * 60 + ["N2"] * 120)[30:150]
        <Hypnogram: 120 epochs, 1.0 h; W 30, N2 90>
        """
        if not isinstance(epochs, slice):
            check_type("Hypnogram.__getitem__", "epochs", epochs, ("a whole number", "a slice"))
            return str(self.stages[epochs])
        if epochs.step not in (None, 1):
            raise InputError("A Hypnogram's epochs are back to back, so a slice has no step. Slice `.stages` instead.")
        first, stop, _ = slice(self._epoch_at(epochs.start), self._epoch_at(epochs.stop)).indices(len(self))
        return self.on_grid(self.first_onset + first * EPOCH_SECONDS, max(stop - first, 0))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """Be one object to NumPy, although it can be indexed, so that an array can hold several hypnograms."""
        held = np.empty((), dtype=object)
        held[()] = self
        return held

    def _epoch_at(self, end: int | datetime | None) -> int | None:
        if end is not None:
            check_type("Hypnogram.__getitem__", "epochs", end, ("a whole number", "a datetime"))
        if not isinstance(end, datetime):
            return end
        if self.start is None:
            raise InputError("This Hypnogram has no clock time. Slice it by epoch numbers, as in hypnogram[120:240].")
        seconds = seconds_between(self.start, end, self.timezone)
        return int(np.searchsorted(self.onsets, seconds - 1e-6))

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
        return [clock_time(self.start, onset, self.timezone) for onset in self.onsets.tolist()]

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
        """Say which of a scheme's classes each epoch may be, as (epochs, classes)."""
        return scheme.candidates(self.stages, self.scheme)

    def on_grid(self, first_onset: float, count: int) -> Self:
        """Move the night onto other epochs, each taking the stage that covers most of it."""
        source = np.arange(count) + int(np.floor((first_onset - self.first_onset) / EPOCH_SECONDS + 0.5))
        last = first_onset + count * EPOCH_SECONDS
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
            findings=tuple(one for one in self.findings if one.overlaps(first_onset, last)),
        )

    def with_findings(self, findings: Iterable[Finding | None]) -> Self:
        """Make a copy that also lists these findings."""
        return replace(self, findings=by_severity([*self.findings, *findings]))

    def without(self, hidden: NDArray[np.bool_]) -> Self:
        """Make a copy with the chosen epochs unscored."""
        probabilities = self.probabilities
        if probabilities is not None:
            probabilities = np.where(hidden[:, None], np.nan, probabilities)
        return replace(self, stages=np.where(hidden, UNSCORED, self.stages), probabilities=probabilities)
