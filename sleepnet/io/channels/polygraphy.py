"""Choosing the EOG, chin EMG, ECG and pulse transit time among a recording's channels."""

import re
from collections.abc import Callable, Sequence

from sleepnet.io.channels.montage import Recipe, channel_kind, difference, labelled, single
from sleepnet.io.channels.names import eyes_of, is_chin, is_other_muscle, words_of
from sleepnet.io.recording import Channel


def usual_channel(channels: Sequence[Channel], kind: str) -> Recipe | None:
    texts = {
        i: " ".join(words_of(channel.label)) for i, channel in enumerate(channels) if channel_kind(channel) == kind
    }
    return _CHOOSERS[kind](channels, texts)


def _matching(texts: dict[int, str], pattern: str) -> list[int]:
    return [index for index, text in texts.items() if re.search(pattern, text)]


def _first(channels: Sequence[Channel], *choices: Sequence[int]) -> Recipe | None:
    return next((single(channels, choice[0]) for choice in choices if choice), None)


def _eog(channels: Sequence[Channel], texts: dict[int, str]) -> Recipe | None:
    """Right minus left where there are both: eye movements add up, and the EEG in the reference cancels."""
    named = {index: eyes_of(text) for index, text in texts.items()}
    for index, (eyes, _) in named.items():
        if len(eyes) == 2:
            label = channels[index].label
            return single(channels, index) if eyes[0] == "right" else Recipe(f"{label} reversed", ((index, -1.0),))
    rights, lefts = ([index for index in named if named[index][0] == [side]] for side in ("right", "left"))
    if rights and lefts:
        shared = {named[left][1]: left for left in reversed(lefts)}
        right = next((right for right in rights if named[right][1] in shared), rights[0])
        return difference(channels, right, shared.get(named[right][1], lefts[0]))
    return _first(channels, _matching(texts, r"hori|heog|eog ?h\b"), rights, lefts, list(texts))


def _emg(channels: Sequence[Channel], texts: dict[int, str]) -> Recipe | None:
    chin = {index: text for index, text in texts.items() if is_chin(text)}
    # Two leads against the EEG's reference would bring the EEG with them.
    lead = r"^(emg |eeg )*(chin ?[123lrzca]|[lrc] ?chin)( ref)?$"
    leads = _matching(chin, lead)
    if ready := [index for index in chin if index not in leads]:
        return single(channels, ready[0])
    if len(leads) > 1 and texts[leads[0]] != texts[leads[1]]:
        return difference(channels, leads[0], leads[1])
    # Nox names its chin electrodes 1, 2 and F.
    nox = [index for label in ("1-F", "2-F") if (index := labelled(channels, label)) is not None]
    return _first(channels, leads, nox, [index for index, text in texts.items() if not is_other_muscle(text)])


def _ecg(channels: Sequence[Channel], texts: dict[int, str]) -> Recipe | None:
    lefts, rights = (_matching(texts, rf"^(e[ck]g ?)+{side}a?( ref)?$") for side in "lr")
    whole = [index for index in texts if index not in lefts + rights]
    if lefts and rights and not whole:
        return difference(channels, lefts[0], rights[0])
    return _first(channels, _matching(texts, r"(\b|ml|g)ii\b"), whole, list(texts))  # lead II has the tallest R


def _ptt(channels: Sequence[Channel], texts: dict[int, str]) -> Recipe | None:
    return _first(channels, list(texts))


_CHOOSERS: dict[str, Callable[[Sequence[Channel], dict[int, str]], Recipe | None]] = {
    "eog": _eog,
    "emg": _emg,
    "ecg": _ecg,
    "ptt": _ptt,
}
