"""Reasons not to trust an epoch."""

from enum import IntFlag


class Flag(IntFlag):
    MISSING = 1
    FLAT = 2
    HIGH_AMPLITUDE = 4
    MAINS_HUM = 8
    BEAT_ARTEFACT = 16
    LOW_CONFIDENCE = 32
    UNFAMILIAR = 64
    USED_FOR_FINETUNING = 128  # no fault, but the model has seen the answer


FLAG_NAMES = {flag: name.lower() for name, flag in Flag.__members__.items()}


def flag_text(bits: int) -> str:
    """Flags as the hypnogram CSV spells them, such as ``flat|mains_hum``."""
    return "|".join(name for flag, name in FLAG_NAMES.items() if bits & flag)


def flag_bits(text: str) -> int:
    """The reverse of `flag_text`. Other words, such as a reviewer's notes, are passed over."""
    words = {word.strip().lower() for word in text.split("|")}
    return sum(int(flag) for flag, name in FLAG_NAMES.items() if name in words)
