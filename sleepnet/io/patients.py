"""Telling whether recordings are of one patient. What a header says is compared in memory, and never shown."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from sleepnet.io.edf.header import decode_text, looks_like_edf
from sleepnet.io.recording import Recording

_KEY = os.urandom(16)  # the digests mean nothing outside this process
_PLACEHOLDER = re.compile(
    r"(?:x|0|na|no|none|null|unknown|onbekend|unbekannt|anon(?:iem|ym(?:ous|i[sz]ed|e)?)?|deidentified|removed|redacted"
    r"|default|patient|subject|pat|id|code|first|last|sur|name|simulated|(?:fe)?male(?:\d+yr)?)*"
)
_EDF_PLUS = re.compile(r"(\S+) +([MFX]) +(X|\d\d-\w{3}-\d{4}) +(\S+).*", re.IGNORECASE)


@dataclass(frozen=True)
class Patient:
    """Keyed digests of what a header says, each None where it is blank or anonymised."""

    code: bytes | None = field(default=None, repr=False)
    name: bytes | None = field(default=None, repr=False)
    birth: bytes | None = field(default=None, repr=False)
    sex: bytes | None = field(default=None, repr=False)

    @classmethod
    def of(cls, code: str = "", name: str = "", birth: str = "", sex: str = "") -> "Patient":
        return cls(_digest(code), _digest(name), _digest(birth), _digest(sex))

    @classmethod
    def of_edf_field(cls, raw: bytes) -> "Patient":
        """EDF+ gives code, sex, birth date and name. Plain EDF gives free text, which counts as the code."""
        text = decode_text(raw).replace("\0", " ").strip()
        parts = _EDF_PLUS.fullmatch(text)
        return (
            cls.of(parts[1], parts[4], parts[3], parts[2]) if parts else cls.of(re.sub(r"^(X +)?[MF]( |$)", "", text))
        )

    def same_as(self, other: "Patient") -> bool | None:
        """False if anything that both state differs; True if a code or a name agrees; else None."""
        pairs = [(self.code, other.code), (self.name, other.name), (self.birth, other.birth), (self.sex, other.sex)]
        if any(one and two and one != two for one, two in pairs):
            return False
        return True if any(one and two for one, two in pairs[:2]) else None


def _digest(text: str) -> bytes | None:
    plain = "".join(filter(str.isalnum, text.casefold()))
    if _PLACEHOLDER.fullmatch(plain):
        return None
    return hashlib.blake2b(plain.encode(), key=_KEY, digest_size=16).digest()


def patient_in(path: Path) -> Patient:
    """The patient of an EDF or BDF file, from its first bytes alone. Other and unreadable files name nobody."""
    try:
        with path.open("rb") as file:
            head = file.read(256)
    except OSError:
        return Patient()
    return Patient.of_edf_field(head[8:88]) if looks_like_edf(head) else Patient()


def same_patient(one: Path | Recording, other: Path | Recording) -> bool | None:
    """Whether two files' headers name one patient; None if they do not say, as after anonymising."""
    paths = [source.path if isinstance(source, Recording) else source for source in (one, other)]
    first, second = (Patient() if path is None else patient_in(path) for path in paths)
    return first.same_as(second)
