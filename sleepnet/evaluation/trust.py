"""Where a person should look, and when stages or sleep totals should not be trusted.

A warning is a sentence. One that says `DO_NOT_TRUST` is severe, and is shown unlike the others.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.epochs import stretches
from sleepnet.errors import warn, warn_do_not_trust
from sleepnet.evaluation.plausibility import stuck_warning, totals_warning
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES, clock_of
from sleepnet.evaluation.wording import DO_NOT_TRUST, duration_text, moment_text
from sleepnet.flags import NOT_SLEEP, Flag
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import EPOCH_SECONDS, UNSCORED

_STRETCH_EPOCHS = 10  # five minutes: enough context to score by eye
_LASTING_EPOCHS = 8  # of those ten; a single odd epoch is no pattern
_SCATTERED_SHARE = 0.1
FLAG_LABELS = {
    Flag.MISSING: "Missing signal",
    Flag.FLAT: "Flat signal",
    Flag.HIGH_AMPLITUDE: "High amplitude",
    Flag.MAINS_HUM: "Mains hum",
    Flag.BEAT_ARTEFACT: "Beat artefact",
    Flag.LOW_VOLTAGE: "Low voltage",
    Flag.SUPPRESSION: "Suppression",
    Flag.RHYTHMIC_DISCHARGE: "Rhythmic discharge",
    Flag.NOT_EEG: "Not EEG",
    Flag.LOW_CONFIDENCE: "Low confidence",
    Flag.UNFAMILIAR: "Unlike training data",
}
SIGNAL_FLAGS = sum(FLAG_LABELS) & ~int(Flag.LOW_CONFIDENCE | Flag.UNFAMILIAR)  # those that no model has a part in


class Stretch(NamedTuple):
    onset: float  # seconds from the start of the recording
    duration: float
    time: datetime | None
    confidence: float  # the mean over its staged epochs
    stages: tuple[str, ...]  # those given, in order of appearance


def least_certain(hypnogram: Hypnogram, count: int) -> list[Stretch]:
    """Up to ``count`` separate stretches of at most five minutes, the least certain first."""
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
    """The epochs that are flagged or have no stage."""
    return np.asarray((hypnogram.flags & sum(FLAG_LABELS) != 0) | (hypnogram.stages == UNSCORED))


def flagged(hypnogram: Hypnogram) -> dict[Flag, NDArray[np.bool_]]:
    """The epochs of each fault that occurs."""
    masks = {flag: (hypnogram.flags & int(flag)) != 0 for flag in FLAG_LABELS}
    return {flag: mask for flag, mask in masks.items() if mask.any()}


def lasting_patterns(hypnogram: Hypnogram) -> list[slice]:
    """The stretches in which a pattern that is not sleep fills at least four of five minutes."""
    found = hypnogram.flags & NOT_SLEEP != 0
    if found.sum() < _LASTING_EPOCHS:
        return []
    window = np.ones(_STRETCH_EPOCHS, dtype=np.int64)
    covered = np.convolve(np.convolve(found, window) >= _LASTING_EPOCHS, window, "valid") > 0
    inside = (span.start + np.flatnonzero(found[span]) for span in stretches(covered))
    return [slice(int(epochs[0]), int(epochs[-1]) + 1) for epochs in inside]


def _reasons(hypnogram: Hypnogram, bits: int) -> list[tuple[int, str]]:
    """The flags among ``bits`` with their numbers of epochs, the commonest first."""
    counts = [(int(mask.sum()), FLAG_LABELS[flag]) for flag, mask in flagged(hypnogram).items() if flag & bits]
    return [(count, label[0].lower() + label[1:]) for count, label in sorted(counts, reverse=True)]


def _flag_warning(hypnogram: Hypnogram) -> str | None:
    """A pause in the recording is no reason to doubt the stages on either side of it."""
    doubted, recorded = doubtful(hypnogram), hypnogram.flags & Flag.MISSING == 0
    if 2 * doubted[recorded].sum() <= recorded.sum() > 0:
        if 2 * recorded.sum() >= len(hypnogram):
            return None
        return f"Nothing was recorded for {1 - recorded.mean():.0%} of the time. Sleep totals cover only the rest."
    shares = [(count / len(hypnogram), label) for count, label in _reasons(hypnogram, sum(FLAG_LABELS))]
    reasons = ", ".join(f"{label} {part:.0%}" for part, label in shares if part >= 0.01)
    return (
        f"{DO_NOT_TRUST} these stages: {doubted.mean():.0%} of the recording is flagged or unusable"
        f"{f' ({reasons})' if reasons else ''}. Check the signal, and have a part of it scored by eye."
    ) + _unit_advice(hypnogram, Flag.HIGH_AMPLITUDE | Flag.FLAT)


def _unit_advice(hypnogram: Hypnogram, bits: int) -> str:
    throughout = np.mean(hypnogram.flags & bits != 0) > 0.9
    return " If the EEG looks normal by eye, its unit is wrong: state the right one with --unit." if throughout else ""


def _pattern_warning(hypnogram: Hypnogram) -> str | None:
    found, spans = hypnogram.flags & NOT_SLEEP != 0, lasting_patterns(hypnogram)
    if not spans and (found.mean() < _SCATTERED_SHARE or found.sum() < _LASTING_EPOCHS):
        return None
    total, counts = duration_text(found.sum() * EPOCH_MINUTES), _reasons(hypnogram, NOT_SLEEP)
    names = ", ".join(label for count, label in counts if count >= min(_LASTING_EPOCHS, counts[0][0]))
    advice = "Sleep totals leave this time out. Have the signal looked at: a flag names a pattern, not a diagnosis."
    if not spans:
        return f"For {total}, in short pieces, the signal does not look like sleep or wake ({names}). {advice}"
    longest = max(spans, key=lambda span: span.stop - span.start)
    onsets = hypnogram.first_onset + EPOCH_SECONDS * np.array([longest.start, longest.stop])
    first, last = (moment_text(clock_of(hypnogram), onset) for onset in onsets.tolist())
    where = "It lasts" if found[longest].sum() > 0.98 * found.sum() else "The longest stretch lasts"
    where = where if len(spans) == 1 else f"The longest of {len(spans)} stretches lasts"
    return (
        f"{DO_NOT_TRUST} the stages of {total}, in which the signal does not look like sleep or wake ({names}). "
        f"{where} from {first} to {last}. {advice}{_unit_advice(hypnogram, Flag.LOW_VOLTAGE)}"
    )


def is_severe(warning: str) -> bool:
    return DO_NOT_TRUST in warning


def totals_warnings(hypnogram: Hypnogram) -> list[str]:
    """The gravest way, if any, in which a model's totals are implausible. A scorer's are not judged."""
    if hypnogram.scheme is None:
        return []
    totals = totals_warning(hypnogram)
    found = totals if totals and is_severe(totals) else stuck_warning(hypnogram) or totals
    return [found] if found else []


def trust_warnings(hypnogram: Hypnogram) -> list[str]:
    """All that speaks against a recording's stages, the severe warnings first.

    Examples
    --------
    >>> from sleepnet.stages import SCHEMES
    >>> trust_warnings(Hypnogram.of(["SLEEP"] * 2880, scheme=SCHEMES["two"]))[0].partition(".")[0]
    'Do not trust these sleep totals: 24 h 00 min of sleep per 24 h is implausible'
    """
    if not len(hypnogram):
        return []
    pattern = _pattern_warning(hypnogram)
    # Where the pattern is all that is wrong, its own warning says more.
    explained = (
        pattern and is_severe(pattern) and (doubtful(hypnogram) & (hypnogram.flags & NOT_SLEEP == 0)).mean() < 0.1
    )
    found = [pattern, None if explained else _flag_warning(hypnogram), *totals_warnings(hypnogram)]
    return sorted(filter(None, found), key=lambda warning: not is_severe(warning))


def warn_if_untrusted(hypnogram: Hypnogram, name: str) -> None:
    """Raise each of `trust_warnings` as a Python warning, under the recording's ``name``."""
    for warning in trust_warnings(hypnogram):
        (warn_do_not_trust if is_severe(warning) else warn)(f"{name}: {warning}")
