"""The monitor's loop: look at the recording, stage what is new, and keep the table, the page and the user informed."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sleepnet.core.ages import DAYS_PER_YEAR, days_from_years
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import say
from sleepnet.data.batch import entry_for
from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry
from sleepnet.inference.alerts import Alerts, time_text
from sleepnet.inference.cautions import model_cautions, model_facts
from sleepnet.inference.live.following import FileFollower, FolderFollower
from sleepnet.inference.live.page import LivePage
from sleepnet.inference.live.table import LiveTable
from sleepnet.inference.model import Model, load_model
from sleepnet.inference.recordings import seen_seconds, source_for
from sleepnet.inference.staging import marked_seen
from sleepnet.inference.stream import LiveStaging
from sleepnet.io.outputs import file_digest
from sleepnet.io.recording import Recording

# The monitor's model file, which a newly fine-tuned model may replace while the monitor runs.


class ModelWatch:
    def __init__(self, path: Path, variant: str | None) -> None:
        self._path, self._variant = path, variant
        self._loaded = self._last_seen = self._state()
        model = load_model(path)
        model.fitted.variant(variant)
        self.accept(model)

    def _state(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:  # such as the word pretrained
            return None
        return status.st_size, status.st_mtime_ns

    def accept(self, model: Model) -> None:
        self.model = model
        digest = file_digest(self._path).decode()[:16] if self._path.is_file() else self._path.name
        tuned = ", fine-tuned" * bool(model.finetuning)
        name = f"{model.method['name']} ({model.fitted.variant_name(self._variant, causal=True)}{tuned})"
        self.identity = {"name": name, "digest": digest}  # no file name: it may hold the patient's

    def newer(self) -> Model | None:
        """The model that has taken the file's place, once it is written whole and if it gives the same classes."""
        before, self._last_seen = self._last_seen, self._state()
        if self._last_seen in (None, self._loaded) or self._last_seen != before:
            return None
        self._loaded = self._last_seen
        try:
            model = load_model(self._path)
            model.fitted.variant(self._variant)
            if model.classes != self.model.classes:
                raise InputError(f"It has other classes ({', '.join(model.classes)}), and so needs another --out.")
        except InputError as error:
            warn(f"The new {self._path} cannot take over, so the earlier model goes on. {error}")
            return None
        return model


_POLL_SECONDS = 0.2
_BLOCK_SECONDS = 600.0
_LEAST_SILENCE, _SILENCE_REMINDER = 15.0, 300.0  # seconds


@dataclass(frozen=True)
class Settings:
    """The arguments of `sleepnet monitor`."""

    model: Path
    follow: Path
    out: Path
    report: Path | None = None
    name: str | None = None
    eeg: str | None = None
    unit: str | None = None
    age_years: float | None = None
    variant: str | None = None
    stop_after_idle: float | None = None
    same_patient: bool = False


def _span_text(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


class Monitor:
    """``show`` is given each new row, as a hypnogram and the epoch in it."""

    def __init__(self, settings: Settings, show: Callable[[Hypnogram, int], None]) -> None:
        self._settings, self._show = settings, show
        self._models = ModelWatch(settings.model, settings.variant)
        for caution in model_cautions(self._models.model):
            warn(caution)
        self._table = LiveTable(settings.out)
        self._follower = (
            FolderFollower(settings.follow, settings.unit, self._table.begins_with, settings.same_patient)
            if settings.follow.is_dir()
            else FileFollower(settings.follow, settings.unit)
        )
        self._page = LivePage(settings.report, self._table) if settings.report else None
        self._live: LiveStaging | None = None
        self._idle = 0.0
        self._silent_until = 0.0  # idle seconds at which to speak of the silence again; 0 while data comes

    def _entry(self) -> Entry:
        """With the code and the age that were given, or that a manifest has."""
        return entry_for(self._follower.files[0].path, self._settings.name, days_from_years(self._settings.age_years))

    def _source(self, model: Model, recording: Recording) -> Source:
        years = None if (days := self._entry().age_days) is None else days / DAYS_PER_YEAR
        return source_for(model, recording, eeg=self._settings.eeg, causal=True, age_years=years)

    def _begin(self, model: Model, recording: Recording) -> None:
        """Stage from the first epoch on. The rows that the table has already stay as they are."""
        settings = self._settings
        source = self._source(model, recording)
        self._live, self._alerts = LiveStaging(model, source, settings.variant), Alerts()
        self._seen: list[tuple[float, float]] | None = None
        asked, used = (model.fitted.variant_name(settings.variant, causal) for causal in (False, True))
        variant = used if used == asked else f"{used}, in place of {asked}, which needs later epochs"
        say(f"Following {source.channel} in {recording.name}, with the causal variant {variant}. Stop with Ctrl-C.")
        if self._page:
            facts = model_facts(model) | {"Variant": variant, "Staging": "live, with no later epoch"}
            title = settings.name or self._entry().label
            self._page.begin(title, facts, lambda: model_cautions(model, source))

    def _take_over(self, model: Model, recording: Recording) -> None:
        try:
            if gone := [one.path for one in self._follower.files if not one.path.exists()]:
                raise InputError(f"It has to stage from the start, and {gone[0]} is gone.")
            self._source(model, recording)
        except InputError as error:
            warn(f"The new {self._settings.model} cannot take over, so the earlier model goes on. {error}")
            return
        self._models.accept(model)
        self._begin(model, recording)

    def _stage_new(self, live: LiveStaging, recording: Recording) -> None:
        for block in recording.blocks(live.epocher.wanted, _BLOCK_SECONDS, live.epocher.seconds + 1e-4):
            for epochs in live.cut(block.samples, block.onset):
                if self._seen is None:  # the fingerprint needs the first half-minute
                    self._seen = seen_seconds(live.model, recording.fingerprint)
                    self._table.begin(recording.fingerprint, self._models.identity, bool(self._seen))
                hypnogram = marked_seen(live.stage([epochs]), self._seen)
                first_new = len(hypnogram) - self._table.add(hypnogram)
                for epoch in range(len(hypnogram)):
                    self._alerts.add(hypnogram, epoch)
                    if epoch >= first_new:
                        self._show(hypnogram, epoch)
                        self._tell_alerts(time_text(hypnogram, hypnogram.onsets[epoch]))
                self._latest = hypnogram
                if self._page:
                    self._page.add(epochs, hypnogram)
        if self._seen is None:
            return
        self._tell_alerts(time_text(self._latest, self._latest.onsets[-1]))  # after a restart: what still holds

    def _tell_alerts(self, when: str) -> None:
        warnings, ended = self._alerts.news()
        for note in ended:
            say(f"{when}: {note}.")
        announce(warnings, when)

    def _silence(self) -> str:
        """What there is to say about data that does not come."""
        follower, idle = self._follower, self._idle
        since = time.strftime("%H:%M:%S", time.localtime(follower.data_time))
        if idle < max(_LEAST_SILENCE, 2.5 * min(follower.usual_pause, _SILENCE_REMINDER)):
            if self._silent_until:
                say("Data is coming again.")
            self._silent_until = 0.0
            return ""
        if idle >= self._silent_until:
            self._silent_until = idle + max(_SILENCE_REMINDER, min(idle, 3600.0))
            hint = follower.hint() or "Check the recorder."
            warn(f"No data for {_span_text(idle)}: {follower.path} last grew at {since}. Still waiting. {hint}")
        return f"The recorder has written nothing since {since}."

    def _why_idle(self, limit: float) -> str:
        follower = self._follower
        if not follower.files:
            raise InputError(
                f"{follower.path} holds no data record, and has stopped growing. Check that it is being recorded."
            )
        slow = "Some recorders write only now and then: if this one is still on, give a longer time, such as 300."
        hint = follower.hint() or (slow if limit < 60 else "")
        return f"Stopped, because no data came to {follower.path} for {limit:g} s (--stop-after-idle). {hint}".rstrip()

    def step(self) -> None:
        """Look once, and deal with whatever is new."""
        readable = self._follower.look()
        self._idle = self._follower.idle_seconds  # as of the look: staging and drawing may take long
        if readable and (recording := self._follower.recording) is not None:
            if self._live is None:
                self._begin(self._models.model, recording)
            elif (model := self._models.newer()) is not None:
                self._take_over(model, recording)
            if self._live is not None:
                self._stage_new(self._live, recording)
        self._table.flush()
        silence = self._silence()
        if self._page and self._live:
            self._page.refresh(self._follower.data_time, self._alerts.active, silence)

    def run(self) -> None:
        """Until Ctrl-C, or until no data has come for ``stop_after_idle`` seconds."""
        limit, why = self._settings.stop_after_idle, "It met an error, which the terminal shows."
        try:
            while True:
                self.step()
                if limit is not None and self._idle >= limit and not self._follower.about_to_go_on:
                    say(self._why_idle(limit))
                    why = f"No data came for {limit:g} s."
                    break
                time.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            say("Stopped on request. The same command goes on from here.")
            why = "It was told to stop."
            raise
        finally:
            self._table.close()
            if self._page and self._live:
                self._page.close(self._follower.data_time, self._alerts.active, why)
