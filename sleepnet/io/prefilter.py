"""The recorder's filters, from the free text of a channel's header."""

import re

_VALUE = r"(\d+(?:[.,]\d*)?|[.,]\d+)\s*(khz|hz|ms|sec|s)?(?![\d.]|\s*db)"
_LOW_PASS = r"lpf?|low[ -]?pass(?: filter)?|hff?|hi(?:gh)?[ -]?(?:cut(?:[ -]?off)?|freq\w*(?: filter)?)|hc|tp|tiefpass"
_HIGH_PASS = r"hpf?|high[ -]?pass(?: filter)?|lff?|lo(?:w)?[ -]?(?:cut(?:[ -]?off)?|freq\w*(?: filter)?)|lc|tc|hochpass"
_BAND = re.compile(r"(?<![\d.,])(dc|\d*[.,]?\d+)\s*(?:hz)?\s*(?:-|–|to|\.\.)\s*(\d*[.,]?\d+)\s*hz")
_NOTCH = re.compile(r"(?<![a-z])(?:n|nf|notch|bs|band[ -]?stop)\s*[:=]?\s*[\d.,]+\s*(?:hz)?(?:\s*-\s*[\d.,]+\s*hz)?")


def _edge(names: str, text: str) -> float | None:
    found = re.search(rf"(?<![a-z])(?:{names})\s*[:=]?\s*{_VALUE}", text)
    if found is None or (value := float(found[1].replace(",", "."))) == 0:
        return None
    if found[2] in ("s", "sec", "ms"):  # a time constant
        return 1 / (6.283185307 * value * (1e-3 if found[2] == "ms" else 1))
    return value * (1e3 if found[2] == "khz" else 1)


def pass_band(prefilter: str) -> tuple[float | None, float | None]:
    """The high-pass and the low-pass edge in Hz, each None where it is off or not stated.

    Examples
    --------
    >>> pass_band("HP:0.3Hz LP:35Hz N:50Hz")
    (0.3, 35.0)
    """
    text = _NOTCH.sub(" ", prefilter.lower())
    low, high = _edge(_HIGH_PASS, text), _edge(_LOW_PASS, text)
    if low is None and high is None and (band := _BAND.search(text)):
        low, high = (float(edge.replace("dc", "0").replace(",", ".")) or None for edge in band.groups())
    if low is not None and high is not None and high <= 5 < low:  # some makers take LP for the low end of the band
        return high, low
    return (high, None) if high is not None and high <= 1 and low is None else (low, high)
