"""Live staging: samples in as they come, a stage out as each epoch ends."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.extraction import Source
from sleepnet.dsp.epoching import JITTER_SECONDS
from sleepnet.inference.alerts import Alerts
from sleepnet.inference.cautions import age_findings, cohort_findings, model_findings
from sleepnet.inference.recordings import cohort_of, model_warnings
from sleepnet.inference.shift import ShiftCheck
from sleepnet.inference.staging import NightEvidence
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.opening import stated_microvolts
from sleepnet.io.recording import MAX_RATE, Block, Channel, Recording, check_duration
from sleepnet.io.units import microvolts_per
from sleepnet.report import hypnogram as public
from sleepnet.stagers.multimodal import signal_findings


class Amplifier(Recording):
    """Channels whose samples are yet to come."""

    def __init__(self, labels: Sequence[str], rate: float, unit: str, start: datetime | None) -> None:
        if isinstance(labels, str) or not 0 < rate <= MAX_RATE:
            raise InputError("A stream needs a list of channel labels, and a rate in Hz, such as (['C3-A2'], 256).")
        factor = stated_microvolts(unit) if any(map(str.isdigit, unit)) else microvolts_per(unit)
        self.gain = factor or 1.0
        self.path, self.name, self.start, self.segments = None, "The stream", start, ()
        self.channels = tuple(
            Channel(label, float(rate), "uV" if factor else unit, factor is not None) for label in labels
        )

    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        return iter(())


class LiveStaging:
    """One recording's epochs as they come, with everything that is carried from one to the next."""

    def __init__(self, model: TrainedModel, source: Source, variant: str | None, offset: float = 0.0) -> None:
        model.check_gives_stages()
        self.model, self.source, self.epocher = model, source, source.epocher(offset)
        cohort = cohort_of(source)
        self._stager = model.for_cohort(cohort).fitted.stager
        self._variant = model.fitted.variant(variant, causal=True)
        self._start = source.recording.start if source.recording else None
        self._start_time = source.recording.start_time if source.recording else None
        self._timezone = source.recording.timezone if source.recording else ""
        self._stager_memory: dict[str, Any] = {}
        self._decoder_memory: dict[str, Any] = {}
        self._next_onset, self._shift = offset, ShiftCheck(model, source)
        self._findings = {one.code: one for one in model_findings(model)}
        announce(model_warnings(model, source))
        self._add_findings([*source.findings, *cohort_findings(model, cohort), *age_findings(model, source.age_days)])

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What has been found so far about the model, and about this recording's fit to it."""
        return tuple(self._findings.values())

    def _add_findings(self, findings: Iterable[Finding]) -> None:
        """Announce each cause once, although the figures in its text go on changing."""
        new = {one.code: one for one in findings if one.code not in self._findings}
        announce(new.values(), self.source.name)
        self._findings |= new

    def cut(self, samples: Sequence[NDArray[np.float32]], onset: float | None) -> Iterator[Epochs]:
        """Take the next samples of the epocher's wanted channels, and yield the epochs that they complete."""
        return self.epocher.push(samples, onset)

    def stage(self, chunks: Iterable[Epochs]) -> Hypnogram:
        """Stage the next epochs, of which there may be none."""
        scheme, channel, chunks = self.model.scheme, self.source.channel, iter(chunks)
        if (first := next(chunks, None)) is None:
            details = {"start": self._start, "scheme": scheme, "probabilities": np.zeros((0, len(scheme.classes)))}
            return Hypnogram.of([], first_onset=self._next_onset, channel=channel, findings=self.findings, **details)
        watched = self._shift.watching(chain([first], chunks))
        evidence = NightEvidence.of(self._stager, watched, self._stager_memory)
        self._add_findings(self._shift.findings())
        self._next_onset += EPOCH_SECONDS * len(evidence.usable)
        hypnogram = evidence.decoded(self._variant, scheme, self._start, channel, self._decoder_memory)
        self._add_findings(signal_findings(hypnogram))
        trained_on = self.model.was_trained_on(self.source.fingerprint)
        return replace(
            hypnogram,
            trained_on=trained_on,
            start_time=self._start_time,
            timezone=self._timezone,
            findings=self.findings,
        )


class Stream:
    """Stages samples as they arrive, just as ``stage(causal=True)`` would. `Model.stream` makes one.

    Examples
    --------
    >>> stream = sleepnet.load_model("model.sleepnet").stream(["EEG F3", "EEG C3"], rate=256)
    >>> stream.push(np.random.default_rng(0).normal(0, 20, (2, 256 * 45))).onsets
    array([0.])
    """

    def __init__(self, live: LiveStaging, amplifier: Amplifier) -> None:
        self._live, self._amplifier, self._alerts = live, amplifier, Alerts()

    def push(self, samples: ArrayLike, onset: float | None = None) -> public.Hypnogram:
        """Take the next samples, and return the epochs that they complete, if any.

        Parameters
        ----------
        samples : array (channels, samples)
        onset : float, optional
            After a gap, the time of the first sample, in seconds from the start of the stream.

        Returns
        -------
        Hypnogram
            Its ``findings`` are those that hold now. Each also raises a warning when it begins.
        """
        rows, channels = np.atleast_2d(np.asarray(samples)), len(self._amplifier.channels)
        if rows.ndim != 2 or len(rows) != channels:
            raise InputError(f"The stream has {channels} channel(s), one per row, but got the shape {rows.shape}.")
        epocher = self._live.epocher
        if onset is not None:
            check_duration("The gap in the stream", onset - epocher.seconds)
            if onset < epocher.seconds - JITTER_SECONDS:
                raise InputError(f"The stream has reached {epocher.seconds:g} s, so onset={onset:g} lies in its past.")
        wanted = (rows[epocher.wanted] * self._amplifier.gain).astype(np.float32)
        staged = self._live.stage(self._live.cut(list(wanted), onset))
        return public.for_users(self._alerts.watch(staged, self._amplifier.name))
