"""Write the EEG, EOG, EMG, heart and pulse transit time features of each 30 s epoch as a table."""

import argparse
import math
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain
from pathlib import Path

import numpy as np

from sleepnet.ages import DAYS_PER_YEAR
from sleepnet.data.extraction import Source
from sleepnet.dsp.beats import LOWEST_RATE
from sleepnet.epochs import Inputs
from sleepnet.errors import InputError, warn
from sleepnet.features.age import age_features
from sleepnet.features.heart import check_bands
from sleepnet.features.ptt import read_ptt_channel
from sleepnet.flags import flag_text
from sleepnet.io.atomic import check_output
from sleepnet.io.channels.polygraphy import usual_channel
from sleepnet.io.channels.selection import find_channel
from sleepnet.io.channels.usual_eeg import FOR_STAGING, usual_eeg
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.io.tables.writing import write_table
from sleepnet.progress import say
from sleepnet.stages import EPOCH_SECONDS

SIGNALS = ("eeg", "eog", "emg", "heart", "ptt")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
# A slower channel is an envelope or a trend, and is taken only when asked for.
_CHANNELS = {"eog": ("eog", 10.0), "emg": ("emg", 80.0), "heart": ("ecg", LOWEST_RATE), "ptt": ("ptt", 0.0)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording, or a table of beat times")
    add("--out", type=Path, required=True, metavar="features.csv")
    add("--signals", metavar="LIST", help=f"some of {','.join(SIGNALS)} (default: all that the recording has)")
    add("--eeg", metavar="NAME", help="a channel or pair (default: F3-C3, else what the file has)")
    add("--ecg", metavar="NAME", help="the ECG channel, if its label does not say so")
    add("--beats", type=Path, metavar="FILE", help="a table of beat times, in place of the ECG")
    add("--ptt", metavar="NAME_OR_FILE", help="the channel or table that holds pulse transit time")
    add("--heart-bands", type=float, nargs=4, metavar="HZ", help="edges of VLF, LF and HF (0.003 0.04 0.15 0.4)")
    add("--age-years", type=float, metavar="YEARS", help="add the age group, one-hot")


def run(arguments: argparse.Namespace) -> None:
    source = _source(arguments)
    chunks, counts = source.chunks(), np.zeros(3, dtype=int)
    epochs = next(chunks)
    start = source.recording.start if source.recording else None
    age: list[int] = []
    names = list(epochs.feature_names)
    if source.age_days is not None:
        one_hot, age_names = age_features(source.age_days, 1)
        age, names = one_hot[0].astype(int).tolist(), names + list(age_names)

    def rows() -> Iterator[list[object]]:
        for chunk in chain([epochs], chunks):
            counts[:] += len(chunk), np.count_nonzero(chunk.flags), np.isnan(chunk.features).all(axis=1).sum()
            for onset, bits, values in zip(chunk.onsets.tolist(), chunk.flags.tolist(), chunk.features, strict=True):
                time = start and (start + timedelta(seconds=onset)).isoformat(timespec="seconds")
                yield [onset, EPOCH_SECONDS, time, flag_text(bits), *values, *age]

    write_table(arguments.out, ["onset", "duration", "time", "flag", *names], rows())
    total, flagged, empty = counts
    if empty == total:
        warn(f"{source.name} gave no features: it is flat, or has under a minute of heartbeats. See the column 'flag'.")
    if not source.in_microvolts:
        warn(f"{source.name}: the columns that end in uv or uv2 are in the file's own unit, which may not be µV.")
    print(f"Wrote {arguments.out}: {total} epochs, {len(names)} features, from {source.channel}.")
    print(f"Flagged epochs: {flagged}. Epochs without any feature: {empty}.")


def _source(arguments: argparse.Namespace) -> Source:
    path: Path = arguments.recording
    is_table = path.suffix.lower() in TABLE_SUFFIXES
    if is_table and arguments.beats:
        raise InputError(f"{path} is itself a table of beats. Leave out --beats, or give a recording first.")
    beats = path if is_table else arguments.beats
    ptt_file = Path(arguments.ptt) if arguments.ptt and arguments.ptt.lower().endswith(TABLE_SUFFIXES) else None
    check_output(arguments.out, [path, beats, ptt_file])
    years, bands = arguments.age_years, tuple(arguments.heart_bands or Inputs.heart_bands)
    check_bands(bands)
    if years is not None and not (math.isfinite(years) and 0 <= years <= 120):
        raise InputError(f"--age-years {years:g} is not an age. Give years from 0 to 120, such as 0.5 for six months.")
    recording = None if is_table else open_recording(path)
    eeg = arguments.eeg or (usual_eeg(recording, FOR_STAGING) if recording else None)
    named = {"eeg": arguments.eeg, "heart": beats or arguments.ecg or arguments.heart_bands, "ptt": arguments.ptt}
    signals = {signal for signal, value in named.items() if value}
    signals |= _asked(arguments.signals) if arguments.signals is not None else _present(recording, eeg is not None)
    signals = signals or {"eeg"}  # whose refusal lists the channels
    inputs = Inputs(
        eeg=(eeg or FOR_STAGING[0]) if "eeg" in signals else None,
        eog="eog" in signals,
        emg="emg" in signals,
        features=tuple(family for family in ("eeg", "heart", "ptt") if family in signals),
        ecg=arguments.ecg,
        ptt=None if ptt_file else arguments.ptt,
        heart_bands=bands,
    )
    return Source(recording, inputs, beats, ptt_file, None if years is None else years * DAYS_PER_YEAR)


def _asked(text: str) -> set[str]:
    signals = {word.strip().lower().replace("ecg", "heart") for word in text.split(",")}
    if unknown := sorted(signals - set(SIGNALS)):
        raise InputError(f"--signals has no '{unknown[0]}'. Choose among {','.join(SIGNALS)}.")
    return signals | ({"eeg"} if signals & {"eog", "emg"} else set())  # they are cut on the EEG's epochs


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
