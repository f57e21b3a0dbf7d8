"""Stretches that the aEEG analysis leaves out: high impedance, interventions and dead leads."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sleepnet.dsp.aeeg import Trace
from sleepnet.epochs import stretches
from sleepnet.io.channels.names import eeg_lead, words_of
from sleepnet.io.edf.recording import EdfRecording, read_annotations
from sleepnet.io.recording import Derivation, Recording, Span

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
    recording: Recording, derivation: Derivation, trace: Trace, words: Sequence[str] = ()
) -> list[Exclusion]:
    """``words`` mark further annotations as interventions."""
    found = [*_high_impedance(recording, derivation), *_annotated(recording, words)]
    if not is_constant(recording, trace):
        found += [Exclusion(span, "constant signal") for span in trace.constant]
    return found


def is_constant(recording: Recording, trace: Trace) -> bool:
    """Whether the signal never lives, so that a dead lead cannot be told from an isoelectric EEG."""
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
    """All but those that name only electrodes outside the derivation."""
    used = _electrodes(derivation.name)
    for index, channel in enumerate(recording.channels):
        named = re.search(r"\bimp(\b|ed)", " ".join(words_of(channel.label)))
        if named or re.search("ohm|ω", channel.unit.lower()):
            own = _electrodes(channel.label)
            if not own or not used or own & used:
                yield index


def _electrodes(label: str) -> set[str]:
    return {lead.places[0] for lead in map(eeg_lead, words_of(label)) if lead}
