"""Which column of a table holds the stages. Where two could, the user must say."""

from collections import Counter
from typing import NamedTuple

from sleepnet.errors import InputError
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.listing import NoStages
from sleepnet.io.scorings.words import CODES_OPTION, COLUMN_OPTION, Codes, code_key, is_number, says_stage, stage_named
from sleepnet.io.tables.text import plain_words, quoted
from sleepnet.stages import UNSCORED

_MOST_CODES = 15


class NoSuchColumn(InputError):
    """The column that the user named is not in this table."""


class Content(NamedTuple):
    """How many of a column's cells are what."""

    stages: int
    numbers: int  # counted only if they are few and small enough to be codes
    others: int

    @property
    def stage_share(self) -> float:
        return self.stages / max(sum(self), 1)


def _content(cells: list[str], codes: Codes) -> Content:
    counts = Counter(cells)
    numbers = {cell for cell in counts if is_number(cell)}
    keys = {code_key(cell) for cell in numbers}
    coded = len(keys) <= _MOST_CODES and all(key.lstrip("-").isdigit() and len(key) <= 3 for key in keys)
    words = {cell: codes.get(code_key(cell)) or stage_named(cell) for cell in counts.keys() - numbers}
    stages = sum(counts[cell] for cell, stage in words.items() if stage not in (None, UNSCORED) or says_stage(cell))
    others = sum(counts[cell] for cell, stage in words.items() if stage is None and not says_stage(cell))
    counted = sum(counts[cell] for cell in numbers)
    return Content(stages, counted * coded, others + counted * (not coded))


def stage_column(layout: Layout, wanted: str | None, codes: Codes) -> tuple[int, bool]:
    """The column, and whether it lists other events too."""
    if len(layout.names) == 1:
        return 0, False
    if wanted:
        column = _named(layout, str(wanted))
        return column, layout.roles[column] == "event"
    contents = {n: _content(layout.cells(n), codes) for n in layout.columns("stage", "label", "event", "")}
    named = [n for n in layout.columns("stage") if contents[n].stages or contents[n].numbers]
    events = [n for n in layout.columns("event", "label", "") if contents[n].stages]
    events.sort(key=lambda n: -contents[n].stages)
    # RemLogic and Noxturnal give the stage during every event in one column, and the stages as events in another.
    for n in events:
        cells = layout.cells(n)
        # Snores may far outnumber the stages, but every row has an event. Notes beside epochs leave most rows empty.
        listed = contents[n].others and contents[n].stages > 2 and sum(contents[n]) > 0.8 * len(cells)
        listed = listed or any(cell.startswith("SLEEP-") for cell in cells)
        if layout.roles[n] == "event" and (listed or _repeats_a_column(layout, n, named, contents[n])):
            return n, True
    filled = [n for n in events if not named or layout.roles[n] != "event" or contents[n].stages > len(layout.rows) / 2]
    if candidates := sorted({*named, *(n for n in filled if contents[n].stage_share > 0.8)}):
        column = _only(layout, candidates, contents)
        return column, layout.roles[column] == "event" or (layout.roles[column] == "" and contents[column].others > 2)
    if events:
        return events[0], True
    if unknown := layout.columns("stage"):
        return unknown[0], False
    return _numbered(layout, contents)


def _repeats_a_column(layout: Layout, events: int, named: list[int], content: Content) -> bool:
    """Whether most rows are stage events, each of which has its own stage in the one stage column."""
    if len(named) != 1 or content.stages < len(layout.rows) / 2:
        return False
    pairs = {(stage_named(row.cell(events)), stage_named(row.cell(named[0]))) for row in layout.rows}
    return all(event == stage for event, stage in pairs if event not in (None, UNSCORED))


def _named(layout: Layout, wanted: str) -> int:
    for spelt in (str, plain_words):
        found = [column for column, name in enumerate(layout.names) if name and spelt(name) == spelt(wanted)]
        if len(found) == 1:
            return found[0]
    if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted) <= len(layout.names):
        return int(wanted) - 1
    titles = ", ".join(layout.title(column) for column in range(min(len(layout.names), 30)))
    raise NoSuchColumn(
        f"{layout.path} has no single column {quoted(wanted)}. Its columns are {titles}: "
        f"give a name or a number with {COLUMN_OPTION}."
    )


def _only(layout: Layout, candidates: list[int], contents: dict[int, Content]) -> int:
    """One column, or the one with words among several that say the same."""
    names = {column: plain_words(layout.names[column]) for column in candidates}
    if sorted(names.values()) == ["cast defined stage", "user defined stage"]:  # Grass Twin: its own, and the scorer's
        return max(candidates, key=names.__getitem__)
    if not any(names.values()):  # a column of zeros beside the codes, as in Stanford's .STA
        candidates = [column for column in candidates if len(set(layout.cells(column))) > 1] or candidates
    chosen = max(candidates, key=lambda column: contents[column].stages)
    stages = [stage_named(cell) or cell for cell in layout.cells(chosen)]
    for column in set(candidates) - {chosen}:
        cells = [stage_named(cell) or cell for cell in layout.cells(column)]
        coded = contents[chosen].stages and not contents[column].stages
        if cells != stages and not (coded and len(set(zip(cells, stages, strict=True))) == len(set(cells))):
            raise InputError(
                f"{layout.path} has several stage columns: {', '.join(map(layout.title, candidates))}. "
                f"Choose one with {COLUMN_OPTION}."
            )
    return chosen


def _numbered(layout: Layout, contents: dict[int, Content]) -> tuple[int, bool]:
    """A column of codes under a name that does not say "stage"."""

    def holds_codes(column: int) -> bool:
        cells = layout.cells(column)
        codes = {float(code_key(cell)) for cell in set(cells) if is_number(cell)}
        small = layout.roles[column] or (len(layout.names) <= 4 and max(codes, default=0) < 20)
        return bool(contents[column].numbers and small and len(codes) < len(cells))

    if candidates := [column for column in contents if holds_codes(column)]:
        column = _only(layout, [n for n in candidates if layout.roles[n]] or candidates, contents)
        return column, any(contents[n].others for n in layout.columns("event"))
    if events := layout.columns("event", "label"):
        return events[0], True
    raise NoStages(
        f"{layout.path} has no column with sleep stages. Give the file with the scoring, name the column with "
        f"{COLUMN_OPTION}, or say what its words mean with {CODES_OPTION}."
    )
