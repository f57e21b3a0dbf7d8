"""One sitting at the scoring page: a recording, its scoring, and perhaps a model."""

import math
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sleepnet.core.epochs import Epochs, Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.inference.model import Model
from sleepnet.inference.recordings import stage_source
from sleepnet.io.channels.selection import FOR_STAGING, usual_eeg
from sleepnet.io.recording import Recording
from sleepnet.report.spectrogram import FREQUENCIES, epoch_spectra
from sleepnet.review.finetune_button import Status, finetuned, held_back, judged
from sleepnet.review.scoring_file import ScoringFile, suggested_epochs

# What the page shows of the whole recording. It is worked out in the background, while the user already scores.


class Closing(Exception):
    """The server is stopping, and work in the background ends with it."""


def signal_source(recording: Recording, eeg: str | None) -> Source | None:
    """Without a model: the named EEG or the usual one, if there is any."""
    eeg = eeg or usual_eeg(recording, FOR_STAGING)
    return None if eeg is None else Source(recording, Inputs(eeg=eeg))


class Overview:
    """A spectrum and the flags of each epoch on the grid ``offset + 30 k``. The first ``read`` are filled in."""

    def __init__(self, recording: Recording, offset: float, closing: threading.Event) -> None:
        self._start, self._offset, self._closing = recording.start, offset, closing
        self.count = max(math.floor((recording.duration - offset + 1e-3) / EPOCH_SECONDS), 0)
        self.read = 0
        self.spectra = np.zeros((self.count, len(FREQUENCIES)), dtype=np.uint8)  # half decibels; 0 is no signal
        self.flags = np.zeros(self.count, dtype=np.uint32)
        self._usable = np.ones(self.count, dtype=bool)
        self._reference: float | None = None

    def _take(self, epochs: Epochs) -> None:
        span = slice(self.read, self.read + len(epochs))
        self.flags[span], self._usable[span] = epochs.flags, epochs.usable
        if epochs.signals.shape[1] and epochs.usable.any():
            decibels = 10 * np.log10(np.maximum(epoch_spectra(epochs.signals[epochs.usable, 0]), 1e-30))
            if self._reference is None:  # a signal without a unit may be of any size
                self._reference = float(np.median(decibels))
            self.spectra[span][epochs.usable] = np.clip(np.nan_to_num(110 + 2 * (decibels - self._reference)), 1, 255)
        self.read = span.stop

    def _chunks(self, source: Source) -> Iterator[Epochs]:
        done = 0
        for epochs in source.chunks(self._offset):
            if self._closing.is_set():
                raise Closing
            if done == self.read:
                self._take(epochs)
            done += len(epochs)
            yield epochs

    def staged(self, model: Model, source: Source, variant: str | None) -> Hypnogram:
        """The model's stages. The first time, the spectra are filled in on the way."""
        return stage_source(model, source, self._chunks(source), variant, causal=False)

    def unstaged(self, source: Source | None) -> Hypnogram:
        """Fill in the spectra, and give a hypnogram that says only which epochs are usable."""
        for _ in self._chunks(source) if source else ():
            pass
        usable = Hypnogram.of(np.where(self._usable, "W", UNSCORED), first_onset=self._offset, start=self._start)
        return replace(usable, flags=self.flags)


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
