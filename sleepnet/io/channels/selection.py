"""Finding the signal that a model wants in a recording, and saying so whenever it is not quite that one."""

from contextlib import suppress
from typing import Literal

from sleepnet.errors import InputError, warn
from sleepnet.io.channels.montage import Recipe, as_written, channel_kind, derive, eeg_leads, labelled, only_eeg, single
from sleepnet.io.channels.names import COMMON, eeg_lead, kind_of, words_of
from sleepnet.io.channels.polygraphy import usual_channel
from sleepnet.io.recording import Derivation, Recording
from sleepnet.io.units import implausible_amplitude, microvolts_per

Kind = Literal["eog", "emg", "ecg", "ptt"]

SLOWEST_EEG = 32.0  # Hz; below it there are no spindles, and the channel is a trend
_STATE_UNIT = "State the unit with --unit (dataset.unit= for a cohort), such as uV, mV or 100uV."
_WAYS_OUT = {
    "eeg": "Name one of them, or a pair such as C3-A2, with --eeg (dataset.eeg= for a cohort).",
    "eog": "Use a model without EOG, or export the recording with a channel labelled EOG.",
    "emg": "Use a model without EMG, or export the recording with a channel labelled EMG Chin.",
    "ecg": "Name the channel with --ecg (dataset.ecg= for a cohort), or give a file of beat times.",
    "ptt": "Give a table of pulse transit times with --ptt, or name the channel with dataset.ptt= for a cohort.",
}


def find_eeg(recording: Recording, wanted: str) -> Derivation:
    """The wanted derivation; else, with a warning, its mirror or the only EEG channel there is."""
    return _checked(recording, _sides(recording, wanted)[0], "eeg", wanted)


def eeg_sides(recording: Recording, wanted: str) -> list[Derivation]:
    """The wanted derivation and its mirror, whichever exist; else as `find_eeg`."""
    first, *mirrors = _sides(recording, wanted)
    sides = [_checked(recording, first, "eeg", wanted)]
    with suppress(InputError):  # an unusable mirror is no reason to refuse the wanted side
        sides += [_checked(recording, mirror, "eeg", wanted) for mirror in mirrors]
    return sides


def find_channel(recording: Recording, kind: Kind, wanted: str | None = None) -> Derivation:
    """The named channel (or two with a minus between them), or without a name the usual one of its kind."""
    channels = recording.channels
    if wanted is None:
        recipe = usual_channel(channels, kind)
    else:  # "II" may stand for "ECG II"
        recipe = as_written(channels, wanted) or as_written(channels, f"{kind} {wanted}")
    if recipe is None:
        what = {"emg": "chin EMG"}.get(kind, kind.upper()) + " channel" if wanted is None else f"channel '{wanted}'"
        raise _missing(recording, f"no {what}", kind)
    return _checked(recording, recipe, kind, wanted or "")


def _sides(recording: Recording, wanted: str) -> list[Recipe]:
    channels = recording.channels
    lead = eeg_lead(wanted) if kind_of(wanted) == "eeg" else None
    index = labelled(channels, wanted)
    exact = derive(channels, lead) if lead and index is None and "#" not in wanted else None
    exact = exact or as_written(channels, wanted)
    mirror = None
    if lead and set(lead.mirrored().places) != set(lead.places):
        mirror = derive(channels, lead.mirrored())
    if exact:
        return [exact, mirror] if mirror else [exact]
    if lead and lead.reference == COMMON:  # "C3" for a file that has only C3-M2
        named = [index for index, other in eeg_leads(channels).items() if other.places[0] == lead.places[0]]
        if len(named) == 1:
            recipe = single(channels, named[0])
            warn(f"{recording.name} has no {wanted} by itself. Using {recipe.name}.")
            return [recipe]
    if mirror:
        warn(f"{recording.name} has no {wanted}. Using {mirror.name}, its mirror on the other side of the head.")
        return [mirror]
    if only := only_eeg(channels):
        if words_of(wanted) != ["eeg"]:
            warn(f"{recording.name} has no {wanted}. Using its only EEG channel, '{only.name}'.")
        return [only]
    raise _missing(recording, f"no EEG derivation {wanted}, nor the leads to build it or its mirror", "eeg")


def _missing(recording: Recording, what: str, kind: str) -> InputError:
    channels = sorted(recording.channels, key=lambda channel: channel_kind(channel) != kind)
    labels = ", ".join(channel.label or "(blank)" for channel in channels[:60])
    more = f" and {len(channels) - 60} more" if len(channels) > 60 else ""
    return InputError(f"{recording.name} has {what}. Its channels are: {labels}{more}. {_WAYS_OUT[kind]}")


def _checked(recording: Recording, recipe: Recipe, kind: str, wanted: str) -> Derivation:
    """Warnings about units and labels arise here, so that only channels in use give any."""
    indices = [index for index, _ in recipe.leads]
    rate = min(recording.channels[index].rate for index in indices)
    if kind == "eeg" and rate < SLOWEST_EEG:
        raise InputError(
            f"{recording.name}: {recipe.name} is sampled at {rate:g} Hz, too slowly for EEG (at least "
            f"{SLOWEST_EEG:g} Hz). Export it at its full rate, or choose another channel with --eeg or dataset.eeg=."
        )
    for label in [recording.channels[index].label for index in indices if "#" not in wanted]:
        if (count := sum(channel.label == label for channel in recording.channels)) > 1:
            warn(f"{recording.name} has {count} channels '{label}'. Using the first; the second is '{label}#2'.")
    in_microvolts = kind != "ptt" and _in_microvolts(recording, recipe.name, indices, kind)
    return Derivation(recipe.name, recipe.leads, in_microvolts, rate)


def _in_microvolts(recording: Recording, name: str, indices: list[int], kind: str) -> bool:
    used = [recording.channels[index] for index in indices]
    unknown = [channel for channel in used if not channel.in_microvolts]
    if unknown and len(unknown) < len(used):
        units = " and ".join(f"'{channel.label}' in '{channel.unit}'" for channel in used)
        raise InputError(
            f"{recording.name}: {name} needs {units}, which are not on one known scale and cannot be subtracted. "
            f"{_STATE_UNIT} Or choose another derivation."
        )
    if unknown:
        unit = unknown[0].unit
        fault = f"has the unknown unit '{unit}'" if unit else "states no unit"
        fault = "has no valid physical or digital range" if microvolts_per(unit) else fault
    elif (amplitude := implausible_amplitude(recording, indices, kind)) is not None:
        fault = (
            f"is stated in {used[0].unit}, which makes its amplitude {amplitude:.3g} µV: implausible for "
            f"{kind.upper()}, so the unit is probably wrong"
        )
    else:
        return True
    if kind != "ecg" or not unknown:  # beats are found at any scale
        warn(f"{recording.name}: '{name}' {fault}. Thresholds in µV are switched off for it. {_STATE_UNIT}")
    return False
