"""Which of a recording's signals go into its table of features."""

from collections.abc import Collection, Sequence

from sleepnet.dsp.beats import LOWEST_RATE
from sleepnet.epochs import Inputs
from sleepnet.errors import InputError
from sleepnet.features.ptt import read_ptt_channel
from sleepnet.io.channels.polygraphy import usual_channel
from sleepnet.io.channels.selection import find_channel
from sleepnet.io.channels.usual_eeg import FOR_STAGING, usual_eeg
from sleepnet.io.recording import Recording
from sleepnet.progress import say

SIGNALS = ("eeg", "eeg_relative", "eog", "emg", "heart", "ptt")
# A slower channel is an envelope or a trend, and is taken only when asked for.
_CHANNELS = {"eog": ("eog", 10.0), "emg": ("emg", 80.0), "heart": ("ecg", LOWEST_RATE), "ptt": ("ptt", 0.0)}


def feature_inputs(
    recording: Recording | None, asked: str | Sequence[str] | None, eeg: str | None, named: Collection[str]
) -> Inputs:
    """The signals ``asked`` for, or else all that there are, and those whose channel or file was ``named``."""
    if eeg is not None and (eeg.lower() == "all" or "," in eeg) and not _is_label(recording, eeg):
        raise InputError(
            f"--eeg {eeg} names several derivations, and a table of features holds one. Make a table for each."
        )
    eeg = eeg or (usual_eeg(recording, FOR_STAGING) if recording else None)
    signals = {*named, *(_present(recording, eeg is not None) if asked is None else _parsed(asked))}
    if "eeg_relative" in signals:
        signals.discard("eeg")
    elif not signals or signals & {"eog", "emg"}:  # those are cut on the EEG's epochs; its refusal lists the channels
        signals.add("eeg")
    return Inputs(
        eeg=(eeg or FOR_STAGING[0]) if signals & {"eeg", "eeg_relative"} else None,
        eog="eog" in signals,
        emg="emg" in signals,
        features=tuple(family for family in ("eeg", "eeg_relative", "heart", "ptt") if family in signals),
    )


def _is_label(recording: Recording | None, name: str) -> bool:
    return recording is not None and any(channel.label == name for channel in recording.channels)


def _parsed(asked: str | Sequence[str]) -> set[str]:
    words = asked.split(",") if isinstance(asked, str) else asked
    signals = {str(word).strip().lower().replace("ecg", "heart") for word in words}
    if unknown := sorted(signals - set(SIGNALS)):
        raise InputError(f"--signals has no '{unknown[0]}'. Choose among {','.join(SIGNALS)}.")
    if {"eeg", "eeg_relative"} <= signals:
        raise InputError("--signals holds both eeg and eeg_relative, which stands in for it. Make a table for each.")
    return signals


def _present(recording: Recording | None, has_eeg: bool) -> set[str]:
    signals = {"eeg"} if has_eeg else set()
    for signal, (kind, lowest) in _CHANNELS.items():
        if recording and (has_eeg or kind in ("ecg", "ptt")) and (recipe := usual_channel(recording.channels, kind)):
            if (rate := min(recording.channels[index].rate for index, _ in recipe.leads)) >= lowest:
                signals.add(signal)
            else:
                say(f"Leaving out '{recipe.name}': at {rate:g} Hz it is too slow for {kind.upper()} features.")
    if recording and "ptt" in signals and len(signals) > 1:
        try:
            read_ptt_channel(recording, find_channel(recording, "ptt"))
        except InputError:  # sleep systems export the channel even when no oximeter was worn
            signals.remove("ptt")
            say("Leaving out pulse transit time: its channel holds no plausible value.")
    return signals
