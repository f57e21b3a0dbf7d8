"""One recording of a cohort: as listed, as prepared, and as a folder in the epoch store."""

import ctypes
import hashlib
import json
import mmap
import os
import shutil
import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import ARRAYS, Epochs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES, Scheme, class_indices
from sleepnet.io.outputs import replacing, write_json
from sleepnet.io.versions import check_version

# Arrays mapped from disk that keep no file open, since macOS allows a process only 256.


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long)
    libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
    return libc


def mapped_array(path: Path) -> NDArray[Any]:
    """A ``.npy`` file as a read-only array, like ``np.load(path, mmap_mode="r")``, with its ``filename``.

    Python's own ``mmap`` holds a file descriptor for as long as the array lives (up to Python 3.12); the system's
    needs none.
    """
    held = np.load(path, mmap_mode="r")  # which checks the header and the size
    if os.name != "posix" or not held.size:
        return np.asanyarray(held)
    libc, size = _libc(), held.offset + held.nbytes
    with path.open("rb") as file:
        address = libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(path))
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, libc.munmap, address, size).atexit = False
    flat = np.frombuffer(memoryview(memory).toreadonly(), held.dtype, held.size, held.offset)
    array = flat.reshape(held.shape, order="C" if held.flags.c_contiguous else "F").view(np.memmap)
    array.filename = held.filename
    return array


@dataclass(frozen=True)
class Entry:
    """A row of a manifest."""

    name: str  # unique in its cohort, whatever the letter case, and safe as a file name
    subject: str
    recording: Path | None = None
    scoring: Path | None = None  # the recording itself if the stages lie inside it; None if unscored
    beats: Path | None = None
    ptt: Path | None = None
    age_days: float | None = None
    groups: Mapping[str, str] = field(default_factory=dict)  # the manifest's further columns
    # The subject, numbered if it has several recordings; empty if only the file's name stands for it.
    code: str = field(default="", compare=False)
    second_scoring: Path | None = None  # by another scorer

    @property
    def label(self) -> str:
        """What pages call the recording: its subject's code if there is one, since a file's name may be a patient's."""
        return self.code or self.name


@dataclass(frozen=True, eq=False)
class Night:
    """A prepared recording: its epochs, and its scoring on the same epochs."""

    entry: Entry
    epochs: Epochs
    scoring: Hypnogram  # all "?" if unscored
    channel: str  # the derivations used, for people to read
    in_microvolts: bool
    fingerprint: str = ""  # tells the same recording under another name
    second_scoring: Hypnogram | None = None  # another scorer's, on the same epochs
    low_pass: float | None = None  # the recorder's, on the EEG, in Hz, if its header states one

    def candidates(self, scheme: Scheme) -> NDArray[np.bool_]:
        """The classes that each epoch may be; none where it is unscored or unusable."""
        return self.scoring.candidates(scheme) & self.epochs.usable[:, None]

    def labels(self, scheme: Scheme) -> NDArray[np.int64]:
        """Class indices; -1 for unscored, unusable and partly labelled epochs."""
        return class_indices(self.candidates(scheme))

    def part(self, span: slice) -> "Night":
        epochs = self.epochs[span]
        grid = float(epochs.onsets[0]), len(epochs)
        second = None if self.second_scoring is None else self.second_scoring.on_grid(*grid)
        return replace(self, epochs=epochs, scoring=self.scoring.on_grid(*grid), second_scoring=second)


def cohort_digest(nights: Sequence[Night]) -> str:
    """Changes with a recording, a scoring or the manifest, so that old folds are not mixed with new."""
    digest = hashlib.sha256()
    for night in nights:
        digest.update(repr((night.entry.name, night.entry.subject, night.entry.age_days, night.fingerprint)).encode())
        digest.update(night.scoring.stages.tobytes() + night.epochs.usable.tobytes())
    return digest.hexdigest()[:16]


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
