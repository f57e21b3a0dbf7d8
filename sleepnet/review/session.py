"""One recording at the scoring page: its scoring, perhaps a model, and perhaps an audit."""

import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.evaluation.audit import BY_AUDIT, BY_MODEL, BY_SCORER, NO, YES, audit_for, load_audit
from sleepnet.inference.explanation import EpochExplanation, explain_epochs
from sleepnet.inference.model import Model
from sleepnet.io.channels.selection import FOR_STAGING, usual_eeg
from sleepnet.io.recording import Recording, same_recording
from sleepnet.io.scoring import read_scoring
from sleepnet.review.audit_result import audit_result
from sleepnet.review.finetune_button import Status, finetuned, held_back, judged
from sleepnet.review.overview import Closing, Overview
from sleepnet.review.scoring_file import Score, ScoringFile, suggested_epochs

_LEARNING_SHARE = 0.8  # of the progress bar; the rest is staging again


@dataclass(frozen=True)
class Staging:
    """A model, and how the recording is brought to it."""

    model: Model
    source_for: Callable[[Model], Source]
    variant: str | None
    finetuned_path: Path
    plug_ins: Mapping[str, str | None]


@dataclass(frozen=True)
class Auditing:
    """What to audit.

    Attributes
    ----------
    count : int or None
        The size of the sample, or None for the one that is stored.
    advice : str
        What to do once it is scored.
    staged : Path or None
        The stages to check, if they come from a file and not from a model.
    """

    count: int | None
    advice: str
    staged: Path | None = None


class Key(NamedTuple):
    """A key that scores an epoch, or with no stage takes its score away."""

    epoch: int
    stage: str | None
    led: bool = False  # the model's suggestion or its disagreement led to this epoch
    seen: bool = False  # the page has shown the model's stage for it
    undo: bool = False


class Session:
    """The state behind the page. Requests read its attributes while a background thread replaces them.

    Parameters
    ----------
    recording : Recording
    scoring : ScoringFile
    staging : Staging, optional
    title : str
        What the page calls the patient.
    eeg : str, optional
        The derivation of the overview, if there is no model.
    epochs : int, optional
        How many suggested epochs to lead through.
    blind : bool
        Begin with the model hidden. In an audit it stays hidden.
    auditing : Auditing, optional
    notes : sequence of dict
        Warnings to show, each with its ``text`` and whether it is ``grave``. More may be added later.
    """

    def __init__(
        self,
        recording: Recording,
        scoring: ScoringFile,
        staging: Staging | None = None,
        *,
        title: str,
        eeg: str | None = None,
        epochs: int | None = None,
        blind: bool = False,
        auditing: Auditing | None = None,
        notes: Sequence[dict[str, Any]] = (),
    ) -> None:
        self.recording, self.scoring, self.staging, self.auditing = recording, scoring, staging, auditing
        self.title, self.epochs = title, epochs
        self.blind = auditing is not None or (blind and staging is not None)
        self._closing = threading.Event()
        self.overview = Overview(recording, scoring.offset, self._closing)
        if not self.overview.count:
            raise InputError(
                f"{recording.name} lasts {recording.duration:g} s, and holds no whole 30 s epoch. "
                "Give a longer recording."
            )
        self.source = staging.source_for(staging.model) if staging else _source_without_model(recording, eeg)
        self.hypnogram: Hypnogram | None = None  # by the latest model
        self.edition = 0  # counts the hypnograms
        self.suggested: list[int] = []
        self.sample = self._stored_sample()  # an audit's epochs, in the order in which they are asked
        self.problem = ""
        self.finetuning = Status()
        self._notes, self._notes_before_staging = notes, len(notes)
        self._shown: tuple[Model, Source, str | None] | None = None  # what gave the hypnogram
        self._original: Hypnogram | None = None
        self._replaced: dict[int, Score] = {}  # the first score of each epoch that a key has replaced
        self._result: tuple[int, dict[str, Any]] | None = None  # of the audit, with the scoring's revision
        self._worker: threading.Thread | None = None
        self._starting = threading.Lock()

    def _stored_sample(self) -> list[int]:
        """Give the audit's epochs if they need not be drawn, so that scoring goes on before the recording is read."""
        stored = load_audit(self.scoring.path)
        if stored is None:
            return []
        if stored.recording and not same_recording(stored.recording.removeprefix("r"), self.scoring.recording_id[1:]):
            raise InputError(
                f"{self.scoring.path} belongs to the audit of another recording than {self.recording.name}. "
                "Choose another --out."
            )
        if self.auditing is None:
            if self.staging and not self.blind:
                warn("This scoring has an audit. An epoch of it that you score with the model in view is no check.")
            return []
        return list(map(int, stored.epochs)) if self.auditing.count in (None, len(stored.epochs)) else []

    @property
    def notes(self) -> list[dict[str, Any]]:
        """The warnings to show. Those raised since staging began may tell its stages, so a blind page gets none."""
        return list(self._notes[: self._notes_before_staging] if self.blind else self._notes)

    @property
    def stages(self) -> dict[int, str]:
        """The user's stages. An audit shows only its own answers, since the others may have followed the model."""
        scores = self.scoring.scores.items()
        return {epoch: score.stage for epoch, score in scores if self.auditing is None or score.is_answer}

    def set_blind(self, blind: bool) -> None:
        """Hide or show the model, on every page that is open."""
        if self.auditing is not None:
            raise InputError("An audit is scored blind. To see the model afterwards, run review without --audit.")
        self.blind = blind and self.staging is not None

    def score(self, keys: Sequence[Key]) -> None:
        """Save the keys, with how each epoch was chosen and whether the model was in view."""
        self.scoring.change({key.epoch: self._score_for(key) for key in keys})

    def _score_for(self, key: Key) -> Score | None:
        if self.auditing and key.epoch not in self.sample:
            raise ValueError(f"epoch {key.epoch} is not in the audit's sample")
        if (before := self.scoring.scores.get(key.epoch)) is not None:
            self._replaced.setdefault(key.epoch, before)
        first = self._replaced.get(key.epoch)
        if self.auditing:
            if key.stage is not None:
                return Score(key.stage, BY_AUDIT, YES)
            return first if first and not first.is_answer else None
        if key.stage is None:
            return None
        if key.undo and first and first.stage == key.stage:
            return first
        chosen_by = BY_MODEL if key.led else BY_SCORER
        if before and before.chosen_by in (BY_AUDIT, BY_MODEL):
            chosen_by = before.chosen_by
        return Score(key.stage, chosen_by, YES if self.staging is None or (self.blind and not key.seen) else NO)

    def result(self) -> dict[str, Any] | None:
        """Give the audit's agreement and intervals, but only once every epoch of the sample has its answer."""
        revision, hypnogram = self.scoring.revision, self.hypnogram
        if self.auditing is None or hypnogram is None or not self.sample or set(self.sample) - self.stages.keys():
            return None
        if self._result is None or self._result[0] != revision:
            self._result = revision, audit_result(hypnogram, self.scoring.path, self.auditing.advice)
        return self._result[1]

    def explain(self, epoch: int) -> EpochExplanation:
        """Work out what the model's stage for an epoch rests on. A blind session refuses."""
        shown, hypnogram = self._shown, self.hypnogram
        if not self.blind and shown and hypnogram and hypnogram.stages[epoch] != UNSCORED:
            model, source, variant = shown
            (explanation,) = explain_epochs(model, source, hypnogram, [epoch], variant)
            if not self.blind:  # it may have become so meanwhile
                return explanation
        raise InputError("Only a stage that is shown can be explained.")

    def _stage(self, model: Model, source: Source, variant: str | None) -> Hypnogram:
        hypnogram = self.overview.staged(model, source, variant)
        self._shown = model, source, variant
        return hypnogram

    def _in_background(self, work: Callable[[], None], failed: Callable[[str], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except Closing:
                pass
            except (InputError, OSError) as error:
                failed(str(error))
            except Exception as error:  # the scoring must go on whatever becomes of the model
                traceback.print_exc()
                failed(f"{type(error).__name__}: {error}. The terminal has the details.")

        self._worker = threading.Thread(target=guarded, name="sleepnet review", daemon=True)
        self._worker.start()

    def start(self, delay: float = 0.0) -> None:
        """Begin to read and stage the recording, after so many seconds."""

        def work() -> None:
            self._closing.wait(delay)
            if self.staging and self.source:
                hypnogram = self._stage(self.staging.model, self.source, self.staging.variant)
            else:
                hypnogram = self.overview.unstaged(self.source)
            if self.auditing is None:
                # Suggestions lie closer where the model gives a rare stage, which a blind scorer must not learn.
                guide = self.overview.unstaged(None) if self.blind else hypnogram
                self.suggested = suggested_epochs(guide, self.scoring, self.epochs)
            elif self.auditing.staged is not None:
                hypnogram = read_scoring(self.auditing.staged)
            elif not self.sample:
                audit = audit_for(self.scoring.path, hypnogram, self.auditing.count, self.scoring.recording_id)
                self.sample = list(map(int, audit.epochs))
            self._original = self.hypnogram = hypnogram
            self.edition += 1

        def failed(message: str) -> None:
            lost = "The audit's sample could not be drawn" if self.auditing and not self.sample else ""
            self.problem = f"{lost or 'The overview could not be finished, but you can go on scoring'}: {message}"
            warn(self.problem)

        self._in_background(work, failed)

    def wait(self, seconds: float | None = None) -> None:
        """Wait until the work in the background is done, or that long."""
        if self._worker:
            self._worker.join(seconds)

    def close(self) -> None:
        """End the work in the background."""
        self._closing.set()
        self.wait()
        self.scoring.refresh()

    def finetune(self) -> None:
        """Begin to fine-tune. It always starts from the model that was given, so the epochs held back stay unseen."""
        staging, before = self.staging, self._original
        if staging is None:
            raise InputError(
                "There is no model to fine-tune. Run the command again with --model pretrained, or a model file. "
                "Your scoring is kept."
            )
        if before is None:
            raise InputError(
                self.problem or "The model is still staging the recording. Try again when it has finished."
            )
        with self._starting:
            if self.finetuning.state == "running":
                return
            scoring = self.scoring.hypnogram(self.overview.count)
            held = held_back(scoring, before)
            self.finetuning = Status("running", "Getting ready")

        def progress(share: float) -> None:
            if self._closing.is_set():
                raise Closing
            self.finetuning = Status("running", "Learning from your scoring", _LEARNING_SHARE * share)

        def work() -> None:
            source, name = self.source or staging.source_for(staging.model), str(self.scoring.path)
            model, lines = finetuned(staging.model, source, scoring.without(held), name, progress, **staging.plug_ins)
            model.save(staging.finetuned_path)
            print(f"Model: {staging.finetuned_path}", flush=True)
            self.finetuning = Status("running", "Staging with the new model", _LEARNING_SHARE)
            variant = staging.variant if staging.variant in model.variants else None
            self.hypnogram = self._stage(model, staging.source_for(model), variant)
            self.edition += 1
            scores, cautions = judged(scoring.without(~held), before, self.hypnogram)
            saved = f"It is saved as {staging.finetuned_path}, and the page now shows its stages."
            self.finetuning = Status("done", share=1.0, lines=[*cautions, *lines, saved], agreement=scores)

        def failed(message: str) -> None:
            self.finetuning = Status("failed", lines=[message])

        self._in_background(work, failed)


def _source_without_model(recording: Recording, eeg: str | None) -> Source | None:
    """Read the named EEG or the usual one, if there is any."""
    eeg = eeg or usual_eeg(recording, FOR_STAGING)
    return None if eeg is None else Source(recording, Inputs.of(eeg=eeg))
