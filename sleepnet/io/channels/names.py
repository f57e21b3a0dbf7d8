"""What a channel's label says: the kind of signal, and the electrodes that it lies between."""

import re
import unicodedata
from dataclasses import dataclass

COMMON = "Ref"  # the amplifier's own reference, which unipolar leads share
MASTOIDS = ("M1", "M2")

_SCALP = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:10|[1-9]|z)|[ni]z"
_ELECTRODE = rf"{_SCALP}|[am][12]"
_SAME_PLACE = {"A1": "M1", "A2": "M2", "T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_COMMON_WORDS = {"ref", "rf", "reference"}
_FILLERS = {"eeg", "unspec", "pol", "psg", "exg", "uv", "mv", "μv"}

_NO_SIGNAL = r"\b(?:imp|imped\w*|k?ohms?|quality|off|status|rate|hr|bpm|rr|rri|spo2|sao2|effort|resp\w*|aeeg|cfm)\b"
_LEG = r"leg|tib|\b[lr]?(?:at|ta)[lr]?\d?\b|\bplm|been|bein|jamb|\barm|delt|diaph|interc|\bic\b|masset|\b[lr]emg"
_CHIN = r"chin|\bkinn?\d?\b|ment(?:al|on)|subm|\bsment"
_KINDS = {
    "ptt": r"\bptt|pulse transit",
    "ecg": r"e[ck]g|^(?:ml|lead )?(?:i|ii|iii)$|^(?:avr|avl|avf|v[1-6])$",
    "eog": r"eog|\b[lr]oc(?:\b|[am][12]|[lr]oc)|^e[12](?:\b|[ame][12])|\beye|\boog|\bauge|\boeil",
    "emg": rf"emg|{_CHIN}",
}
_EYES = {
    "left": r"loc|e1|leog|eogl|eog1|l|li|left|links|g|gauche",
    "right": r"roc|e2|reog|eogr|eog2|r|re|right|rechts|d|droite?",
}


@dataclass(frozen=True)
class Lead:
    """``active`` minus ``reference``, spelt as the label has them."""

    active: str
    reference: str

    @property
    def name(self) -> str:
        return self.active if self.reference == COMMON else f"{self.active}-{self.reference}"

    @property
    def places(self) -> tuple[str, str]:
        """The two ends under one name each, whichever convention the label follows."""
        return _SAME_PLACE.get(self.active, self.active), _SAME_PLACE.get(self.reference, self.reference)

    def mirrored(self) -> "Lead":
        """Give the same derivation on the other side of the head."""
        return Lead(_opposite(self.active), _opposite(self.reference))


def words_of(label: str) -> list[str]:
    """Split a label into words in lower case, without accents and punctuation."""
    plain = "".join(sign for sign in unicodedata.normalize("NFKD", label) if not unicodedata.combining(sign))
    return re.findall(r"[^\W_]+", plain.lower())


def kind_of(label: str) -> str | None:
    """Tell a label's kind: ``eeg``, ``eog``, ``emg``, ``ecg``, ``ptt``, ``other`` (such as impedance) or None."""
    text = " ".join(words_of(label))
    if re.search(_NO_SIGNAL, text):
        return "other"
    for kind, pattern in _KINDS.items():
        if re.search(pattern, re.sub(r"^(?:eeg|pol|psg|unspec) (?=.)", "", text)):
            return kind
    return "eeg" if "eeg" in text or eeg_lead(label) else None


def eeg_lead(label: str) -> Lead | None:
    """Read the electrodes in a label such as ``EEG F3``, ``F3-Ref``, ``C3A2`` or ``C3:M2``."""
    text = " ".join(re.sub(r"^eeg(?=[a-z])", "", word) for word in words_of(label) if word not in _FILLERS)
    text = re.sub(r"^0(?=[12] ?[am][12]\b)", "o", text)  # O1 typed with a zero
    match = re.fullmatch(rf"({_ELECTRODE})(?!\d) ?(.*)", text)
    if match is None:
        return None
    active, rest = _spelt(match[1]), match[2]
    if re.match(r"[am]1 ?[am]?2\b|[am]2 ?[am]1\b", rest):
        return Lead(active, "M1+M2")
    if second := re.match(rf"({_ELECTRODE})\b", rest):
        return Lead(active, _spelt(second[1]))
    word = rest.split(" ")[0]
    if not word or word in _COMMON_WORDS or word.isdigit():  # MNE numbers duplicate labels
        return Lead(active, COMMON)
    return Lead(active, word.upper())  # AVG, LE and so on: shared only by leads that name the same


def eyes_of(label: str) -> tuple[list[str], str]:
    """Give the eyes that an EOG label names, in its order, and the rest of it: the reference."""
    text = re.sub(r"\b([lr]oc|e[12])(?=[ame][12]|[lr]oc)", r"\1 ", " ".join(words_of(label)))
    eyes, rest = [], []
    for word in re.sub(r"\beog ([12])\b", r"eog\1", text).split():
        side = next((side for side, pattern in _EYES.items() if re.fullmatch(pattern, word)), None)
        if side is None:
            rest.append(_SAME_PLACE.get(word.upper(), word.upper()))
        elif side not in eyes:
            eyes.append(side)
    ignored = {word.upper() for word in (*_FILLERS, *_COMMON_WORDS, "eog")}
    return eyes, " ".join(word for word in rest if word not in ignored)


def is_chin(label: str) -> bool:
    return re.search(_CHIN, " ".join(words_of(label))) is not None


def is_other_muscle(label: str) -> bool:
    return not is_chin(label) and re.search(_LEG, " ".join(words_of(label))) is not None


def _spelt(electrode: str) -> str:
    return electrode.upper().replace("Z", "z").replace("FP", "Fp")


def _opposite(electrode: str) -> str:
    match = re.fullmatch(r"([A-Za-z]+)(\d+)", electrode)
    if match is None or not re.fullmatch(_ELECTRODE, electrode.lower()):
        return electrode
    number = int(match[2])
    return f"{match[1]}{number + 1 if number % 2 else number - 1}"
