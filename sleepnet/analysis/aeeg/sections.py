"""A recording's aEEG in 3 h sections, each with its background and cycling."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time

import numpy as np

from sleepnet.analysis.aeeg.age_reference import AgeReference, reference_for
from sleepnet.analysis.aeeg.backgrounds import background, margin_rows
from sleepnet.analysis.aeeg.cycling import (
    Change,
    CyclingFeatures,
    abrupt_changes,
    cycling_features,
    margin_without_spikes,
    rule_verdict,
)
from sleepnet.analysis.aeeg.exclusions import Exclusion, find_exclusions, is_constant
from sleepnet.dsp.aeeg import MARGIN_SECONDS, TRACE_RATE, Margins, Trace, aeeg_trace
from sleepnet.errors import InputError, warn
from sleepnet.io.channels.selection import find_eeg
from sleepnet.io.channels.usual_eeg import FOR_AEEG, usual_eeg
from sleepnet.io.recording import Derivation, Recording, Span
from sleepnet.io.units import implausible_amplitude

HOUR = 3600
SECTION_SECONDS = 3 * HOUR
MOST_LOST_SECONDS = 1800
NIGHT_HOURS = (23, 26)  # when the study's two sections begin


@dataclass(frozen=True)
class AeegSettings:
    eeg: str | None = None  # None: the usual derivation among those that the recording has
    night: bool = False
    exclude: tuple[str, ...] = ()  # further words that mark an annotation as an intervention
    gain: float = 1.0
    offset: float = 0.0
    verdict: Callable[[CyclingFeatures], str] = rule_verdict

    def __post_init__(self) -> None:
        if not (0.01 <= self.gain <= 100 and abs(self.offset) <= 100):
            raise InputError(
                f"A gain of {self.gain:g} with an offset of {self.offset:g} µV cannot be used. "
                "Give a gain from 0.01 to 100 and an offset from -100 to 100."
            )
        if not all(word.strip() for word in self.exclude):
            raise InputError("An empty --exclude would match every annotation. Give a word, such as --exclude feeding.")


@dataclass(frozen=True)
class AeegSection:
    """Times are seconds from the recording's start. An excluded section has no background, and ``note`` says why."""

    onset: float
    duration: float
    lost_seconds: float
    amplitude: float  # means, in µV
    lower: float
    upper: float
    background: str | None = None
    changes: tuple[Change, ...] = ()
    features: CyclingFeatures | None = None
    cycling: str | None = None
    note: str = ""
    background_for_age: str | None = None
    amplitude_for_age: str | None = None


@dataclass(frozen=True)
class AeegAnalysis:
    trace: Trace  # whole, with the excluded stretches still in it
    margins: Margins  # without them
    start: datetime | None
    start_time: time | None
    exclusions: Sequence[Exclusion]
    sections: Sequence[AeegSection]
    remarks: Sequence[str]
    reference: AgeReference | None = None


def analyse_aeeg(recording: Recording, settings: AeegSettings, age_days: float | None = None) -> AeegAnalysis:
    onsets = _night_onsets(recording) if settings.night else _back_to_back(recording)
    derivation, doubt = _derivation(recording, settings.eeg)
    trace = aeeg_trace(recording, derivation, settings.gain, settings.offset)
    if is_constant(recording, trace):
        doubt = "the signal is constant throughout, which may be a dead lead rather than an isoelectric EEG"
    if doubt:
        warn(f"{recording.name}: in '{derivation.name}', {doubt}. Check the raw EEG.")
    exclusions = find_exclusions(recording, derivation, trace, settings.exclude)
    clean = trace.without(exclusion.span for exclusion in exclusions)
    sections = [_section(clean, onset, [*exclusions, *_unrecorded(recording)], settings) for onset in onsets]
    remarks = []
    if reference := reference_for(age_days):
        sections = [_for_age(section, clean, reference) for section in sections]
    if recording.duration < SECTION_SECONDS - MARGIN_SECONDS:
        why = f"the recording lasts {spoken(recording.duration)}, shorter than one 3 h section"
        sections = [replace(_measured(clean, 0, trace.duration), note=why)]
        remarks.append(f"No verdict on background or cycling: {why}.")
    elif not sections:
        why = "the recording covers no part of 23:00 to 05:00"
        sections = [replace(_measured(clean, 0, trace.duration), note=why)]
        remarks.append(f"No verdict on background or cycling: {why}. Leave out --night.")
    elif not settings.night and (rest := recording.duration - len(onsets) * SECTION_SECONDS) >= 60:
        remarks.append(f"No verdict on the last {spoken(rest)}: shorter than a 3 h section.")
    sections = [replace(section, note="; ".join(filter(None, (section.note, doubt)))) for section in sections]
    clock = recording.start, recording.start_time
    return AeegAnalysis(trace, clean.margins, *clock, exclusions, sections, remarks, reference)


def _for_age(section: AeegSection, trace: Trace, reference: AgeReference) -> AeegSection:
    if section.background is None:
        return section
    pattern = background(trace, section.onset, section.onset + section.duration, reference.rise_uv)
    return replace(section, background_for_age=pattern, amplitude_for_age=reference.judge_amplitude(section.upper))


def spoken(seconds: float) -> str:
    hours, minutes = divmod(int(seconds // 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min" if minutes else f"{seconds:.0f} s"


def _derivation(recording: Recording, wanted: str | None) -> tuple[Derivation, str]:
    """The derivation, and any doubt about its amplitude."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Thresholds in µV are switched off")  # here it is a refusal instead
        derivation = find_eeg(recording, wanted or usual_eeg(recording, FOR_AEEG) or FOR_AEEG[0])
    leads = [index for index, _ in derivation.leads]
    if not derivation.in_microvolts and all(recording.channels[index].in_microvolts for index in leads):
        # Elsewhere so faint a signal means a wrong unit. Here it may be the finding.
        amplitude = implausible_amplitude(recording, leads, "eeg")
        if amplitude is not None and 0.002 < amplitude < 1:
            doubt = f"the signal is only {amplitude:.2g} µV, which may be a wrong unit rather than an isoelectric EEG"
            return replace(derivation, in_microvolts=True), doubt
    return derivation, ""


def _back_to_back(recording: Recording) -> list[float]:
    count = int((recording.duration + MARGIN_SECONDS) // SECTION_SECONDS)
    return [float(number * SECTION_SECONDS) for number in range(count)]


def _night_onsets(recording: Recording) -> list[float]:
    if (clock := recording.start_time) is None:
        raise InputError(f"{recording.name} states no time of day, so its nights cannot be found. Leave out --night.")
    began = clock.hour * HOUR + clock.minute * 60 + clock.second + clock.microsecond / 1e6
    days = range(-1, int(recording.duration // (24 * HOUR)) + 2)
    onsets = [(24 * day + hour) * HOUR - began for day in days for hour in NIGHT_HOURS]
    return [onset for onset in onsets if -SECTION_SECONDS < onset < recording.duration]


def _unrecorded(recording: Recording) -> list[Exclusion]:
    outside = (Span(-SECTION_SECONDS, SECTION_SECONDS), Span(recording.duration, SECTION_SECONDS))
    return [Exclusion(span, "not recorded") for span in (*recording.gaps, *outside)]


def _measured(trace: Trace, onset: float, duration: float) -> AeegSection:
    values, rows = trace.between(onset, onset + duration), margin_rows(onset, onset + duration)
    parts = [part[np.isfinite(part)] for part in (values, trace.margins.lower[rows], trace.margins.upper[rows])]
    amplitude, lower, upper = (float(part.mean(dtype=np.float64)) if len(part) else np.nan for part in parts)
    return AeegSection(float(onset), float(duration), duration - len(parts[0]) / TRACE_RATE, amplitude, lower, upper)


def _section(trace: Trace, onset: float, exclusions: Sequence[Exclusion], settings: AeegSettings) -> AeegSection:
    section, end = _measured(trace, onset, SECTION_SECONDS), onset + SECTION_SECONDS
    if section.lost_seconds > MOST_LOST_SECONDS:
        reasons = sorted({reason for span, reason in exclusions if span.onset < end and span.end > onset})
        lost = f"{section.lost_seconds / 60:.1f} min lost ({', '.join(reasons)})"
        return replace(section, note=f"excluded: {lost}, over the limit of 30 min")
    rows = margin_rows(onset, end)
    lower = margin_without_spikes(trace.percentiles.lower[rows])
    changes = abrupt_changes(lower)
    features, pattern = cycling_features(lower, changes), background(trace, onset, end)
    return replace(
        section,
        background=pattern,
        changes=tuple(Change(rows.start * MARGIN_SECONDS + seconds, rise) for seconds, rise in changes),
        features=features,
        cycling=settings.verdict(features) if pattern == "CNV" else None,
        note="" if pattern == "CNV" else "cycling is judged on a CNV background only",
    )
