"""Text files in whichever encoding they were saved, and words in whichever spelling."""

import codecs
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from sleepnet.core.errors import InputError, warn

MEGABYTE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?:iso|windows|cp|latin|mac)[\w-]*)""", re.IGNORECASE)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


class NotText(InputError):
    """The file is binary."""


def read_bytes(path: Path, megabytes: int) -> bytes:
    """Read a whole file, unless it is larger than any real one of its kind."""
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Check the path.")
        if (size := path.stat().st_size) > megabytes * MEGABYTE:
            raise InputError(
                f"{path} is {size / MEGABYTE:.0f} MB, and the limit for such a file is {megabytes} MB. "
                "Check that it is the right file, or export fewer columns and events."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from None


def decode(path: Path, content: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 into text with plain line ends."""
    text = _decoded(path, content).rstrip("\0")
    if "\0" in text:
        raise NotText(f"{path} is not a text file, or is damaged. Export it again as text, CSV or xlsx.")
    return _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(path: Path, content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    head = content[:2000].rstrip(b"\0")
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) > 0:
            return content.decode(encoding, errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    declared = _DECLARED.match(head)
    try:
        return content.decode("utf-8")
    except UnicodeError:
        with suppress(UnicodeError, LookupError):
            if declared:
                return content.decode(declared[1].decode())
    # Byte by byte, since a UTF-8 file that was edited on Windows may hold both.
    text = content.decode("utf-8", errors="surrogateescape")
    if b"\0" not in content and re.search("[\udc80-\udcff]{3}", text):
        warn(f"{path} is not UTF-8, and is read as Windows-1252. If its letters look wrong, save it as UTF-8.")
    return text.translate(_WINDOWS_1252)


@lru_cache(maxsize=4096)
def plain_words(text: str) -> str:
    """Reduce text to lower-case words without accents or punctuation: ``Durée[s]`` becomes ``duree s``."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text[:200]) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+|\?", letters.casefold()))


def quoted(text: str) -> str:
    """Quote a value from a file for a message, cut short and made printable."""
    shown = "".join(c if c.isprintable() else " " for c in text[:40])
    return f"'{shown}{'…' if len(text) > 40 else ''}'"
