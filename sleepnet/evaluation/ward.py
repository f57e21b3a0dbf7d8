"""Findings about the ward: machines and the heartbeat in the EEG, artefacts, a step in gain, and sedation.

They are drawn from a hypnogram's flags and curves alone. An artefact is severe from the size at which it costs a
model over 0.2 κ in experiments/ward_troubles.py.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import DO_NOT_TRUST, duration_text, listed, moment_text
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES, clock_of

Mask = NDArray[np.bool_]

_BANDS = ("delta_db", "alpha_db", "beta_db")
_BLOCK = 10  # epochs: five minutes
_NOTABLE_SHARE, _NOTABLE_EPOCHS = 0.08, 120  # an artefact is named once it fills this share, or an hour
_SEVERE_CLIPPING, _SEVERE_SWAY, _SEVERE_BETA = 0.8, 0.33, 0.7  # shares of the recording
BRAIN_HZ = 4.5  # the brain's own rhythmic patterns are no faster
_SUDDEN_DB, _LASTING_DB, _SEVERE_GAIN_DB = 2.5, 3.5, 8.5  # by which every band moves at a step in gain
_GAIN_EPOCHS = (60, 240)  # the fewest and the most to each side of a step, to show that it lasts
_CYCLE_BLOCKS = 24  # two hours: longer than a sleep cycle at any age
_STEADY_DB, _ALL_STEADY_DB = 1.8, 2.5  # the range of the strongest band, or else of every band
_AWAKE_BETA_DB = 12  # in wake, beta comes nearer than this to the strongest band


def span_of(hypnogram: Hypnogram, epochs: slice) -> tuple[float, float]:
    """Give the onset and the duration of some epochs, in seconds."""
    return hypnogram.first_onset + EPOCH_SECONDS * epochs.start, EPOCH_SECONDS * (epochs.stop - epochs.start)


def span_text(hypnogram: Hypnogram, epochs: slice) -> str:
    """Spell the time of some epochs, as in ``from 23:10:00 to 23:40:00``."""
    onset, duration = span_of(hypnogram, epochs)
    return f"from {moment_text(clock_of(hypnogram), onset)} to {moment_text(clock_of(hypnogram), onset + duration)}"


def extent(marked: Mask) -> slice:
    """Give the epochs from the first marked one to the last."""
    epochs = np.flatnonzero(marked)
    return slice(int(epochs[0]), int(epochs[-1]) + 1)


def _curve(hypnogram: Hypnogram, name: str) -> NDArray[np.float64]:
    return np.asarray(hypnogram.curves.get(name, np.full(len(hypnogram), np.nan)), dtype=np.float64)


def _levels(hypnogram: Hypnogram) -> NDArray[np.float64]:
    return np.column_stack([_curve(hypnogram, name) for name in _BANDS])


def removed_lines(hypnogram: Hypnogram) -> list[tuple[slice, float]]:
    """List the stretches of five minutes or more from which a machine's line was removed, each with its frequency."""
    hertz, runs = _curve(hypnogram, "line_hz"), list[list[int]]()
    for epoch in np.flatnonzero(np.isfinite(hertz)).tolist():
        recent = (run for run in runs[: -_BLOCK - 1 : -1] if epoch - run[-1] <= 2 * _BLOCK)
        if run := next((run for run in recent if math.isclose(hertz[epoch], hertz[run[0]], rel_tol=0.04)), None):
            run.append(epoch)
        else:
            runs.append([epoch])
    fewest = min(_BLOCK, len(hypnogram) / 2)
    return [(slice(run[0], run[-1] + 1), float(np.median(hertz[run]))) for run in runs if len(run) >= fewest]


def _lines(hypnogram: Hypnogram) -> Finding | None:
    if not (runs := removed_lines(hypnogram)):
        return None
    longest = sorted(sorted(runs, key=lambda run: run[0].start - run[0].stop)[:4], key=lambda run: run[0].start)
    named = [f"{hertz:.3g} Hz ({60 * hertz:.0f} a minute) {span_text(hypnogram, span)}" for span, hertz in longest]
    if len(runs) > len(longest):
        named.append(f"{len(runs) - len(longest)} more (see the column line_hz)")
    text = (
        "A machine's steady rhythm, as from an oscillator, a pump or a ventilator, was removed from the EEG with its "
        f"harmonics: {listed(named)}."
    )
    span = span_of(hypnogram, slice(runs[0][0].start, max(span.stop for span, _ in runs)))
    if min(hertz for _, hertz in runs) >= BRAIN_HZ:
        return Finding("line_removed", Severity.NOTE, f"{text} --no-clean leaves it in.", *span)
    advice = "If no machine ran at that rate, have the raw EEG looked at, and stage with --no-clean."
    return Finding("line_removed", Severity.CAUTION, f"{text} {advice}", *span)


def _heartbeat(hypnogram: Hypnogram) -> Finding | None:
    removed = _curve(hypnogram, "heartbeat_amplitude") > 0
    if removed.sum() < min(_BLOCK, len(hypnogram) / 2):
        return None
    text = (
        f"The heartbeat (ECG) was removed from {duration_text(removed.sum() * EPOCH_MINUTES)} of the EEG, "
        f"{span_text(hypnogram, extent(removed))}. A reference higher on the mastoid picks up less of it."
    )
    return Finding("heartbeat_removed", Severity.NOTE, text, *span_of(hypnogram, extent(removed)))


def _artefacts(hypnogram: Hypnogram) -> Iterator[Finding]:
    recorded = max(1, int(np.count_nonzero(hypnogram.flags & Flag.MISSING == 0)))

    def found(
        flag: Flag, cause: str, remedy: str, severe_share: float = 2.0
    ) -> tuple[Severity, str, float, float] | None:
        marked = hypnogram.flags & flag > 0
        if (count := int(marked.sum())) < min(_NOTABLE_SHARE * recorded, _NOTABLE_EPOCHS):
            return None
        when = f"for {duration_text(count * EPOCH_MINUTES)}, {span_text(hypnogram, extent(marked))}"
        if count >= severe_share * recorded:
            severity, text = Severity.DO_NOT_TRUST, f"{DO_NOT_TRUST} these stages: the EEG {cause} {when}. {remedy}"
        else:
            severity, text = (
                Severity.NOTE if flag is Flag.MAINS_HUM else Severity.CAUTION,
                f"The EEG {cause} {when}. {remedy}",
            )
        return severity, text, *span_of(hypnogram, extent(marked))

    remedy = "Slow waves lose their peaks. Widen the amplifier's range, or export with a wider one."
    if details := found(Flag.CLIPPING, "is clipping", remedy, _SEVERE_CLIPPING):
        yield Finding("clipping", *details)
    remedy = "It can pass for deep sleep. Keep tubing and cables apart and off the head, or try another lead (--eeg)."
    if details := found(Flag.SWAY, "sways as with a ventilator or rocking", remedy, _SEVERE_SWAY):
        yield Finding("sway", *details)
    remedy = "It can pass for deep sleep. Cool and dry the scalp, or try another lead (--eeg)."
    if details := found(Flag.SWEAT, "drifts as with sweat", remedy):
        yield Finding("sweat", *details)
    if details := found(Flag.ELECTRODE_POP, "has electrode pops", "Add gel to the electrodes, or replace them."):
        yield Finding("electrode_pops", *details)
    remedy = "It is filtered out and does no harm, but may betray a poor contact."
    if details := found(Flag.MAINS_HUM, "has mains hum", remedy):
        yield Finding("mains_hum", *details)
    _, alpha, beta = _levels(hypnogram).T
    remedy = "Sleep may be called wake. Have some epochs scored with `sleepnet review`, and fine-tune on them."
    severe = _SEVERE_BETA if np.count_nonzero(beta > alpha + 1) > 0.5 * recorded else 2.0
    if details := found(
        Flag.EXCESS_BETA, "has excess beta, as from a benzodiazepine or another sedative,", remedy, severe
    ):
        yield Finding("excess_beta", *details)


def _shared_change(changes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Give the change that every band (the last axis) has at least, in the same direction; else 0."""
    return np.asarray(np.maximum(changes.min(axis=-1), 0) + np.minimum(changes.max(axis=-1), 0))


def gain_steps(hypnogram: Hypnogram) -> list[tuple[int, float]]:
    """List the epochs at which the EEG's size changes at once and for good, each with the change in dB.

    A change of stage moves the slow and the fast bands apart. Only a change of gain or of electrode moves all alike.
    """
    levels = _levels(hypnogram)
    epochs = np.flatnonzero(np.isfinite(levels).all(axis=1) & (hypnogram.flags & NOT_SLEEP == 0))
    levels, (fewest, most) = levels[epochs], _GAIN_EPOCHS
    if len(levels) <= 2 * fewest:
        return []
    local = np.sort(sliding_window_view(levels, _BLOCK, axis=0), axis=2)[..., _BLOCK // 3]  # movements only add
    places = np.arange(fewest, len(levels) - fewest)
    sudden = _shared_change(local[places] - local[places - _BLOCK])
    candidates = []
    for run in stretches(np.abs(sudden) > _SUDDEN_DB):
        sign, near = np.sign(sudden[run.start]), places[run]
        jumps = np.sum([levels[near + apart] - levels[near - 1 - apart] for apart in range(3)], axis=(0, 2))
        at = int(near[(sign * jumps).argmax()])
        before, after = (np.sort(side, axis=0) for side in (levels[max(0, at - most) : at], levels[at : at + most]))
        changes = after[len(after) // 4] - before[len(before) // 4]
        if (shared := float(sign * _shared_change(changes))) > 0 and sign * np.median(changes) > _LASTING_DB:
            size = float(np.median([changes, local[at] - local[at - _BLOCK]]))
            candidates.append((shared + float(np.abs(sudden[run]).max()), at, size))
    steps: dict[int, float] = {}
    for _, at, decibels in sorted(candidates, reverse=True):
        if all(abs(at - other) > most or decibels * change < 0 for other, change in steps.items()):
            steps[at] = decibels
    return [(int(epochs[at]), decibels) for at, decibels in sorted(steps.items())]


def _gain(hypnogram: Hypnogram) -> Finding | None:
    if not (steps := gain_steps(hypnogram)):
        return None
    clock, onsets = clock_of(hypnogram), hypnogram.onsets.tolist()
    named = [f"about {10 ** (change / 20):.1g} times at {moment_text(clock, onsets[epoch])}" for epoch, change in steps]
    text = (
        f"he EEG's amplitude changes in one step, as when the gain, the montage or an electrode is changed: "
        f"{listed(named, most=4)}. Export the parts separately, and stage each with its right --unit."
    )
    span = span_of(hypnogram, slice(steps[0][0], len(hypnogram)))
    if max(abs(change) for _, change in steps) > _SEVERE_GAIN_DB:
        return Finding("gain_step", Severity.DO_NOT_TRUST, f"{DO_NOT_TRUST} these stages: t{text}", *span)
    return Finding("gain_step", Severity.CAUTION, f"T{text}", *span)


def without_cycling(hypnogram: Hypnogram) -> Mask:
    """Mark the stretches of two hours or more in which the EEG neither cycles nor wakes.

    Sleep moves the power in every band by several dB in each cycle. Under an anaesthetic or in coma, the strongest
    band stands still.

    Returns
    -------
    array (epochs,)
        All false for a hypnogram without the curves that staging adds.
    """
    levels = _levels(hypnogram)
    levels[hypnogram.flags & NOT_SLEEP > 0] = np.nan
    count = len(levels) // _BLOCK
    if count < _CYCLE_BLOCKS or not np.isfinite(levels).any():
        return np.zeros(len(levels), dtype=bool)
    blocks = np.sort(levels[: count * _BLOCK].reshape(count, _BLOCK, -1), axis=1)[:, _BLOCK // 2]  # NaN if half are
    windows = np.sort(sliding_window_view(blocks, _CYCLE_BLOCKS, axis=0), axis=2)
    usual, ranges = windows[..., _CYCLE_BLOCKS // 2], windows[..., -2] - windows[..., 1]  # one block may be odd
    strongest = np.nan_to_num(usual).argmax(axis=1)
    steady = (ranges[np.arange(len(ranges)), strongest] < _STEADY_DB) | (ranges.max(axis=1) < _ALL_STEADY_DB)
    steady &= usual.max(axis=1) - usual[:, -1] > _AWAKE_BETA_DB
    covered = np.repeat(np.convolve(steady, np.ones(_CYCLE_BLOCKS)) > 0, _BLOCK)
    return np.pad(covered, (0, len(levels) - len(covered)), mode="edge")


def _sedation(hypnogram: Hypnogram) -> Iterator[Finding]:
    if not (spans := stretches(steady := without_cycling(hypnogram))):
        return
    longest = max(spans, key=lambda span: span.stop - span.start)
    when = f"{f'{len(spans)} stretches, the longest ' if len(spans) > 1 else ''}{span_text(hypnogram, longest)}"
    text = (
        f"{DO_NOT_TRUST} the stages of {duration_text(steady.sum() * EPOCH_MINUTES)} ({when}), in which the EEG shows "
        "no sleep cycling and no change of state. This may be sedation or coma rather than sleep. Compare it with the "
        "drug chart, and have a neurophysiologist look at it."
    )
    for span in spans:
        yield Finding("no_cycling", Severity.DO_NOT_TRUST, text, *span_of(hypnogram, span))


def ward_findings(hypnogram: Hypnogram) -> tuple[Finding, ...]:
    """Say what was removed from the EEG, and name the artefacts and the signs of sedation that are left in it."""
    if not len(hypnogram):
        return ()
    named = [*_artefacts(hypnogram), _gain(hypnogram), *_sedation(hypnogram)]
    return by_severity([*named, _lines(hypnogram), _heartbeat(hypnogram)])
