"""The parts of a scoring table: the lines above it, its header, and what each column's name says."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.io.clock import DAY, Origin, Stamp, clock_seconds, date_only, parse_date, parse_stamp, stamps_within
from sleepnet.io.scorings.listing import NoStages
from sleepnet.io.scorings.words import Codes, code_key, says_stage, stage_named
from sleepnet.io.tables.reading import Row, is_remark, parse_number
from sleepnet.io.tables.text import plain_words, quoted

# The first that matches a column's name is its role.
_ROLES = {
    "sample": r"^(?!.*(rate|freq|size|\bid\b|dur|length)).*(sample|\bsmp\b)",
    "other": r"^p |prob|confid|sampl|position|location|channel|\bflag|comment|\bnotes?\b|remark|response|\bfile"
    r"|^(patient|subject|scorer|rater)( name| id)?$|^(time ?zone|findings|chosen by|selection|blind)$",
    "duration": r"\bdur\b|duration|duree|duur|dauer|length",
    "end": r"\b(end(s|ed|ing)?|stop|fin|finish|einde?|ende|offset)\b|^(to|until|tot|bis)$"
    r"|(end|stop|eind)(time|tijd|zeit|sec|epoch)|\b(time|epoch|t)(end|stop)\b|epochenende",
    "begin": r"onset|start|begin|debut|time|tijd|zeit|heure|clock|elapsed|unix|posix"
    r"|^(t|ts|utc|hms|secs?|seconds?|seconden|minutes?|from|van|von)$",
    "date": r"date|datum|^(day|dag|jour)$",
    "stage": r"stag(e|ing)|stadi|stade|hypno|^(sleep|slaap|schlaf|sommeil|score|scoring)$"
    r"|(sleep|slaap|schlaf) ?(state|phase|fase)",
    "epoch": r"epoch|epoque|^(e|ep|nr|no|index)$",
    "label": r"^(labels?|value|code|class|state|phase|fase)$",
    "event": r"event|evenement|ereignis|gebeurtenis|annot|descri|omschrijving|beschreibung"
    r"|^(trial type|type|name|text)$",
}
_FACT = re.compile(r"#?\s*([^\W\d][^:=]{0,40})[:=]\s*(.*)")
_STARTED = re.compile(r"^(recording |study |scoring )?(start|date)|datum|date d enregistrement|debut")
_NOT_THE_NIGHT = re.compile("export|print|creat|scoring time|scored|lights|duration|total")
_ENDS = re.compile(
    r"\b(?:times?|timestamps?|stamps?)\b.*\b(?:ends? of (?:the |each |an )?(?:epoch|stage)|(?:epoch|stage) ends?\b)"
)
_EPOCH_LENGTH = re.compile(r"^rate$|^epoch\w* ?(length|duration|size|sec|duur|lengte|lange|dauer)")


@lru_cache(maxsize=4096)
def role_of(name: str) -> str:
    words = plain_words(name)
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, words)), "")


@dataclass(frozen=True, eq=False)
class Layout:
    path: Path
    above: list[Row]
    names: list[str]  # one for each column; empty where there is no header
    rows: list[Row]

    @cached_property
    def roles(self) -> list[str]:
        return [role_of(name) for name in self.names]

    def columns(self, *roles: str) -> list[int]:
        return [column for column, role in enumerate(self.roles) if role in roles]

    @cached_property
    def _columns(self) -> dict[int, list[str]]:
        return {}

    def cells(self, column: int) -> list[str]:
        if column not in self._columns:
            self._columns[column] = [cells[column] if column < len(cells) else "" for _, cells in self.rows]
        return self._columns[column]

    def title(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else str(column + 1)

    @cached_property
    def facts(self) -> dict[str, str]:
        """Lines such as ``Start Time: …`` above the table."""
        facts = {}
        for row in self.above:
            cells = [cell for cell in row.cells if cell]
            if fact := _FACT.fullmatch(" ".join(cells)[:200]) if re.search("[a-z] ?[:=]", cells[0], re.I) else None:
                facts[plain_words(fact[1])] = fact[2].strip()
            elif len(cells) > 1:
                facts[plain_words(cells[0])] = " ".join(cells[1:])
        return facts

    @cached_property
    def begun(self) -> Stamp | None:
        """The start that the lines above the table give: a date, a time or both."""
        stated = [(key, value) for key, value in self.facts.items() if _STARTED.search(key) and "geb" not in key]
        stated = [(key, value) for key, value in stated if not re.search("birth|naissance|export|print", key)]
        days = next(filter(None, (parse_date(value) for key, value in stated if "dat" in key)), ())
        for key, value in stated:
            if (stamp := parse_stamp(value)) and not ("dat" in key and parse_date(value)):
                return stamp._replace(days=stamp.days or days, seconds=min(stamp.seconds, DAY - 1e-3))
        return date_only(days) if days else None

    @cached_property
    def stated_span(self) -> tuple[Origin, float] | None:
        """The start and the length in seconds, if the lines above the table give two clock times and no more."""
        lines = [" ".join(row.cells) for row in self.above]
        stamps = [stamp for line in lines if not _NOT_THE_NIGHT.search(line.lower()) for stamp in stamps_within(line)]
        reading = clock_seconds(stamps) if len(stamps) == 2 else None
        if reading is None:
            return None
        seconds = reading[0][1] if reading[0][1] > 0 else reading[0][1] + DAY
        return reading[1], seconds

    @cached_property
    def states_ends(self) -> bool:
        """Whether a line above the table says that its times are the ends of the epochs."""
        return any(_ENDS.search(plain_words(" ".join(row.cells))) for row in self.above)

    @cached_property
    def epoch_seconds(self) -> float | None:
        """The epoch length that the lines above the table give."""
        for key, value in self.facts.items():
            stated = re.fullmatch(r"([\d.,]+) ?(s|sec\w*|min\w*)?\.?", value.lower())
            if _EPOCH_LENGTH.search(key) and stated and (length := parse_number(stated[1])):
                return length * (60 if (stated[2] or "").startswith("min") else 1)
        return None

    @property
    def epoch(self) -> float:
        return self.epoch_seconds or EPOCH_SECONDS


def _is_value(cell: str) -> bool:
    return parse_number(cell) is not None or parse_stamp(cell) is not None or bool(parse_date(cell))


def find_layout(path: Path, sheet: list[Row], codes: Codes) -> Layout:
    rows = [row for row in sheet if any(row.cells)]
    if not rows:
        raise NoStages(f"{path} is empty. Give the file with the scoring.")
    if len(rows) == 1 and (words := _one_line_list(rows[0])):
        return Layout(path, [], [""], [Row(rows[0].line, [word]) for word in words])
    header = _header_of(rows)
    latter = rows[len(rows) // 2 :]
    filled = Counter(column for row in latter for column, cell in enumerate(row.cells) if cell)
    if header is None and sum(count > 0.1 * len(latter) for count in filled.values()) <= 1:
        return _list_layout(path, sheet, filled.most_common(1)[0][0], codes)
    start = rows.index(header) if header else next((n for n, row in enumerate(rows) if _is_data(row)), len(rows))
    if (
        header is None
        and start
        and sum(map(bool, rows[start - 1].cells)) > 1
        and not _FACT.match(rows[start - 1].cell(0))
        and not rows[start - 1].cell(0).startswith("*")
    ):
        start -= 1
        header = rows[start]  # with names that tell nothing
    body = rows[start:] if header is None else [row for row in rows[start + 1 :] if row.cells != header.cells]
    body = [row for row in body if "#" not in row.cells[0] or not is_remark(row.cells[0])]
    names = header.cells if header else []
    width = min(max([len(names), *(len(row.cells) for row in body[:1000])]), 500)
    return Layout(path, rows[:start], [*names, *[""] * width][:width], body)


def _one_line_list(row: Row) -> list[str]:
    """Split a scoring on a single line, such as ``W,W,N1,…`` or ``0 0 1 …``. Empty if the line is not one."""
    words = row.cells if len(row.cells) > 1 else row.cells[0].split()
    while words and not words[-1]:
        words = words[:-1]
    known = sum(stage_named(word) is not None or parse_number(word) is not None for word in words)
    return words if len(words) > 6 and known > 0.8 * len(words) else []


def _is_data(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    if _FACT.match(cells[0]) or is_remark(cells[0]) or cells[0].startswith("*") or len(cells) < 2:
        return len(row.cells) > 1 and _is_value(cells[0])
    return _is_value(cells[0]) or any(map(stage_named, cells))


def _header_of(rows: list[Row]) -> Row | None:
    """Find the row that names most kinds of column. Of equals it is the last, since a title may mention stages."""
    best, most = None, 0
    for row in rows[:300]:
        cells = [cell for cell in row.cells[:500] if cell]
        if len(cells) < 2 or cells[0].isdigit() or _is_value(cells[0]):
            continue
        named = [cell for cell in cells if role_of(cell) not in ("", "other") and not _names_a_stage(cell)]
        if not named or cells[0].endswith(":") or any(map(_is_value, cells)):
            continue
        if len(named) == 1 and any(map(_names_a_stage, cells)):
            continue
        if (count := len(set(map(role_of, named)))) >= most and (best is None or row.cells != best.cells):
            best, most = row, count
    return best


def _names_a_stage(cell: str) -> bool:
    return stage_named(cell) not in (None, "SLEEP", "?") or bool(stage_named(cell) and says_stage(cell))


def _list_layout(path: Path, sheet: list[Row], column: int, codes: Codes) -> Layout:
    """Lay out a list with one stage a line. Every line counts, since one too many or too few shifts the night."""

    def is_title(row: Row) -> bool:
        cell = row.cell(column)
        if not cell or is_remark(cell) or _FACT.match(row.cells[0]) or stamps_within(" ".join(row.cells))[1:]:
            return True
        if code_key(cell) in codes or stage_named(cell) or parse_number(cell) is not None:
            return False
        unknown_stage = says_stage(cell) and len(plain_words(cell).split()[-1]) < 3
        return not unknown_stage and (bool(role_of(cell)) or " " in cell or len(cell) > 10)

    first = next((n for n, row in enumerate(sheet) if not is_title(row) or row.cells == [""]), len(sheet))
    above = [row for row in sheet[:first] if any(row.cells)]
    rows = [row for row in sheet[first:] if not is_remark(row.cell(0))]
    if not any(any(row.cells) for row in rows[1::2]):  # double-spaced
        rows = rows[::2]
    blank = next((row for row in rows if not any(row.cells) and row.cells != [""]), None)
    if blank and any(stage_named(cell) or _is_value(cell) for row in rows[:3] if (cell := row.cell(column))):
        raise InputError(
            f"{path}, line {blank.line} is empty, which may or may not be an epoch. "
            "Write ? there if it is an epoch without a stage, or remove the line."
        )
    name = above[-1].cell(column) if above and not _FACT.match(above[-1].cells[0]) else ""
    return Layout(path, above, [name], [Row(row.line, [row.cell(column)]) for row in rows])
