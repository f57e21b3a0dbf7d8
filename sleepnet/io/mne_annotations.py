"""The annotations of an ``mne.io.Raw``, and the pauses that BrainVision dates and MNE leaves out."""

from __future__ import annotations

import re
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.io.recording import MAX_DAYS, Annotation

if TYPE_CHECKING:
    from mne.io import BaseRaw

_SEGMENT = re.compile(rb"^Mk\d+=New Segment,[^,]*,(\d+),[^,]*,[^,]*,\s*(\d{20})\s*$", re.MULTILINE | re.IGNORECASE)
_SHORTEST_PAUSE = 0.05  # seconds; less is the rounding of a clock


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
    """From the dates of BrainVision's "New Segment" markers. None are known for other formats."""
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
    """When the first sample was taken, if the date is known, and its time of day."""
    if (measured := raw.info["meas_date"]) is None:
        return None, None
    # MNE labels a file's local clock time as UTC, so the label is dropped and not converted.
    start = measured.replace(tzinfo=None) + timedelta(seconds=raw.first_time + pauses_of(raw).before)
    return None if measured.date() == date(1985, 1, 1) else start, start.time()


def annotations_of(raw: BaseRaw) -> list[Annotation]:
    """With onsets from the Raw's first sample, pauses included."""
    found, pauses, rate = raw.annotations, pauses_of(raw), float(raw.info["sfreq"])
    notes = zip((found.onset - raw.first_time).tolist(), found.duration.tolist(), found.description, strict=True)
    return [
        (onset + pauses.seconds_before(onset * rate), duration, words)
        for onset, duration, text in notes
        if (words := str(text).removeprefix("Comment/").strip())
    ]
