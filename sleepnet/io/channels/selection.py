"""Finding the signal that a model wants in a recording, and saying so whenever it is not quite that one."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Literal

from sleepnet.core.errors import InputError, warn
from sleepnet.io.channels.montage import (
    SLOWEST_EEG,
    Combination,
    as_written,
    channel_kind,
    common_reference,
    derive,
    difference,
    eeg_leads,
    known_montage,
    labelled,
    only_eeg,
    single,
)
from sleepnet.io.channels.names import (
    COMMON,
    MASTOIDS,
    Lead,
    eeg_lead,
    eyes_of,
    is_chin,
    is_other_muscle,
    kind_of,
    words_of,
)
from sleepnet.io.recording import Channel, Derivation, Recording
from sleepnet.io.units import implausible_amplitude, microvolts_per

Kind = Literal["eog", "emg", "ecg", "ptt"]

FASTEST_SIGNAL = 20_000.0  # Hz; time and memory grow with the rate
_STATE_UNIT = "State the unit with --unit (dataset.unit= for a cohort), such as uV, mV or 100uV."
_WAYS_OUT = {
    "eeg": "Name one of them, or a pair such as C3-A2, with --eeg (dataset.eeg= for a cohort).",
    "eog": "Use a model without EOG, or export the recording with a channel labelled EOG.",
    "emg": "Use a model without EMG, or export the recording with a channel labelled EMG Chin.",
    "ecg": "Name the channel with --ecg (dataset.ecg= for a cohort), or give a file of beat times.",
    "ptt": "Give a table of pulse transit times with --ptt, or name the channel with dataset.ptt= for a cohort.",
}
# The AASM's montage for infants. Their spindles are asynchronous, so it has a central lead on each side against Cz.
INFANT_MONTAGE = ("F4-M1", "C4-M1", "O2-M1", "C4-Cz", "C3-Cz")
FOR_STAGING = ("F3-C3", "F4-C4", "C3-M2", "C4-M1", "F3-M2", "F4-M1", "Fpz-Cz", "C4-Cz", "C3-Cz", "Fz-Cz")
FOR_AEEG = ("P3-P4", "C3-C4", "C3-P3", "C4-P4", *FOR_STAGING)  # the limits of the backgrounds are for P3-P4
_REGIONS = "CFPOT"
_CENTRAL = ("C4-M1", "C3-M2", "C4-M2", "C3-M1", "Cz-M1", "Cz-M2", "C4-Fpz", "C3-Fpz")
_BOTH_MASTOIDS = ("M1+M2", "LE")
_NEAREST_TO_CENTRAL = ("F4-M1", "F3-M2", "Fpz-Cz", "F4-M2", "F3-M1", *FOR_STAGING)


def usual_channel(channels: Sequence[Channel], kind: str) -> Combination | None:
    texts = {
        i: " ".join(words_of(channel.label)) for i, channel in enumerate(channels) if channel_kind(channel) == kind
    }
    return _CHOOSERS[kind](channels, texts)


def _matching(texts: dict[int, str], pattern: str) -> list[int]:
    return [index for index, text in texts.items() if re.search(pattern, text)]


def _first(channels: Sequence[Channel], *choices: Sequence[int]) -> Combination | None:
    return next((single(channels, choice[0]) for choice in choices if choice), None)


def _eog(channels: Sequence[Channel], texts: dict[int, str]) -> Combination | None:
    """Take right minus left where there are both: eye movements add up, and the EEG in the reference cancels."""
    named = {index: eyes_of(text) for index, text in texts.items()}
    for index, (eyes, _) in named.items():
        if len(eyes) == 2:
            label = channels[index].label
            return single(channels, index) if eyes[0] == "right" else Combination(f"{label} reversed", ((index, -1.0),))
    rights, lefts = ([index for index in named if named[index][0] == [side]] for side in ("right", "left"))
    if rights and lefts:
        shared = {named[left][1]: left for left in reversed(lefts)}
        right = next((right for right in rights if named[right][1] in shared), rights[0])
        return difference(channels, right, shared.get(named[right][1], lefts[0]))
    return _first(channels, _matching(texts, r"hori|heog|eog ?h\b"), rights, lefts, list(texts))


def eye_lead(channels: Sequence[Channel], side: str = "left", reference: str = "") -> Combination | None:
    """Find one eye's EOG, which is what most published models read.

    Parameters
    ----------
    channels : list of Channel
    side : {"left", "right"}
        The other eye stands in if this one has no lead of its own.
    reference : str
        An electrode, such as ``M2``, to subtract from a lead that names no reference.

    Returns
    -------
    Combination or None
        From a lead between the two eyes, half of it, with the sign that this eye would have.
    """
    named = {index: eyes_of(one.label) for index, one in enumerate(channels) if channel_kind(one) == "eog"}
    for wanted in (side, "right" if side == "left" else "left"):
        for index in sorted(
            (n for n in named if named[n][0] == [wanted]), key=lambda n: bool(reference) and named[n][1] != reference
        ):
            own = named[index][1] or COMMON
            rest = (
                derive(channels, Lead(reference, own)) if reference and own != reference and not eeg_lead(own) else None
            )
            if rest is not None and len(rest.leads) == 1:
                return difference(channels, index, rest.leads[0][0])
            return single(channels, index)
    for index, (eyes, _) in named.items():
        if len(eyes) == 2:
            return Combination(f"half of {channels[index].label}", ((index, 0.5 if eyes[0] == side else -0.5),))
    return usual_channel(channels, "eog")


def _emg(channels: Sequence[Channel], texts: dict[int, str]) -> Combination | None:
    chin = {index: text for index, text in texts.items() if is_chin(text)}
    # Two leads against the EEG's reference would bring the EEG with them.
    lead = r"^(emg |eeg )*(chin ?[123lrzca]|[lrc] ?chin)( ref)?$"
    leads = _matching(chin, lead)
    if ready := [index for index in chin if index not in leads]:
        return single(channels, ready[0])
    if len(leads) > 1 and texts[leads[0]] != texts[leads[1]]:
        return difference(channels, leads[0], leads[1])
    numbered = _matching(texts, r"^emg ?[123]$")
    if not leads and len(numbered) == 3:  # the three chin electrodes, as in CCSHS
        return difference(channels, numbered[0], numbered[1])
    # Nox names its chin electrodes 1, 2 and F.
    nox = [index for label in ("1-F", "2-F") if (index := labelled(channels, label)) is not None]
    return _first(channels, leads, nox, [index for index, text in texts.items() if not is_other_muscle(text)])


def _ecg(channels: Sequence[Channel], texts: dict[int, str]) -> Combination | None:
    lefts, rights = (_matching(texts, rf"^(e[ck]g ?)+{side}a?( ref)?$") for side in "lr")
    whole = [index for index in texts if index not in lefts + rights]
    if lefts and rights and not whole:
        return difference(channels, lefts[0], rights[0])
    return _first(channels, _matching(texts, r"(\b|ml|g)ii\b"), whole, list(texts))  # lead II has the tallest R


def _ptt(channels: Sequence[Channel], texts: dict[int, str]) -> Combination | None:
    return _first(channels, list(texts))


_CHOOSERS: dict[str, Callable[[Sequence[Channel], dict[int, str]], Combination | None]] = {
    "eog": _eog,
    "emg": _emg,
    "ecg": _ecg,
    "ptt": _ptt,
}


def find_eeg(recording: Recording, wanted: str) -> Derivation:
    """Find an EEG derivation; else, with a warning, its mirror or the only EEG channel there is.

    Parameters
    ----------
    recording : Recording
    wanted : str
        A label, a pair of electrodes such as ``C4-M1``, or two labels with a minus between them.

    Returns
    -------
    Derivation
    """
    return _checked(recording, _sides(recording, wanted)[0], "eeg", wanted)


def eeg_sides(recording: Recording, wanted: str) -> list[Derivation]:
    """Find the wanted derivation and its mirror, whichever exist; else as `find_eeg`."""
    first, *mirrors = _sides(recording, wanted)
    sides = [_checked(recording, first, "eeg", wanted)]
    with suppress(InputError):  # an unusable mirror is no reason to refuse the wanted side
        sides += [_checked(recording, mirror, "eeg", wanted) for mirror in mirrors]
    return sides


def find_channel(recording: Recording, kind: Kind, wanted: str | None = None) -> Derivation:
    """Find the named channel (or two with a minus between them), or else the usual one of its kind."""
    channels = recording.channels
    if wanted is None:
        combination = usual_channel(channels, kind)
    else:  # "II" may stand for "ECG II"
        combination = as_written(channels, wanted) or as_written(channels, f"{kind} {wanted}")
    if combination is None and kind == "eog" and len((named := eyes_of(wanted or ""))[0]) == 1:
        combination = eye_lead(channels, named[0][0], named[1])  # "E1-M2" may be stored as LOC-A2, or as two channels
    if combination is None:
        what = {"emg": "chin EMG"}.get(kind, kind.upper()) + " channel" if wanted is None else f"channel '{wanted}'"
        raise _missing(recording, f"no {what}", kind)
    return _checked(recording, combination, kind, wanted or "")


def _sides(recording: Recording, wanted: str) -> list[Combination]:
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
            combination = single(channels, named[0])
            warn(f"{recording.name} has no {wanted} by itself. Using {combination.name}.")
            return [combination]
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


def _checked(recording: Recording, combination: Combination, kind: str, wanted: str) -> Derivation:
    """Check the rate, labels and units of the channels in use. Other channels give no warning."""
    indices = [index for index, _ in combination.leads]
    rate = min(recording.channels[index].rate for index in indices)
    if kind == "eeg" and rate < SLOWEST_EEG:
        raise InputError(
            f"{recording.name}: {combination.name} is sampled at {rate:g} Hz, too slowly for EEG (at least "
            f"{SLOWEST_EEG:g} Hz). Export it at its full rate, or choose another channel with --eeg or dataset.eeg=."
        )
    if (fastest := max(recording.channels[index].rate for index in indices)) > FASTEST_SIGNAL:
        raise InputError(
            f"{recording.name}: {combination.name} is sampled at {fastest:,.0f} Hz, and sleepnet analyses signals of "
            f"up to {FASTEST_SIGNAL:,.0f} Hz. Export it at a lower rate: 256 Hz is enough."
        )
    for label in [recording.channels[index].label for index in indices if "#" not in wanted]:
        if (count := sum(channel.label == label for channel in recording.channels)) > 1:
            warn(f"{recording.name} has {count} channels '{label}'. Using the first; the second is '{label}#2'.")
    if kind == "eeg" and (known := known_montage(recording.channels)) and indices[0] in known[1]:
        montage, leads = known
        labels = ("".join(words_of(channel.label)) for channel in recording.channels)
        if not any(re.fullmatch(montage.confirmed_by, label) for label in labels) and eeg_lead(wanted):
            label = recording.channels[indices[0]].label
            warn(f"{recording.name}: '{label}' is taken to be {leads[indices[0]].name}, as in {montage.name}'s files.")
    in_microvolts = kind != "ptt" and _in_microvolts(recording, combination.name, indices, kind)
    return Derivation(combination.name, combination.leads, in_microvolts, rate)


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


def usual_eeg(recording: Recording, preferred: Sequence[str]) -> str | None:
    """Name, for `find_eeg`, the first preferred derivation that can be built, or else any EEG, if there is one."""
    channels = recording.channels
    for name in preferred:
        if derive(channels, Lead(*name.split("-"))):
            return name
    if only_eeg(channels):
        return "EEG"
    scalp = {index: lead for index, lead in eeg_leads(channels).items() if lead.places[0] not in MASTOIDS}
    shared = common_reference(eeg_leads(channels).values())
    bipolar = [index for index, lead in scalp.items() if lead.reference not in shared]
    others = sorted(scalp, key=lambda index: _nearness(scalp[index]))
    named = [index for index, channel in enumerate(channels) if channel_kind(channel) == "eeg"]
    return next((channels[index].label for index in (*bipolar, *others, *named)), None)


def _nearness(lead: Lead) -> tuple[int, bool]:
    """Rank a lead for staging: central first, and the forehead's poles, which mostly see the eyes, after the rest."""
    return _REGIONS.find(lead.active[0]) % 9, lead.active.startswith("Fp")


def central_eeg(recording: Recording) -> tuple[str, bool]:
    """Choose the derivation for a pretrained model: a central lead against a mastoid, or the nearest thing to one.

    Returns
    -------
    name : str
        For `find_eeg`, which refuses it if the recording has no EEG.
    as_trained : bool
        False if it is known to be another derivation than such models learnt from, so that the user should be told.
    """
    channels, leads = recording.channels, eeg_leads(recording.channels)

    def central_against(references: Collection[str]) -> str | None:
        found = [n for n, one in leads.items() if one.active in ("C3", "C4", "Cz") and one.reference in references]
        return next(
            (channels[index].label for index in sorted(found, key=lambda n: (leads[n].active == "Cz", n))), None
        )

    built = (name for name in _CENTRAL if derive(channels, Lead(*name.split("-"))))
    if name := next(built, None) or central_against(_BOTH_MASTOIDS):
        return name, True
    name = central_against(common_reference(leads.values())) or usual_eeg(recording, _NEAREST_TO_CENTRAL)
    return name or _CENTRAL[0], not leads  # of a channel that is just called EEG, nothing can be said


def all_eeg(recording: Recording) -> list[str]:
    """Name each scalp lead for `find_eeg`, central ones first, as ``--eeg all`` takes them.

    A lead against the amplifier's reference is taken against the opposite mastoid, where that was recorded too.
    """
    channels = recording.channels
    leads = eeg_leads(channels)
    shared = common_reference(leads.values())
    names: dict[frozenset[str], str] = {}
    for index, lead in sorted(leads.items(), key=lambda item: _REGIONS.find(item[1].active[0]) % 9):
        if set(lead.places) <= {*MASTOIDS, *shared} or channels[index].rate < SLOWEST_EEG:
            continue
        used, name = lead, channels[index].label
        if lead.reference in shared:
            order = MASTOIDS[::-1] if lead.active[-1] in "13579" else MASTOIDS
            for mastoid in order:
                if combination := derive(channels, Lead(lead.active, mastoid)):
                    used, name = Lead(lead.active, mastoid), combination.name
                    break
        names.setdefault(frozenset(used.places), name)
    unplaced = [
        one.label
        for index, one in enumerate(channels)
        if channel_kind(one) == "eeg" and index not in leads and one.rate >= SLOWEST_EEG
    ]
    numbered = [
        f"{label}#{unplaced[:at].count(label) + 1}" if unplaced.count(label) > 1 else label
        for at, label in enumerate(unplaced)
    ]
    return [*names.values(), *numbered] or (["EEG"] if only_eeg(channels) else [])


def eeg_names(recording: Recording, wanted: str) -> list[str]:
    """List the derivations that ``--eeg`` names: one, several with commas between, or ``all``."""
    if labelled(recording.channels, wanted) is not None:  # a label may hold a comma
        return [wanted]
    if wanted.strip().lower() == "all":
        return all_eeg(recording) or ["EEG"]  # which `find_eeg` refuses, with the list of channels
    return list(dict.fromkeys(filter(None, map(str.strip, wanted.split(","))))) or [wanted]
