"""The further columns of a hypnogram that sleepnet wrote, which may have been through a spreadsheet."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sleepnet.flags import flag_bits
from sleepnet.io.scorings.layout import Layout
from sleepnet.io.scorings.listing import Listing, ModelColumns
from sleepnet.io.tables.reading import MISSING, parse_number
from sleepnet.io.tables.text import plain_words
from sleepnet.io.tables.writing import original_text
from sleepnet.stages import SCHEMES

_TRUE = ("true", "1", "waar", "wahr", "vrai")  # a spreadsheet translates it


def _names(layout: Layout) -> list[str]:
    return [plain_words(name).replace(" ", "_") for name in layout.names]


def is_staged(layout: Layout) -> bool:
    names = set(_names(layout))
    return (
        "onset" in names
        and bool(names & {"stage", "trial_type"})
        and ("p_w" in names or {"confidence", "flag"} <= names)
    )


def with_model_columns(listing: Listing, layout: Layout) -> Listing:
    names = _names(layout)

    def texts(name: str) -> list[str]:
        return layout.cells(names.index(name)) if name in names else [""] * len(layout.rows)

    def numbers(name: str) -> NDArray[np.float64]:
        return np.array([parse_number(cell) for cell in texts(name)], dtype=np.float64)

    classes = {name[2:].upper() for name in names if name.startswith("p_")}
    scheme = next((scheme for scheme in SCHEMES.values() if set(scheme.classes) == classes), None)
    probabilities = None
    if scheme is not None:
        probabilities = np.column_stack([numbers(f"p_{name.lower()}") for name in scheme.classes])
        if (np.abs(probabilities - 0.5) > 0.501).any():
            probabilities = None  # a spreadsheet took the decimal point for a sign between thousands
    after = names.index("channel") + 1 if "channel" in names else len(names)
    curves = {
        layout.names[column]: numbers(names[column])
        for column in range(after, len(names))
        if names[column] not in ("", "trained_on")
        and all(c.lower() in MISSING or parse_number(c) is not None for c in layout.cells(column))
    }
    flags = np.array([flag_bits(cell) for cell in texts("flag")], dtype=np.uint16)
    return replace(
        listing,
        scheme=scheme,
        trained_on=any(plain_words(cell) in _TRUE for cell in texts("trained_on")),
        channel=original_text(next((cell for cell in texts("channel") if cell not in MISSING), "")),
        model_columns=ModelColumns([row.line for row in layout.rows], flags, probabilities, curves),
    )
