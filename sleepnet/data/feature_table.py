"""Every feature of a recording's epochs as one table, for `sleepnet features` and its Python twin."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import HEART_BANDS, Epochs, Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import flag_text
from sleepnet.core.parallel import available_cores
from sleepnet.core.progress import say
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.extraction import Source
from sleepnet.dsp.beats import LOWEST_RATE
from sleepnet.features.columns import AGE_FEATURES, age_features
from sleepnet.features.heart import check_bands
from sleepnet.features.ptt import read_ptt_channel
from sleepnet.io.channels.selection import FOR_STAGING, find_channel, usual_channel, usual_eeg
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import writing
from sleepnet.io.recording import Recording
from sleepnet.io.tables.writing import table_line

if TYPE_CHECKING:
    from mne.io import BaseRaw

SIGNALS = ("eeg", "eeg_relative", "eog", "emg", "heart", "ptt")
# A slower channel is an envelope or a trend, and is taken only when asked for.
_CHANNELS = {"eog": ("eog", 10.0), "emg": ("emg", 80.0), "heart": ("ecg", LOWEST_RATE), "ptt": ("ptt", 0.0)}


def _signal_settings(
    recording: Recording | None, asked: str | Sequence[str] | None, eeg: str | None, named: Collection[str]
) -> dict[str, Any]:
    """Choose the signals ``asked`` for, or else all that there are, and those whose channel or file was ``named``."""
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
    return {
        "eeg": (eeg or FOR_STAGING[0]) if signals & {"eeg", "eeg_relative"} else None,
        "eog": "eog" in signals,
        "emg": "emg" in signals,
        "features": tuple(signals - {"eog", "emg"}),
    }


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


TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """A row for each 30 s epoch."""

    onsets: NDArray[np.float64]  # seconds from the start of the recording
    flags: NDArray[np.uint32]
    values: NDArray[np.float32]  # (epochs, features); NaN where a value does not exist
    names: tuple[str, ...]  # each ends in its unit, if it has one
    start: datetime | None
    channel: str  # the derivations used, for people to read

    @property
    def empty_epochs(self) -> int:
        """How many epochs have no feature of any signal."""
        return int(np.isnan(self.values[:, [name not in AGE_FEATURES for name in self.names]]).all(axis=1).sum())

    def write(self, path: Path) -> None:
        """Write the CSV, whole or not at all."""
        count = sum(name not in AGE_FEATURES for name in self.names)
        cells = ",".join(["%.7g"] * count)  # all that single precision holds
        age = "".join(f",{value:.0f}" for value in self.values[0, count:])
        with writing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            file.write(table_line(["onset", "duration", "time", "flag", *self.names]))
            for onset, bits, row in zip(self.onsets.tolist(), self.flags.tolist(), self.values, strict=True):
                time = (self.start + timedelta(seconds=onset)).isoformat(timespec="seconds") if self.start else ""
                numbers = (cells % tuple(row[:count].tolist())).replace("nan", "")  # numbers need no escaping
                file.write(f"{onset},{EPOCH_SECONDS},{time},{flag_text(bits)},{numbers}{age}\n")


def is_table(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in TABLE_SUFFIXES


def _without_signals(source: Source) -> Epochs:
    return Epochs.joined([chunk.without_samples() for chunk in source.chunks()])


def _side_by_side(sources: Sequence[Source]) -> list[Epochs]:
    """Compute the EEG's and the heart's features, each on a core of its own if there are two."""
    if len(sources) == 1 or available_cores() == 1:
        return [_without_signals(source) for source in sources]
    from threadpoolctl import threadpool_limits

    with threadpool_limits(available_cores() // 2, "blas"), ThreadPoolExecutor(1) as other_core:
        heart = other_core.submit(_without_signals, sources[1])
        return [_without_signals(sources[0]), heart.result()]


def feature_table(
    recording: str | Path | BaseRaw | Recording,
    *,
    signals: str | Sequence[str] | None = None,
    eeg: str | None = None,
    unit: str | None = None,
    ecg: str | None = None,
    beats: str | Path | None = None,
    ptt: str | Path | None = None,
    heart_bands: Sequence[float] | None = None,
    age_years: float | None = None,
    clean: bool = False,
) -> FeatureTable:
    """Compute the features of a recording or a table of beats. `sleepnet.extract_features` has the arguments."""
    if heart_bands is not None:
        check_bands(heart_bands)
    if age_years is not None and not 0 <= age_years <= 120:
        raise InputError(
            f"--age-years {age_years:g} is not an age. Give years from 0 to 120, such as 0.5 for six months."
        )
    if is_table(recording) and beats:
        raise InputError(f"{recording} is itself a table of beats. Leave out --beats, or give a recording first.")
    opened = None if is_table(recording) else open_recording(recording, unit=unit)
    beats_file = Path(str(recording)) if opened is None else Path(beats) if beats else None
    ptt_file = Path(str(ptt)) if is_table(ptt) else None
    named = {"eeg": eeg, "heart": beats_file or ecg or heart_bands is not None, "ptt": ptt}
    inputs = Inputs.of(
        **_signal_settings(opened, signals, eeg, {signal for signal, value in named.items() if value}),
        ecg=ecg,
        clean=clean,
        ptt=None if ptt_file or ptt is None else str(ptt),
        heart_bands=HEART_BANDS if heart_bands is None else tuple(heart_bands),
    )
    halves = inputs.without("ecg", "ptt"), inputs.without("eeg", "eog", "emg")
    sources = [Source(opened, half, beats_file, ptt_file) for half in halves if half.features]
    parts = _side_by_side(sources)

    count = min(map(len, parts))
    columns = [(part.features[:count], part.feature_names) for part in parts]
    if age_years is not None:
        columns.append(age_features(age_years * DAYS_PER_YEAR, count))
    table = FeatureTable(
        parts[0].onsets[:count],
        np.bitwise_or.reduce([part.flags[:count] for part in parts]),
        np.concatenate([values for values, _ in columns], axis=1),
        tuple(name for _, names in columns for name in names),
        opened.start if opened else None,
        ", ".join(source.channel for source in sources if source.channel),
    )
    name = sources[0].name
    if table.empty_epochs == count:
        warn(f"{name} gave no features: it is flat, or has under a minute of heartbeats. See the column 'flag'.")
    if "eeg" in inputs.features and not sources[0].in_microvolts:
        warn(f"{name}: the columns that end in uv or uv2 are in the file's own unit. If you know it, give --unit.")
    return table
