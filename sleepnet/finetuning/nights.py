"""What a patient's recordings offer for fine-tuning: every scored epoch, and a bounded part of the unscored signal."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, within
from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED, Scheme, class_indices
from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry, Night, stages_held
from sleepnet.inference.shift import stated_low_pass

FEWEST_EPOCHS = 10
_LEAST_SHARE = 0.5  # of the hours asked for must be scored and usable
_UNSCORED_EPOCHS = 2880  # a day of unscored signal is ample, and bounds time and memory
_PIECE_EPOCHS = 30


class CannotFinetune(InputError):
    """This kind of model has nothing that the method could change. In an ensemble it stays as it is."""


def seen_stages(candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Say for each class whether (epochs, classes) candidates show it often enough to learn it.

    A partial label such as ``N`` shows each of its classes, unless it allows every kind of sleep.
    """
    labels = class_indices(candidates)
    partial = candidates[(labels < 0) & (candidates.sum(axis=1) < candidates.shape[1] - 1)]
    seen = stages_held(labels, candidates.shape[1]) | partial.any(axis=0)
    return seen if seen.any() else ~seen


def first_hours(scoring: Hypnogram, hours: float, name: str) -> Hypnogram:
    """Unscore all after the first hours. They count by the clock from the first scored epoch, gaps included."""
    if not 0 < hours < np.inf:
        raise InputError(f"The hours to fine-tune on are {hours:g}. Give a number above 0, such as 4.")
    scored = scoring.onsets[(scoring.stages != UNSCORED) & (scoring.onsets > -1e-3)]
    if not len(scored):
        raise InputError(f"{name} has no scored epoch within the recording. Check that the scoring is of this night.")
    return scoring.without(scoring.onsets >= scored[0] + hours * 3600 - 1e-3)


def check_hours(night: Night, scheme: Scheme, hours: float, name: str, quietly: bool = False) -> None:
    """Raise if under half of the hours asked for are scored and usable, and warn if a tenth is lacking."""
    scored = int(night.candidates(scheme).any(axis=1).sum()) * EPOCH_SECONDS / 3600
    if scored < (needed := max(2 * FEWEST_EPOCHS * EPOCH_SECONDS / 3600, _LEAST_SHARE * hours)):
        raise InputError(
            f"{name} has {scored:.2g} h of scored, usable signal in the {hours:g} h asked for, and fine-tuning needs "
            f"{needed:.2g} h. Score more, or leave out the hours to learn from whatever is scored."
        )
    if scored < 0.9 * hours and not quietly:
        warn(f"Only {scored:.1f} h of the {hours:g} h asked for are scored and usable in {name}.")


def _gap(after: Epochs) -> Epochs:
    """Make one unusable epoch to stand for what is left out, so that no state or transition crosses it."""
    last, absent = after[-1:], np.zeros(1, dtype=bool)
    traces = {name: tuple(replace(one, present=absent) for one in leads) for name, leads in last.traces.items()}
    return replace(last, onsets=last.onsets + EPOCH_SECONDS, usable=absent, traces=traces)


def _bounded(chunks: Iterable[Epochs], stages: NDArray[np.str_], recordings: int) -> tuple[Epochs, NDArray[np.str_]]:
    """Keep the quarter-hours that hold a scored epoch, and whole hours at even steps up to a day over all recordings.

    An unscored epoch whose signal is not sleep becomes unusable, since it has nothing to teach.
    """
    every = max(1, math.ceil((len(stages) - 1) * recordings / _UNSCORED_EPOCHS))
    pieces = np.arange(len(stages)) // _PIECE_EPOCHS
    wanted = (pieces // 4 % every == 0) | np.isin(pieces, pieces[stages != UNSCORED])
    parts: list[Epochs] = []
    labels, done = [], 0
    for chunk in chunks:
        edges = [0, *(np.flatnonzero(np.diff(wanted[done : done + len(chunk)])) + 1).tolist(), len(chunk)]
        for first, stop in pairwise(edges):
            if wanted[done + first]:
                parts.append(Epochs.joined([chunk[first:stop]]))  # a copy, so that the rest of the chunk is freed
                labels.append(stages[done + first : done + stop])
            elif wanted[done + first - 1]:
                parts.append(_gap(parts[-1]))
                labels.append(np.array([UNSCORED]))
        done += len(chunk)
    epochs, kept = Epochs.joined(parts), np.concatenate(labels)
    return replace(epochs, usable=epochs.usable & ((epochs.flags & NOT_SLEEP == 0) | (kept != UNSCORED))), kept


def read_night(source: Source, scoring: Hypnogram, recordings: int = 1, until: float = np.inf) -> Night:
    """Read what one of a patient's ``recordings`` offers, up to ``until`` seconds, on its scoring's epochs.

    Row k of the result's scoring belongs to row k of its epochs, whose onsets may jump.
    """
    offset = scoring.grid_offset
    count = math.floor((min(source.duration, until) - offset + 1e-3) / EPOCH_SECONDS)
    stages = scoring.on_grid(offset, max(count, 0) + 1).stages
    epochs, kept = _bounded(within(source.chunks(offset), -np.inf, until), stages, recordings)
    own, entry = (
        Hypnogram.of(kept, first_onset=offset, scheme=scoring.scheme),
        Entry(source.name, "", age_days=source.age_days),
    )
    return Night(
        entry, epochs, own, source.channel, source.in_microvolts, source.fingerprint, low_pass=stated_low_pass(source)
    )


def bounded_night(night: Night) -> Night:
    """Take from a prepared night what `read_night` would read of its recording."""
    epochs, kept = _bounded([night.epochs], np.append(night.scoring.stages, UNSCORED), 1)
    scoring = Hypnogram.of(kept, first_onset=night.scoring.first_onset, scheme=night.scoring.scheme)
    return replace(night, epochs=epochs, scoring=scoring, second_scoring=None)


def end_to_end(nights: Sequence[Night]) -> Night:
    """Join a patient's recordings as one night, with a gap between each and the next."""
    if len(nights) == 1:
        return nights[0]
    parts, stages, elapsed = [], [], 0.0
    for night in nights:
        epochs = replace(night.epochs, onsets=night.epochs.onsets - night.epochs.onsets[0] + elapsed)
        parts += [epochs, _gap(epochs)]
        # The one label whose meaning depends on its scheme is spelt out, as the schemes may differ.
        light = night.scoring.scheme is not None and night.scoring.scheme.name == "depth_four"
        own = np.where(light & (night.scoring.stages == "NSWS"), "LIGHT", night.scoring.stages)
        stages += [own, np.array([UNSCORED])]
        elapsed = float(epochs.onsets[-1]) + 2 * EPOCH_SECONDS
    return replace(nights[0], epochs=Epochs.joined(parts[:-1]), scoring=Hypnogram.of(np.concatenate(stages[:-1])))
