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
from numpy.typing import NDArray

from sleepnet.data.mapping import mapped_array
from sleepnet.data.night import Entry, Night
from sleepnet.epochs import ARRAYS, Epochs
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.atomic import replacing, write_json
from sleepnet.io.versions import check_version
from sleepnet.stages import SCHEMES

STORE_VERSION = 1
_SMALL = tuple(name for name in ARRAYS if name != "signals")


def _named(array: str, lead: int) -> str:
    return f"{array}_{lead}" if lead else array


def _append(path: Path, signals: NDArray[np.float32], earlier: int) -> None:
    """NumPy leaves room in the header for the first axis to grow."""
    header = {"descr": "<f4", "fortran_order": False, "shape": (earlier + len(signals), *signals.shape[1:])}
    with path.open("r+b" if earlier else "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(0, os.SEEK_END)
        file.write(np.ascontiguousarray(signals, dtype="<f4").data if signals.size else b"")


def write_night(folder: Path, chunks: Iterable[Epochs], scoring: Hypnogram, details: dict[str, Any]) -> None:
    """The caller holds the folder's lock. ``details`` is read once the chunks are used up."""
    scratch = folder.with_suffix(".part")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(mode=0o700)
    try:
        parts: list[Epochs] = []
        for chunk in chunks:
            for lead, own in enumerate(chunk.leads):
                _append(scratch / f"{_named('signals', lead)}.npy", own.signals, sum(map(len, parts)))
            first, *others = (replace(own, signals=np.zeros((len(own), 0, 0), np.float32)) for own in chunk.leads)
            parts.append(replace(first, other_leads=tuple(others)))
        for signals in scratch.glob("*.npy"):
            with signals.open("r+b") as file:
                os.fsync(file.fileno())
        epochs = Epochs.joined(parts)
        stages = scoring.on_grid(float(epochs.onsets[0]), len(epochs)).stages
        arrays = {_named(name, lead): getattr(own, name) for lead, own in enumerate(epochs.leads) for name in _SMALL}
        with replacing(scratch / "epochs.npz") as path, path.open("wb") as small:
            np.savez(small, stages=stages, **arrays)
        about = {
            "format_version": STORE_VERSION,
            "leads": len(epochs.leads),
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
    leads, names = [], tuple(about["feature_names"])
    with np.load(folder / "epochs.npz") as small:
        stages = small["stages"]
        for lead in range(about.get("leads", 1)):
            arrays = {name: small[_named(name, lead)] for name in _SMALL}
            signals = (mapped_array if arrays["scales"].size else np.load)(folder / f"{_named('signals', lead)}.npy")
            leads.append(Epochs(signals=signals, feature_names=names, age_days=entry.age_days, **arrays))
    epochs = replace(leads[0], other_leads=tuple(leads[1:]))
    scoring = Hypnogram.of(
        stages,
        first_onset=float(epochs.onsets[0]),
        start=about["start"] and datetime.fromisoformat(about["start"]),
        scheme=SCHEMES.get(about["scheme"]),
    )
    details = (about["channel"], about["in_microvolts"], about["fingerprint"])
    return Night(entry, epochs, scoring, *details, low_pass=about.get("low_pass")), about["warnings"]
