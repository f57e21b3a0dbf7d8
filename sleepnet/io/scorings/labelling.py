"""From a file's words and numbers to stages: other events are passed over, and unknown stages are named."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.scorings.listing import Listing, Mark, NoStages
from sleepnet.io.scorings.pauses import check_resumed, is_pause, is_resumption, pauses_among
from sleepnet.io.scorings.words import (
    CODES_OPTION,
    Codes,
    code_key,
    is_number,
    is_other_event,
    says_stage,
    stage_named,
    states_gap,
)
from sleepnet.io.tables.text import quoted

_SHORTEST_STAGE = 15.0  # seconds; an event that is shorter cannot be an epoch


def labelled(listing: Listing, codes: Codes) -> Listing:
    """Keep only a listing's stages, in order of time, with a stage label as each mark's text."""
    meanings = _meanings(listing, codes)
    marks = sorted(listing.marks, key=lambda mark: mark.onset)
    if not listing.counted and (pauses := pauses_among(marks) or listing.pauses):
        listing = replace(listing, pauses=pauses, logged_until=marks[-1].onset)
    if listing.among_events:
        stages, unknown = _among_events(marks, meanings, {**listing.codes, **codes})
    else:
        marks = marks if listing.counted else _without_interruptions(marks, meanings)
        stages = [mark for mark in marks if meanings[mark.text]]
        unknown = [mark for mark in marks if not meanings[mark.text] and (listing.counted or not _is_event(mark))]
    if unknown:
        _refuse(listing, unknown, bool(stages), bool(codes))
    if not any(mark.text for mark in stages):
        raise NoStages(
            f"{listing.path} holds no sleep stages. Give the file with the scoring, or, if the stages have "
            f"other names here, say what they mean with {CODES_OPTION}."
        )
    check_resumed(listing, marks, stages[-1].onset)
    named = [Mark(onset, duration, meanings[text] or UNSCORED, line) for onset, duration, text, line in stages]
    return replace(listing, marks=named)


def _meanings(listing: Listing, codes: Codes) -> dict[str, str | None]:
    texts = {mark.text for mark in listing.marks}
    meanings = {
        text: listing.codes.get(code_key(text)) or codes.get(code_key(text)) or stage_named(text) for text in texts
    }
    named = set(meanings.values())
    if {"W", "REM"} <= named and not named & {"N1", "N2", "N3", "NREM"} and not codes:
        # In "W 1 2 3 4 R" the words leave the numbers only one meaning.
        meanings |= {text: stage_named(f"stage {text}") for text in texts & {"1", "2", "3", "4"}}
    if {"W", "N2"} <= named:  # neither awake nor active sleep, then, but artefact
        meanings |= {text: meanings[text] or UNSCORED for text in texts & {"A", "a"}}
    if "N3" in named and not named & {"N1", "N2", "LIGHT"}:  # light sleep, perhaps, and not Luna's lights on
        meanings |= {text: codes.get("l") for text in texts & {"L", "l"}}
    for name, stage in (("SWS", "N3"), ("ACTIVE", "REM"), ("QUIET", "NREM")):  # a model's classes keep their names
        if listing.scheme is not None and name in listing.scheme.classes:
            meanings |= {text: name for text, meant in meanings.items() if meant == stage}
    return meanings


def _without_interruptions(marks: list[Mark], meanings: dict[str, str | None]) -> list[Mark]:
    """Drop movements in the course of an epoch. One at its start takes the place of its stage."""
    kept, last = [], None
    for mark in marks:
        if meanings[mark.text] not in (None, UNSCORED):
            last = mark.onset
        elif last is not None and not _lasts(mark) and _off_grid(mark.onset - last) and is_other_event(mark.text):
            continue
        kept.append(mark)
    return kept


def _off_grid(seconds: float) -> bool:
    return round(seconds) % 10 != 0  # whether epochs last 20, 30 or 60 s


def _is_event(mark: Mark) -> bool:
    return (
        is_other_event(mark.text)
        or is_pause(mark.text)
        or is_resumption(mark.text)
        or 0 < (mark.duration or 0) < _SHORTEST_STAGE
    )


def _lasts(mark: Mark) -> bool:
    return (mark.duration or 0) >= _SHORTEST_STAGE


def _among_events(marks: list[Mark], meanings: dict[str, str | None], codes: Codes) -> tuple[list[Mark], list[Mark]]:
    """Pick the marks that are stages, and those that stand where a stage should but have no known meaning."""
    announced = set(filter(says_stage, meanings))
    sure = {text for text in meanings if meanings[text] and (states_gap(text) or code_key(text) in codes)}
    bare = {text for text in meanings if meanings[text] not in (None, UNSCORED)} - sure
    if any(meanings[text] in ("N1", "N2", "N3", "NREM") for text in sure | bare):
        bare -= {text for text in bare if meanings[text] == "SLEEP"}
    lasting = [_lasts(mark) for mark in marks if mark.text in sure or mark.text in bare]
    with_durations = 2 * sum(lasting) > len(lasting)
    if with_durations:
        marks = _without_remarks(marks, sure | bare)
    anchor = next((mark.onset for mark in marks if mark.text in sure and mark.text in announced), None)
    spelt_in_full = {meanings[text] for text in sure & announced}

    def is_note(mark: Mark) -> bool:
        """Whether a bare stage word is something else: a technician's "awake", or a short "REM" for an eye movement."""
        if with_durations or anchor is None:
            return with_durations and not _lasts(mark)
        return not _lasts(mark) and (meanings[mark.text] in spelt_in_full or _off_grid(mark.onset - anchor))

    stages, others = list[Mark](), list[Mark]()
    for mark in marks:
        (stages if mark.text in sure or (mark.text in bare and not is_note(mark)) else others).append(mark)
    if not stages:
        return [], [mark for mark in others if mark.text in announced] or _numbered_epochs(others)
    in_place = _in_place_of_stages(stages, others)
    unknown = [mark for mark in others if mark.text in announced and not is_other_event(mark.text)]
    unknown += [mark for mark in in_place if not meanings[mark.text] and not _is_event(mark)]
    stages += [mark for mark in in_place if meanings[mark.text]]
    return sorted(stages, key=lambda mark: mark.onset), unknown


def _without_remarks(marks: list[Mark], stages: set[str]) -> list[Mark]:
    """Drop stage words without a duration that fall within a scored stage: they were typed during the night."""
    kept, begin, end = [], 0.0, -np.inf
    for mark in marks:
        if mark.text in stages and _lasts(mark):
            begin, end = mark.onset, mark.onset + (mark.duration or 0)
        elif not mark.duration and mark.onset < end and not _whole_epochs(mark.onset - begin):
            continue
        kept.append(mark)
    return kept


def _numbered_epochs(marks: list[Mark]) -> list[Mark]:
    """Pick the numbers, if they come at whole epochs and so are stage codes. At other times they are triggers."""
    numbered = [mark for mark in marks if is_number(mark.text)]
    steps = np.diff([mark.onset for mark in numbered]).round(1)
    return numbered if len(steps) and np.mean((steps > 0) & (steps % 10 == 0)) > 0.8 else []


def _in_place_of_stages(stages: list[Mark], others: list[Mark]) -> list[Mark]:
    """Find the events that take up whole epochs for which no stage is listed."""
    onsets = np.array([mark.onset for mark in stages])
    with_durations = 2 * sum((mark.duration or 0) > 1 for mark in stages) > len(stages)
    ends = np.maximum.accumulate([mark.onset + max(mark.duration or 0, 1) for mark in stages])
    found = []
    for mark in others:
        before = int(np.searchsorted(onsets, mark.onset + 0.5)) - 1
        if before >= 0 and mark.onset < ends[before] - 0.5:
            continue
        edge = ends[before] if with_durations and before >= 0 else onsets[max(before, 0)]
        if not _whole_epochs(mark.onset - edge):
            continue
        if with_durations:
            if _lasts(mark) and _whole_epochs(mark.duration or 0):
                found.append(mark)
        elif 0 <= before < len(stages) - 1 and onsets[before + 1] - edge < 2.5 * EPOCH_SECONDS:
            listed_each_epoch = before > 0 and edge - onsets[before - 1] < 1.5 * EPOCH_SECONDS
            if listed_each_epoch:
                found.append(mark)
    return found


def _whole_epochs(seconds: float) -> bool:
    return abs(seconds - EPOCH_SECONDS * round(seconds / EPOCH_SECONDS)) < 0.05


def _refuse(listing: Listing, unknown: list[Mark], some_known: bool, codes_given: bool) -> NoReturn:
    words = [mark for mark in unknown if not is_number(mark.text)]
    if not words:
        numbers = sorted({code_key(mark.text) for mark in unknown}, key=float)
        shown = ", ".join(numbers[:12]) + (", …" if len(numbers) > 12 else "")
        if len(numbers) > 20 and not some_known:
            raise NoStages(f"{listing.path} holds numbers that are no sleep stages ({shown}). Give the scoring.")
        if codes_given or listing.codes or (some_known and len(numbers) == 1):
            raise InputError(
                f"{listing.place(unknown[0])}: no meaning is known for the stage code {shown}. "
                f"Add it to {CODES_OPTION}, such as {numbers[0]}=? for epochs without a stage."
            )
        raise InputError(
            f"{listing.path} gives stages as bare numbers ({shown}), which mean different things in different labs. "
            f"Say what they mean with {CODES_OPTION}, such as 0=W,1=N1,2=N2,3=N3,4=REM,9=?."
        )
    names = list(dict.fromkeys(mark.text for mark in words))
    if not some_known and listing.counted and len(words) < 3 * len(names) and not any(map(says_stage, names)):
        # Such a file may be a letter or a report, whose words must not be repeated.
        raise NoStages(
            f"{listing.path} holds no sleep stages that sleepnet knows. Give the file with the scoring, or, if the "
            f"stages have other names here, say what they mean with {CODES_OPTION}."
        )
    more = f" (nor {', '.join(map(quoted, names[1:5]))})" if len(names) > 1 else ""
    raise InputError(
        f"{listing.place(words[0])}: {quoted(names[0])} is not a stage that sleepnet knows{more}. Correct it, or say "
        f"what it means with {CODES_OPTION}, such as {quoted(names[0][:30] + '=N2')}, or =? for no stage."
    )
