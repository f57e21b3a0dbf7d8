"""One self-contained, printable HTML page: no scripts, and nothing fetched."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet import __version__
from sleepnet.core.findings import Finding
from sleepnet.core.wording import ABSENT, DO_NOT_TRUST
from sleepnet.io.outputs import write_text
from sleepnet.report.plots import png_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMERIC = re.compile(
    r"[–<>+−-]? ?(\d[\d.,]*( to [+−-]?[\d.]+)?( ?(%|h|min|s|µV|Hz))?( \d+ min)?( ± [\d.]+)?( \(.*\))?)?"
)


@dataclass(frozen=True)
class Table:
    """Cells are text, numbers (floats get three decimals) or None."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    note: str = ""

    @property
    def cells(self) -> list[list[str]]:
        return [[cell_text(value) for value in row] for row in self.rows]

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold only figures, and so align to the right."""
        columns = zip(*self.cells, strict=True) if self.rows else [() for _ in self.header]
        return [place > 0 and all(map(_NUMERIC.fullmatch, column)) for place, column in enumerate(columns)]


@dataclass(frozen=True)
class Section:
    """Shown in this order: warnings, text, tiles, figures, tables. A blank line in ``text`` starts a paragraph."""

    heading: str
    text: str = ""
    tables: Sequence[Table] = ()
    figures: Sequence[Figure | tuple[str, Figure]] = ()  # with or without a caption
    tiles: Sequence[tuple[str, str, str]] = ()  # headline figures: label, value, remark
    folded: bool = False  # for reference material: closed until clicked
    warnings: Sequence[Finding | str] = ()  # about this section alone


def cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return f"{float(value):.3f}" if math.isfinite(value) else ABSENT
    return ABSENT if value is None else str(value)


def is_severe(warning: Finding | str) -> bool:
    """Tell whether a page's warning gets the red banner. A caller's plain sentence says so in its words."""
    if isinstance(warning, str):
        return DO_NOT_TRUST in warning
    return warning.severe


def _picture(item: Figure | tuple[str, Figure]) -> dict[str, Any]:
    caption, figure = item if isinstance(item, tuple) else ("", item)
    width = min(100, round(10 * figure.get_figwidth()))
    return {"caption": caption, "width": width, "data": base64.b64encode(png_bytes(figure)).decode("ascii")}


def page_html(
    title: str,
    sections: Sequence[Section],
    subtitle: str = "",
    warnings: Sequence[Finding | str] = (),
    *,
    template: str = "page.html",
    **context: Any,
) -> str:
    """Render a page, with all text escaped. Severe findings come first, and look unlike the others."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    templates = Environment(
        loader=PackageLoader("sleepnet.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.globals |= {"picture": _picture, "version": __version__, "is_severe": is_severe}
    ordered = sorted({str(one): one for one in warnings}.values(), key=lambda warning: not is_severe(warning))
    return templates.get_template(template).render(
        title=title, subtitle=subtitle, warnings=ordered, sections=sections, **context
    )


def write_page(
    path: Path, title: str, sections: Sequence[Section], subtitle: str = "", warnings: Sequence[Finding | str] = ()
) -> None:
    """Write the page atomically."""
    write_text(path, page_html(title, sections, subtitle, warnings))
