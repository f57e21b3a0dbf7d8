"""One sitting at the scoring page: a recording, its scoring, and perhaps a model."""

import threading
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from sleepnet.data.extraction import Source
from sleepnet.errors import InputError, warn
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.model import Model
from sleepnet.io.recording import Recording
from sleepnet.review.finetuning import Status, finetuned, held_back, judged
from sleepnet.review.overview import Closing, Overview, signal_source
from sleepnet.review.scoring_file import ScoringFile
from sleepnet.review.suggested import suggested_epochs

_LEARNING_SHARE = 0.8  # of the progress bar; the rest is staging again


@dataclass(frozen=True)
class Staging:
    """A model, and how the recording is brought to it."""

    model: Model
    source_for: Callable[[Model], Source]
    variant: str | None
    finetuned_path: Path
    plug_ins: Mapping[str, str | None]


class Session:
    """Requests read its attributes while a background thread replaces them, each in one step."""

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
    ) -> None:
        self.recording, self.scoring, self.staging = recording, scoring, staging
        self.title, self.epochs, self.blind = title, epochs, blind
        self._closing = threading.Event()
        self.overview = Overview(recording, scoring.offset, self._closing)
        if not self.overview.count:
            raise InputError(
                f"{recording.name} lasts {recording.duration:g} s, and holds no whole 30 s epoch. "
                "Give a longer recording."
            )
        self.source = staging.source_for(staging.model) if staging else signal_source(recording, eeg)
        self.hypnogram: Hypnogram | None = None  # by the latest model
        self.edition = 0  # counts the hypnograms
        self.suggested: list[int] = []
        self.problem = ""
        self.finetuning = Status()
        self._original: Hypnogram | None = None
        self._worker: threading.Thread | None = None
        self._starting = threading.Lock()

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
                hypnogram = self.overview.staged(self.staging.model, self.source, self.staging.variant)
            else:
                hypnogram = self.overview.unstaged(self.source)
            self.suggested = suggested_epochs(hypnogram, self.scoring, self.epochs)
            self._original = self.hypnogram = hypnogram
            self.edition += 1

        def failed(message: str) -> None:
            self.problem = message
            warn(f"The overview could not be finished, but you can go on scoring: {message}")

        self._in_background(work, failed)

    def wait(self, seconds: float | None = None) -> None:
        """Until the work in the background is done, or that long."""
        if self._worker:
            self._worker.join(seconds)

    def close(self) -> None:
        self._closing.set()
        self.wait()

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
            self.hypnogram = self.overview.staged(model, staging.source_for(model), variant)
            self.edition += 1
            scores, cautions = judged(scoring.without(~held), before, self.hypnogram)
            saved = f"It is saved as {staging.finetuned_path}, and the page now shows its stages."
            self.finetuning = Status("done", share=1.0, lines=[*cautions, *lines, saved], agreement=scores)

        def failed(message: str) -> None:
            self.finetuning = Status("failed", lines=[message])

        self._in_background(work, failed)
