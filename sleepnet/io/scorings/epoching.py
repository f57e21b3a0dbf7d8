"""From stages with onsets and durations to back-to-back epochs of 30 s."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.recording import MAX_DAYS, Span
from sleepnet.io.scorings.listing import Listing, Mark
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

Seconds = NDArray[np.float64]
_LONGEST_EPOCH = 300.0
_LAST_STAGE_HOLDS = 3600.0
_MOST_CONFLICT = 0.05
_LEAST_ON_GRID = 0.75  # of the changes of stage


def with_durations(listing: Listing) -> Listing:
    """Give each stage its duration. That of a last stage which holds "until further notice" stays None."""
    marks = listing.marks
    limit = MAX_DAYS * 86400 * (EPOCH_SECONDS if listing.assumes_epochs else 1)  # its rows may turn out to be seconds
    if not all(abs(mark.onset) <= limit and 0 <= (mark.duration or 0) <= limit - mark.onset for mark in marks):
        raise InputError(
            f"{listing.path} has a stage with a negative duration, or beyond the limit of {MAX_DAYS} days. "
            "Check its dates, and that onsets and durations are in seconds from the start of the recording."
        )
    epoch = _listed_epoch(listing)
    markers = np.median([mark.duration or 0 for mark in marks]) <= 1  # some systems give a marker one sample's length
    timed = []
    for mark, following in zip(marks, [*marks[1:], None], strict=True):
        if markers or not mark.duration:
            until_next = None if following is None else following.onset - mark.onset
            if epoch is not None:
                until_next = until_next if until_next and until_next < epoch + 1 else epoch
            elif until_next == 0:
                until_next = EPOCH_SECONDS  # two stages at one time: let them clash
            mark = Mark(mark.onset, until_next, mark.text, mark.line)
        timed.append(mark)
    return replace(listing, marks=timed, epoch=epoch, has_durations=not markers)


def _listed_epoch(listing: Listing) -> float | None:
    """The epoch length, if the file has a line for every epoch and not just for each change of stage."""
    pairs = [(one, following) for one, following in pairwise(listing.marks) if following.onset > one.onset]
    if not pairs:
        return None
    steps: Counter[float] = Counter()
    for exact, times in Counter(following.onset - one.onset for one, following in pairs).items():
        steps[float(f"{exact:.2g}")] += times
    step, count = steps.most_common(1)[0]
    repeats = sum(one.text == following.text for one, following in pairs)
    if count < 0.75 * len(pairs) or repeats < 0.2 * len(pairs):
        return None
    sampled = step < 4 and (len(pairs) - repeats) * EPOCH_SECONDS <= len(pairs) * step  # such as a stage per second
    picked = all(mark.duration == EPOCH_SECONDS for mark in listing.marks) and step >= EPOCH_SECONDS
    if picked:  # single epochs, spread evenly over the recording
        return EPOCH_SECONDS
    if len(pairs) > 4 and not sampled and not 4 <= step <= _LONGEST_EPOCH:
        raise InputError(
            f"{listing.path} lists a stage every {step:g} s, which is no epoch length. Give onsets in seconds, or "
            "state their unit in the column's name, such as 'onset (ms)', 'onset (min)' or 'epoch'."
        )
    return step


def epochs_of(listing: Listing, signal: Sequence[Span] = ()) -> Hypnogram:
    """Each epoch takes the stage that covers most of it. ``signal`` is what was recorded, in the scoring's time."""
    marks = _closed(listing, signal)
    onsets = np.array([mark.onset for mark in marks])
    ends = onsets + np.array([mark.duration for mark in marks], dtype=float)
    labels = np.array([mark.text for mark in marks])
    changes = np.concatenate([[True], labels[1:] != labels[:-1]])
    first = _first_onset(listing, onsets[changes & (labels != UNSCORED)], float(onsets[0]))
    edges = first + EPOCH_SECONDS * np.arange(max(1, int((ends.max() - first) / EPOCH_SECONDS + 0.5)) + 1)

    names = [*dict.fromkeys(labels[labels != UNSCORED].tolist()), UNSCORED]
    cover = np.array([_covered(onsets[labels == name], ends[labels == name], edges) for name in names])
    cover[-1] = EPOCH_SECONDS - cover[:-1].sum(axis=0) - 0.01
    stages = np.array(names)[cover.argmax(axis=0)]

    clashes = (cover[:-1] > EPOCH_SECONDS / 2 + 1).sum(axis=0) > 1
    if clashes.any():
        where = f"{listing.path} gives different stages for {clashes.sum()} of its epochs"
        where += f", first at {edges[clashes.argmax()]:g} s"
        if clashes.mean() > _MOST_CONFLICT:
            raise InputError(f"{where}. If it holds several scorings or nights, export one of them.")
        warn(f"{where}. They count as unscored.")
        stages = np.where(clashes, UNSCORED, stages)
    hypnogram = Hypnogram.of(stages, first_onset=first, scheme=listing.scheme, channel=listing.channel)
    for onset, duration, bits in listing.flagged:
        begin, end = (max(round((edge - first) / EPOCH_SECONDS), 0) for edge in (onset, onset + duration))
        hypnogram.flags[begin:end] |= np.uint16(bits)
    return _with_model_columns(replace(hypnogram, trained_on=listing.trained_on), listing)


def _closed(listing: Listing, signal: Sequence[Span]) -> list[Mark]:
    """A last stage without a duration holds until the recording ends, if that is believable."""
    *marks, last = listing.marks
    if last.duration is None:
        left = signal[-1].end - last.onset if signal else EPOCH_SECONDS
        longest = max([_LAST_STAGE_HOLDS, *(mark.duration or 0 for mark in marks)])
        if left > longest and last.text != UNSCORED:
            warn(
                f"{listing.path} does not say how long its last stage lasts, and the recording goes on for "
                f"{left / 3600:.1f} h. It counts for one epoch."
            )
        whole = (left + 1e-6) // EPOCH_SECONDS * EPOCH_SECONDS
        last = last._replace(duration=whole if EPOCH_SECONDS <= left <= longest else EPOCH_SECONDS)
    return [*marks, last]


def _first_onset(listing: Listing, scored: Seconds, earliest: float) -> float:
    """The start of the scorer's own grid, which a first stretch of odd length must not shift."""
    if not len(scored):
        return earliest
    phases = np.round(scored - scored[0]) % EPOCH_SECONDS
    values, counts = np.unique(phases, return_counts=True)
    anchor = scored[np.argmax(phases == values[counts.argmax()])]
    if counts.max() < _LEAST_ON_GRID * len(scored):
        warn(f"{listing.path} is not scored in epochs of 30 s throughout. Each takes the stage that covers most of it.")
        anchor = anchor if counts.max() > 2 * counts[0] else scored[0]
    return round(float(anchor - EPOCH_SECONDS * np.floor((anchor - earliest) / EPOCH_SECONDS + 0.5)), 6)


def _covered(onsets: Seconds, ends: Seconds, edges: Seconds) -> Seconds:
    """The seconds between neighbouring edges that lie in any of the sorted intervals."""
    if not len(onsets):
        return np.zeros(len(edges) - 1)
    ends = np.maximum.accumulate(ends)
    onsets = np.maximum(onsets, np.concatenate([onsets[:1], ends[:-1]]))
    totals = np.cumsum(ends - onsets)
    times = np.column_stack([onsets, ends]).ravel()
    so_far = np.column_stack([totals - (ends - onsets), totals]).ravel()
    return np.diff(np.interp(edges, times, so_far))


def _with_model_columns(hypnogram: Hypnogram, listing: Listing) -> Hypnogram:
    columns = listing.model_columns
    if columns is None:
        return hypnogram
    row_of = {line: row for row, line in enumerate(columns.lines)}
    rows = np.full(len(hypnogram), -1)
    for mark in listing.marks:
        if 0 <= (epoch := round((mark.onset - hypnogram.first_onset) / EPOCH_SECONDS)) < len(rows):
            rows[epoch] = row_of[mark.line]
    listed = rows >= 0
    probabilities = columns.probabilities
    if probabilities is not None:
        probabilities = np.where((listed & (hypnogram.stages != UNSCORED))[:, None], probabilities[rows], np.nan)
    return replace(
        hypnogram,
        flags=np.where(listed, columns.flags[rows], 0).astype(np.uint16),
        probabilities=probabilities,
        curves={name: np.where(listed, curve[rows], np.nan) for name, curve in columns.curves.items()},
    )
