"""Reading a scoring of any format, which is recognised by its content."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.io.alignment import Timeline, after_crop, aligned, on_clock
from sleepnet.io.mne_recording import MneRecording
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording, Span, same_recording
from sleepnet.io.scorings.annotations import MNE_FORMAT, list_inside, list_mne_annotations
from sleepnet.io.scorings.bids import related_events
from sleepnet.io.scorings.epoching import epochs_of, with_durations, with_row_length, with_starts
from sleepnet.io.scorings.formats import list_stages
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import Listing, Reading
from sleepnet.io.scorings.pauses import without_pauses
from sleepnet.io.scorings.plausibility import check_plausible
from sleepnet.io.scorings.search import choose_scoring, files_in, holds_own_stages, inside_or_beside, named_after
from sleepnet.io.scorings.words import parse_codes

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw

StageCodes = str | Mapping[str, str] | Mapping[int, str] | None


def read_scoring(
    path: str | Path | Recording | BaseRaw | Annotations,
    recording: Recording | None = None,
    *,
    codes: StageCodes = None,
    column: str | None = None,
    first_hours: bool = False,
    told: Reading | None = None,
) -> Hypnogram:
    """Read the stages in a file, from the first epoch that it lists to the last.

    Parameters
    ----------
    path : path, Recording, mne.io.Raw or mne.Annotations
        EDF+ annotations, XML, JSON, xlsx or a text export; or what holds the stages as its own annotations.
    recording : Recording, optional
        Onsets then count from its first sample, aligned by clock time where both have one.
    codes : str or mapping, optional
        What bare numbers or a lab's own words mean, such as ``"0=W,1=REM,2=N1"``.
    column : str, optional
        The column with the stages, if a table has several.
    first_hours : bool
        The scoring may stop early, so a short list of epochs is no error.
    told : Reading, optional
        What a file leaves open: how long a row lasts, whether times are ends, and whether pauses were recorded.

    Returns
    -------
    Hypnogram
    """
    if isinstance(path, str | os.PathLike):
        return hypnogram_of(read_listing(Path(path), codes, column, told), recording, first_hours=first_hours)
    if not isinstance(path, Recording):
        import mne

        if isinstance(path, mne.Annotations):
            listing = labelled(list_mne_annotations(path, Path("The mne.Annotations")), parse_codes(codes))
            return hypnogram_of(with_durations(listing), recording, first_hours=first_hours)
        if not isinstance(path, mne.io.BaseRaw):
            raise InputError(
                f"A scoring is a file's path, an mne.io.Raw or mne.Annotations, not {type(path).__name__}."
            )
    holder = open_recording(path)
    inside = list_inside(holder.annotations(), Path(holder.name), Timeline.of(holder).origin)
    listing = with_durations(labelled(inside, parse_codes(codes)))
    if recording is None or recording is holder:
        return _inside(listing, holder)
    return hypnogram_of(listing, recording, first_hours=first_hours)


def read_listing(
    path: str | Path, codes: StageCodes = None, column: str | None = None, told: Reading | None = None
) -> Listing:
    """Read the stages of a file with their onsets and durations, not yet cut into epochs."""
    listing = list_stages(Path(path).expanduser(), parse_codes(codes), column)
    return with_durations(replace(listing, told=told or Reading()))


def hypnogram_of(listing: Listing, recording: Recording | None = None, *, first_hours: bool = False) -> Hypnogram:
    if recording is None:
        listing = _settled_alone(listing)
        return on_clock(epochs_of(listing), listing.origin)
    if recording.path is not None and recording.path.exists() and recording.path.samefile(listing.path):
        return _inside(listing, recording)
    if listing.recording_id and not same_recording(listing.recording_id[1:], recording.fingerprint):
        if listing.origin.start is None or recording.start is None:
            raise InputError(f"{listing.path} was scored on another recording than {recording.name}. Give its own.")
        warn(f"{listing.path} was scored on another file than {recording.name}. Check that both are this patient's.")
    if listing.format == MNE_FORMAT and isinstance(recording, MneRecording):
        listing = after_crop(listing, recording.cropped_seconds, Timeline.of(recording))
    return aligned(listing, Timeline.of(recording), partial=first_hours)


def _settled_alone(listing: Listing) -> Listing:
    listing = without_pauses(with_starts(with_row_length(listing, None), None), None)
    check_plausible(listing)
    return listing


def _inside(listing: Listing, recording: Recording) -> Hypnogram:
    check_plausible(listing)
    return on_clock(epochs_of(listing, recording.segments), Timeline.of(recording).origin)


def read_scoring_pair(
    first: str | Path,
    second: str | Path,
    *,
    codes: StageCodes = None,
    columns: tuple[str | None, str | None] = (None, None),
) -> tuple[Hypnogram, Hypnogram]:
    """Read two scorings of one night onto one clock, aligned as a scoring is with its recording."""
    one, other = read_listing(first, codes, columns[0]), read_listing(second, codes, columns[1])
    one = _settled_alone(one)
    reference = on_clock(epochs_of(one), one.origin)
    span = Span(reference.first_onset, EPOCH_SECONDS * len(reference))
    if other.origin.time_of_day is None and one.origin.time_of_day is not None and one.model_columns is None:
        warn(f"{other.path} has no start time, so it is taken to start with {one.path}.")
    return reference, aligned(other, Timeline(str(one.path), one.origin, (span,), is_scoring=True))


def find_scoring(recording_path: str | Path, files: Sequence[Path] | None = None) -> Path | None:
    """Find a recording's scoring: itself if it holds stages, else the file beside it that is named after it.

    BIDS events win over both. ``files`` are those to consider in its folder; by default, all.
    """
    path = Path(recording_path).expanduser()
    files = files_in(path.parent) if files is None else files
    beside = named_after(path, files)
    if holds_own_stages(path):
        return inside_or_beside(path, beside)
    loosely = named_after(path, files, loosely=True)
    for named in chain([beside, [file for file in loosely if file not in beside]], related_events(path)):
        if found := choose_scoring(path, named, by_model=False):
            return found
    return choose_scoring(path, beside)
