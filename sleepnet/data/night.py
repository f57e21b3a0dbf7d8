"""One recording of a cohort: as listed, as prepared, and as a folder in the epoch store."""

import ctypes
import hashlib
import json
import mmap
import os
import shutil
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, Inputs, Signal, Trace
from sleepnet.core.findings import Finding
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES, Scheme, class_indices
from sleepnet.core.validation import build
from sleepnet.io.outputs import replacing, write_json
from sleepnet.io.versions import check_version

STORE_VERSION = 2
_FEWEST_EPOCHS = 5  # of a stage, to learn or tune anything for it
_SMALL = ("scales", "flags", "present", "features")  # of a trace; its samples have a file of their own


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
    needs none. That matters because macOS allows a process only 256.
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
    weight: float = field(default=1.0, compare=False)  # how many times as much each of its epochs counts in training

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
    findings: tuple[Finding, ...] = ()  # from choosing its channels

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


def stages_held(labels: NDArray[np.int64], classes: int) -> NDArray[np.bool_]:
    """Say for each class whether the labels (-1 where there is none) hold enough of it to count: five epochs.

    Examples
    --------
    >>> stages_held(np.array([0] * 5 + [1] * 4 + [-1]), classes=3)
    array([ True, False, False])
    """
    return np.bincount(labels[labels >= 0], minlength=classes) >= _FEWEST_EPOCHS


def cohort_digest(nights: Sequence[Night]) -> str:
    """A digest that changes with a recording, a scoring or the manifest, so that old folds are not mixed with new."""
    digest = hashlib.sha256()
    for night in nights:
        entry, stages = night.entry, night.scoring.stages
        digest.update(repr((entry.name, entry.subject, entry.age_days, night.fingerprint[:16])).encode())
        # Runs on disk hold digests of labels five letters wide, which still tell every stage apart.
        digest.update(stages.astype("<U5").tobytes() + night.epochs.usable.tobytes())
        for values in night.epochs.covariates.values():
            digest.update(values.tobytes())
    return digest.hexdigest()[:16]


def _append(path: Path, samples: NDArray[np.float32], earlier: int) -> None:
    """Add rows to a ``.npy`` file. NumPy leaves room in the header for the first axis to grow."""
    header = {"descr": "<f4", "fortran_order": False, "shape": (earlier + len(samples), *samples.shape[1:])}
    with path.open("r+b" if earlier else "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.seek(0, os.SEEK_END)
        file.write(np.ascontiguousarray(samples, dtype="<f4").data)


def _every_trace(epochs: Epochs) -> list[Trace]:
    return [trace for leads in epochs.traces.values() for trace in leads]


def _sample_files(epochs: Epochs) -> list[str | None]:
    """Name a file for each trace that has samples. Signals that differ only in name and features share one."""
    files: dict[object, str] = {}
    return [
        files.setdefault((one.kind, trace.derivation, one.band, one.rate, one.design), f"samples_{number}.npy")
        if (one := trace.signal).rate
        else None
        for number, trace in enumerate(_every_trace(epochs))
    ]


def write_night(folder: Path, chunks: Iterable[Epochs], scoring: Hypnogram, details: dict[str, Any]) -> None:
    """Write a store entry, whole or not at all. The caller holds its lock; ``details`` is read after the chunks."""
    scratch = folder.with_suffix(".part")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(mode=0o700)
    try:
        parts: list[Epochs] = []
        for chunk in chunks:
            for name, trace in dict(zip(_sample_files(chunk), _every_trace(chunk), strict=True)).items():
                if name is not None:
                    _append(scratch / name, trace.samples, sum(map(len, parts)))
            parts.append(chunk.without_samples())
        for samples in scratch.glob("*.npy"):
            with samples.open("r+b") as file:
                os.fsync(file.fileno())
        epochs = Epochs.joined(parts)
        arrays: dict[str, Any] = {"onsets": epochs.onsets}
        arrays["stages"] = scoring.on_grid(float(epochs.onsets[0]), len(epochs)).stages
        traces = []
        for number, (trace, name) in enumerate(zip(_every_trace(epochs), _sample_files(epochs), strict=True)):
            arrays |= {f"{number}.{key}": getattr(trace, key) for key in _SMALL}
            if trace.measures:
                arrays[f"{number}.measures"] = np.stack(list(trace.measures.values()))
            traces.append(
                {
                    "signal": asdict(trace.signal),
                    "derivation": trace.derivation,
                    "samples": name,
                    "feature_names": trace.feature_names,
                    "measures": list(trace.measures),
                }
            )
        with replacing(scratch / "epochs.npz") as path, path.open("wb") as small:
            np.savez(small, **arrays)
        about = {
            "format_version": STORE_VERSION,
            "signals": list(epochs.traces),
            "traces": traces,
            "start": scoring.start and scoring.start.isoformat(),
            "scheme": scoring.scheme and scoring.scheme.name,
        }
        write_json(scratch / "night.json", about | details, guarded=False)
        scratch.rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _read_traces(folder: Path, about: Mapping[str, Any], small: Mapping[str, Any]) -> Iterator[Trace]:
    for number, one in enumerate(about["traces"]):
        arrays = {key: small[f"{number}.{key}"] for key in _SMALL}
        measures = dict(zip(one["measures"], small[f"{number}.measures"], strict=True)) if one["measures"] else {}
        none = np.zeros((len(arrays["flags"]), 0), np.float32)
        samples = mapped_array(folder / Path(one["samples"]).name) if one["samples"] else none
        signal, names = build(Signal, one["signal"], "signal"), tuple(one["feature_names"])
        yield Trace(signal, one["derivation"], samples, feature_names=names, measures=measures, **arrays)


def _read_version_1(
    folder: Path, about: Mapping[str, Any], small: Mapping[str, Any], inputs: Inputs | None
) -> Iterator[Trace]:
    """Version 1 kept an array of all channels for each EEG lead, and one set of flags and features for them."""
    count = small["scales"].shape[1]
    signals = [one for one in (inputs or Inputs.of(eog=count > 1, emg=count > 2)).signals if one.channel][:count]
    eeg, *others = about["channel"].split(", ")
    for lead, derivation in enumerate(eeg.split(",", about.get("leads", 1) - 1)):
        ending = f"_{lead}" if lead else ""
        samples, scales = mapped_array(folder / f"signals{ending}.npy"), small[f"scales{ending}"]
        known: dict[str, Any] = {
            "flags": small[f"flags{ending}"].astype(np.uint32),
            "present": small[f"usable{ending}"],
        }
        known |= {"features": small[f"features{ending}"], "feature_names": tuple(about["feature_names"])}
        if not count:
            yield Trace.of(Signal("ecg", "ecg", rate=0), derivation, np.zeros((len(scales), 0), np.float32), **known)
            return
        yield Trace.of(signals[0], derivation, samples[:, 0], scales=scales[:, 0], **known)
        for column in range(1, 0 if lead else count):
            yield Trace.of(signals[column], others[column - 1], samples[:, column], scales=scales[:, column])


def read_night(folder: Path, entry: Entry, inputs: Inputs | None = None) -> tuple[Night, list[str]]:
    """Read a store entry, with its samples mapped into memory, and the warnings that preparing it gave.

    ``inputs`` names the channels of an entry of version 1.
    """
    about = json.loads((folder / "night.json").read_text(encoding="utf-8"))
    check_version(folder, "epoch store entry", about.get("format_version"), STORE_VERSION)
    traces: dict[str, tuple[Trace, ...]] = dict.fromkeys(about.get("signals", ()), ())
    with np.load(folder / "epochs.npz") as small:
        stages, onsets = small["stages"], small["onsets"]
        read = (
            _read_traces(folder, about, small) if "traces" in about else _read_version_1(folder, about, small, inputs)
        )
        for trace in read:
            traces[trace.signal.name] = (*traces.get(trace.signal.name, ()), trace)
    scoring = Hypnogram.of(
        stages,
        first_onset=float(onsets[0]),
        start=about["start"] and datetime.fromisoformat(about["start"]),
        scheme=SCHEMES.get(about["scheme"]),
    )
    details = (about["channel"], about["in_microvolts"], about["fingerprint"])
    night = Night(entry, Epochs.of(onsets, traces, entry.age_days), scoring, *details, low_pass=about.get("low_pass"))
    return replace(night, findings=tuple(map(Finding.from_json, about.get("findings", ())))), about["warnings"]
