"""Finding the scoring that belongs to a recording."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import UNSCORED
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import is_backup
from sleepnet.io.scorings.annotations import has_markers, is_edf, list_annotations, list_markers
from sleepnet.io.scorings.epoching import epochs_of, with_durations
from sleepnet.io.scorings.formats import list_stages
from sleepnet.io.scorings.labelling import labelled
from sleepnet.io.scorings.listing import Listing, Mark, NoStages
from sleepnet.io.scorings.words import says_stage, stage_named
from sleepnet.io.tables.text import NotText, plain_words

# In order of preference, for one scoring that was exported in several formats.
SCORING_SUFFIXES = (
    ".edf",
    ".bdf",
    ".xml",
    ".annot",
    ".tsv",
    ".csv",
    ".xlsx",
    ".txt",
    ".eannot",
    ".json",
    ".rml",
    ".hyp",
    ".ids",
    ".sds",
    ".sta",
    ".stg",
    ".fif",  # MNE's night-annot.fif
)
_SCORING_WORD = (
    r"(?:sleep ?|slaap ?|schlaf ?)?(?:scoring|scores?|scored|stages?|staging|stadia|stadien|profile?|hyp|hypno"
    r"|hypnogra+m+e?|annotations?|annots?|events?|labels?|nsrr|profusion|remlogic|domino|edf|rec|export|manual)"
)
_AFFIX = re.compile(rf"(?:{_SCORING_WORD} ?)*")
_LOOSE_ENDING = re.compile(
    rf"(?:[-_. ]+(?:{_SCORING_WORD}|allscore|stg|sta|ann|st|rdann|mne|aasm|final|v?\d"
    r"|(?:scorer|rater|expert)[-_ ]?\w{1,2}))+"
)
_RARER_SUFFIXES = SCORING_SUFFIXES[SCORING_SUFFIXES.index(".ids") :]
_RECORDING_WORD = re.compile(r"[-_. ](?:psg|eeg|raw|beats)$")
_SLEEP_EDF = re.compile(r"(s[ct][47]\d{3}[a-z])\w-psg")


def files_in(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


def could_be_scoring(path: Path) -> bool:
    if path.suffix.lower() == ".fif" and not path.name.lower().endswith("annot.fif"):
        return False
    return path.suffix.lower() in SCORING_SUFFIXES and not is_backup(path) and not path.name.startswith((".", "~$"))


def _stem(recording: Path) -> str:
    return Path(recording.name.casefold().removesuffix(".gz")).stem


def shared_name(recording: Path) -> str:
    """Give the part of a recording's name that its scoring's name holds too, in lower case."""
    sleep_edf = _SLEEP_EDF.fullmatch(own := _stem(recording))
    return sleep_edf[1] if sleep_edf else _RECORDING_WORD.sub("", own)


def named_after(recording: Path, files: Sequence[Path], *, loosely: bool = False) -> list[Path]:
    """Pick the files named after a recording: ``night.xml``, ``night-nsrr.xml``, ``Sleep profile - night.txt``.

    ``loosely`` adds the names to try when those give nothing: ``night.allscore.txt``, ``night.STA``, ``night_1.txt``.
    """
    own = _stem(recording)
    sleep_edf, stems = _SLEEP_EDF.fullmatch(own), (own, shared_name(recording))

    def matches(name: str, stem: str) -> bool:
        before, found, after = name.partition(stem) if name.startswith(stem) else name.rpartition(stem)
        after = after[1:] if sleep_edf and stem != own else after  # the scorer's initial
        if loosely and found and not before and _LOOSE_ENDING.fullmatch(after):
            return True
        ends_fit = all(_AFFIX.fullmatch(plain_words(end)) for end in (before, after))
        return bool(found) and ends_fit and not before[-1:].isalnum()

    near = [file for file in files if stems[1] in file.name.casefold() and file != recording and could_be_scoring(file)]
    named = [file for file in near if any(matches(file.stem.casefold(), stem) for stem in stems if stem)]
    if not loosely:
        return [file for file in named if file.suffix.lower() not in _RARER_SUFFIXES]
    others = {one.stem.casefold() for one in files if named and _is_other(one, recording)}
    longer = {_RECORDING_WORD.sub("", stem) for stem in others} - set(stems)
    return [
        file
        for file in named
        if not any(len(stem) > len(stems[1]) and file.name.casefold().startswith(stem) for stem in longer)
    ]


def _is_other(file: Path, recording: Path) -> bool:
    """Whether it is another recording with a name like this one's, as ``night_1.edf`` beside ``night.edf``."""
    alike = file.name.casefold().startswith(_RECORDING_WORD.sub("", recording.stem.casefold()))
    return alike and file != recording and is_recording(file)


def named_generically(files: Iterable[Path]) -> list[Path]:
    """Pick names such as ``hypnogram.txt`` or Domino's ``Sleep profile.txt``, in a folder that holds one night."""
    return [file for file in files if could_be_scoring(file) and _AFFIX.fullmatch(plain_words(file.stem))]


def choose_scoring(recording: Path, named: Iterable[Path], *, by_model: bool = True) -> Path | None:
    """Choose the one file among these that holds stages. A model's stages come last, and only if ``by_model``."""
    found = _listings(sorted(named, key=lambda file: SCORING_SUFFIXES.index(file.suffix.lower())))
    scored = {file: listing for file, listing in found.items() if listing is None or listing.scheme is None}
    if found and not scored and by_model:
        scored = found
        warn(f"{next(iter(found))} was written by a model, and is taken as the scoring. Move it if nobody checked it.")
    found = scored
    if len(found) > 1 and not _all_agree(list(found.values())):
        raise InputError(
            f"{recording} has several scorings: {', '.join(file.name for file in found)}. "
            "Name the one to use with --scoring or in the manifest's 'scoring' column, or move the others."
        )
    return next(iter(found), None)


def inside_or_beside(recording: Path, named: Iterable[Path]) -> Path:
    """Choose between a recording's own stages and those beside it. Warn if they differ: it may be a correction."""
    others = {file: listing for file, listing in _listings(named).items() if listing is None or listing.scheme is None}
    own = _listings([recording]).get(recording) if others else None
    if others and (own is None or not _at_whole_epochs(own.marks)):
        return choose_scoring(recording, others) or recording  # inside are only notes, such as "stage 2 again"
    for file, listing in others.items():
        if listing is None:
            warn(f"The stages inside {recording} are used, not those in {file.name} beside it.")
        elif listing.format == "BIDS events" and recording.name.startswith("sub-"):
            return file  # in BIDS, the sidecars overrule the recording's own file
        elif not _all_agree([own, listing]):
            warn(
                f"The stages inside {recording} are used, and {file.name} beside it gives others. "
                "To use those, name it with --scoring or in the manifest's 'scoring' column."
            )
    return recording


def _listings(files: Iterable[Path]) -> dict[Path, Listing | None]:
    found: dict[Path, Listing | None] = {}
    for file in files:
        try:
            found[file] = _quietly_listed(file)
        except (NoStages, NotText):
            continue
        except InputError:
            found[file] = None  # a scoring with a fault, or one that needs codes: reading it will say so
    return found


def _quietly_listed(path: Path) -> Listing:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are given when the chosen file is read
        return with_durations(list_stages(path, {}, None))


def _all_agree(listings: list[Listing | None]) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nights = {tuple(epochs_of(listing).stages.tolist()) for listing in listings if listing is not None}
    return None not in listings and len(nights) == 1


def holds_own_stages(recording: Path) -> bool:
    """Whether a recording's annotations hold a scoring, and not just a technician's few notes, such as "awake"."""
    if not is_edf(recording) and not has_markers(recording):
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            listing = list_annotations(recording) if is_edf(recording) else list_markers(recording)
    except InputError:
        return False  # opening the recording will tell what is wrong with it
    try:
        marks = labelled(listing, {}).marks
    except NoStages:
        return False
    except InputError:
        return True
    scored = [mark for mark in marks if mark.text != UNSCORED]
    if any(says_stage(mark.text) and stage_named(mark.text) != UNSCORED for mark in listing.marks):
        return bool(scored)
    return any((mark.duration or 0) >= 20 for mark in scored) or (len(scored) > 2 and _at_whole_epochs(scored))


def _at_whole_epochs(marks: Sequence[Mark]) -> bool:
    if len(marks) == 1:
        return bool(marks[0].duration)
    return bool(np.mean(np.diff([mark.onset for mark in marks]).round(1) % 10 == 0) > 0.8)
