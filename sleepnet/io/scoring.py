"""Reading a scoring of any format, which is recognised by its content."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.alignment import Timeline, aligned
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording, Span
from sleepnet.io.scorings.annotations import list_inside, list_mne_annotations
from sleepnet.io.scorings.epoching import epochs_of, with_durations
from sleepnet.io.scorings.formats import list_stages
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import Listing
from sleepnet.io.scorings.search import choose_scoring, files_in, holds_own_stages, inside_or_beside, named_after
from sleepnet.io.scorings.words import parse_codes
from sleepnet.stages import EPOCH_SECONDS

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

    Examples
    --------
    >>> read_scoring("night_stages.txt", codes="0=W,1=N1,2=N2,3=N3,4=REM").stages  # doctest: +SKIP
    array(['W', 'W', 'N1', ...])
    """
    if isinstance(path, str | os.PathLike):
        return hypnogram_of(read_listing(path, codes, column), recording, first_hours=first_hours)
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
        return replace(epochs_of(listing, holder.segments), start=holder.start)
    return hypnogram_of(listing, recording, first_hours=first_hours)


def read_listing(path: str | Path, codes: StageCodes = None, column: str | None = None) -> Listing:
    """The stages of a file with their onsets and durations, not yet cut into epochs."""
    return with_durations(list_stages(Path(path).expanduser(), parse_codes(codes), column))


def hypnogram_of(listing: Listing, recording: Recording | None = None, *, first_hours: bool = False) -> Hypnogram:
    if recording is None:
        return replace(epochs_of(listing), start=listing.origin.start)
    if recording.path is not None and recording.path.exists() and recording.path.samefile(listing.path):
        return replace(epochs_of(listing, recording.segments), start=recording.start)
    return aligned(listing, Timeline.of(recording), partial=first_hours)


def read_scoring_pair(
    first: str | Path,
    second: str | Path,
    *,
    codes: StageCodes = None,
    columns: tuple[str | None, str | None] = (None, None),
) -> tuple[Hypnogram, Hypnogram]:
    """Two scorings of one night with onsets from one origin, aligned as a scoring is with its recording."""
    one, other = read_listing(first, codes, columns[0]), read_listing(second, codes, columns[1])
    reference = hypnogram_of(one)
    span = Span(reference.first_onset, EPOCH_SECONDS * len(reference))
    if other.origin.time_of_day is None and one.origin.time_of_day is not None and one.model_columns is None:
        warn(f"{other.path} has no start time, so it is taken to start with {one.path}.")
    return reference, aligned(other, Timeline(str(one.path), one.origin, (span,)))


def find_scoring(recording_path: str | Path) -> Path | None:
    """The recording itself if it holds stages, else the scoring beside it that is named after it. BIDS events win."""
    path = Path(recording_path).expanduser()
    beside = named_after(path, files_in(path.parent))
    return inside_or_beside(path, beside) if holds_own_stages(path) else choose_scoring(path, beside)
