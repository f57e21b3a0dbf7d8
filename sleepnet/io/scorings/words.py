"""What scorers call the stages, in English, Dutch, German and French."""

import re
from collections.abc import Mapping
from functools import lru_cache

from sleepnet.core.errors import InputError
from sleepnet.core.stages import INDETERMINATE, UNSCORED
from sleepnet.io.tables.text import plain_words, quoted

Codes = Mapping[str, str]  # from `code_key` to a stage
CODES_OPTION = "--codes (for a cohort: dataset.codes)"
COLUMN_OPTION = "--column (for a cohort: dataset.column)"

# Spelt as `plain_words` gives them, without spaces.
_WORDS = {
    "W": "w wk wake awake waking wakefulness s0 n0 wakker waak wach wachzustand eveil eveille veille "
    "wakestate activewake quietwake activeawake quietawake aw qw activewakefulness quietwakefulness quietalert "
    "activealert crying actiefwakker rustigwakker eveilcalme eveilagite veillecalme veilleagitee",
    "N1": "n1 s1 nrem1 nonrem1 nremn1 nr1",
    "N2": "n2 s2 nrem2 nonrem2 nremn2 nr2",
    "N3": "n3 n4 s3 s4 nrem3 nrem4 nonrem3 nonrem4 nremn3 nremn4 nr3 nr4 n34 s34 s3s4 n3n4 sws slowwave deep "
    "diep diepe diepeslaap tief tiefschlaf profond lentprofond slp",
    "REM": "r rem remslaap remschlaf paradoxical paradoxal sp rapideyemovement "
    "as active activesleep actief actieve actieveslaap aktiv aktiver aktivschlaf actif agite "
    "asi asii as1 as2 activei activeii active1 active2 lvi aslvi asmixed asm lowvoltageirregular",
    "NREM": "n nr nrem nonrem nremslaap nonremslaap nremschlaf "
    "qs quiet quietsleep rustig rustige rustigeslaap ruhig ruhiger ruhigschlaf calme lent "
    "qsi qsii qs1 qs2 quieti quietii quiet1 quiet2 hvs qshvs ta qsta td qstd highvoltageslow highvoltageslowwave "
    "tracealternant tracealternans tracediscontinu tracediscontinue",
    "LIGHT": "light lightsleep lichte lichteslaap leicht leichter leichtschlaf leger lentleger n1n2",
    "NSWS": "nsws",
    "SLEEP": "sleep asleep slaap schlaf sommeil",
    INDETERMINATE: "is ind indet indeterminate indeterminatesleep intermediate t ts trans transitional "
    "transitionalsleep onbepaald onbepaalde onbepaaldeslaap overgangsslaap unbestimmt unbestimmter ubergangsschlaf "
    "indetermine transitionnel",
    UNSCORED: "? ?? ??? u uns unscored notscored noscore nostage unstaged unscorable unknown undefined none na nan "
    "null missing invalid disconnected mt m movementtime movement mvt art artefact artifact artefacts artifacts "
    "ns unsure l lightson unknownstage undetermined "
    "ongescoord nietgescoord onbekend beweging bewegingstijd "
    "artefakt bewegung bewegungszeit unbekannt unbewertet nichtbewertet "
    "mouvement inconnu noncote nonscore",
}
_STAGES = {word: stage for stage, words in _WORDS.items() for word in words.split()}
_NEWBORN_STATES = ("as", "qs", "active", "quiet")
_NUMBERED = {"0": "W", "1": "N1", "2": "N2", "3": "N3", "4": "N3", "34": "N3"}
_NUMBERED |= {"i": "N1", "ii": "N2", "iii": "N3", "iv": "N3"}
_STAGE_TERM = re.compile(r"(?:sleep ?|slaap ?|schlaf ?)?(?:stages?|stadium|stade(?: de sommeil)?)(?![a-z]{4})")
_SLEEP_TERM = re.compile(r"\b(?:sleep|slaap|schlaf|sommeil)\b")
_STATED_GAP = re.compile(r"\?+|unscored|not scored|movement time|mt|no stage")
_OTHER_EVENT = re.compile(
    r"lights? ?(on|off|out)|licht|lumiere|arousal|micro ?eveil|pno?e|desat|spo2|sao2|snor|snurk|schnarch"
    r"|ronfl|position|houding|lage\b|supine|prone|upright|\b(left|right)\b|\bp?lms?\b|limb|\bleg\b|spindle|complex|\bm?cap\b"
    r"|imped|calib|\bcal\b|record|analys|montage|video|\bnot(e|ification)|comment|marker|art[ei]fa[ck]t|\bbad\b|signal"
    r"|movement|rera|cardia|seizure|\b(start|stop|end|begin)\b"
)
_NUMBER = re.compile(r"[+-]?\d{1,9}(?:[.,]\d*)?(?:[eE][+-]0{1,2}\d)?")  # NumPy and MATLAB save 2 as 2.00e+00
_ONTOLOGY = re.compile(r"^S[DR]O:")  # the prefix in NSRR's older files


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def code_key(text: str) -> str:
    """Give one spelling to ``2``, ``2.0`` and ``02``, and to ``Drowsy`` and ``drowsy``."""
    text = text.strip()
    return f"{float(text.replace(',', '.')) + 0.0:g}" if is_number(text) else plain_words(text) or text


def _without_channel(text: str) -> str:
    """Give an event's plain words, without EDF+'s channel after ``@@`` or NSRR's code after ``|``."""
    name = re.split(r"@@|\|", text, maxsplit=1)[0]
    if _ONTOLOGY.match(name):
        name = re.sub("(?<=[a-z\\d])(?=[A-Z])", " ", name[4:].replace("NonRapidEyeMovementSleep", "NREM"))
    return plain_words(name)


@lru_cache(maxsize=4096)
def stage_named(text: str) -> str | None:
    """Give the stage that a word names, or None. A bare number names none."""
    if is_number(text):
        return None
    words = _without_channel(text)
    if not words:
        return UNSCORED
    if stage := _STAGES.get(words.replace(" ", "")):
        return stage
    if words.endswith("stage no stage"):
        return UNSCORED
    rest, terms = _STAGE_TERM.subn("", words)
    if terms and rest.strip() in ("sleep", "slaap"):
        return "SLEEP" if words.startswith(("sleep stage", "stage")) else None
    word = _SLEEP_TERM.sub("", rest).replace(" ", "")
    if terms and word in _NUMBERED and not re.search(r"\s-\d", text):
        return _NUMBERED[word]
    state, _, pattern = _SLEEP_TERM.sub("", rest).strip().partition(" ")
    if state in _NEWBORN_STATES and _STAGES.get(pattern.replace(" ", "").replace("mixed", "lvi")) == _STAGES[state]:
        return _STAGES[state]  # a newborn's state with its EEG pattern, such as "Quiet sleep, tracé alternant"
    if (glossed := re.fullmatch(r"(.+?)\s*\((.+)\)\s*", text[:80])) and word not in _STAGES:
        one, other = stage_named(glossed[1]), stage_named(glossed[2])  # such as "N3 (SWS)"
        return one if one == other or is_number(glossed[2]) else None
    return _STAGES.get(word)


def says_stage(text: str) -> bool:
    """Whether an event calls itself a stage, as ``Sleep stage X`` and RemLogic's ``SLEEP-X`` do."""
    words = _without_channel(text)
    term = _STAGE_TERM.match(words)
    return (term is not None and len(words[term.end() :].split()) in (1, 2)) or text.upper().startswith("SLEEP-")


def states_gap(text: str) -> bool:
    """Whether an event is an epoch without a stage, unlike a movement or an artefact during a stage."""
    return says_stage(text) or _STATED_GAP.fullmatch(_without_channel(text)) is not None


def is_other_event(text: str) -> bool:
    """Whether this is one of the usual events that exports list between the stages."""
    return _OTHER_EVENT.search(plain_words(text)) is not None


def parse_codes(codes: str | Mapping[str, str] | Mapping[int, str] | None) -> Codes:
    """Read ``0=W,1=REM`` or ``{0: "W", 1: "REM"}``."""
    example = f"Write {CODES_OPTION} as 0=W,1=N1,2=N2,3=N3,4=REM,9=?."
    if codes is None:
        return {}
    if isinstance(codes, str):
        items = [item for item in re.split("[,;]", codes.strip("{} ")) if item.strip()]
        pairs = [re.split("[=:]", item) for item in items]
    elif isinstance(codes, Mapping):
        pairs = [[str(code), str(word)] for code, word in codes.items()]
    else:
        raise InputError(f"The stage codes {quoted(str(codes))} are not pairs. {example}")
    meanings: dict[str, str] = {}
    for pair in pairs:
        if len(pair) != 2 or not pair[0].strip() or not pair[1].strip():
            raise InputError(f"The stage code {quoted('='.join(pair))} is not CODE=STAGE. {example}")
        stage = stage_named(pair[1].strip())
        if stage is None:
            raise InputError(
                f"The stage code {quoted('='.join(pair))} names no stage: use W, N1, N2, N3, NREM, REM or ?. {example}"
            )
        if meanings.setdefault(code_key(pair[0]), stage) != stage:
            raise InputError(f"The stage code {quoted(pair[0])} is given two meanings. {example}")
    return meanings
