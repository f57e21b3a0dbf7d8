"""Building a derivation from the channels that a recording has."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from sleepnet.io.channels.names import COMMON, MASTOIDS, Lead, eeg_lead, kind_of, words_of
from sleepnet.io.recording import Channel

SLOWEST_EEG = 32.0  # Hz; below it there are no spindles, and the channel is a trend
_MOST_LEADS = 3  # each adds its own noise


class Combination(NamedTuple):
    """Channels that add up to one signal: each by its index, with its weight."""

    name: str
    leads: tuple[tuple[int, float], ...]


class Montage(NamedTuple):
    """A device's or a cohort's EEG labels, which do not name their electrodes. Labels are patterns without spaces."""

    name: str
    derivations: dict[str, str]  # by label
    required: int  # how many of those a recording must have, if their labels say that they are EEG; else all
    confirmed_by: str  # a further label, without which this is only a guess


_MONTAGES = (
    Montage("MESA", {"eeg1": "Fz-Cz", "eeg2": "Cz-Oz", "eeg3": "C4-M1"}, 3, "eogl|eeg3off"),
    Montage("SHHS", {"eeg": "C4-A1", "eeg(sec|2)": "C3-A2"}, 2, "eogl|eegsec"),
    Montage(
        "SedLine",
        {"(eeg)?l1(fp1)?": "Fp1", "(eeg)?r1(fp2)?": "Fp2", "(eeg)?l2(f7)?": "F7", "(eeg)?r2(f8)?": "F8"},
        2,
        ".*",
    ),
    Montage("ZMax", {"eegl|hb1": "F7-Fpz", "eegr|hb2": "F8-Fpz"}, 1, "d[xyz]|batt|hb.*|oxy.*"),
    Montage(
        "BrainZ",
        {
            "(raw)?(eeg)?left(raw)?(eeg)?": "C3-P3",
            "(raw)?(eeg)?right(raw)?(eeg)?": "C4-P4",
            "(raw)?(eeg)?cross(head)?(raw)?(eeg)?": "P3-P4",
        },
        2,
        ".*cross.*",
    ),
)


def known_montage(channels: Sequence[Channel]) -> tuple[Montage, dict[int, Lead]] | None:
    """Recognise a montage whose labels are all of a recording's EEG, and give the lead of each such channel."""
    labels = {index: "".join(words_of(one.label)) for index, one in enumerate(channels) if one.rate >= SLOWEST_EEG}
    eeg = {index for index in labels if channel_kind(channels[index]) == "eeg"}
    for montage in _MONTAGES:
        found = {
            index: lead
            for index, label in labels.items()
            for pattern, name in montage.derivations.items()
            if re.fullmatch(pattern, label) and channel_kind(channels[index]) != "other" and (lead := eeg_lead(name))
        }
        if not eeg - found.keys() and len(set(found.values())) >= (
            montage.required if eeg else len(montage.derivations)
        ):
            return montage, found
    return None


def channel_kind(channel: Channel) -> str | None:
    """Tell a channel's kind of signal. The label decides, as MNE calls every channel EEG until told otherwise."""
    if re.search(r"ohm|ω|%|bpm|deg|°|mmhg|h2o|bar", channel.unit.lower()):
        return "other"
    return channel.kind if channel.kind not in ("", "eeg") else kind_of(channel.label)


def single(channels: Sequence[Channel], index: int) -> Combination:
    label = channels[index].label
    lead = eeg_lead(label) if channel_kind(channels[index]) == "eeg" else None
    return Combination(lead.name if lead else label, ((index, 1.0),))


def difference(channels: Sequence[Channel], first: int, second: int) -> Combination:
    return Combination(f"{channels[first].label} - {channels[second].label}", ((first, 1.0), (second, -1.0)))


def labelled(channels: Sequence[Channel], wanted: str) -> int | None:
    """Find the channel with a label. ``label#2`` is the second that bears it."""
    numbered = re.fullmatch(r"(.*)#([1-9]\d{0,3})", wanted.strip())
    for text, place in [(wanted, 1), *([(numbered[1], int(numbered[2]))] if numbered else [])]:
        found = [index for index, channel in enumerate(channels) if channel.label == text.strip()]
        found = found or [index for index, channel in enumerate(channels) if _loose(channel.label) == _loose(text)]
        if len(found) >= place:
            return found[place - 1]
    return None


def as_written(channels: Sequence[Channel], wanted: str) -> Combination | None:
    """Find a channel by its label, or a difference by two labels with a minus between them."""
    if (index := labelled(channels, wanted)) is not None:
        return single(channels, index)
    for minus in re.finditer("-", wanted):
        first, second = labelled(channels, wanted[: minus.start()]), labelled(channels, wanted[minus.end() :])
        if first is not None and second is not None and first != second:
            return difference(channels, first, second)
    return None


def eeg_leads(channels: Sequence[Channel]) -> dict[int, Lead]:
    """Give the electrodes of each EEG channel. Plain labels come first, so ``C3-M2`` wins over ``C3-M2 filtered``."""
    if known := known_montage(channels):
        return known[1]
    order = sorted(range(len(channels)), key=lambda index: len(set(words_of(channels[index].label)) - {"eeg"}) > 2)
    leads = {index: eeg_lead(channels[index].label) for index in order if channel_kind(channels[index]) == "eeg"}
    return {index: lead for index, lead in leads.items() if lead is not None}


def derive(channels: Sequence[Channel], wanted: Lead) -> Combination | None:
    """Find the fewest channels that add up to ``wanted``. Each is a step between two electrodes, either way."""
    steps: dict[str, list[tuple[str, int, float]]] = {}
    leads = eeg_leads(channels)
    for sign in (1.0, -1.0):  # a channel stored the right way round is tried first
        for index, lead in leads.items():
            here, there = lead.places[:: int(sign)]
            steps.setdefault(here, []).append((there, index, sign))

    origin, goal = wanted.places
    routes: dict[str, tuple[tuple[int, float], ...]] = {origin: ()}
    for _ in range(1 if goal == COMMON else _MOST_LEADS):
        for here, route in list(routes.items()):
            for there, index, sign in steps.get(here, ()):
                routes.setdefault(there, (*route, (index, sign)))
    if not (route := routes.get(goal, ())):
        return None
    (first, first_sign), (last, last_sign) = route[0], route[-1]
    active = leads[first].active if first_sign > 0 else leads[first].reference
    reference = leads[last].reference if last_sign > 0 else leads[last].active
    if len(route) == 1 and first_sign > 0 and eeg_lead(channels[first].label) is None:
        return single(channels, first)  # a known montage's channel keeps its label
    return Combination(Lead(active, reference).name, route)


def common_reference(leads: Collection[Lead]) -> set[str]:
    """Find the references that stand for the amplifier's own: any but an electrode, or one that most leads share."""
    counts = Counter(lead.reference for lead in leads)
    shared = {name for name, count in counts.items() if count > max(len(leads) / 2, 1)}
    return {
        name for name in counts if (name in shared or not eeg_lead(name)) and Lead(name, name).places[0] not in MASTOIDS
    }


def only_eeg(channels: Sequence[Channel]) -> Combination | None:
    """Give a recording's only EEG signal; None if it has several or none."""
    leads = eeg_leads(channels)
    for candidates in _eeg_candidates(channels):
        scalp = [index for index in candidates if index not in leads or leads[index].places[0] not in MASTOIDS]
        if len(scalp) > 1:
            return None
        if scalp:
            mastoids = [leads[index].active for index in candidates if index not in scalp]
            lead = leads.get(scalp[0])
            if lead and lead.reference == COMMON and len(mastoids) == 1:
                return derive(channels, Lead(lead.active, mastoids[0])) or single(channels, scalp[0])
            return single(channels, scalp[0])
    return None


def _eeg_candidates(channels: Sequence[Channel]) -> Iterator[list[int]]:
    """Yield the channels named as EEG, and then those that are only numbered or that MNE takes for EEG."""
    kinds = [channel_kind(channel) for channel in channels]
    yield [index for index, kind in enumerate(kinds) if kind == "eeg"]
    yield [
        index
        for index, channel in enumerate(channels)
        if kinds[index] is None
        and (channel.kind == "eeg" or re.fullmatch(r"(ch|chan|channel|signal)?\d*", "".join(words_of(channel.label))))
    ]


def _loose(label: str) -> str:
    return "".join(label.lower().split())
