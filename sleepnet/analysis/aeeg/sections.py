"""A recording's aEEG in 3 h sections, each with its background and cycling."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np

from sleepnet.analysis.aeeg.backgrounds import (
    AgeReference,
    abnormal_text,
    background,
    margin_rows,
    piece_patterns,
    reference_for,
)
from sleepnet.analysis.aeeg.cycling import (
    Change,
    CyclingFeatures,
    abrupt_changes,
    cycling_features,
    margin_without_spikes,
    rule_verdict,
)
from sleepnet.core.ages import age_group
from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.data.night import Entry
from sleepnet.dsp.aeeg import MARGIN_SECONDS, TRACE_RATE, AeegTrace, Margins, aeeg_trace
from sleepnet.io.channels.names import eeg_lead, words_of
from sleepnet.io.channels.selection import FOR_AEEG, find_eeg, usual_eeg
from sleepnet.io.edf.recording import EdfRecording, read_annotations
from sleepnet.io.recording import Derivation, Recording, Span
from sleepnet.io.units import implausible_amplitude

HOUR = 3600
SECTION_SECONDS = 3 * HOUR
MOST_LOST_SECONDS = 1800
NIGHT_HOURS = (23, 26)  # when the study's two sections begin
HIGHEST_KILOHMS = 10.0
MARK_SECONDS = 60.0  # what an annotation without a duration takes out
_INTERVENTION = re.compile(
    r"\b(interventi|nurs(e|ing)\b|cares?\b|suction|handling|physio(therap\w*)?\b|reposition|x ?ray|procedure|intubat"
    r"|extubat|diaper|nappy|arte?i?fa[ck]t|verzorg|uitzuig|uitgezogen|pflege|absaug)"
)
_OHMS = re.compile(r"(\d+(?:[.,]\d+)?) ?(k|kilo)? ?(?:ohm|ω)")


class Exclusion(NamedTuple):
    span: Span
    reason: str  # never an annotation's own text, which may name the patient


def find_exclusions(
    recording: Recording, derivation: Derivation, trace: AeegTrace, words: Sequence[str] = ()
) -> list[Exclusion]:
    """List the stretches of high impedance, interventions and dead leads. ``words`` mark further interventions."""
    found = [*_high_impedance(recording, derivation), *_annotated(recording, words)]
    if not is_constant(recording, trace):
        found += [Exclusion(span, "constant signal") for span in trace.constant]
    return found


def is_constant(recording: Recording, trace: AeegTrace) -> bool:
    """Whether the signal is constant throughout, so that a dead lead cannot be told from an isoelectric EEG."""
    return sum(span.duration for span in trace.constant) > 0.99 * recording.recorded_seconds


def _annotated(recording: Recording, words: Sequence[str]) -> Iterator[Exclusion]:
    if not isinstance(recording, EdfRecording):
        return
    for onset, duration, text in read_annotations(recording.path).events:
        span, plain = Span(onset, duration or MARK_SECONDS), " ".join(words_of(text))
        if _INTERVENTION.search(plain) or any(word.casefold() in text.casefold() for word in words):
            yield Exclusion(span, "intervention")
        elif "impedan" in plain and not re.search(r"\b(ok|good|normal|low)\b", plain):
            kilohms = [float(n.replace(",", ".")) / (1 if kilo else 1000) for n, kilo in _OHMS.findall(text.lower())]
            if max(kilohms, default=np.inf) > HIGHEST_KILOHMS:
                yield Exclusion(span, "impedance")


def _high_impedance(recording: Recording, derivation: Derivation) -> Iterator[Exclusion]:
    for index in _impedance_channels(recording, derivation):
        channel = recording.channels[index]
        unit = channel.unit.strip().lower()
        limit = HIGHEST_KILOHMS * (1000 if unit.startswith(("ohm", "ω")) else 0.001 if unit.startswith("m") else 1)
        for block in recording.blocks([index]):
            values = block.samples[0]
            in_ohms = not unit and np.median(values) > 500  # unstated, and absurd as kΩ
            # The allowance keeps exactly 10 kΩ in, however the file rounded it.
            for run in stretches(values > 1.002 * limit * (1000 if in_ohms else 1)):
                span = Span(block.onset + run.start / channel.rate, (run.stop - run.start) / channel.rate)
                yield Exclusion(span, "impedance")


def _impedance_channels(recording: Recording, derivation: Derivation) -> Iterator[int]:
    """Yield the impedance channels, except those that name only electrodes outside the derivation."""
    used = _electrodes(derivation.name)
    for index, channel in enumerate(recording.channels):
        named = re.search(r"\bimp(\b|ed)", " ".join(words_of(channel.label)))
        if named or re.search("ohm|ω", channel.unit.lower()):
            own = _electrodes(channel.label)
            if not own or not used or own & used:
                yield index


def _electrodes(label: str) -> set[str]:
    return {lead.places[0] for lead in map(eeg_lead, words_of(label)) if lead}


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
    """One section's amplitudes and verdicts. An excluded one has no background, and ``note`` says why."""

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
    trace: AeegTrace  # whole, with the excluded stretches still in it
    margins: Margins  # without them
    start: datetime | None
    start_time: time | None
    exclusions: Sequence[Exclusion]
    sections: Sequence[AeegSection]
    remarks: Sequence[str]
    reference: AgeReference | None = None
    findings: Sequence[Finding] = ()


def analyse_aeeg(recording: Recording, settings: AeegSettings, age_days: float | None = None) -> AeegAnalysis:
    """Compute a recording's aEEG, and judge the background and the cycling of each section."""
    onsets = _night_onsets(recording) if settings.night else _back_to_back(recording)
    derivation, doubt = _derivation(recording, settings.eeg)
    trace = aeeg_trace(recording, derivation, settings.gain, settings.offset)
    if is_constant(recording, trace):
        doubt = "the signal is constant throughout, which may be a dead lead rather than an isoelectric EEG"
    findings = []
    if doubt:
        text = f"In '{derivation.name}', {doubt}. Check the raw EEG."
        findings.append(Finding("aeeg_may_be_fault", Severity.CAUTION, text))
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
    if abnormal := abnormal_text(piece_patterns(clean, 0, trace.duration)):
        text = f"The aEEG holds about {abnormal}, which a section's one verdict may not show. Look at the trace."
        findings.append(Finding("aeeg_below_normal_voltage", Severity.CAUTION, text))
    announce(findings, recording.name)
    clock = recording.start, recording.start_time
    return AeegAnalysis(trace, clean.margins, *clock, exclusions, sections, remarks, reference, findings)


def _for_age(section: AeegSection, trace: AeegTrace, reference: AgeReference) -> AeegSection:
    if section.background is None:
        return section
    pattern = background(trace, section.onset, section.onset + section.duration, reference.rise_uv)
    return replace(section, background_for_age=pattern, amplitude_for_age=reference.judge_amplitude(section.upper))


def spoken(seconds: float) -> str:
    hours, minutes = divmod(int(seconds // 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min" if minutes else f"{seconds:.0f} s"


def _derivation(recording: Recording, wanted: str | None) -> tuple[Derivation, str]:
    """Choose the derivation, and return it with any doubt about its amplitude."""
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


def _measured(trace: AeegTrace, onset: float, duration: float) -> AeegSection:
    values, rows = trace.between(onset, onset + duration), margin_rows(onset, onset + duration)
    parts = [part[np.isfinite(part)] for part in (values, trace.margins.lower[rows], trace.margins.upper[rows])]
    amplitude, lower, upper = (float(part.mean(dtype=np.float64)) if len(part) else np.nan for part in parts)
    return AeegSection(float(onset), float(duration), duration - len(parts[0]) / TRACE_RATE, amplitude, lower, upper)


def _section(trace: AeegTrace, onset: float, exclusions: Sequence[Exclusion], settings: AeegSettings) -> AeegSection:
    section, end = _measured(trace, onset, SECTION_SECONDS), onset + SECTION_SECONDS
    if section.lost_seconds > MOST_LOST_SECONDS:
        reasons = sorted({reason for span, reason in exclusions if span.onset < end and span.end > onset})
        lost = f"{section.lost_seconds / 60:.1f} min lost ({', '.join(reasons)})"
        return replace(section, note=f"excluded: {lost}, over the limit of 30 min")
    rows = margin_rows(onset, end)
    lower = margin_without_spikes(trace.percentiles.lower[rows])
    changes = abrupt_changes(lower)
    features, pattern = cycling_features(lower, changes), background(trace, onset, end)
    notes = [f"holds {other}"] if (other := abnormal_text(piece_patterns(trace, onset, end), but=pattern)) else []
    if pattern != "CNV":
        notes.append("cycling is judged on a CNV background only")
    return replace(
        section,
        background=pattern,
        changes=tuple(Change(rows.start * MARGIN_SECONDS + seconds, rise) for seconds, rise in changes),
        features=features,
        cycling=settings.verdict(features) if pattern == "CNV" else None,
        note="; ".join(notes),
    )


def section_rows(analysis: AeegAnalysis, entry: Entry) -> list[dict[str, Any]]:
    whose = {"subject": entry.subject, "recording": entry.name, "age_group": age_group(entry.age_days)}
    found = analysis.reference
    reference = {"reference_age_group": found and found.group, "reference_children": found and found.children}
    return [
        whose | {"channel": analysis.trace.channel} | _row(number, section, analysis.start) | reference
        for number, section in enumerate(analysis.sections, 1)
    ]


def _row(number: int, section: AeegSection, start: datetime | None) -> dict[str, Any]:
    features = section.features._asdict() if section.features else dict.fromkeys(CyclingFeatures._fields)
    row = {
        "section": number,
        "onset": section.onset,
        "duration": section.duration,
        "time": start and (start + timedelta(seconds=section.onset)).isoformat(timespec="seconds"),
        "lost_minutes": section.lost_seconds / 60,
        "background": section.background,
        "lower_margin_uv": section.lower,
        "upper_margin_uv": section.upper,
        "bandwidth_uv": section.upper - section.lower,
        "amplitude_uv": section.amplitude,
        **features,
        "cycling": section.cycling,
        "note": section.note,
        "background_for_age": section.background_for_age,
        "amplitude_for_age": section.amplitude_for_age,
    }
    return {name: round(value, 4) if isinstance(value, float) else value for name, value in row.items()}
