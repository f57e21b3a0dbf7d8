"""Which EEG derivations a model is given, and which further leads the pretrained classifiers read."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest

import numpy as np

from sleepnet.core.epochs import CENTRAL, PRETRAINED, PRETRAINED_POLYGRAPHY, Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.data.night import Night
from sleepnet.dsp.epoching import Epocher
from sleepnet.io.channels.montage import Recipe, channel_kind, derive, eeg_leads, labelled, single
from sleepnet.io.channels.names import COMMON, MASTOIDS, Lead, eeg_lead, eyes_of
from sleepnet.io.channels.selection import FOR_STAGING, eeg_names, eeg_sides, find_eeg, usual_channel, usual_eeg
from sleepnet.io.recording import Derivation, Recording
from sleepnet.io.units import implausible_amplitude

_SAMPLES, _SAMPLE_SECONDS = 24, 120.0
_CLEARLY_CLEANER = 0.05  # of the epochs; short of that, the side asked for stays


def _flagged_share(recording: Recording, side: Derivation, inputs: Inputs) -> float:
    """Judged on stretches spread over the recording. An unusable epoch counts double."""
    faults = []
    for since in np.unique(np.linspace(0, recording.duration, _SAMPLES, endpoint=False) // _SAMPLE_SECONDS):
        epocher = Epocher(recording.channels, [side], Inputs(band=inputs.band))
        for block in islice(recording.blocks(epocher.wanted, _SAMPLE_SECONDS, since * _SAMPLE_SECONDS), 1):
            faults += [(part.flags > 0) + (~part.usable).astype(float) for part in epocher.push(block.samples)]
    return float(np.concatenate(faults).mean()) if faults else 0.0


def cleaner_side(recording: Recording, wanted: str, inputs: Inputs) -> Derivation:
    asked, *mirrors = eeg_sides(recording, wanted)
    for mirror in mirrors:
        to_beat = _flagged_share(recording, asked, inputs) - _CLEARLY_CLEANER
        if to_beat > 0 and _flagged_share(recording, mirror, inputs) < to_beat:
            warn(f"{recording.name}: using {mirror.name}, which has fewer artefacts than {asked.name}.")
            return mirror
    return asked


_CENTRAL = ("C4-M1", "C3-M2", "C4-M2", "C3-M1", "Cz-M1", "Cz-M2", "C4-Fpz", "C3-Fpz")
_BOTH_MASTOIDS = ("M1+M2", "LE")
_NEAREST_TO_CENTRAL = ("F4-M1", "F3-M2", "Fpz-Cz", "F4-M2", "F3-M1", *FOR_STAGING)
_SLOWEST_HZ = {"eog": 50, "emg": 80}  # a slower EMG is an envelope, as in Sleep-EDF


def _central_against(recording: Recording, references: tuple[str, ...]) -> str | None:
    leads = eeg_leads(recording.channels).items()
    found = (index for index, lead in leads if lead.active in ("C3", "C4", "Cz") and lead.reference in references)
    return next((recording.channels[index].label for index in found), None)


def _central(recording: Recording, find: Callable[[str], Derivation]) -> Derivation:
    built = (name for name in _CENTRAL if derive(recording.channels, Lead(*name.split("-"))))
    if name := next(built, None) or _central_against(recording, _BOTH_MASTOIDS):
        return find(name)
    name = _central_against(recording, (COMMON,)) or usual_eeg(recording, _NEAREST_TO_CENTRAL)
    found = find(name or _CENTRAL[0])
    if eeg_lead(found.name):  # of a channel that is just called EEG, nothing can be said
        warn(
            f"{recording.name} names no central lead against a mastoid, such as C4-M1, which is what the pretrained "
            f"model learnt from. Using {found.name}; choose another with --eeg."
        )
    return found


def _with_own_first(recording: Recording, names: list[str], own: str | None) -> list[str]:
    """A model of F3-C3 is given that and its mirror, and not each of their electrodes against a mastoid."""
    lead = eeg_lead(own) if own and "," not in own else None
    if lead is None or set(lead.places) & {*MASTOIDS, COMMON}:
        return names
    recipes = [recipe for side in (lead, lead.mirrored()) if (recipe := derive(recording.channels, side))]
    built_from = {eeg_lead(recording.channels[index].label) for recipe in recipes for index, _ in recipe.leads}
    electrodes = {one.active for one in built_from if one and one.reference in (COMMON, *MASTOIDS, "A1", "A2")}
    rest = [name for name in names if not ((other := eeg_lead(name)) and other.active in electrodes)]
    return [*(recipe.name for recipe in recipes), *rest]


def eeg_derivations(recording: Recording, inputs: Inputs, asked: str | None = None) -> list[Derivation]:
    """The derivations that were ``asked`` for, all of which must exist, or else those of ``inputs`` that do."""
    wanted = asked or inputs.eeg or ""
    either_side = inputs.cleaner_side and asked is None
    find = partial(cleaner_side, recording, inputs=inputs) if either_side else partial(find_eeg, recording)
    if wanted == CENTRAL and labelled(recording.channels, wanted) is None:
        return [_central(recording, find)]
    names = eeg_names(recording, wanted)
    if wanted.strip().lower() == "all":
        names = _with_own_first(recording, names, inputs.eeg)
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


def _one_eye(recording: Recording) -> Recipe | None:
    """YASA learnt from the left eye's lead. Right minus left, which other models read, is twice as large."""
    channels = recording.channels
    eyes = {index: eyes_of(one.label)[0] for index, one in enumerate(channels) if channel_kind(one) == "eog"}
    index = next((index for side in ("left", "right") for index in eyes if eyes[index] == [side]), None)
    return usual_channel(channels, "eog") if index is None else single(channels, index)


def pretrained_leads(recording: Recording, inputs: Inputs, eeg: Derivation) -> dict[str, Derivation]:
    """By kind; empty if no pretrained features are wanted. An EOG or EMG that would mislead is left out."""
    if PRETRAINED not in inputs.features:
        return {}
    leads = {"eeg": eeg}
    if not eeg.in_microvolts:
        warn(
            f"{recording.name}: the pretrained model needs µV, so '{eeg.name}' is scaled to a typical amplitude. "
            "That is an adult's, and a child's EEG is larger. Give --unit if you know it."
        )
    for kind, recipe in (("eog", _one_eye(recording)), ("emg", usual_channel(recording.channels, "emg"))):
        if recipe is None or not (PRETRAINED_POLYGRAPHY in inputs.features or kind in inputs.kinds):
            continue
        indices = [index for index, _ in recipe.leads]
        rate = min(recording.channels[index].rate for index in indices)
        if rate < _SLOWEST_HZ[kind]:
            continue
        if all(recording.channels[i].in_microvolts for i in indices) and not implausible_amplitude(
            recording, indices, kind
        ):
            leads[kind] = Derivation(recipe.name, recipe.leads, True, rate)
        else:
            warn(
                f"{recording.name}: the pretrained model leaves out '{recipe.name}', whose unit is missing or "
                "implausible. State the unit with --unit (dataset.unit= for a cohort)."
            )
    return leads


def one_per_lead(nights: Sequence[Night]) -> list[Night]:
    """Each recording once for each of its derivations, under the same subject, for a model to learn from."""
    separate = []
    for night in nights:
        if not night.epochs.other_leads:
            separate.append(night)
            continue
        names, comma, others = night.channel.partition(", ")
        for number, (name, epochs) in enumerate(zip_longest(names.split(","), night.epochs.leads)):
            if epochs is not None:
                entry = replace(night.entry, name=f"{night.entry.name}#{number + 1}") if number else night.entry
                separate.append(replace(night, entry=entry, epochs=epochs, channel=f"{name}{comma}{others}"))
    return separate
