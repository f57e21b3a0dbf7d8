"""Where a person should look, and when stages or sleep totals should not be trusted."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import DO_NOT_TRUST, duration_text, moment_text
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES, clock_of, counted_stages, sleep_statistics
from sleepnet.evaluation.ward import BRAIN_HZ, extent, removed_lines, span_of, span_text, ward_findings

# The limits on sleep totals are rules of thumb, wide enough for a newborn.
_STUCK_EPOCHS, _STUCK_SHARE = 720, 0.95  # six hours
_IMPLAUSIBLE_HOURS, _UNUSUAL_HOURS, _FEWEST_HOURS = 21, 18, 1  # of sleep in 24 h; a newborn can reach 19
_LONGEST_BOUT_HOURS = 12
_LARGEST_SHARE, _SHARE_HOURS = 0.8, 4  # of sleep in REM or in N3, and the hours of sleep that show it
_SCORE_BY_EYE = "Have a part of it scored by eye, and fine-tune on that."
_STRETCH_EPOCHS = 10  # five minutes: enough context to score by eye
_LASTING_EPOCHS = 8  # of those ten; a single odd epoch is no pattern
_SCATTERED_SHARE, _SEVERE_SHARE = 0.1, 0.25
_LARGE_DELTA_DB = 14  # over the rest of the recording; smaller patting costs under 0.1 κ
_ASK = "sleepnet detects no seizures: ask a neurophysiologist to look at the EEG."

FLAG_LABELS = {
    Flag.MISSING: "Missing signal",
    Flag.FLAT: "Flat signal",
    Flag.HIGH_AMPLITUDE: "High amplitude",
    Flag.MAINS_HUM: "Mains hum",
    Flag.BEAT_ARTEFACT: "Beat artefact",
    Flag.CLIPPING: "Clipping",
    Flag.SWEAT: "Sweat",
    Flag.SWAY: "Ventilator or rocking",
    Flag.ELECTRODE_POP: "Electrode pop",
    Flag.EXCESS_BETA: "Excess beta",
    Flag.LOW_VOLTAGE: "Low voltage",
    Flag.SUPPRESSION: "Suppression",
    Flag.RHYTHMIC_DISCHARGE: "Rhythmic discharge",
    Flag.DISCHARGES_ELSEWHERE: "Discharges elsewhere",
    Flag.NOT_EEG: "Not EEG",
    Flag.LOW_CONFIDENCE: "Low confidence",
    Flag.DISAGREEMENT: "Models disagree",
    Flag.UNFAMILIAR: "Unlike training data",
}
_KINDS_OF_DISCHARGE = {
    Flag.PERIODIC_DISCHARGES: "periodic discharges",
    Flag.RHYTHMIC_DELTA: "rhythmic delta activity, or patting",
    Flag.SEIZURE_LIKE_RUN: "seizure-like runs",
}
# The flags that no model has a part in.
SIGNAL_FLAGS = sum(FLAG_LABELS) & ~int(Flag.LOW_CONFIDENCE | Flag.DISAGREEMENT | Flag.UNFAMILIAR)
# The flags that count toward "mostly flagged". Each of the others has a finding that is as severe as its harm.
SERIOUS_FLAGS = NOT_SLEEP | int(
    Flag.MISSING | Flag.FLAT | Flag.HIGH_AMPLITUDE | Flag.BEAT_ARTEFACT | Flag.LOW_CONFIDENCE | Flag.UNFAMILIAR
)


def _one_stage_only(hypnogram: Hypnogram) -> Finding | None:
    """Find hours of a single stage. A slowed EEG can look like deep sleep, so that no epoch is flagged."""
    counted = counted_stages(hypnogram)
    stages, counts = np.unique(counted[counted != UNSCORED], return_counts=True)
    if counts.sum() < _STUCK_EPOCHS or (share := counts.max() / counts.sum()) < _STUCK_SHARE:
        return None
    if (stage := stages[counts.argmax()]) == "SLEEP":  # a sound night, for a model that knows only sleep and wake
        return None
    text = (
        f"{DO_NOT_TRUST} these stages: {share:.0%} of the staged time is {stage}. A model does this when "
        f"sedation or illness has changed the EEG. {_SCORE_BY_EYE}"
    )
    return Finding("one_stage_only", Severity.DO_NOT_TRUST, text)


def _implausible_totals(hypnogram: Hypnogram) -> Finding | None:
    """Find the gravest way in which the totals are unlike natural sleep."""
    statistics = sleep_statistics(hypnogram)
    daily, sleep = statistics["sleep_per_24h_minutes"], statistics["total_sleep_minutes"]
    cause = f"Sedation or illness can make the EEG look like this. {_SCORE_BY_EYE}"
    if daily is not None and not _FEWEST_HOURS <= daily / 60 <= _IMPLAUSIBLE_HOURS:
        text = f"{DO_NOT_TRUST} these sleep totals: {duration_text(daily)} of sleep per 24 h is implausible. {cause}"
        return Finding("implausible_totals", Severity.DO_NOT_TRUST, text)
    days = [day for day in statistics["per_24h"] if day["total_sleep_minutes"] > 60 * _IMPLAUSIBLE_HOURS]
    if days:
        text = (
            f"{DO_NOT_TRUST} these sleep totals: over {_IMPLAUSIBLE_HOURS} h of sleep is implausible, and is found in "
            f"{len(days)} of the days, first from {moment_text(clock_of(hypnogram), days[0]['onset'])}. {cause}"
        )
        return Finding("implausible_totals", Severity.DO_NOT_TRUST, text)
    if (longest := statistics["sleep_bouts"]["longest_minutes"] or 0) > 60 * _LONGEST_BOUT_HOURS:
        text = f"The model finds {duration_text(longest)} of sleep without one epoch of wake, which is rare. {cause}"
        return Finding("unusual_totals", Severity.CAUTION, text)
    if daily is not None and daily > 60 * _UNUSUAL_HOURS:
        text = f"The model finds {duration_text(daily)} of sleep per 24 h, which is rare except in newborns. {cause}"
        return Finding("unusual_totals", Severity.CAUTION, text)
    shares = {stage: statistics["stage_percent"].get(stage) or 0 for stage in ("REM", "N3")}
    if sleep >= 60 * _SHARE_HOURS and (large := [one for one, share in shares.items() if share > 100 * _LARGEST_SHARE]):
        text = f"The model calls {shares[large[0]]:.0f}% of the sleep {large[0]}, which is rare. {cause}"
        return Finding("unusual_totals", Severity.CAUTION, text)
    return None


class Stretch(NamedTuple):
    """Some minutes in which a model is unsure."""

    onset: float  # seconds from the start of the recording
    duration: float
    time: datetime | None
    confidence: float  # the mean over its staged epochs
    stages: tuple[str, ...]  # those given, in order of appearance


def least_certain(hypnogram: Hypnogram, count: int) -> list[Stretch]:
    """List up to ``count`` separate stretches of at most five minutes, the least certain first."""
    confidence = hypnogram.confidence
    staged = np.isfinite(confidence)
    if not staged.any():
        return []
    width = min(_STRETCH_EPOCHS, len(hypnogram))
    doubt = np.convolve(np.where(staged, 1 - confidence, 0), np.ones(width), "valid")
    found: list[Stretch] = []
    while len(found) < count and doubt.max() > 0:
        first = int(doubt.argmax())
        doubt[max(0, first - width + 1) : first + width] = 0
        epochs = first + np.flatnonzero(staged[first : first + width])
        onset, duration = float(hypnogram.onsets[epochs[0]]), float(epochs[-1] - epochs[0] + 1) * EPOCH_SECONDS
        time = hypnogram.start and hypnogram.start + timedelta(seconds=onset)
        stages = tuple(dict.fromkeys(hypnogram.stages[epochs].tolist()))
        found.append(Stretch(onset, duration, time, float(confidence[epochs].mean()), stages))
    return sorted(found, key=lambda stretch: stretch.confidence)


def doubtful(hypnogram: Hypnogram) -> NDArray[np.bool_]:
    """Mark the epochs that have a serious flag, or no stage."""
    return np.asarray((hypnogram.flags & SERIOUS_FLAGS != 0) | (hypnogram.stages == UNSCORED))


def flagged(hypnogram: Hypnogram) -> dict[Flag, NDArray[np.bool_]]:
    """Mark the epochs of each flag that occurs."""
    masks = {flag: (hypnogram.flags & int(flag)) != 0 for flag in FLAG_LABELS}
    return {flag: mask for flag, mask in masks.items() if mask.any()}


def lasting_patterns(hypnogram: Hypnogram) -> list[slice]:
    """List the stretches in which a pattern that is not sleep fills at least four of five minutes."""
    found = hypnogram.flags & NOT_SLEEP != 0
    if found.sum() < _LASTING_EPOCHS:
        return []
    window = np.ones(_STRETCH_EPOCHS, dtype=np.int64)
    covered = np.convolve(np.convolve(found, window) >= _LASTING_EPOCHS, window, "valid") > 0
    inside = (span.start + np.flatnonzero(found[span]) for span in stretches(covered))
    return [slice(int(epochs[0]), int(epochs[-1]) + 1) for epochs in inside]


def _reasons(hypnogram: Hypnogram, bits: int) -> list[tuple[int, str]]:
    """List the flags among ``bits`` with their numbers of epochs, the commonest first."""
    counts = [(int(mask.sum()), FLAG_LABELS[flag]) for flag, mask in flagged(hypnogram).items() if flag & bits]
    return [(count, label[0].lower() + label[1:]) for count, label in sorted(counts, reverse=True)]


def _mostly_flagged(hypnogram: Hypnogram) -> Finding | None:
    """Find a recording that is mostly flagged. A pause is no reason to doubt the stages on either side of it."""
    doubted, recorded = doubtful(hypnogram), hypnogram.flags & Flag.MISSING == 0
    if 2 * doubted[recorded].sum() <= recorded.sum() > 0:
        if 2 * recorded.sum() >= len(hypnogram):
            return None
        text = f"Nothing was recorded for {1 - recorded.mean():.0%} of the time. Sleep totals cover only the rest."
        return Finding("mostly_missing", Severity.CAUTION, text)
    shares = [(count / len(hypnogram), label) for count, label in _reasons(hypnogram, SERIOUS_FLAGS)]
    reasons = ", ".join(f"{label} {part:.0%}" for part, label in shares if part >= 0.01)
    text = (
        f"{DO_NOT_TRUST} these stages: {doubted.mean():.0%} of the recording is flagged or unusable"
        f"{f' ({reasons})' if reasons else ''}. Check the signal, and have a part of it scored by eye."
    ) + _unit_advice(hypnogram, Flag.HIGH_AMPLITUDE | Flag.FLAT)
    return Finding("mostly_flagged", Severity.DO_NOT_TRUST, text)


def _unit_advice(hypnogram: Hypnogram, bits: int) -> str:
    throughout = np.mean(hypnogram.flags & bits != 0) > 0.9
    return " If the EEG looks normal by eye, its unit is wrong: state the right one with --unit." if throughout else ""


def _pattern_names(hypnogram: Hypnogram, bits: int) -> str:
    """Name the commonest patterns among ``bits``, with the kinds of discharge."""
    kinds = [(np.count_nonzero(hypnogram.flags & flag), name) for flag, name in _KINDS_OF_DISCHARGE.items()]
    counts, names = _reasons(hypnogram, bits), []
    for count, label in counts:
        if count >= min(_LASTING_EPOCHS, counts[0][0]):
            own = [name for part, name in sorted(kinds, reverse=True) if 10 * part >= count]
            names.append(f"{label}: {'; '.join(own)}" if own and label == "rhythmic discharge" else label)
    return ", ".join(sorted(names, key=lambda name: ":" in name))


def _is_mild_rhythm(hypnogram: Hypnogram, found: NDArray[np.bool_]) -> bool:
    """Tell whether the marked epochs are mostly rhythmic delta that is not much larger than the rest of the EEG."""
    delta = hypnogram.curves.get("delta_db")
    if delta is None or np.mean(hypnogram.flags[found] & Flag.RHYTHMIC_DELTA > 0) < 0.8:
        return False
    rest = delta[~found & np.isfinite(delta)]
    return bool(len(rest) > found.sum() and np.median(delta[found]) - np.median(rest) < _LARGE_DELTA_DB)


def _not_sleep(hypnogram: Hypnogram) -> Finding | None:
    found, spans = hypnogram.flags & NOT_SLEEP != 0, lasting_patterns(hypnogram)
    if not spans and (found.mean() < _SCATTERED_SHARE or found.sum() < _LASTING_EPOCHS):
        return None
    total, names = duration_text(found.sum() * EPOCH_MINUTES), _pattern_names(hypnogram, NOT_SLEEP)
    look = _ASK if "discharge" in names else "Have the signal looked at: a flag names a pattern, not a diagnosis."
    handled = "See whether the patient was being handled. " if "patting" in names else ""
    advice = f"Sleep totals leave this time out. {handled}{look}"
    if not spans:
        text = f"in short pieces, the signal does not look like sleep or wake ({names}). {advice}"
        if found.mean() > _SEVERE_SHARE and not _is_mild_rhythm(hypnogram, found):
            return Finding("not_sleep", Severity.DO_NOT_TRUST, f"{DO_NOT_TRUST} these stages: for {total}, {text}")
        return Finding("not_sleep", Severity.CAUTION, f"For {total}, {text}")
    longest = max(spans, key=lambda span: span.stop - span.start)
    where = "It lasts" if found[longest].sum() > 0.98 * found.sum() else "The longest stretch lasts"
    where = where if len(spans) == 1 else f"The longest of {len(spans)} stretches lasts"
    text = (
        f"{DO_NOT_TRUST} the stages of {total}, in which the signal does not look like sleep or wake ({names}). "
        f"{where} {span_text(hypnogram, longest)}. {advice}{_unit_advice(hypnogram, Flag.LOW_VOLTAGE)}"
    )
    return Finding("not_sleep", Severity.DO_NOT_TRUST, text, *span_of(hypnogram, slice(spans[0].start, spans[-1].stop)))


def _runs(marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Keep the marked epochs that are three within five, or half of a shorter recording. One alone may be blinks."""
    around = np.convolve(marked, np.ones(5))[2:-2]
    return np.asarray(marked & (around >= min(3, len(marked) / 2)))


def _brief_discharges(hypnogram: Hypnogram) -> Finding | None:
    """Find discharges that are too brief to sway the totals, yet worth a look."""
    found = _runs(hypnogram.flags & Flag.RHYTHMIC_DISCHARGE > 0) | (hypnogram.flags & Flag.SEIZURE_LIKE_RUN > 0)
    for span, hertz in removed_lines(hypnogram):
        if hertz < BRAIN_HZ:  # a pump is flagged until it has proved to be one
            found[max(0, span.start - 3) : span.start] = False
    if not found.any():
        return None
    names = _pattern_names(replace(hypnogram, flags=hypnogram.flags * found), Flag.RHYTHMIC_DISCHARGE)
    text = (
        f"The EEG briefly shows a rhythmic or periodic pattern ({names}), first "
        f"{span_text(hypnogram, stretches(found)[0])}. Sleep totals leave it out. {_ASK}"
    )
    return Finding("discharges", Severity.CAUTION, text, *span_of(hypnogram, extent(found)))


def _discharges_elsewhere(hypnogram: Hypnogram) -> Finding | None:
    marked = hypnogram.flags & Flag.DISCHARGES_ELSEWHERE > 0
    if not (found := _runs(marked | (hypnogram.flags & Flag.RHYTHMIC_DISCHARGE > 0)) & marked).any():
        return None
    text = (
        f"A lead that was not staged shows periodic discharges, rhythmic delta or a seizure-like run for "
        f"{duration_text(marked.sum() * EPOCH_MINUTES)}, first {span_text(hypnogram, stretches(found)[0])}. {_ASK}"
    )
    return Finding("discharges_elsewhere", Severity.CAUTION, text, *span_of(hypnogram, extent(found)))


def totals_findings(hypnogram: Hypnogram) -> tuple[Finding, ...]:
    """Find the gravest way, if any, in which a model's totals are implausible. A scorer's are not judged."""
    if hypnogram.scheme is None:
        return ()
    totals = _implausible_totals(hypnogram)
    return by_severity([totals if totals and totals.severe else _one_stage_only(hypnogram) or totals])


def trust_findings(hypnogram: Hypnogram) -> tuple[Finding, ...]:
    """Find what the stages, flags and curves themselves say against a hypnogram, the most severe first.

    Examples
    --------
    >>> from sleepnet.core.stages import SCHEMES
    >>> trust_findings(Hypnogram.of(["SLEEP"] * 2880, scheme=SCHEMES["two"]))[0].code
    'implausible_totals'
    """
    if not len(hypnogram):
        return ()
    pattern = _not_sleep(hypnogram)
    # Where the pattern is all that is wrong, its own finding says more.
    explained = pattern and pattern.severe and (doubtful(hypnogram) & (hypnogram.flags & NOT_SLEEP == 0)).mean() < 0.1
    brief = None if pattern and _ASK in pattern.text else _brief_discharges(hypnogram)
    signal = [pattern, brief, _discharges_elsewhere(hypnogram), *ward_findings(hypnogram)]
    return by_severity([*signal, None if explained else _mostly_flagged(hypnogram), *totals_findings(hypnogram)])


def all_findings(hypnogram: Hypnogram) -> tuple[Finding, ...]:
    """List the findings that a hypnogram carries, and those of `trust_findings` that it lacks.

    A table or a page shows these. A hypnogram may come from a scorer, or from a file that stored no findings.
    """
    carried = {finding.code for finding in hypnogram.findings}
    return by_severity([*hypnogram.findings, *(one for one in trust_findings(hypnogram) if one.code not in carried)])
