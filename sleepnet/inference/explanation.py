"""What a model's stages rest on: which seconds, frequency bands and signals, and how much the neighbouring epochs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.evaluation.trust import doubtful
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.occlusion import ALONE, AROUND_EPOCHS, LOWEST_HERTZ, NOTHING, Occluder, Occlusion, context_of
from sleepnet.inference.recordings import grid_offset, stage_source
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.outputs import check_report

BANDS = {
    "delta": (LOWEST_HERTZ, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "sigma": (12.0, 16.0),
    "beta": (16.0, 30.0),
    "gamma": (30.0, 45.0),
    "mains": (45.0, math.inf),
}
PART_SECONDS = 2
MOST_EPOCHS = 50
_SUMMARY_EPOCHS = 15  # of each stage
_SUMMARY_SPACING = 15  # epochs, so that most epochs stay whole, and a scale from the recording holds
_SLIGHT = 0.01  # a smaller fall in probability is not worth a word


@dataclass(frozen=True, eq=False)
class EpochExplanation:
    """What one epoch's stage rests on.

    Each figure is the fall in that stage's probability, from -1 to 1, when a part of the epoch is weakened to a tenth
    of its power. A part that speaks against the stage has a negative one. They do not add up.

    Attributes
    ----------
    epoch : int
        Its index in the hypnogram.
    stage : str
    probability : float
        Of that stage, with nothing weakened.
    seconds : array (15,)
        For each 2 s of all signals. Empty if the model reads only heartbeats.
    bands : dict of str to float
        For each frequency band of the EEG. Bands and signals are weakened for a minute on either side too.
    signals : dict of str to float
        For each derivation, if there are several or none is an EEG. One that the model can do without is left out,
        not weakened.
    neighbours : float
        The fall when the epoch is staged alone, between two gaps.
    waveforms : dict of str to array (samples,)
        The 30 s of each derivation, as the model reads them.
    """

    epoch: int
    stage: str
    probability: float
    seconds: NDArray[np.float64]
    bands: Mapping[str, float]
    signals: Mapping[str, float]
    neighbours: float
    waveforms: Mapping[str, NDArray[np.float32]] = field(repr=False)

    @property
    def shades(self) -> NDArray[np.float64]:
        """How dark to draw each 2 s, from 0 to 1. Where no part matters, none is dark."""
        return np.clip(self.seconds / self.seconds.max(initial=2 * _SLIGHT), 0, 1)

    def __str__(self) -> str:
        def without(name: str, fall: float) -> str:
            return f"{self.probability - fall:.0%} without {name}"

        falls = sorted(self.bands.items(), key=lambda one: -one[1])[:2]
        falls += sorted(self.signals.items(), key=lambda one: -one[1])[:2]
        if len(self.seconds):
            first = PART_SECONDS * int(self.seconds.argmax())
            falls.append((f"seconds {first} to {first + PART_SECONDS}", float(self.seconds.max())))
        named = ", ".join(without(*one) for one in falls if one[1] >= _SLIGHT)
        rests = f"It would be {named}." if named else "No single part of the epoch carries it."
        alone = f"Without the neighbouring epochs: {self.probability - self.neighbours:.0%}."
        return f"{self.stage} has {self.probability:.0%}. {rests} {alone}"


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `Model.explain` returns.

    Attributes
    ----------
    hypnogram : Hypnogram
        The stages that are explained, with their findings.
    epochs : tuple of EpochExplanation
        The chosen epochs, or a typical one of each stage.
    bands, signals : dict of str to dict of str to float
        For each stage, and in it each band or derivation: the mean fall in the stage's probability, over epochs from
        all of the recording.
    counts : dict of str to int
        How many epochs of each stage those means are of.
    model_facts : dict of str to str
    """

    hypnogram: Hypnogram
    epochs: tuple[EpochExplanation, ...]
    bands: Mapping[str, Mapping[str, float]]
    signals: Mapping[str, Mapping[str, float]]
    counts: Mapping[str, int]
    model_facts: Mapping[str, str]

    def __repr__(self) -> str:
        parts = self.bands if any(self.bands.values()) else self.signals
        first = ", ".join(f"{stage}: {max(own, key=own.__getitem__)}" for stage, own in parts.items())
        return f"<Explanation of {len(self.epochs)} epochs; what counts most is {first}>"

    @staticmethod
    def band_text(name: str) -> str:
        """Spell a band's frequencies; nothing for a name that is no band's."""
        low, high = BANDS.get(name, (0, 0))
        return "" if not high else f"over {low:g} Hz" if math.isinf(high) else f"{low:g}–{high:g} Hz"

    def write_report(self, path: str | Path, title: str = "Recording") -> None:
        """Write a page with the summary, and with each explained epoch drawn on its signals."""
        from sleepnet.report.explanation import write_explanation

        check_report(Path(path).expanduser())
        write_explanation(Path(path).expanduser(), self, title)


def _parts(source: Source) -> tuple[dict[str, Occlusion], dict[str, Occlusion]]:
    """List the bands that a source's EEG holds, and its leads, each with its occlusion."""
    highest = max((lead.rate / 2 for lead in source.eeg_leads), default=0)
    bands = {name: Occlusion(hertz=hertz, kind="eeg") for name, hertz in BANDS.items() if hertz[0] < highest}
    names = [lead.name for leads in source.leads.values() for lead in leads]
    if any(signal.required and not source.leads[signal.name] for signal in source.signals):
        names.append("table")  # of beats, or of pulse transit times
    return bands, {name: Occlusion(derivation=name) for name in names if len(set(names)) > 1 or not bands}


def _apart(epochs: Sequence[int], spacing: int) -> list[list[int]]:
    """Share epochs out over as few groups as keep them more than ``spacing`` apart."""
    groups: list[list[int]] = []
    for epoch in sorted(set(epochs)):
        if (group := next((one for one in groups if epoch - one[-1] > spacing), None)) is None:
            groups.append(group := [])
        group.append(epoch)
    return groups


def _falls(occluder: Occluder, staged: Hypnogram, epochs: Sequence[int], variant: str | None) -> NDArray[np.float64]:
    """Give the probability of each epoch's stage in the first trial, and its fall in the others: (epochs, trials)."""
    classes = [staged.scheme.classes.index(stage) for stage in staged.stages[epochs]] if staged.scheme else []
    own = occluder.probabilities(variant)[:, np.arange(len(epochs)), classes].T
    return np.column_stack([own[:, 0], own[:, :1] - np.nan_to_num(own[:, 1:])])


def explain_epochs(
    model: TrainedModel, source: Source, staged: Hypnogram, epochs: Sequence[int], variant: str | None
) -> tuple[EpochExplanation, ...]:
    """Explain some epochs of a recording that has been staged.

    Parameters
    ----------
    model : TrainedModel
    source : Source
    staged : Hypnogram
        What the model made of the source.
    epochs : sequence of int
        Indices into ``staged``, of epochs that have a stage.
    variant : str or None

    Returns
    -------
    tuple of EpochExplanation
        In the order of ``epochs``.
    """
    bands, signals = _parts(source)
    starts = range(0, int(EPOCH_SECONDS), PART_SECONDS) if bands else range(0)
    seconds = [Occlusion(((first, first + PART_SECONDS),)) for first in starts]
    trials, found = [NOTHING, ALONE, *seconds, *bands.values(), *signals.values()], {}
    for group in _apart(epochs, context_of(model) + AROUND_EPOCHS):
        occluder = Occluder(model, source, staged, group, trials)
        for epoch, cut, row in zip(group, occluder.epochs, _falls(occluder, staged, group, variant), strict=True):
            (whole, alone), in_time, in_bands, in_signals = np.split(row, np.cumsum([2, len(seconds), len(bands)]))
            traces = [trace for leads in cut.traces.values() for trace in leads if trace.samples.size]
            waveforms: dict[str, NDArray[np.float32]] = {}
            for trace in traces:  # an ensemble's members may read one lead, each through its own filter
                if trace.signal.kind != "ecg":
                    waveforms.setdefault(trace.derivation, trace.samples[0])
            found[epoch] = EpochExplanation(
                epoch,
                staged[epoch],
                float(whole),
                in_time,
                dict(zip(bands, in_bands.tolist(), strict=True)),
                dict(zip(signals, in_signals.tolist(), strict=True)),
                float(alone),
                waveforms,
            )
    return tuple(found[epoch] for epoch in dict.fromkeys(epochs))


def _typical_epochs(staged: Hypnogram) -> list[int]:
    """Choose, of each stage, the epoch of median confidence among those without a flag."""
    chosen, flagged = [], doubtful(staged)
    for stage in staged.scheme.classes if staged.scheme else ():
        own = staged.stages == stage
        if len(rows := np.flatnonzero(own & ~flagged if (own & ~flagged).any() else own)):
            chosen.append(int(rows[np.argsort(staged.confidence[rows], kind="stable")[len(rows) // 2]]))
    return chosen


def _summary_epochs(staged: Hypnogram) -> list[int]:
    """Choose epochs of each stage from all over the recording. The rarest stage has the first choice of places."""
    stages, counts = np.unique(staged.stages[staged.stages != UNSCORED], return_counts=True)
    chosen, free = [], np.ones(len(staged), dtype=bool)
    for turn in range(_SUMMARY_EPOCHS):
        for stage in stages[np.argsort(counts, kind="stable")]:
            if len(rows := np.flatnonzero((staged.stages == stage) & free)):
                chosen.append(
                    epoch := int(rows[int((0.5 + turn * 0.618) % 1 * len(rows))])
                )  # golden steps spread evenly
                free[max(epoch - _SUMMARY_SPACING + 1, 0) : epoch + _SUMMARY_SPACING] = False
    return sorted(chosen)


def _check_epochs(epochs: Sequence[int], staged: Hypnogram, name: str, first_number: int) -> list[int]:
    if not 0 < len(epochs) <= MOST_EPOCHS:
        raise InputError(f"{len(epochs)} epochs were chosen. Choose from 1 to {MOST_EPOCHS}.")
    for number in epochs:
        if not isinstance(number, Integral) or not 0 <= number - first_number < len(staged):
            raise InputError(
                f"{name} has no epoch {number!r}. Choose from {first_number} to {len(staged) - 1 + first_number}."
            )
        if staged[int(number) - first_number] == UNSCORED:
            raise InputError(f"Epoch {number} of {name} has no usable signal, and so no stage. Choose another.")
    return [int(number) - first_number for number in epochs]


def explain(
    model: TrainedModel, source: Source, epochs: Sequence[int] | None, variant: str | None, first_number: int = 0
) -> Explanation:
    """Stage a recording, and explain it as `Model.explain` says. ``epochs`` are counted from ``first_number``."""
    staged = stage_source(model, source, source.chunks(grid_offset(model, source)), variant, causal=False)
    if (staged.stages == UNSCORED).all():
        raise InputError(f"{source.name} has no epoch with a usable signal, so there is no stage to explain.")
    chosen = _typical_epochs(staged) if epochs is None else _check_epochs(epochs, staged, source.name, first_number)
    bands, signals = _parts(source)
    sample = _summary_epochs(staged)
    occluder = Occluder(model, source, staged, sample, [NOTHING, *bands.values(), *signals.values()])
    falls, stages = _falls(occluder, staged, sample, variant)[:, 1:], staged.stages[sample]
    means = {stage: falls[stages == stage].mean(axis=0).tolist() for stage in model.classes if stage in stages}
    return Explanation(
        staged,
        explain_epochs(model, source, staged, chosen, variant),
        {stage: dict(zip(bands, own, strict=False)) for stage, own in means.items()},
        {stage: dict(zip(signals, own[len(bands) :], strict=True)) for stage, own in means.items()},
        {stage: int((stages == stage).sum()) for stage in means},
        model_facts(model),
    )
