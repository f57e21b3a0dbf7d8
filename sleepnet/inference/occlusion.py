"""Occlusion: weaken one part of an epoch's signal, stage the recording again, and see what becomes of its stage.

The recorded samples are weakened, and then go through the model's own signal path. So this works for any stager.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import groupby, islice
from operator import itemgetter
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, Trace, stretches
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.dsp.epoching import JITTER_SECONDS
from sleepnet.inference.recordings import cohort_of
from sleepnet.inference.staging import NightEvidence
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.recording import Block, Recording

KEPT_AMPLITUDE = math.sqrt(0.1)  # a deeper hole in the spectrum is unlike any EEG, and upsets every stage alike
LOWEST_HERTZ = 0.3  # what is slower stays, so that an electrode's offset makes no step
AROUND_EPOCHS = 2  # to either side lose a band or lead too, or they would stand in for what lasts, such as hum
_CELL_HERTZ, _BACKGROUND_CELLS = 0.25, 17  # a peak is what stands above the median of 2 Hz to either side
_RAMP_SECONDS = 0.2
_EDGE_HERTZ = 0.5  # the width of a band's slopes
_CONTEXT_EPOCHS = 30  # for a model whose memory has no stated end
_REACH_SECONDS = 12 * 3600.0  # a stager that takes its scale from the recording looks no further
_BLOCK_SECONDS = 1800.0

Samples = NDArray[np.float32]


def _levelling_gain(spectrum: NDArray[np.complexfloating], hertz: NDArray[np.floating]) -> NDArray[np.float64]:
    """Give the gain that pulls each peak down to the spectrum around it. A tone would outlast mere weakening."""
    cells = np.round(hertz / _CELL_HERTZ).astype(int)
    power = np.bincount(cells, np.abs(spectrum) ** 2) / np.maximum(np.bincount(cells), 1) + 1e-30
    around = sliding_window_view(np.pad(power, _BACKGROUND_CELLS // 2, mode="edge"), _BACKGROUND_CELLS)
    return np.asarray(np.sqrt(np.minimum(np.median(around, axis=1) / power, 1))[cells])


@dataclass(frozen=True)
class Occlusion:
    """A part of an epoch to weaken: its spectral peaks are levelled, and a tenth of the remaining power is kept.

    Attributes
    ----------
    seconds : tuple of (float, float)
        Stretches, from the start of the epoch. They may reach into its neighbours. With none, nothing is weakened.
    hertz : (float, float)
        The band.
    kind, derivation : str
        Only the signals of this kind, or only this lead. Empty for all.
    """

    seconds: tuple[tuple[float, float], ...] = ((-AROUND_EPOCHS * EPOCH_SECONDS, (AROUND_EPOCHS + 1) * EPOCH_SECONDS),)
    hertz: tuple[float, float] = (LOWEST_HERTZ, math.inf)
    kind: str = ""
    derivation: str = ""

    def applies_to(self, trace: Trace) -> bool:
        """Say whether it weakens this lead."""
        return bool(self.seconds) and self.kind in ("", trace.signal.kind) and self.derivation in ("", trace.derivation)

    def weakened(self, samples: Samples, rate: float, lead_in: float) -> Samples:
        """Weaken the part in one channel's samples, of which the epoch begins ``lead_in`` seconds after the first."""
        spectrum = np.fft.rfft(np.nan_to_num(np.concatenate([samples, samples[::-1]])))
        hertz, (low, high) = np.fft.rfftfreq(2 * len(samples), 1 / rate), self.hertz
        band = np.clip(np.minimum(hertz - low, high - hertz) / _EDGE_HERTZ + 0.5, 0, 1)
        kept = KEPT_AMPLITUDE * _levelling_gain(spectrum, hertz)
        removed = np.fft.irfft(spectrum * band * (1 - kept), 2 * len(samples))[: len(samples)]
        times, window = np.arange(len(samples)) / rate - lead_in, np.zeros(len(samples))
        for first, last in self.seconds:
            window += np.clip(np.minimum(times - first, last - times) / _RAMP_SECONDS + 0.5, 0, 1)
        return np.asarray(samples - np.minimum(window, 1) * removed, dtype=np.float32)


NOTHING = Occlusion(seconds=())
Trial = Occlusion | Literal["alone"]
ALONE: Trial = "alone"  # the epoch as it is, between two gaps


def context_of(model: TrainedModel) -> int:
    """Give the number of epochs to either side that can sway an epoch."""
    return _CONTEXT_EPOCHS if model.traits.context_epochs is None else max(model.traits.context_epochs, AROUND_EPOCHS)


def _near(staged: Hypnogram, epochs: Sequence[int], context: int) -> NDArray[np.bool_]:
    """Mark the epochs that can sway some others.

    A stager may count its windows from the last gap, so each stretch begins a whole number of windows after that.
    """
    near, gaps = np.zeros(len(staged), dtype=bool), np.flatnonzero(staged.stages == UNSCORED)
    for epoch in epochs:
        begun = gaps[gaps < epoch].max(initial=-1) + 1
        first = max(epoch - context, begun)
        near[first - (first - begun) % (context + 1) : epoch + context + 1] = True
    return near


class _Span(NamedTuple):
    """The unbroken stretch around an epoch that an occlusion may reach, in seconds from the start of the recording."""

    first: float
    onset: float  # of that epoch
    last: float

    @classmethod
    def around(cls, staged: Hypnogram, epoch: int) -> "_Span":
        gaps, onset = np.flatnonzero(staged.stages == UNSCORED), float(staged.onsets[epoch])
        before = min(AROUND_EPOCHS, epoch - gaps[gaps < epoch].max(initial=-1) - 1)
        after = min(AROUND_EPOCHS + 1, gaps[gaps > epoch].min(initial=len(staged)) - epoch)
        return cls(onset - EPOCH_SECONDS * int(before), onset, onset + EPOCH_SECONDS * int(after))

    def rows(self, epochs: Epochs) -> slice:
        return slice(*np.searchsorted(epochs.onsets, [self.first - 1e-3, self.last - 1e-3]).tolist())


def _blocks_with_whole_spans(
    recording: Recording, channels: Sequence[int], first: float, last: float, spans: Sequence[_Span]
) -> Iterator[Block]:
    """Read from ``first`` to ``last`` seconds, in blocks that cut none of the spans."""
    held: Block | None = None
    for block in recording.blocks(channels, _BLOCK_SECONDS, first):
        if held is not None:
            block = Block(held.onset, [np.concatenate(pair) for pair in zip(held.samples, block.samples, strict=True)])
        end = block.onset + len(block.samples[0]) / recording.channels[channels[0]].rate
        held = block if any(span.first + JITTER_SECONDS < end < span.last - JITTER_SECONDS for span in spans) else None
        if held is None:
            yield block
            if end >= last:
                return


def _cut(
    source: Source, spans: Sequence[_Span], occlusions: Sequence[Occlusion], weakened: dict[_Span, list[Epochs]]
) -> Iterator[Epochs]:
    """Yield the epochs around the spans, and put in ``weakened`` how each span comes out of each occlusion."""
    first = max(spans[0].first - _REACH_SECONDS, round(spans[0].first, 3) % EPOCH_SECONDS)
    if source.recording is None or not any(map(source.streamed, source.signals)):
        yield from source.chunks(first)
        return
    cutter, last = source.epocher(first), spans[-1].last + _REACH_SECONDS
    rates = [source.recording.channels[index].rate for index in cutter.wanted]
    for block in _blocks_with_whole_spans(source.recording, cutter.wanted, first, last, spans):
        done, end = [0] * len(rates), block.onset + len(block.samples[0]) / rates[0]
        for span in (span for span in spans if block.onset - JITTER_SECONDS <= span.first < end - 1):
            starts = [max(math.floor((span.first - block.onset) * rate + 1e-4), 0) for rate in rates]
            before = [one[at:start] for one, at, start in zip(block.samples, done, starts, strict=True)]
            yield from cutter.push(before, None if any(done) else block.onset)
            done, made = starts, dict[object, Epochs]()
            pieces = [
                (
                    one[start : math.ceil((span.last - block.onset) * rate) + 2],
                    rate,
                    span.onset - block.onset - start / rate,
                )
                for one, start, rate in zip(block.samples, starts, rates, strict=True)
            ]
            for one in occlusions:
                if (one.seconds, one.hertz) not in made:
                    trial = deepcopy(cutter, {id(source): source})
                    cut = Epochs.joined(list(trial.push([one.weakened(*piece) for piece in pieces])))
                    made[one.seconds, one.hertz] = cut[span.rows(cut)]
            weakened[span] = [made[one.seconds, one.hertz] for one in occlusions]
        rest = [one[at:] for one, at in zip(block.samples, done, strict=True)]
        yield from cutter.push(rest, None if any(done) else block.onset)


def _with_traces(epochs: Epochs, traces: Mapping[str, tuple[Trace, ...]]) -> Epochs:
    return Epochs.of(epochs.onsets, traces, epochs.age_days, epochs.covariates)


def _absent(trace: Trace) -> Trace:
    return replace(trace, present=np.zeros_like(trace.present), flags=trace.flags | np.uint32(Flag.MISSING))


def _thinned(epochs: Epochs, keep_features: bool) -> Epochs:
    """Drop the samples of epochs that are too far away to sway any, but for a scale that is taken from features."""

    def thin(trace: Trace) -> Trace:
        trace = replace(trace, samples=np.broadcast_to(np.float32(0), trace.samples.shape))
        return trace if keep_features and trace.feature_names else _absent(trace)

    return _with_traces(epochs, {name: tuple(map(thin, leads)) for name, leads in epochs.traces.items()})


class Occluder:
    """Stages a recording with some epochs weakened, all in the same way at once.

    Parameters
    ----------
    model : TrainedModel
    source : Source
    staged : Hypnogram
        What the model made of the source.
    epochs : sequence of int
        Indices of epochs with a stage, in order. They must lie far enough apart not to sway one another.
    trials : sequence of Occlusion or `ALONE`

    Attributes
    ----------
    epochs : list of Epochs
        Each of those epochs as it was recorded.
    """

    def __init__(
        self, model: TrainedModel, source: Source, staged: Hypnogram, epochs: Sequence[int], trials: Sequence[Trial]
    ) -> None:
        self._model, self._source, self._onsets = (
            model.for_cohort(cohort_of(source)),
            source,
            staged.onsets[epochs].tolist(),
        )
        self._trials, self._occlusions = trials, [one for one in trials if isinstance(one, Occlusion)]
        self._weakened: dict[_Span, list[Epochs]] = {}
        self._spans = [_Span.around(staged, epoch) for epoch in epochs]
        self._pieces: list[tuple[bool, Epochs]] = []  # in order of time, each with whether it is near one of them
        near_onsets, adapts = (
            staged.onsets[_near(staged, epochs, context_of(model))].round(3),
            model.traits.adapts_to_recording,
        )
        typical: dict[str, list[Samples]] = {}
        for chunk in _cut(source, self._spans, self._occlusions, self._weakened):
            for name, leads in chunk.traces.items():
                typical.setdefault(name, []).extend(trace.features[trace.present] for trace in leads[:1])
            near = np.isin(chunk.onsets.round(3), near_onsets)
            for span in sorted([*stretches(near), *stretches(~near)], key=lambda span: span.start):
                if near[span.start]:
                    self._pieces.append((True, Epochs.joined([chunk[span]])))
                elif adapts or (self._pieces and self._pieces[-1][0]):
                    self._pieces.append((False, _thinned(chunk[span] if adapts else chunk[span][:1], adapts)))
        self._features = {name: np.vstack(tables) for name, tables in typical.items() if tables}
        runs = [(near, [piece for _, piece in run]) for near, run in groupby(self._pieces, itemgetter(0))]
        self._pieces = [(near, piece) for near, run in runs for piece in ([Epochs.joined(run)] if near else run)]
        self.epochs = [piece[row : row + 1] for _, piece in self._pieces for row in self._rows(piece)]

    def _rows(self, epochs: Epochs) -> list[int]:
        return np.flatnonzero(np.isin(epochs.onsets.round(3), np.round(self._onsets, 3))).tolist()

    def _occluded(self, epochs: Epochs, span: _Span, occlusion: Occlusion) -> Epochs:
        """Weaken a part of a span's epochs. They keep their flags and scale, so the model reads the same leads."""

        def occluded(name: str, lead: int, trace: Trace) -> Trace:
            if not occlusion.applies_to(trace):
                return trace
            others = len(epochs.traces[name]) > 1 or (not trace.signal.required and len(epochs.traces) > 1)
            if occlusion.derivation and others:  # the model can do without this lead, which tells more than weakening
                return replace(_absent(trace), features=np.full_like(trace.features, np.nan))
            if self._source.streamed(trace.signal) and trace.signal.kind != "ecg":
                new = self._weakened[span][self._occlusions.index(occlusion)].traces[name][lead]
                return replace(trace, samples=new.samples, features=new.features)
            if not occlusion.derivation:
                return trace
            # Heartbeats have no amplitude to weaken, so they become even, and their features those of a typical epoch.
            known = np.ma.masked_invalid(self._features[name])
            features = (
                np.tile(np.ma.median(known, axis=0).filled(np.nan), (len(epochs), 1)) if known.size else trace.features
            )
            even = np.full_like(trace.samples, trace.samples.mean() if trace.samples.size else 0)
            return replace(trace, samples=even, features=features.astype(np.float32))

        traces = {name: tuple(occluded(name, *lead) for lead in enumerate(own)) for name, own in epochs.traces.items()}
        return _with_traces(epochs, traces)

    def _pieces_for(self, trial: Trial) -> Iterator[Epochs]:
        spans = iter(self._spans)
        for _, piece in self._pieces:
            rows, parts, done = self._rows(piece), [], 0
            if not isinstance(trial, Occlusion):
                hidden = np.isin(np.arange(len(piece)), [row + step for row in rows for step in (-1, 1)])
                for own in stretches(hidden):
                    parts += [piece[done : own.start], _thinned(piece[own], keep_features=False)]
                    done = own.stop
            else:
                for span in islice(spans, len(rows)):
                    own = span.rows(piece)
                    parts += [piece[done : own.start], self._occluded(piece[own], span, trial)]
                    done = own.stop
            yield Epochs.joined([*parts, piece[done:]]) if parts else piece

    def probabilities(self, variant: str | None) -> NDArray[np.float64]:
        """Stage once for each trial, and give the chosen epochs' probabilities as (trials, epochs, classes)."""
        model, found = self._model, []
        starts = np.cumsum([0, *(len(piece) for _, piece in self._pieces)])
        rows = [
            start + row for start, (_, piece) in zip(starts, self._pieces, strict=False) for row in self._rows(piece)
        ]
        for trial in self._trials:
            evidence = NightEvidence.of(model.fitted.stager, self._pieces_for(trial))
            staged = evidence.decoded(model.fitted.variant(variant), model.scheme, None, "")
            found.append(np.asarray(staged.probabilities)[rows])
        return np.array(found)
