"""Building a derivation from the channels that a recording has."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sleepnet.io.channels.names import COMMON, MASTOIDS, Lead, eeg_lead, kind_of, words_of
from sleepnet.io.recording import Channel

_MOST_LEADS = 3  # each adds its own noise


class Recipe(NamedTuple):
    name: str
    leads: tuple[tuple[int, float], ...]


def channel_kind(channel: Channel) -> str | None:
    """The label decides, as MNE calls every channel EEG until it is told otherwise."""
    if re.search(r"ohm|ω|%|bpm|deg|°|mmhg|h2o|bar", channel.unit.lower()):
        return "other"
    return channel.kind if channel.kind not in ("", "eeg") else kind_of(channel.label)


def single(channels: Sequence[Channel], index: int) -> Recipe:
    label = channels[index].label
    lead = eeg_lead(label) if channel_kind(channels[index]) == "eeg" else None
    return Recipe(lead.name if lead else label, ((index, 1.0),))


def difference(channels: Sequence[Channel], first: int, second: int) -> Recipe:
    return Recipe(f"{channels[first].label} - {channels[second].label}", ((first, 1.0), (second, -1.0)))


def labelled(channels: Sequence[Channel], wanted: str) -> int | None:
    """The channel with this label; ``label#2`` is the second that bears it."""
    numbered = re.fullmatch(r"(.*)#([1-9]\d{0,3})", wanted.strip())
    for text, place in [(wanted, 1), *([(numbered[1], int(numbered[2]))] if numbered else [])]:
        found = [index for index, channel in enumerate(channels) if channel.label == text.strip()]
        found = found or [index for index, channel in enumerate(channels) if _loose(channel.label) == _loose(text)]
        if len(found) >= place:
            return found[place - 1]
    return None


def as_written(channels: Sequence[Channel], wanted: str) -> Recipe | None:
    """A label, or two labels with a minus between them."""
    if (index := labelled(channels, wanted)) is not None:
        return single(channels, index)
    for minus in re.finditer("-", wanted):
        first, second = labelled(channels, wanted[: minus.start()]), labelled(channels, wanted[minus.end() :])
        if first is not None and second is not None and first != second:
            return difference(channels, first, second)
    return None


def eeg_leads(channels: Sequence[Channel]) -> dict[int, Lead]:
    """The channels that name their electrodes. Plain labels come first, so ``C3-M2`` wins over ``C3-M2 filtered``."""
    order = sorted(range(len(channels)), key=lambda index: len(set(words_of(channels[index].label)) - {"eeg"}) > 2)
    leads = {index: eeg_lead(channels[index].label) for index in order if channel_kind(channels[index]) == "eeg"}
    return {index: lead for index, lead in leads.items() if lead is not None}


def derive(channels: Sequence[Channel], wanted: Lead) -> Recipe | None:
    """The fewest channels that add up to ``wanted``. Each is a step between two electrodes, in either direction."""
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
    return Recipe(Lead(active, reference).name, route)


def only_eeg(channels: Sequence[Channel]) -> Recipe | None:
    """The one EEG signal of a recording that has no choice to offer."""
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
    """Channels named as EEG; failing those, channels that are only numbered or that MNE takes for EEG."""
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
