"""Finding, in a recording, the derivations that a model's signals ask for."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import cast, get_args

import numpy as np

from sleepnet.core.epochs import ALL, CENTRAL, ONE_EYE, PRETRAINED, Inputs, Signal
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.signal_kinds import KINDS
from sleepnet.data.night import Night
from sleepnet.dsp import epoching
from sleepnet.dsp.filtering import Filter
from sleepnet.io.channels.montage import Combination, as_written, channel_kind, derive, labelled, single
from sleepnet.io.channels.names import COMMON, MASTOIDS, eeg_lead
from sleepnet.io.channels.selection import (
    FOR_STAGING,
    Kind,
    central_eeg,
    eeg_names,
    eeg_sides,
    eye_lead,
    find_channel,
    find_eeg,
    usual_channel,
    usual_eeg,
)
from sleepnet.io.recording import Derivation, Recording
from sleepnet.io.units import implausible_amplitude

_SAMPLES, _SAMPLE_SECONDS = 24, 120.0
_CLEARLY_CLEANER = 0.05  # of the epochs; short of that, the side asked for stays
_GAMMA_RATE = 96  # twice the top of the gamma band
_FULL_RATE = 80


def find_leads(recording: Recording, signal: Signal, eeg: Sequence[Derivation] = ()) -> tuple[Derivation, ...]:
    """Find a signal's leads. Raise `InputError` if it is required and absent.

    Parameters
    ----------
    recording : Recording
    signal : Signal
    eeg : sequence of Derivation
        The EEG leads, if the user has chosen them.

    Returns
    -------
    tuple of Derivation
        Empty for an optional signal that the recording lacks.
    """
    if signal.kind == "eeg":
        leads = eeg or (_eeg(recording, signal) if signal.required else _any_eeg(recording, signal))
        return tuple(_checked_eeg(recording, signal, lead) for lead in leads)
    known = signal.kind in get_args(Kind)
    named = signal.derivation not in (None, ALL, ONE_EYE)
    if known and (named or (signal.required and signal.derivation is None)):
        return (find_channel(recording, cast(Kind, signal.kind), signal.derivation),)
    found = tuple(
        filter(None, (_if_sound(recording, signal, channel_sum) for channel_sum in _candidates(recording, signal)))
    )
    if signal.required and not found:
        labels = ", ".join(channel.label for channel in recording.channels[:60])
        raise InputError(
            f"{recording.name} has no {KINDS[signal.kind].title}. Its channels are: {labels}. Use a model without it."
        )
    return found


def _flagged_share(recording: Recording, side: Derivation, signal: Signal) -> float:
    """The share of flagged epochs in stretches spread over the recording. An unusable epoch counts double."""
    faults = []
    for since in np.unique(np.linspace(0, recording.duration, _SAMPLES, endpoint=False) // _SAMPLE_SECONDS):
        path = epoching.SignalPath(
            recording.channels, [epoching.Lead("eeg", side, (Filter(*signal.band),))], clean=False
        )
        for block in islice(recording.blocks(path.wanted, _SAMPLE_SECONDS, since * _SAMPLE_SECONDS), 1):
            faults += [(part.flags > 0) + (~part.usable).astype(float) for (part,) in path.push(block.samples)]
    return float(np.concatenate(faults).mean()) if faults else 0.0


def _cleaner_side(recording: Recording, wanted: str, signal: Signal) -> Derivation:
    asked, *mirrors = eeg_sides(recording, wanted)
    for mirror in mirrors:
        to_beat = _flagged_share(recording, asked, signal) - _CLEARLY_CLEANER
        if to_beat > 0 and _flagged_share(recording, mirror, signal) < to_beat:
            warn(f"{recording.name}: using {mirror.name}, which has fewer artefacts than {asked.name}.")
            return mirror
    return asked


def _with_own_first(recording: Recording, names: list[str], own: str | None) -> list[str]:
    """A model of F3-C3 is given that and its mirror, and not each of their electrodes against a mastoid."""
    lead = eeg_lead(own) if own and "," not in own else None
    if lead is None or set(lead.places) & {*MASTOIDS, COMMON}:
        return names
    built = [channel_sum for side in (lead, lead.mirrored()) if (channel_sum := derive(recording.channels, side))]
    built_from = {eeg_lead(recording.channels[index].label) for channel_sum in built for index, _ in channel_sum.leads}
    electrodes = {one.active for one in built_from if one and one.reference in (COMMON, *MASTOIDS, "A1", "A2")}
    rest = [name for name in names if not ((other := eeg_lead(name)) and other.active in electrodes)]
    return [*(channel_sum.name for channel_sum in built), *rest]


def eeg_derivations(recording: Recording, inputs: Inputs, asked: str | None = None) -> list[Derivation]:
    """Find the EEG leads that were ``asked`` for, all of which must exist, or else those of ``inputs`` that do."""
    return _eeg(recording, inputs.first("eeg") or Signal("eeg", "eeg"), asked)


def _eeg(recording: Recording, signal: Signal, asked: str | None = None) -> list[Derivation]:
    wanted = asked or signal.derivation or usual_eeg(recording, FOR_STAGING) or FOR_STAGING[0]
    either_side = signal.cleaner_side and asked is None
    find = partial(_cleaner_side, recording, signal=signal) if either_side else partial(find_eeg, recording)
    if wanted == CENTRAL and labelled(recording.channels, wanted) is None:
        return [find(central_eeg(recording)[0])]
    names = eeg_names(recording, wanted)
    if wanted.strip().lower() == ALL:
        names = _with_own_first(recording, names, signal.derivation)
    elif len(names) == 1 and either_side:
        return [find(names[0])]
    found: dict[frozenset[int], Derivation] = {}
    problems = []
    for name in names:
        try:
            derivation = find_eeg(recording, name)
            found.setdefault(frozenset(index for index, _ in derivation.leads), derivation)
        except InputError as error:
            if name in (asked or ""):
                raise
            problems.append((name, error))
    if not found:
        raise problems[0][1]
    if problems:
        used = ", ".join(derivation.name for derivation in found.values())
        warn(f"{recording.name} gives no usable {' or '.join(name for name, _ in problems)}. Using {used}.")
    return list(found.values())


def _any_eeg(recording: Recording, signal: Signal) -> list[Derivation]:
    """For an optional EEG: the leads that it names, else the recording's usual one, else none."""
    if (usual := usual_eeg(recording, FOR_STAGING)) is None and not as_written(
        recording.channels, signal.derivation or "?"
    ):
        return []
    try:
        return _eeg(recording, signal)
    except InputError:
        leads = _eeg(recording, replace(signal, derivation=usual or signal.derivation))
    warn(f"{recording.name} has no {signal.derivation}. Using {leads[0].name}; choose another with --eeg.")
    return leads


def _checked_eeg(recording: Recording, signal: Signal, eeg: Derivation) -> Derivation:
    if "eeg" in signal.features and eeg.rate < _GAMMA_RATE:
        raise InputError(
            f"{recording.name}: {eeg.name} is sampled at {eeg.rate:g} Hz, and gamma power (30-48 Hz) needs at least "
            f"{_GAMMA_RATE} Hz. Export it at a higher rate, or use a network such as model=cnn_lstm."
        )
    return eeg


def eeg_findings(recording: Recording, signal: Signal, leads: Sequence[Derivation], chosen: bool) -> list[Finding]:
    """List the ways in which EEG leads fall short of what a signal asks for. The user has ``chosen`` them, or not."""
    findings = []
    if signal.derivation == CENTRAL and leads and not chosen and not central_eeg(recording)[1]:
        text = (
            "The recording names no central lead against a mastoid, such as C4-M1, which is what the pretrained "
            f"model learnt from. Using {leads[0].name}; choose another with --eeg."
        )
        findings.append(Finding("other_derivation", Severity.CAUTION, text))
    for lead in leads:
        if lead.rate < min(_FULL_RATE, signal.rate):
            text = (
                f"{lead.name} is sampled at {lead.rate:g} Hz, and holds nothing over {lead.rate / 2:g} Hz. "
                "A model trained on faster recordings may stage it badly."
            )
            findings.append(Finding("slow_sampling", Severity.CAUTION, text))
        if PRETRAINED in signal.features and not lead.in_microvolts:
            text = (
                f"The pretrained model needs µV, so '{lead.name}' is scaled to a typical amplitude. "
                "That is an adult's, and a child's EEG is larger. Give --unit if you know it."
            )
            findings.append(Finding("amplitude_assumed", Severity.CAUTION, text))
    return findings


def _candidates(recording: Recording, signal: Signal) -> list[Combination | None]:
    """The channels that may serve as a signal other than the EEG."""
    channels, pattern = recording.channels, KINDS[signal.kind].labels
    if signal.derivation not in (None, ALL, ONE_EYE):
        return [as_written(channels, str(signal.derivation))]
    own = [
        index
        for index, channel in enumerate(channels)
        if (re.search(pattern, channel.label, re.IGNORECASE) if pattern else channel_kind(channel) == signal.kind)
    ]
    if signal.derivation == ALL or pattern:
        return [single(channels, index) for index in (own if signal.derivation == ALL else own[:1])]
    if signal.derivation == ONE_EYE:
        return [eye_lead(channels)]
    return [usual_channel(channels, signal.kind)]


def _if_sound(recording: Recording, signal: Signal, channel_sum: Combination | None) -> Derivation | None:
    """Leave out a channel that would mislead: an envelope, or one of unknown unit where the amplitude counts."""
    if channel_sum is None:
        return None
    indices, kind = [index for index, _ in channel_sum.leads], signal.kind
    rate = min(recording.channels[index].rate for index in indices)
    if rate < KINDS[kind].slowest_hz:
        return None
    stated = {recording.channels[index].in_microvolts for index in indices}
    plausible = stated == {True} and not (kind in ("eog", "emg") and implausible_amplitude(recording, indices, kind))
    if len(stated) > 1 or (PRETRAINED in signal.features and not plausible):
        model = "the pretrained model" if PRETRAINED in signal.features else "the model"
        warn(
            f"{recording.name}: {model} leaves out '{channel_sum.name}', whose unit is missing or "
            "implausible. State the unit with --unit (dataset.unit= for a cohort)."
        )
        return None
    return Derivation(channel_sum.name, channel_sum.leads, plausible, rate)


def one_per_lead(nights: Sequence[Night]) -> list[Night]:
    """List each recording once for each of its EEG leads, under the same subject, for a model to learn from."""
    separate = []
    for night in nights:
        for number, epochs in enumerate(leads := night.epochs.leads):
            entry = replace(night.entry, name=f"{night.entry.name}#{number + 1}") if number else night.entry
            used = ", ".join(trace.derivation for trace in epochs.channels) if len(leads) > 1 else night.channel
            separate.append(replace(night, entry=entry, epochs=epochs, channel=used))
    return separate
