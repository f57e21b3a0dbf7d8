"""An ``mne.io.Raw`` as a recording, and the file formats that MNE reads for us."""

from __future__ import annotations

import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError, warn
from sleepnet.io.edf.recording import EdfRecording
from sleepnet.io.edf.records import opened
from sleepnet.io.recording import (
    MAX_BLOCK_SAMPLES,
    MAX_DAYS,
    MAX_GAPS,
    MAX_RATE,
    Annotation,
    Block,
    Channel,
    Recording,
    Span,
    check_duration,
)
from sleepnet.io.units import microvolts_per

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw

_SEGMENT = re.compile(rb"^Mk\d+=New Segment,[^,]*,(\d+),[^,]*,[^,]*,\s*(\d{20})\s*$", re.MULTILINE | re.IGNORECASE)
_SHORTEST_PAUSE = 0.05  # seconds; less is the rounding of a clock
_KINDS = ("eeg", "eog", "emg", "ecg")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_VOLT = 107  # FIFF_UNIT_V
_JOINS = ("bad boundary", "boundary", "new segment/")  # as MNE, EEGLAB and BrainVision mark a cut
_SHORTEST_GAP = 1.0  # seconds; briefer losses are bridged
_LARGEST = 1e15  # beyond it, a value is as unusable as NaN


@dataclass(frozen=True)
class Pauses:
    """Where a file's samples run on although time has passed."""

    samples: tuple[int, ...] = ()  # the first after each dated marker
    totals: tuple[float, ...] = ()  # seconds of pause up to there
    before: float = 0.0  # seconds of pause before the first sample of a cropped Raw

    def seconds_before(self, sample: float) -> float:
        passed = bisect_right(self.samples, sample + 0.5)
        return self.totals[passed - 1] if passed else 0.0


def _named_in(header: Path, key: str) -> Path | None:
    with suppress(OSError), header.open("rb") as file:
        if named := re.search(rf"^{key}=(.+?)\s*$".encode(), file.read(4096), re.MULTILINE | re.IGNORECASE):
            return header.with_name(Path(named[1].decode(errors="replace").replace("$b", header.stem)).name or "_")
    return None


def _marker_file(samples: Path) -> Path:
    headers = [samples.with_suffix(".vhdr"), *samples.parent.glob("*.vhdr")]
    header = next((one for one in headers if _named_in(one, "DataFile") == samples), None)
    named = header and _named_in(header, "MarkerFile")
    return named if named and named.is_file() else samples.with_suffix(".vmrk")


def pauses_of(raw: BaseRaw) -> Pauses:
    """Find a recording's pauses from the dates of BrainVision's "New Segment" markers. Other formats show none."""
    if len(raw.filenames) != 1 or not raw.filenames[0] or "brainvision" not in type(raw).__name__.lower():
        return Pauses()
    markers, rate = _marker_file(Path(raw.filenames[0])), float(raw.info["sfreq"])
    try:
        header = markers.with_suffix(".vhdr").read_bytes() if markers.with_suffix(".vhdr").is_file() else b""
        interval = re.search(rb"SamplingInterval=([\d.]+)", header)
        stored_rate = 1e6 / float(interval[1]) if interval else rate  # the Raw may have been resampled
        dated = sorted(
            ((int(position) - 1) / stored_rate, datetime.strptime(stamp.decode(), "%Y%m%d%H%M%S%f"))
            for position, stamp in _SEGMENT.findall(markers.read_bytes())
            if int(stamp)
        )
    except (OSError, ValueError, ZeroDivisionError):
        return Pauses()
    samples, totals, total, before = [], [], 0.0, 0.0
    for seconds, moment in dated[1:]:
        late = (moment - dated[0][1]).total_seconds() - (seconds - dated[0][0])
        if not -2 < late - total < MAX_DAYS * 86400:
            return Pauses()  # the dates do not fit the samples, as after anonymising
        total = round(late, 6) if late - total > _SHORTEST_PAUSE else total
        sample = round(seconds * rate) - raw.first_samp
        if sample <= 0:
            before = total
        elif sample < raw.n_times:
            samples.append(sample)
            totals.append(total - before)
    return Pauses(tuple(samples), tuple(totals), before)


def clock_of(raw: BaseRaw) -> tuple[datetime | None, time | None]:
    """Give the date and time of the first sample, if the date is known, and its time of day."""
    if (measured := raw.info["meas_date"]) is None:
        return None, None
    # MNE labels a file's local clock time as UTC, so the label is dropped and not converted.
    start = measured.replace(tzinfo=None) + timedelta(seconds=raw.first_time + pauses_of(raw).before)
    return None if measured.date() == date(1985, 1, 1) else start, start.time()


def annotations_of(raw: BaseRaw) -> list[Annotation]:
    """List a Raw's annotations, with onsets from its first sample, pauses included."""
    found, pauses, rate = raw.annotations, pauses_of(raw), float(raw.info["sfreq"])
    notes = zip((found.onset - raw.first_time).tolist(), found.duration.tolist(), found.description, strict=True)
    return [
        (onset + pauses.seconds_before(onset * rate), duration, words)
        for onset, duration, text in notes
        if (words := str(text).removeprefix("Comment/").strip())
    ]


@contextmanager
def _through_mne(name: str) -> Iterator[None]:
    """Turn whatever MNE raises on a damaged file into an InputError, and hide its warnings."""
    import mne

    try:
        with warnings.catch_warnings(), mne.use_log_level("critical"):
            warnings.simplefilter("ignore")
            yield
    except (FileNotFoundError, ImportError) as error:
        raise InputError(f"{name} needs something that is missing: {error}. Add it, or export as EDF+.") from error
    except Exception as error:  # its text may quote the header, and so the patient
        raise InputError(
            f"{name} is damaged or not a continuous recording: MNE could not read it ({type(error).__name__}). "
            "Check that its companion files lie beside it, or export it as EDF+."
        ) from error


def read_with_mne(path: Path) -> MneRecording:
    return MneRecording(read_raw(path), path)


def read_raw(path: Path) -> BaseRaw:
    import mne

    readers = {".vhdr": mne.io.read_raw_brainvision, ".set": mne.io.read_raw_eeglab}
    if path.suffix.lower() == ".set" and _is_hdf5(path) and find_spec("pymatreader") is None:
        raise InputError(
            f"{path} is saved in MATLAB's version 7.3 format, which needs the package pymatreader. "
            "Install it with `pip install pymatreader`, or export the recording as EDF+."
        )
    with _through_mne(str(path)):
        return readers.get(path.suffix.lower(), mne.io.read_raw_fif)(path, preload=False)


def read_annotation_file(path: Path) -> Annotations:
    import mne

    with _through_mne(str(path)):
        return mne.read_annotations(path)


def _is_hdf5(path: Path) -> bool:
    with opened(path) as file:
        head = file.read(520)
    return head.startswith((b"MATLAB 7.3", _HDF5)) or head[512:] == _HDF5


class MneRecording(Recording):
    """The Raw is never changed. Skipped acquisition, and stretches that no channel has numbers for, are gaps."""

    def __init__(self, raw: BaseRaw, path: Path | None = None) -> None:
        import mne

        if not isinstance(raw, mne.io.BaseRaw):
            raise InputError(f"A recording is a file's path or an mne.io.Raw, not {type(raw).__name__}.")
        self._raw, self._rate = raw, float(raw.info["sfreq"])
        self.path, self.name = path, str(path or "The MNE Raw")
        if not 0 < self._rate <= MAX_RATE or raw.n_times == 0:
            raise InputError(f"{self.name} holds {raw.n_times} samples at {self._rate:g} Hz. Export it again.")
        check_duration(self.name, raw.n_times / self._rate)
        with _through_mne(self.name):
            self.channels = tuple(map(self._channel, raw.info["chs"], raw.get_channel_types()))
            self._pauses = pauses_of(raw)
            self.start, self.start_time = clock_of(raw)
        self._in_volts = [channel.in_microvolts for channel in self.channels]
        self._bridged: set[int] = set()
        self._runs = [part for run in self._find_runs() for part in self._cut_at_pauses(*run)]
        self.segments = tuple(Span(self._onset(first), (stop - first) / self._rate) for first, stop in self._runs)
        check_duration(self.name, self.duration)
        self._warn_of_joins()

    def blocks(self, channels: Sequence[int], seconds: float = 1800.0, since: float = 0.0) -> Iterator[Block]:
        step = max(round(min(seconds * self._rate, MAX_BLOCK_SAMPLES / max(len(channels), 1))), 1)
        picks = sorted(set(channels))
        for start, stop in self._runs:
            earliest = int((min(since, self.duration) - self._pauses.seconds_before(start)) * self._rate + 1e-6)
            for first in range(max(start, earliest), stop, step):
                rows = dict(zip(picks, self._read(picks, first, min(first + step, stop)), strict=True))
                yield Block(self._onset(first), [self._samples(index, rows[index]) for index in channels])

    @property
    def cropped_seconds(self) -> float:
        """From where MNE counts its annotations to the first sample."""
        return float(self._raw.first_time)

    def annotations(self) -> list[Annotation]:
        return annotations_of(self._raw)

    def _onset(self, sample: int) -> float:
        return sample / self._rate + self._pauses.seconds_before(sample)

    def _cut_at_pauses(self, first: int, stop: int) -> list[tuple[int, int]]:
        paused = self._pauses.seconds_before
        cuts = [
            sample for sample in self._pauses.samples if first < sample < stop and paused(sample) > paused(sample - 1)
        ]
        return list(pairwise([first, *cuts, stop]))

    def _channel(self, about: dict[str, Any], kind: str) -> Channel:
        volts = bool(about["unit"] == _VOLT) and kind != "stim"
        low, high = self._raw.info["highpass"] or 0, self._raw.info["lowpass"] or self._rate
        edges = (f"HP:{low:.3g}Hz" if low > 0 else "", f"LP:{high:g}Hz" if high < self._rate / 2 else "")
        filters = " ".join(edges).strip()
        kind = kind if kind in _KINDS else ""
        return Channel(about["ch_name"], self._rate, "V" if volts else "", volts, kind, filters if kind else "")

    def header_microvolts(self, channel: int) -> float:
        """Give the factor that MNE has applied for the file's unit. It takes EEGLAB's values for µV."""
        if not self._in_volts[channel]:
            return 1.0
        if str(self._raw.filenames[0] or "").lower().endswith((".set", ".fdt")):
            return 1.0
        named = (getattr(self._raw, "_orig_units", None) or {}).get(self.channels[channel].label, "")
        return microvolts_per(named) or 1e6

    def _read(self, picks: list[int], first: int, stop: int) -> NDArray[np.float64]:
        with _through_mne(self.name):
            return np.real(self._raw.get_data(picks, first, stop)) if picks else np.empty((0, stop - first))

    def _samples(self, index: int, values: NDArray[np.float64]) -> NDArray[np.float32]:
        good = np.abs(values) < _LARGEST
        if not good.all():
            if index not in self._bridged:
                self._bridged.add(index)
                warn(
                    f"{self.name}: '{self.channels[index].label}' has samples that are not numbers (NaN or "
                    "infinite). They repeat the last good sample, so a long stretch counts as flat."
                )
            latest = np.maximum.accumulate(np.where(good, np.arange(len(values)), good.argmax()))
            values = np.where(good, values, 0.0)[latest]
        return (values * ((1e6 if self._in_volts[index] else 1.0) * self.gains.get(index, 1.0))).astype(np.float32)

    def _marked(self, *descriptions: str) -> list[tuple[int, int]]:
        """Give the first and the stop sample of each annotation with one of the descriptions."""
        marks = self._raw.annotations
        return [
            (round(onset * self._rate), round((onset + duration) * self._rate))
            for onset, duration, text in zip(
                marks.onset - self._raw.first_time, marks.duration, marks.description, strict=True
            )
            if text.lower() in descriptions and np.isfinite(onset + duration)
        ]

    def _find_runs(self) -> list[tuple[int, int]]:
        total = int(self._raw.n_times)
        runs, position = [], 0
        for first, stop in [*sorted(self._marked("bad_acq_skip") + self._lost()), (total, total + 1)]:
            if stop > first:
                if min(first, total) > position:
                    runs.append((position, min(first, total)))
                position = max(position, stop)
        if not runs:
            raise InputError(f"{self.name} holds no usable samples: all are NaN or marked BAD_ACQ_SKIP. Check it.")
        if len(runs) > MAX_GAPS:
            raise InputError(f"{self.name} has over {MAX_GAPS:,} gaps, more than sleepnet reads. Export it again.")
        return runs

    def _lost(self) -> list[tuple[int, int]]:
        """Find stretches in which no EEG channel, or no channel at all if there is no EEG, holds a number."""
        watched = [index for index, channel in enumerate(self.channels) if channel.kind == "eeg"]
        total, step = int(self._raw.n_times), MAX_BLOCK_SAMPLES // 16
        edges: list[int] = []
        before = False
        for first in range(0, total, step):
            lost = np.ones(min(step, total - first), dtype=bool)
            for index in watched or range(len(self.channels)):
                lost &= ~(np.abs(self._read([index], first, first + len(lost))[0]) < _LARGEST)
                if not lost.any():
                    break
            edges += (first + np.flatnonzero(np.diff(lost, prepend=before))).tolist()
            before = bool(lost[-1])
        pairs = zip(edges[::2], [*edges[1::2], total], strict=False)
        return [(first, stop) for first, stop in pairs if stop - first >= _SHORTEST_GAP * self._rate]

    def _warn_of_joins(self) -> None:
        undated = [
            first for first, _ in self._marked(*_JOINS) if all(abs(first - one) > 1 for one in self._pauses.samples)
        ]
        if joins := [first for first in undated if 1 < first < self._raw.n_times - 1]:
            warn(
                f"{self.name} was joined from {len(joins) + 1} parts, first at {joins[0] / self._rate:.0f} s. The time "
                "between them is unknown, so later clock times may be wrong. Stage the parts one by one."
            )
        source = Path(self._raw.filenames[0] or "")
        if source.suffix.lower() in (".edf", ".bdf") and not self.gaps and _has_gaps(source):
            warn(f"{source} has gaps, which MNE has joined, so later times are wrong. Give the path, not the Raw.")


def _has_gaps(path: Path) -> bool:
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(EdfRecording(path).gaps)
    return False
