"""From stages with onsets and durations to back-to-back epochs of 30 s."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.clock import DAY
from sleepnet.io.recording import MAX_DAYS, Span
from sleepnet.io.scorings.listing import Listing, Mark, option

_USUAL_LENGTHS = (1, 2, 4, 5, 10, 15, 20, 30, 60)
_LONG_RUN = 60  # rows; the median run of a real night is under 20 epochs
_SLACK = 1.0  # seconds
Seconds = NDArray[np.float64]
_LONGEST_EPOCH = 300.0
_LAST_STAGE_HOLDS = 3600.0
_MOST_CONFLICT = 0.05
_LEAST_ON_GRID = 0.75  # of the changes of stage


def with_row_length(listing: Listing, recorded: float | None) -> Listing:
    """Settle how long a row of a bare list lasts: 30 s, unless its runs or the ``recorded`` seconds show otherwise."""
    if not listing.assumes_epochs:
        return listing
    if listing.told.epoch_seconds is not None:
        return _rescaled(listing, listing.told.epoch_seconds)
    rows = _rows(listing)
    if listing.stated_span is not None:
        origin, seconds = listing.stated_span
        length = next((one for one in _USUAL_LENGTHS if _fits(rows * one, seconds)), None)
        if length is not None:
            origin = origin if listing.origin.time_of_day is None else listing.origin
            return replace(_rescaled(listing, length), origin=origin, from_first_sample=True)
    if recorded is not None and rows * EPOCH_SECONDS < 1.5 * recorded:
        return listing
    runs = _inner_runs(listing)
    common = math.gcd(*runs)
    if recorded is not None:
        per_epoch = round(rows * EPOCH_SECONDS / max(recorded, 1))
        if per_epoch > 2 and _fits(rows * EPOCH_SECONDS / per_epoch, recorded):
            in_step = len(runs) > 1 and common % per_epoch == 0
            if in_step or (per_epoch == EPOCH_SECONDS and sorted(runs or [0])[len(runs) // 2] >= 20):
                return _rescaled(listing, EPOCH_SECONDS / per_epoch)
        if rows > recorded + 2 * EPOCH_SECONDS or common != EPOCH_SECONDS:
            return listing  # its length will be refused
    return _by_runs(listing, runs, common)


def _by_runs(listing: Listing, runs: list[int], common: int) -> Listing:
    """Judge a row's length by the runs of stages alone. Only a list that would last for days is reread."""
    seconds = _rows(listing) * EPOCH_SECONDS
    as_epochs = f"as epochs of 30 s it lasts {seconds / 3600:,.1f} h"
    if common == EPOCH_SECONDS and len(runs) >= 8 and len(set(runs)) >= 4 and seconds > DAY:
        warn(
            f"{listing.path} changes stage only at multiples of 30 rows, so it is read as one stage per second; "
            f"{as_epochs}. If those are epochs after all, say so with {option('epoch_seconds', 30)}."
        )
        return _rescaled(listing, 1.0)
    varied = len({mark.text for mark in listing.marks} - {UNSCORED}) > 2 and len(runs) > 2
    beyond_chance = len(set(runs)) >= (4 if len(runs) >= 20 else 8)
    in_step = (common >= 3 and beyond_chance) or (common % 30 == 0 and seconds > DAY)
    if varied and (in_step or (seconds > DAY and sorted(runs)[len(runs) // 2] >= _LONG_RUN)):
        length = EPOCH_SECONDS / common if in_step and common % 30 else 1
        sign = f"changes stage only at multiples of {common} rows" if in_step else "keeps each stage for very many rows"
        warn(
            f"{listing.path} {sign}, as if it had a row per {'second' if length == 1 else f'{length:g} s'}; "
            f"{as_epochs}. Say how long a row lasts with {option('epoch_seconds', f'{length:g}')}."
        )
    return listing


def _rows(listing: Listing) -> int:
    last = listing.marks[-1]
    return round((last.onset + (last.duration or EPOCH_SECONDS)) / EPOCH_SECONDS)


def _fits(listed: float, seconds: float) -> bool:
    return abs(listed - seconds) <= max(min(2 * EPOCH_SECONDS, 0.1 * seconds), 0.01 * seconds)


def _inner_runs(listing: Listing) -> list[int]:
    """Count the rows in each run of a stage, but for the first and the last, which may be cut short."""
    changes = [next(marks).onset for _, marks in groupby(listing.marks, key=lambda mark: mark.text)][1:]
    return [round((following - one) / EPOCH_SECONDS) for one, following in pairwise(changes)]


def _rescaled(listing: Listing, length: float) -> Listing:
    factor = length / EPOCH_SECONDS
    marks: list[Mark] = []
    for mark in listing.marks:
        onset, duration = mark.onset * factor, mark.duration and mark.duration * factor
        last = marks[-1] if marks and factor < 1 else None
        if last and duration and last.text == mark.text and abs(last.onset + (last.duration or 0) - onset) < 1e-6:
            marks[-1] = last._replace(duration=onset + duration - last.onset)
        else:
            marks.append(mark._replace(onset=onset, duration=duration))
    return replace(listing, marks=marks, assumes_epochs=False)


def with_starts(listing: Listing, recorded: Span | None, name: str = "") -> Listing:
    """Make the onsets starts, if the times are ends. ``recorded`` is the recording's span, in the scoring's time."""
    if listing.counted or (times := listing.told.times or listing.times) == "start":
        return listing
    if recorded is None and listing.stated_span is not None and listing.origin.time_of_day is not None:
        origin, seconds = listing.stated_span
        recorded, name = Span(origin.seconds_after(listing.origin), seconds), "the span that it states"
    if times == "end" or (recorded is not None and _shown_by_span(listing, recorded, name)):
        return _moved_back(listing, recorded)
    return listing


def _shown_by_span(listing: Listing, recorded: Span, name: str) -> bool:
    """Whether the times must be ends: no row is at the recording's start, and the last is at its end."""
    first, last = listing.marks[0], listing.marks[-1]
    epoch = listing.epoch or EPOCH_SECONDS
    late, left = first.onset - recorded.onset, recorded.end - last.onset
    if len(listing.marks) < 3 or not -_SLACK <= left < epoch - _SLACK or late < epoch - _SLACK:
        return False
    if listing.epoch is not None:
        if abs(late - epoch) > _SLACK:
            return False
        warn(
            f"The times in {listing.path} run from {epoch:g} s after the start of {name} to its end, so they are read "
            f"as the ends of the epochs. If they are the starts, say so with {option('times', 'start')}."
        )
        return True
    if listing.has_durations or last.text == UNSCORED or min(late % epoch, -late % epoch) > _SLACK:
        return False
    raise InputError(
        f"{listing.path} has its last stage at the very end of {name} and none at the start, so its times may be "
        f"when each stage ends. Call the column 'end' or 'onset', or say which with {option('times', 'end')}."
    )


def _moved_back(listing: Listing, recorded: Span | None) -> Listing:
    marks = listing.marks
    if listing.epoch is not None or listing.has_durations:
        lengths = [(mark.duration if listing.has_durations else listing.epoch) or EPOCH_SECONDS for mark in marks]
        starts = [mark.onset - length for mark, length in zip(marks, lengths, strict=True)]
    else:
        begun = recorded.onset if recorded is not None else 0.0
        whole = (marks[0].onset - begun + _SLACK) // EPOCH_SECONDS * EPOCH_SECONDS
        if whole < EPOCH_SECONDS:
            warn(f"{listing.path} does not say when its first stage begins. It counts for one epoch.")
        starts = [marks[0].onset - max(whole, EPOCH_SECONDS), *(mark.onset for mark in marks[:-1])]
    zero = starts[0] if recorded is None and listing.clocked else 0.0
    moved = [
        mark._replace(onset=start - zero, duration=mark.onset - start)
        for mark, start in zip(marks, starts, strict=True)
    ]
    return replace(listing, marks=moved, origin=listing.origin.moved(zero) if zero else listing.origin, times="start")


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
    """Find the epoch length, if the file has a line for every epoch and not just for each change of stage."""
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
    """Cut a listing into epochs, each with the stage that covers most of it. ``signal`` is what was recorded."""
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
        hypnogram.flags[begin:end] |= np.uint32(bits)
    findings = tuple(one for one in listing.findings if one.overlaps(first, edges[-1]))
    return _with_model_columns(replace(hypnogram, trained_on=listing.trained_on, findings=findings), listing)


def _closed(listing: Listing, signal: Sequence[Span]) -> list[Mark]:
    """Give the last stage a duration if it has none: until the recording ends, if that is believable."""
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
    """Find the start of the scorer's own grid, which a first stretch of odd length must not shift."""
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
    """Count the seconds between neighbouring edges that lie in any of the sorted intervals."""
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
        flags=np.where(listed, columns.flags[rows], 0).astype(np.uint32),
        probabilities=probabilities,
        curves={name: np.where(listed, curve[rows], np.nan) for name, curve in columns.curves.items()},
    )
