"""The flags that mark an epoch as doubtful, and their spelling in tables."""

from enum import IntFlag


class Flag(IntFlag):
    """A reason to doubt one epoch. An epoch's flags are the bits of one integer."""

    MISSING = 1
    FLAT = 2
    HIGH_AMPLITUDE = 4
    MAINS_HUM = 8
    BEAT_ARTEFACT = 16
    LOW_CONFIDENCE = 32
    UNFAMILIAR = 64
    USED_FOR_FINETUNING = 128  # no fault, but the model has seen the answer
    LOW_VOLTAGE = 256
    SUPPRESSION = 512
    RHYTHMIC_DISCHARGE = 1024
    NOT_EEG = 2048
    DISAGREEMENT = 4096  # the members of an ensemble part ways
    # These three say what kind of RHYTHMIC_DISCHARGE it is, and come only together with it.
    PERIODIC_DISCHARGES = 1 << 13
    RHYTHMIC_DELTA = 1 << 14
    SEIZURE_LIKE_RUN = 1 << 15
    DISCHARGES_ELSEWHERE = 1 << 16  # in a lead that is not staged
    CLIPPING = 1 << 17
    SWEAT = 1 << 18
    SWAY = 1 << 19  # from a ventilator, or from rocking
    ELECTRODE_POP = 1 << 20
    EXCESS_BETA = 1 << 21


# Patterns that no sleep stage describes. Such an epoch keeps the model's stage, and counts in no sleep total.
NOT_SLEEP = int(Flag.LOW_VOLTAGE | Flag.SUPPRESSION | Flag.RHYTHMIC_DISCHARGE | Flag.NOT_EEG)
FLAG_NAMES = {flag: name.lower() for name, flag in Flag.__members__.items()}


def flag_text(bits: int) -> str:
    """Spell an epoch's flags as the hypnogram CSV does, such as ``flat|mains_hum``."""
    return "|".join(name for flag, name in FLAG_NAMES.items() if bits & flag.value) if bits else ""


def flag_bits(text: str) -> int:
    """Read flags from their names. Other words, such as a reviewer's notes, are passed over."""
    words = {word.strip().lower() for word in text.split("|")}
    return sum(int(flag) for flag, name in FLAG_NAMES.items() if name in words)
