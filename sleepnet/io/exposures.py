"""From events to exposures: which rows are a drug's, and its dose in every epoch."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.errors import InputError
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.core.wording import listed
from sleepnet.io.events import Event

Floats = NDArray[np.float64]

BOLUS_MINUTES = 60.0
_STOPS = r"stop(?:ped)?|off|end(?:ed)?|discontinued"
_STARTS = r"start(?:ed)?|on|begin"
# What may follow an exposure's name in an event's text.
_DETAILS = re.compile(
    rf"(?:[\s\d.,:;/()%-]|{_STOPS}|{_STARTS}|infusion|bolus|iv|mcg|[mµμun]?g|ml|kg|min|hr?)*", re.IGNORECASE
)
_RESERVED = re.compile(r"subject|recording|start|end|onset|period|hour|warning|awakenings|.*_(minutes|percent|epochs)")


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def events_named(events: Iterable[Event], name: str) -> list[Event]:
    """Pick the events of one exposure: its name in any letter case, alone or with an amount, "bolus" or "stop"."""
    name = _folded(name)
    rests = ((event, _folded(event.text)) for event in events)
    return [
        event
        for event, text in rests
        if text.startswith(name)
        and not text[len(name) : len(name) + 1].isalnum()
        and _DETAILS.fullmatch(text[len(name) : len(name) + 80])
    ]


def check_exposures(names: Sequence[str], texts: Iterable[str]) -> list[str]:
    """Refuse an exposure that no event has, or whose name cannot be a column.

    Parameters
    ----------
    names : sequence of str
        The exposures.
    texts : iterable of str
        What every event of every recording says.

    Returns
    -------
    list of str
        Remarks for the user, on events that mention an exposure but are not counted as it.
    """
    events, remarks = [Event(0, 0, text) for text in sorted(set(texts))], []
    for name in names:
        if not name.strip() or _RESERVED.fullmatch(name) or list(map(_folded, names)).count(_folded(name)) > 1:
            raise InputError(
                f"The exposure '{name}' cannot have a column: that name is empty or taken. Choose another."
            )
        if not (own := events_named(events, name)):
            there = f"The events are: {listed([one.text for one in events])}." if events else "There are no events."
            raise InputError(f"No event of these recordings is called '{name}'. {there} Check --exposure and --events.")
        if others := [one.text for one in events if _folded(name) in _folded(one.text) and one not in own]:
            remarks.append(f"Not counted as '{name}': {listed(others, most=5)}. Rename those events if they are.")
    return remarks


def doses(
    onsets: Floats, events: Iterable[Event], names: Sequence[str], bolus_minutes: float = BOLUS_MINUTES
) -> dict[str, Floats]:
    """Find each exposure's dose in every epoch.

    An event with a duration counts for that long. One without is a bolus, which counts for ``bolus_minutes``. In a
    pump's log, which has a row that says "start", "stop" or a dose of 0, it holds until the next such row instead.
    Doses that overlap add up.

    Parameters
    ----------
    onsets : array (epochs,)
        In seconds, on the clock of the events, ascending. An epoch is exposed if its middle is.
    events : iterable of Event
    names : sequence of str
    bolus_minutes : float

    Returns
    -------
    dict of str to array (epochs,)
        0 where the exposure is off; where it is on, the dose, or 1 if none is given.

    Examples
    --------
    >>> doses(30.0 * np.arange(4), [Event(30, 60, "Midazolam")], ["midazolam"])
    {'midazolam': array([0., 1., 1., 0.])}
    """
    events, found, middles = list(events), {}, onsets + EPOCH_SECONDS / 2
    for name in names:
        dosed, exposed = np.zeros(len(onsets)), np.zeros(len(onsets), dtype=bool)
        for event, end in _ends(events, name):
            end = event.onset + 60 * bolus_minutes if end is None else end
            during = slice(*np.searchsorted(middles, [event.onset, max(end, event.onset + EPOCH_SECONDS)]))
            dosed[during] += event.dose or 0
            exposed[during] = True
        found[name] = np.where(dosed > 0, np.round(dosed, 9), exposed)
    return found


def _ends(events: Iterable[Event], name: str) -> list[tuple[Event, float | None]]:
    """Pair each event that begins an exposure with its end in seconds, or with None if it is a bolus."""

    def says(event: Event, words: str) -> bool:
        return re.search(rf"\b(?:{words})\b", _folded(event.text)[len(_folded(name)) :]) is not None

    own, ends = sorted(events_named(events, name), key=lambda event: event.onset), []
    changes = [event for event in own if not event.duration and not says(event, "bolus")]
    is_log = any(event.dose == 0 or says(event, f"{_STOPS}|{_STARTS}") for event in changes)
    for event in (one for one in own if one.dose != 0 and not says(one, _STOPS)):
        end = event.onset + event.duration if event.duration else None
        if is_log and event in changes:
            end = next((later.onset for later in changes if later.onset > event.onset), np.inf)
        ends.append((event, end))
    return ends


def bolus_findings(
    events: Sequence[Event], names: Iterable[str], bolus_minutes: float = BOLUS_MINUTES
) -> list[Finding]:
    """Say which exposures have events without an end, since the time that they count for is then assumed."""
    text = (
        "Events of '{}' have no duration, so each counts for {:g} minutes. "
        "Give them a duration or an end, or set --bolus-minutes."
    )
    return [
        Finding("exposure_without_end", Severity.CAUTION, text.format(name, bolus_minutes))
        for name in names
        if any(end is None for _, end in _ends(events, name))
    ]
