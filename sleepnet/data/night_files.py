"""One prepared recording on disk: a folder that exists only once it is whole."""

import json
import os
import shutil
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sleepnet.data.mapping import mapped_array
from sleepnet.data.night import Entry, Night
from sleepnet.epochs import ARRAYS, Epochs
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.atomic import replacing, write_json
from sleepnet.io.versions import check_version
from sleepnet.stages import SCHEMES

STORE_VERSION = 1
_SMALL = tuple(name for name in ARRAYS if name != "signals")


def write_night(folder: Path, chunks: Iterable[Epochs], scoring: Hypnogram, details: dict[str, Any]) -> None:
    """The caller holds the folder's lock. ``details`` is read once the chunks are used up."""
    scratch = folder.with_suffix(".part")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(mode=0o700)
    try:
        parts: list[Epochs] = []
        with (scratch / "signals.npy").open("wb") as file:
            for chunk in chunks:
                # NumPy leaves room in the header for the first axis to grow.
                count = sum(map(len, parts)) + len(chunk)
                header = {"descr": "<f4", "fortran_order": False, "shape": (count, *chunk.signals.shape[1:])}
                file.seek(0)
                np.lib.format.write_array_header_1_0(file, header)
                file.seek(0, os.SEEK_END)
                file.write(np.ascontiguousarray(chunk.signals, dtype="<f4").data if chunk.signals.size else b"")
                parts.append(replace(chunk, signals=np.zeros((len(chunk), 0, 0), dtype=np.float32)))
            file.flush()
            os.fsync(file.fileno())
        epochs = Epochs.joined(parts)
        stages = scoring.on_grid(float(epochs.onsets[0]), len(epochs)).stages
        with replacing(scratch / "epochs.npz") as path, path.open("wb") as small:
            np.savez(small, stages=stages, **{name: getattr(epochs, name) for name in _SMALL})
        about = {
            "format_version": STORE_VERSION,
            "feature_names": epochs.feature_names,
            "start": scoring.start and scoring.start.isoformat(),
            "scheme": scoring.scheme and scoring.scheme.name,
        }
        write_json(scratch / "night.json", about | details, guarded=False)
        scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def read_night(folder: Path, entry: Entry) -> tuple[Night, list[str]]:
    """The night, its signals mapped into memory, and the warnings that preparing it gave."""
    about = json.loads((folder / "night.json").read_text(encoding="utf-8"))
    check_version(folder, "epoch store entry", about.get("format_version"), STORE_VERSION)
    with np.load(folder / "epochs.npz") as small:
        arrays, stages = {name: small[name] for name in _SMALL}, small["stages"]
    signals = (mapped_array if arrays["scales"].size else np.load)(folder / "signals.npy")
    epochs = Epochs(signals=signals, feature_names=tuple(about["feature_names"]), age_days=entry.age_days, **arrays)
    scoring = Hypnogram.of(
        stages,
        first_onset=float(epochs.onsets[0]),
        start=about["start"] and datetime.fromisoformat(about["start"]),
        scheme=SCHEMES.get(about["scheme"]),
    )
    return Night(entry, epochs, scoring, about["channel"], about["in_microvolts"], about["fingerprint"]), about[
        "warnings"
    ]
