"""The monitor's loop: look at the recording, stage what is new, and keep the table, the page and the user informed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from sleepnet.core.ages import DAYS_PER_YEAR, days_from_years
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import say
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.data.batch import entry_for
from sleepnet.data.night import Entry
from sleepnet.inference.alerts import Alerts, time_text
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.live.following import FileFollower, FolderFollower, Obstacle
from sleepnet.inference.live.page import LivePage
from sleepnet.inference.live.table import LiveTable
from sleepnet.inference.model import Model, load_model
from sleepnet.inference.recordings import grid_offset, seen_seconds, source_for
from sleepnet.inference.staging import marked_seen
from sleepnet.inference.stream import LiveStaging
from sleepnet.io.joining import JoinedRecording
from sleepnet.io.outputs import file_digest
from sleepnet.io.recording import Recording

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
    timezone: str | None = None


class ModelWatch:
    """Watches the model file, which a newly fine-tuned model may replace while the monitor runs."""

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
        """Make this the model in use."""
        self.model = model
        digest = file_digest(self._path).decode()[:16] if self._path.is_file() else self._path.name
        tuned = ", fine-tuned" if model.finetuning else ""
        name = f"{model.method['name']} ({model.fitted.variant_name(self._variant, causal=True)}{tuned})"
        self.identity = {"name": name, "digest": digest}  # no file name: it may hold the patient's

    def newer(self) -> Model | None:
        """Load the model that has taken the file's place, once it is written whole and if it gives the same classes."""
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


@dataclass
class _Montage:
    """The files from ``first`` up to ``stop``, which have the same leads, and their staging."""

    live: LiveStaging
    first: int
    stop: int
    onset: float  # of the first file, in seconds from the start of the recording


def _span_text(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"


class Monitor:
    """Stages a recording as it grows. ``show`` is given each new row, as a hypnogram and the epoch in it."""

    def __init__(self, settings: Settings, show: Callable[[Hypnogram, int], None]) -> None:
        self._settings, self._show = settings, show
        self._models = ModelWatch(settings.model, settings.variant)
        self._table = LiveTable(settings.out)
        reading = (settings.follow, settings.unit, settings.timezone or self._table.timezone)
        self._follower = (
            FolderFollower(*reading, self._table.begins_with, settings.same_patient)
            if settings.follow.is_dir()
            else FileFollower(*reading)
        )
        self._page = LivePage(settings.report, self._table) if settings.report else None
        self._idle = 0.0
        self._silent_until = 0.0  # idle seconds at which to speak of the silence again; 0 while data comes
        self._restart()

    def _restart(self) -> None:
        """Stage from the first epoch on. The rows that the table has already stay as they are."""
        self._montage: _Montage | None = None
        self._placed = 0  # files that have been given a montage, or passed over
        self._unstaged: Obstacle | None = None  # set while the latest file lacks the model's leads
        self._seen: list[tuple[float, float]] | None = None
        self._latest: Hypnogram | None = None
        self._alerts, self._table.staged = Alerts(), 0

    def _entry(self) -> Entry:
        """Look up the code and the age that were given, or that a manifest has."""
        return entry_for(self._follower.files[0].path, self._settings.name, days_from_years(self._settings.age_years))

    def _staging(self, model: Model, recording: Recording) -> LiveStaging:
        """Begin to stage a file, from the table's next row on."""
        years = None if (days := self._entry().age_days) is None else days / DAYS_PER_YEAR
        source = source_for(model, recording, eeg=self._settings.eeg, causal=True, age_years=years)
        first = grid_offset(model, source) if self._table.first_onset is None else self._table.first_onset
        return LiveStaging(
            model, source, self._settings.variant, first % EPOCH_SECONDS + EPOCH_SECONDS * self._table.staged
        )

    def _announce_start(self, live: LiveStaging) -> None:
        model, settings = self._models.model, self._settings
        asked, used = (model.fitted.variant_name(settings.variant, causal) for causal in (False, True))
        variant = used if used == asked else f"{used}, in place of {asked}, which needs later epochs"
        source = live.source
        say(f"Following {source.channel} in {source.name}, with the causal variant {variant}. Stop with Ctrl-C.")
        if self._page:
            facts = model_facts(model) | {"Variant": variant, "Staging": "live, with no later epoch"}
            self._page.begin(settings.name or self._entry().label, facts)

    def _take_over(self, model: Model) -> None:
        try:
            if gone := self._follower.lost_file():
                raise InputError(f"It has to stage from the start, and {gone} is gone, or has been replaced.")
            self._staging(model, self._follower.files[self._montage.first if self._montage else 0])
        except InputError as error:
            warn(f"The new {self._settings.model} cannot take over, so the earlier model goes on. {error}")
            return
        self._models.accept(model)
        self._restart()

    def _has_same_leads(self, montage: _Montage, number: int) -> bool:
        try:
            joined = JoinedRecording(self._follower.files[montage.first : number + 1])
            next(joined.blocks(montage.live.epocher.wanted, since=math.inf), None)
        except InputError:
            return False
        return montage.stop == number

    def _place_next_file(self) -> None:
        """Go on into the next file. If its montage is another, choose the leads anew; if it has none, pass over it."""
        files, number, earlier = self._follower.files, self._placed, self._montage
        self._placed, self._unstaged = number + 1, None
        if earlier and self._has_same_leads(earlier, number):
            earlier.stop += 1
            return
        try:
            live = self._staging(self._models.model, files[number])
        except InputError as error:
            if earlier is None and self._placed == len(files):
                raise
            message = f"{files[number].path} is passed over, and its time gets no stages. {error}"
            self._unstaged = Obstacle("sleepnet has passed over a file, because it lacks the model's leads.", message)
            warn(message)
            return
        self._montage = _Montage(live, number, number + 1, JoinedRecording(files).offsets[number])
        if earlier is None:
            self._announce_start(live)
        else:
            warn(f"The montage changes in {files[number].path}. Staging starts anew there, on {live.source.channel}.")

    def _stage_new(self) -> None:
        while True:
            if (montage := self._montage) is not None:
                epocher, joined = (
                    montage.live.epocher,
                    JoinedRecording(self._follower.files[montage.first : montage.stop]),
                )
                for block in joined.blocks(epocher.wanted, _BLOCK_SECONDS, epocher.seconds - montage.onset + 1e-4):
                    for epochs in montage.live.cut(block.samples, montage.onset + block.onset):
                        self._stage(montage.live, epochs)
            if self._placed == len(self._follower.files):
                break
            self._place_next_file()
        if self._latest is not None:  # after a restart: what still holds
            self._tell_alerts(time_text(self._latest, self._latest.onsets[-1]))

    def _stage(self, live: LiveStaging, epochs: Epochs) -> None:
        first = self._follower.files[0]
        if self._seen is None:  # the fingerprint needs the first half-minute
            self._seen = seen_seconds(live.model, first.fingerprint)
            self._table.begin(first.fingerprint, self._models.identity, bool(self._seen))
        staged = marked_seen(live.stage([epochs]), self._seen)
        self._latest = hypnogram = replace(
            staged, start=first.start, start_time=first.start_time, timezone=first.timezone
        )
        first_new = len(hypnogram) - self._table.add(hypnogram)
        for epoch in range(len(hypnogram)):
            self._alerts.add(hypnogram, epoch)
            if epoch >= first_new:
                self._show(hypnogram, epoch)
                self._tell_alerts(time_text(hypnogram, hypnogram.onsets[epoch]))
        if self._page:
            self._page.add(epochs, hypnogram)

    def _tell_alerts(self, when: str) -> None:
        findings, ended = self._alerts.news()
        for note in ended:
            say(f"{when}: {note}.")
        announce(findings, when)

    def _why_stale(self) -> str:
        """Say for the page why no new stages come, if none do, and warn of a long silence."""
        follower, idle = self._follower, self._idle
        patience = max(_LEAST_SILENCE, 2.5 * min(follower.usual_pause, _SILENCE_REMINDER))
        if idle < patience and self._silent_until:
            say("Data is coming again.")
            self._silent_until = 0.0
        age = follower.data_age - (follower.idle_seconds - idle)  # as of the look
        if age < patience:
            return self._unstaged.cause if self._unstaged else ""
        obstacle = follower.obstacle()
        since = time.strftime("%H:%M:%S" if age < 12 * 3600 else "%Y-%m-%d %H:%M", time.localtime(follower.data_time))
        if idle >= max(patience, self._silent_until):
            self._silent_until = idle + max(_SILENCE_REMINDER, min(idle, 3600.0))
            hint = obstacle.message if obstacle else "Check the recorder."
            warn(f"No data for {_span_text(idle)}: the followed file last grew at {since}. Still waiting. {hint}")
        if obstacle:
            return f"{obstacle.cause} The terminal says more."
        return f"The recorder has written nothing since {since}."

    def _why_idle(self, limit: float) -> str:
        follower = self._follower
        if not follower.files:
            raise InputError(
                f"{follower.path} holds no data record, and has stopped growing. Check that it is being recorded."
            )
        slow = "Some recorders write only now and then: if this one is still on, give a longer time, such as 300."
        hint = obstacle.message if (obstacle := follower.obstacle()) else slow if limit < 60 else ""
        return f"Stopped, because no data came to {follower.path} for {limit:g} s (--stop-after-idle). {hint}".rstrip()

    def step(self) -> None:
        """Look once, and deal with whatever is new."""
        readable = self._follower.look()
        self._idle = self._follower.idle_seconds  # as of the look: staging and drawing may take long
        if readable:
            if self._montage and (model := self._models.newer()) is not None:
                self._take_over(model)
            self._stage_new()
        self._table.flush()
        stale = self._why_stale()
        if self._page and self._montage:
            self._page.refresh(self._follower.data_time, self._alerts.active, stale)

    def run(self) -> None:
        """Go on until Ctrl-C, or until no data has come for ``stop_after_idle`` seconds."""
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
            if self._page and self._montage:
                self._page.close(self._follower.data_time, self._alerts.active, why)
            self._table.close()
