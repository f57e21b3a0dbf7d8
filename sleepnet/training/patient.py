"""What a patient's recordings offer for fine-tuning: every scored epoch, and a bounded part of the unscored signal."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry, Night
from sleepnet.epochs import Epochs, within
from sleepnet.errors import InputError, warn
from sleepnet.flags import NOT_SLEEP
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.leads import cleanest_lead
from sleepnet.inference.shift import stated_low_pass
from sleepnet.stages import EPOCH_SECONDS, UNSCORED, Scheme

FEWEST_EPOCHS = 10
_LEAST_SHARE = 0.5  # of the hours asked for must be scored and usable
_UNSCORED_EPOCHS = 2880  # a day of unscored signal is ample, and bounds time and memory
_PIECE_EPOCHS = 30


def _hours_end(scoring: Hypnogram, hours: float, name: str) -> float:
    """From the first scored epoch, by the clock: gaps count as time."""
    if not 0 < hours < np.inf:
        raise InputError(f"The hours to fine-tune on are {hours:g}. Give a number above 0, such as 4.")
    scored = scoring.onsets[(scoring.stages != UNSCORED) & (scoring.onsets > -1e-3)]
    if not len(scored):
        raise InputError(f"{name} has no scored epoch within the recording. Check that the scoring is of this night.")
    return float(scored[0]) + hours * 3600


def first_hours(scoring: Hypnogram, hours: float, name: str) -> Hypnogram:
    """The scoring with all after its first hours unscored."""
    return scoring.without(scoring.onsets >= _hours_end(scoring, hours, name) - 1e-3)


def check_hours(night: Night, scheme: Scheme, hours: float, name: str, quietly: bool = False) -> None:
    scored = int(night.candidates(scheme).any(axis=1).sum()) * EPOCH_SECONDS / 3600
    if scored < (needed := max(2 * FEWEST_EPOCHS * EPOCH_SECONDS / 3600, _LEAST_SHARE * hours)):
        raise InputError(
            f"{name} has {scored:.2g} h of scored, usable signal in the {hours:g} h asked for, and fine-tuning needs "
            f"{needed:.2g} h. Score more, or leave out the hours to learn from whatever is scored."
        )
    if scored < 0.9 * hours and not quietly:
        warn(f"Only {scored:.1f} h of the {hours:g} h asked for are scored and usable in {name}.")


def _break(after: Epochs) -> Epochs:
    """One unusable epoch in place of what is left out, so that no state or transition crosses it."""
    last = after[-1:]
    return replace(last, onsets=last.onsets + EPOCH_SECONDS, usable=np.zeros(1, dtype=bool))


def patient_night(source: Source, scoring: Hypnogram, recordings: int = 1, until: float = np.inf) -> Night:
    """One of so many ``recordings``, up to ``until`` seconds. Row k of its scoring belongs to row k of its epochs.

    Of a long recording it keeps the quarter-hours that hold a scored epoch, and others at even steps.
    An unscored epoch whose signal is not sleep is unusable here, since it has nothing to teach.
    """
    offset = scoring.grid_offset
    count = math.floor((min(source.duration, until) - offset + 1e-3) / EPOCH_SECONDS)
    stages = scoring.on_grid(offset, max(count, 0) + 1).stages
    every = max(1, math.ceil(count * recordings / _UNSCORED_EPOCHS))
    pieces = np.arange(len(stages)) // _PIECE_EPOCHS
    wanted = (pieces // 4 % every == 0) | np.isin(pieces, pieces[stages != UNSCORED])
    parts: list[Epochs] = []
    labels, done = [], 0
    for chunk in map(cleanest_lead, within(source.chunks(offset), -np.inf, until)):
        edges = [0, *(np.flatnonzero(np.diff(wanted[done : done + len(chunk)])) + 1).tolist(), len(chunk)]
        for first, stop in pairwise(edges):
            if wanted[done + first]:
                parts.append(Epochs.joined([chunk[first:stop]]))  # a copy, so that the rest of the chunk is freed
                labels.append(stages[done + first : done + stop])
            elif parts[-1].usable[-1]:
                parts.append(_break(parts[-1]))
                labels.append(np.array([UNSCORED]))
        done += len(chunk)
    epochs, kept = Epochs.joined(parts), np.concatenate(labels)
    epochs = replace(epochs, usable=epochs.usable & ((epochs.flags & NOT_SLEEP == 0) | (kept != UNSCORED)))
    own = Hypnogram.of(kept, first_onset=offset, scheme=scoring.scheme)
    entry = Entry(source.name, "", age_days=source.age_days)
    return Night(
        entry, epochs, own, source.channel, source.in_microvolts, source.fingerprint, low_pass=stated_low_pass(source)
    )


def end_to_end(nights: Sequence[Night]) -> Night:
    """A patient's recordings as one night, with a break between each and the next."""
    if len(nights) == 1:
        return nights[0]
    parts, stages, elapsed = [], [], 0.0
    for night in nights:
        epochs = replace(night.epochs, onsets=night.epochs.onsets - night.epochs.onsets[0] + elapsed)
        parts += [epochs, _break(epochs)]
        # The one label whose meaning depends on its scheme is spelt out, as the schemes may differ.
        light = night.scoring.scheme is not None and night.scoring.scheme.name == "depth_four"
        stages += [
            np.where(light & (night.scoring.stages == "NSWS"), "LIGHT", night.scoring.stages),
            np.array([UNSCORED]),
        ]
        elapsed = float(epochs.onsets[-1]) + 2 * EPOCH_SECONDS
    return replace(nights[0], epochs=Epochs.joined(parts[:-1]), scoring=Hypnogram.of(np.concatenate(stages[:-1])))
