"""Scorings as XML: NSRR, Profusion, BrainRT, RemLogic, Luna, Wonambi and Alice."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.io.clock import DAY, Origin, Stamp, clock_seconds, parse_stamp
from sleepnet.io.recording import Annotation
from sleepnet.io.scorings.annotations import mne_origin
from sleepnet.io.scorings.listing import MOST_EVENTS, Listing, Mark, NoStages
from sleepnet.io.scorings.words import COLUMN_OPTION, stage_named
from sleepnet.io.tables.reading import parse_number
from sleepnet.io.tables.text import quoted

_MOST_TAGS = 5 * MOST_EVENTS
_COMPUMEDICS = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "5": "REM", "6": "?", "9": "?"}
_BRAINRT = {"2": "W", "201": "REM", "301": "N1", "302": "N2", "303": "N3", "304": "N3"}
_BRAINRT_STAGE_TYPE = "128"


def is_xml(text: str) -> bool:
    return re.match(r"\s*<[?!A-Za-z]", text) is not None


def list_xml(path: Path, text: str, rater: str | None = None) -> Listing:
    root = _parsed(path, text)
    if root.find(".//sleepstages/sleepstage") is not None:
        return _profusion(path, root)
    if _all(root, "eventconcept"):
        return _nsrr(path, root)
    if _all(root, "hypnogramresultelement"):
        return _brainrt(path, root)
    if root.find(".//rater/stages/epoch") is not None:
        return _wonambi(path, root, rater)
    if root.find(".//instances/instance") is not None:
        marks = [_timed(path, item, item.get("class") or _text(item, "name")) for item in _all(root, "instance")]
        return Listing(path, "Luna XML", marks, among_events=True)
    if root.find(".//event/starttime") is not None:
        events = [event for event in _all(root, "event") if _text(event, "starttime")]
        marks, origin = _by_clock(path, events, "type", "starttime", "stoptime")
        return Listing(path, "RemLogic XML", marks, origin, among_events=True, clocked=True)
    if stages := root.findall(".//userstaging//stage"):
        marks = [Mark(_seconds(path, stage.get("Start", "")), None, stage.get("Type", "")) for stage in stages]
        return Listing(path, "Alice RML", marks)
    raise NoStages(
        f"{path} is XML without sleep stages in a layout that sleepnet knows (NSRR, Profusion, BrainRT, RemLogic, "
        "Luna, Wonambi or Alice). Export the scoring as EDF+ annotations or as a table."
    )


def xml_events(path: Path, text: str) -> tuple[list[Annotation], Origin]:
    """List everything that the file lists with a time, stages or not, and the clock time of onset 0."""
    root = _parsed(path, text)
    if scored := [event for event in _all(root, "scoredevent") if _text(event, "start")]:
        names = [(_text(event, "eventconcept") or _text(event, "name")).partition("|")[0] for event in scored]
        return [_timed(path, event, name)[:3] for event, name in zip(scored, names, strict=True)], Origin()
    listing = list_xml(path, text)
    return [mark[:3] for mark in listing.marks if listing.among_events], listing.origin


def _parsed(path: Path, text: str) -> Element:
    """Parse XML into a tree, with tags in lower case and without namespaces."""
    if text.count("<") + text.count("=") > _MOST_TAGS:
        raise InputError(f"{path} has over {_MOST_TAGS:,} tags and attributes, the limit. Export fewer events.")
    # The text is decoded already, and a file that was saved again often declares the wrong encoding.
    text = re.sub(r"^(\s*)<\?xml[^>]*>", r"\1", text, count=1)
    try:
        root: Element = ElementTree.fromstring(text)
    except DefusedXmlException:
        raise InputError(
            f"{path} defines XML entities, which no scoring needs and which can exhaust memory. Export it again."
        ) from None
    except (ParseError, ValueError) as error:
        raise InputError(f"{path} is not valid XML ({error}). It may be cut short: export it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _all(element: Element, tag: str) -> list[Element]:
    return list(element.iter(tag))


def _text(element: Element, tag: str) -> str:
    return (element.findtext(tag) or "").strip()


def _seconds(path: Path, text: str) -> float:
    seconds = parse_number(text.strip())
    if seconds is None:
        raise InputError(f"{path} has a stage with {quoted(text)} for a number of seconds. Export it again.")
    return seconds


def _timed(path: Path, event: Element, text: str) -> Mark:
    duration = _text(event, "duration")
    return Mark(_seconds(path, _text(event, "start")), _seconds(path, duration) if duration else None, text)


def _profusion(path: Path, root: Element) -> Listing:
    length = _seconds(path, _text(root, ".//epochlength") or str(EPOCH_SECONDS))
    if not 1 <= length <= 300:
        raise InputError(f"{path} states an epoch length of {length:g} s. Correct EpochLength, or export it again.")
    stages = root.findall(".//sleepstages/sleepstage")
    marks = [Mark(epoch * length, length, (stage.text or "").strip()) for epoch, stage in enumerate(stages)]
    return Listing(path, "Profusion XML", marks, counted=True, codes=_COMPUMEDICS)


def _nsrr(path: Path, root: Element) -> Listing:
    marks, origin = [], Origin()
    for event in _all(root, "scoredevent"):
        word, _, code = (part.strip() for part in _text(event, "eventconcept").partition("|"))
        kind = _text(event, "eventtype").lower()
        if "stag" in kind or (not kind and code.isdigit()):
            marks.append(_timed(path, event, code if not stage_named(word) and code in _COMPUMEDICS else word))
        elif word.lower() == "recording start time":
            # Its date is always a placeholder.
            stamp = parse_stamp(_text(event, "clocktime").rpartition(" ")[2])
            reading = clock_seconds([stamp._replace(days=())]) if stamp and stamp.seconds else None
            origin = reading[1] if reading else origin
    if marks:
        return Listing(path, "NSRR XML", marks, origin, codes=_COMPUMEDICS)
    # Older files give their events no type.
    events = [event for event in _all(root, "scoredevent") if _text(event, "start")]
    marks = [_timed(path, event, _text(event, "eventconcept")) for event in events]
    return Listing(path, "NSRR XML", marks, origin, among_events=True)


def _wonambi(path: Path, root: Element, wanted: str | None) -> Listing:
    """List one rater's stages in a Wonambi file. A rater's scoring begins as all "Unknown"."""
    raters = {}
    for rater in _all(root, "rater"):
        marks = []
        for epoch in rater.findall("stages/epoch"):
            begin, end = (_seconds(path, _text(epoch, tag)) for tag in ("epoch_start", "epoch_end"))
            marks.append(Mark(begin, end - begin, _text(epoch, "stage")))
        raters[rater.get("name", "")] = marks
    scored = [name for name, marks in raters.items() if any(stage_named(mark.text) != UNSCORED for mark in marks)]
    chosen = [name for name in raters if name.casefold() == str(wanted).casefold()] or scored or list(raters)
    if any(raters[name] != raters[chosen[0]] for name in chosen) and scored:
        raise InputError(
            f"{path} holds the scorings of several raters: {', '.join(map(quoted, chosen))}. "
            f"Choose one with {COLUMN_OPTION}."
        )
    stamp = parse_stamp(_text(root, "dataset/start_time"))
    reading = clock_seconds([stamp]) if stamp and stamp.days else None
    origin = mne_origin(reading[1].start if reading else None)
    return Listing(path, "Wonambi XML", raters[chosen[0]], origin, from_first_sample=True)


def _brainrt(path: Path, root: Element) -> Listing:
    def stages_in(element: Element) -> list[Element]:
        return [event for event in _all(element, "event") if _text(event, "type") == _BRAINRT_STAGE_TYPE]

    hypnogram = _all(root, "hypnogramresultelement")[0]
    manual = hypnogram.find(".//manualscoring")
    events = [] if manual is None else stages_in(manual)
    if not events and (events := stages_in(hypnogram)):
        warn(f"{path} holds no manual scoring, so BrainRT's own stages are read.")
    marks, origin = _by_clock(path, events, "subtype", "start", "end")
    return Listing(path, "BrainRT XML", marks, origin, codes=_BRAINRT)


def _by_clock(path: Path, events: Sequence[Element], name: str, start: str, end: str) -> tuple[list[Mark], Origin]:
    def stamp(text: str) -> Stamp:
        parsed = parse_stamp(text)
        if parsed is None:
            raise InputError(f"{path} has an event with {quoted(text)} for a time. Export it again.")
        return parsed

    if not events:
        return [], Origin()
    stamps = [
        stamp(text) for event in events for text in (_text(event, start), _text(event, end) or _text(event, start))
    ]
    reading = clock_seconds(stamps)
    if reading is None or stamps[0].seconds > DAY:
        raise InputError(f"{path} has dates or times that do not fit together. Export it again.")
    seconds, origin = reading
    spans = zip(events, seconds[::2], seconds[1::2], strict=True)
    return [Mark(onset, stop - onset, _text(event, name)) for event, onset, stop in spans], origin
