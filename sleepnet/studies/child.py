"""One child's part of a study: joining and staging their files, cross-fitting on their checks, and their table rows.

Each step stores its result with a digest of its inputs, and is redone only when that digest changes.
"""

from __future__ import annotations

import hashlib
import os
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet import __version__
from sleepnet.analysis.microstructure import EpochMeasures, measure_epochs, microstructure_findings, microstructure_rows
from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.findings import Finding, Severity, by_severity
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import held_warnings
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.evaluation.audit import Checks, audit_for, audit_path, load_audit, read_checks
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.exposures import exposure_states, hour_rows, period_rows
from sleepnet.evaluation.sleep_statistics import (
    DAY_SECONDS,
    EPOCH_MINUTES,
    clock_seconds,
    counted_stages,
    not_sleep,
    possible_sedation,
)
from sleepnet.evaluation.statistics_rows import findings_of, statistics_row
from sleepnet.evaluation.trust import all_findings, trust_findings
from sleepnet.finetuning.patient import cross_fit
from sleepnet.inference.cautions import age_findings
from sleepnet.inference.model import Model, load_model
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.inference.staging import LOW_CONFIDENCE
from sleepnet.io.cache import file_state
from sleepnet.io.events import Event, EventTable
from sleepnet.io.exposures import bolus_findings, doses
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.joining import join_recordings
from sleepnet.io.outputs import file_digest, remove_output, replacing, write_json
from sleepnet.io.recording import Recording
from sleepnet.io.scoring import read_scoring
from sleepnet.studies.children import Child
from sleepnet.studies.folder import FORMAT_VERSION, Json, StudyFolder, open_as, read_json
from sleepnet.studies.settings import StudySettings
from sleepnet.training.method import FinetuneSettings

FOLDS = 4
FEWEST_TO_FINETUNE = 20  # scored checks
NOT_SLEEP = "not sleep or wake"
_BESIDE_A_HEADER = (".eeg", ".dat", ".fdt")  # BrainVision's and EEGLAB's samples

Arrays = dict[str, NDArray[Any]]


def digest_of(*inputs: object) -> str:
    """Digest plain values, together with sleepnet's version."""
    return hashlib.sha256(repr((__version__, FORMAT_VERSION, inputs)).encode(errors="replace")).hexdigest()[:32]


def contents_of(path: Path | None) -> str | None:
    """Digest a file; None if there is none."""
    return file_digest(path).decode() if path is not None and path.is_file() else None


@lru_cache(maxsize=1)
def loaded_model(name: str, contents: str | None) -> Model:
    """Load a model once in each process, for as long as its file has the same ``contents``."""
    return load_model(name)


@dataclass(frozen=True)
class ChildStudy:
    """The work on one child. It pickles, so that children can be studied on several cores.

    Attributes
    ----------
    child : Child
    settings : StudySettings
    folder : StudyFolder
    model_contents, events_contents : str or None
        Digests of the model file and of the event table.
    events : EventTable or None
    events_subject : str or None
        What that table calls the child.
    """

    child: Child
    settings: StudySettings
    folder: StudyFolder
    model_contents: str | None
    events_contents: str | None = None
    events: EventTable | None = None
    events_subject: str | None = None

    def is_done(self) -> bool:
        """Whether the stored result is that of these files, settings and checks, and the staged file is intact."""
        stored = self.result()
        return stored.get("digest") == self._digest() and stored["staged"] == contents_of(self._staged_file)

    def result(self) -> Json:
        """Read what `run` stored."""
        return read_json(self._work("result.json"))

    def run(self) -> None:
        """Bring the child's staged file, audit sample and table rows up to date. Bad input becomes a ``reason``."""
        staging = read_json(self._work("staging.json"))
        if staging.get("digest") != self._staging_digest or staging["stages"] != contents_of(
            self.folder.untuned(self.child.code)
        ):
            staging = self._stage()
        result = {key: staging[key] for key in ("files", "reason", "findings")}
        if staging["reason"]:
            digest = self._digest()
            remove_output(self._staged_file)
        else:
            untuned = read_scoring(self.folder.untuned(self.child.code))
            refusal = self._draw_audit(untuned, staging)
            digest = self._digest()  # before the checks are read, as a scorer may be adding to them
            result |= self._analyse(untuned, staging, refusal)
        result |= {"digest": digest, "staged": contents_of(self._staged_file)}
        write_json(self._work("result.json"), result, guarded=False)

    def _work(self, ending: str) -> Path:
        return self.folder.work(f"{self.child.code}.{ending}")

    @property
    def _staged_file(self) -> Path:
        return self.folder.staged(self.child.code)

    @property
    def _checks_file(self) -> Path:
        return self.folder.checked(self.child.code)

    @property
    def _model(self) -> Model:
        return loaded_model(self.settings.model, self.model_contents)

    @cached_property
    def _recordings_digest(self) -> str:
        files = [(code, path and _file_states(path)) for code, path in self.child.files.items()]
        return digest_of(files, self.child.age_days, self.settings.eeg, self.settings.unit, self.settings.timezone)

    @property
    def _staging_digest(self) -> str:
        model = self.model_contents or self.settings.model
        return digest_of(self._recordings_digest, model, self.settings.variant)

    def _digest(self) -> str:
        chosen, checks = self.settings, self._checks_file
        return digest_of(
            self._staging_digest,
            (contents_of(checks), contents_of(audit_path(checks)), chosen.audit, chosen.seed),
            (chosen.finetune, chosen.microstructure, chosen.day),
            (self.events_contents, self.events_subject, chosen.exposures, chosen.bolus_minutes),
        )

    def _open(self, code: str) -> Recording:
        if (path := self.child.files[code]) is None:
            raise InputError("The manifest names no recording that is there. Correct its row.")
        return open_as(code, path, self.settings.unit, self.settings.timezone)

    def _source(self, parts: Iterable[Recording]) -> Source:
        """Join recordings for the model. Raise now, and not hours into staging, if their channels differ."""
        joined = join_recordings(list(parts), timezone=self.settings.timezone)
        joined.name = self.child.code
        years = None if self.child.age_days is None else min(self.child.age_days / DAYS_PER_YEAR, 120)
        source = source_for(self._model, joined, eeg=self.settings.eeg, age_years=years)
        if source.eeg_leads:
            next(joined.blocks(source.epocher().wanted, EPOCH_SECONDS), None)
        return source

    def _joinable(self, parts: Mapping[str, Recording], reasons: dict[str, str]) -> list[str]:
        """Choose the files to stage: all, or else the longest with those that fit it. Note why others do not."""
        with suppress(InputError):
            if parts and self._source(parts.values()):
                return list(parts)
        kept: list[str] = []
        for code in sorted(parts, key=lambda code: -parts[code].recorded_seconds):
            try:
                self._source(part for other, part in parts.items() if other in (*kept, code))
                kept.append(code)
            except InputError as error:
                reasons[code] = str(error)
        return [code for code in parts if code in kept]

    def _stage(self) -> Json:
        parts, reasons, hypnogram, reason = {}, dict[str, str](), None, ""
        with held_warnings(repeat=False) as warnings:
            for code in self.child.files:
                try:
                    parts[code] = self._open(code)
                except InputError as error:
                    reasons[code] = str(error)
            with held_warnings(repeat=False):  # staging gives those of the files that are kept
                kept = self._joinable(parts, reasons)
            try:
                if kept:
                    source = self._source(parts[code] for code in kept)
                    hypnogram = stage_source(self._model, source, source.chunks(), self.settings.variant, False)
            except InputError as error:
                reason = str(error)

        plain = self.child.without_names
        findings = [
            Finding("remark_on_input", Severity.CAUTION, str(one).removeprefix(f"{self.child.code}: "))
            for one in warnings
            if isinstance(one, SleepnetWarning) and one.finding is None
        ]
        if kept:
            texts = (f"{code} is left out. {why}" for code, why in reasons.items())
            findings += [Finding("file_left_out", Severity.CAUTION, text) for text in texts]
        findings = [replace(one, text=plain(one.text)) for one in findings]
        if hypnogram is None:
            reason = reason or f"No file can be staged. {next(iter(reasons.values()))}"
        else:
            own = [replace(one, text=plain(one.text)) for one in hypnogram.findings]
            write_hypnogram(replace(hypnogram, findings=(*own, *findings)), self.folder.untuned(self.child.code))
            if (counted_stages(hypnogram) == UNSCORED).all():
                reason = "No epoch has a usable signal. Check the lead (--eeg) and its unit (--unit)."
        staging = {
            "digest": self._staging_digest,
            "stages": contents_of(self.folder.untuned(self.child.code)),
            "recording": source.fingerprint if hypnogram is not None else "",
            "files": [_file_row(code, parts.get(code), plain(reasons.get(code, ""))) for code in self.child.files],
            "reason": plain(reason),
            "findings": [one.as_json() for one in findings],
        }
        write_json(self._work("staging.json"), staging, guarded=False)
        return staging

    def _reopened(self, staging: Json) -> Source:
        with held_warnings(repeat=False):  # they are stored with the stages
            return self._source(self._open(row["file"]) for row in staging["files"] if not row["reason"])

    def _draw_audit(self, untuned: Hypnogram, staging: Json) -> str:
        """Draw or enlarge the sample, and return why that was refused, if it was."""
        checks, count = self._checks_file, self.settings.audit
        try:
            if not checks.exists() and (audit := load_audit(checks)):
                # Nobody has begun on it, so it can follow the recording and take any size.
                usable = untuned.onsets[counted_stages(untuned) != UNSCORED]
                same = np.array_equal(audit.usable, np.round((usable - audit.offset) / EPOCH_SECONDS))
                count = count or len(audit.epochs)
                if not same or audit.start != untuned.start or count < len(audit.epochs):
                    audit_path(checks).unlink()
            audit_for(checks, untuned, count, staging["recording"], self.settings.seed)
        except InputError as error:
            return str(error)
        return ""

    def _stored_arrays(self, name: str, digest: str, compute: Callable[[], Arrays]) -> Arrays:
        path = self._work(f"{name}.npz")
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
            if stored["digest"] == digest:
                return dict(stored)
        arrays = compute()
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, digest=digest, **arrays)
        return arrays

    def _fold_models(self, untuned: Hypnogram, checks: Checks, staging: Json) -> list[Hypnogram]:
        """Stage the recording once for each fold of the checks, by a model that learnt from the other folds."""

        def compute() -> Arrays:
            scorings = [checks.without_fold(fold, FOLDS) for fold in range(FOLDS)]
            source, settings = self._reopened(staging), FinetuneSettings(seed=self.settings.seed)
            with held_warnings(repeat=False):
                staged = cross_fit(self._model, source, scorings, settings)
            staged = [one.on_grid(untuned.first_onset, len(untuned)) for one in staged]
            return {name: np.stack([getattr(one, name) for one in staged]) for name in ("stages", "probabilities")}

        answers = checks.epochs.tolist(), checks.answers.stages[checks.epochs].tolist()
        folds = self._stored_arrays("folds", digest_of(self._staging_digest, answers, self.settings.seed), compute)
        return [
            replace(untuned, stages=stages, probabilities=probabilities)
            for stages, probabilities in zip(folds["stages"], folds["probabilities"], strict=True)
        ]

    def _measures(self, untuned: Hypnogram, staging: Json) -> EpochMeasures:
        def compute() -> Arrays:
            recording = self._reopened(staging).recording
            assert recording is not None
            with held_warnings(repeat=False):
                found = measure_epochs(recording, self.settings.eeg, self.child.age_days, untuned.grid_offset)
            return {name: np.asarray(value) for name, value in vars(found).items()}

        digest = digest_of(self._recordings_digest, staging["files"], untuned.grid_offset)
        stored = self._stored_arrays("microstructure", digest, compute)
        details = (stored[name].item() for name in ("first_onset", "channel", "in_microvolts"))
        return EpochMeasures(stored["values"], *details)

    def _checked(self, untuned: Hypnogram, staging: Json, refusal: str) -> tuple[Hypnogram, Checked | None]:
        """Read the checks and cross-fit on them. Return the best stages, and the checked estimates."""
        try:
            if refusal:
                raise InputError(refusal)
            checks = read_checks(self._checks_file, untuned)
        except InputError as error:
            text = f"The checks are not used. {error}".replace(f"{self.folder.root}{os.sep}", "")
            return untuned.with_findings([Finding("checks_refused", Severity.CAUTION, text)]), None
        if not len(checks.epochs):
            return untuned, None
        scored = int((checks.answers.stages != UNSCORED).sum())
        if not (self.settings.finetune and checks.is_random and scored >= FEWEST_TO_FINETUNE):
            return untuned, Checked.of(untuned, checks)
        try:
            folds = self._fold_models(untuned, checks, staging)
        except InputError as error:
            text = self.child.without_names(f"The model is checked as it was given. {error}")
            return untuned.with_findings([Finding("not_finetuned", Severity.NOTE, text)]), Checked.of(untuned, checks)
        # These were guesses about the model as it was given. Its stages have changed, and κ now measures them.
        outdated = {one.code for one in (*trust_findings(untuned), *age_findings(self._model, self.child.age_days))}
        kept = tuple(one for one in untuned.findings if one.code not in outdated)
        staged = cross_fitted(replace(untuned, findings=kept), folds, checks)
        staged = replace(staged, findings=all_findings(staged))
        return staged, Checked.of(staged, checks, folds)

    def _events(self, hypnogram: Hypnogram) -> tuple[list[Event] | None, Finding | None]:
        """Place the child's events on their clock. None means that their exposure is unknown."""
        if self.events is None:
            return [], None
        try:
            with held_warnings(repeat=False):
                events = self.events.events(hypnogram, self.events_subject, check=False)
        except InputError as error:
            reason = str(error).replace(str(self.settings.events), "The event table")
        else:
            if self.events.subjects and self.events_subject is None:
                text = "The event table has no row for this child, who counts as never exposed. Check the code."
                return events, Finding("no_events", Severity.CAUTION, text)
            end = hypnogram.first_onset + len(hypnogram) * EPOCH_SECONDS
            if any(one.onset + one.duration > -DAY_SECONDS and one.onset < end + DAY_SECONDS for one in events):
                return events, None
            reason = "None of them lies within a day of the recording. Check the dates in both."
        text = f"This child's events cannot be placed, so their exposure is unknown. {reason}"
        return None, Finding("events_elsewhere", Severity.CAUTION, text)

    def _analyse(self, untuned: Hypnogram, staging: Json, refusal: str) -> Json:
        chosen, age_days = self.settings, self.child.age_days
        staged, checked = self._checked(untuned, staging, refusal)
        write_hypnogram(staged, self._staged_file)
        events, about_events = self._events(staged)
        staged = staged.with_findings(
            [about_events, *bolus_findings(events or [], chosen.exposures, chosen.bolus_minutes)]
        )
        findings, microstructure = list(findings_of(staged, checked)), []
        if chosen.microstructure:
            try:
                measures = self._measures(untuned, staging)
                microstructure = microstructure_rows(measures, staged, age_days, chosen.day)
                findings += microstructure_findings(measures, staged, age_days)
            except InputError as error:
                text = self.child.without_names(f"There is no microstructure. {error}")
                findings.append(Finding("no_microstructure", Severity.NOTE, text))

        dosed = doses(staged.onsets, events or [], chosen.exposures, chosen.bolus_minutes)
        tables = {
            "periods": period_rows(staged, dosed, day=chosen.day, checked=checked),
            "hours": hour_rows(staged, dosed, day=chosen.day, checked=checked),
        }
        if events is None:
            unknown = {column for name in dosed for column in (name, f"{name}_minutes")}
            for row in (*tables["periods"], *tables["hours"]):
                row |= dict.fromkeys(unknown & set(row))
        audit = None if refusal else load_audit(self._checks_file)
        sedation = possible_sedation(staged)
        return tables | {
            "sleep": statistics_row(staged, events or [], day=chosen.day, checked=checked)
            | _sedation_columns(staged, sedation, checked),
            "untuned": checked and statistics_row(untuned, day=chosen.day, checked=Checked.of(untuned, checked.checks)),
            # The effect of the model alone is that of the model as it was given, which has seen no check.
            "states": [] if events is None else exposure_states(untuned, dosed, day=chosen.day, checked=checked),
            "exposed": [name for name, dose in dosed.items() if dose.any()],
            "microstructure": microstructure,
            "raster": _raster(staged, {**dosed, "": sedation}),
            "channel": staged.channel,
            "finetuned": any(one.code == "cross_fitted" for one in staged.findings),
            "sample": audit and len(audit.epochs),
            "to_score": audit and _left_to_score(audit.onsets, staged, checked),
            "to_halve": checked and checked.epochs_to_halve,
            "findings": [one.as_json() for one in by_severity(findings)],
        }


def _file_states(path: Path) -> list[tuple[int, int, int]]:
    return [file_state(file) for file in (path, *map(path.with_suffix, _BESIDE_A_HEADER)) if file.is_file()]


def _file_row(code: str, recording: Recording | None, reason: str) -> Json:
    start = recording.start.isoformat() if recording and recording.start else None
    return {"file": code, "start": start, "hours": recording and recording.recorded_seconds / 3600, "reason": reason}


def cross_fitted(untuned: Hypnogram, folds: Sequence[Hypnogram], checks: Checks) -> Hypnogram:
    """Average the folds' probabilities, but give each checked epoch those of the model that did not learn from it."""
    assert untuned.scheme is not None and untuned.probabilities is not None
    each = np.stack([np.asarray(fold.probabilities) for fold in folds])
    mean = each.mean(axis=0)
    mean[checks.epochs] = each[checks.fold_numbers(len(folds)), checks.epochs]
    known = np.isfinite(mean).all(axis=1) & (untuned.stages != UNSCORED)
    stages = np.where(known, np.take(untuned.scheme.classes, np.nan_to_num(mean).argmax(axis=1)), untuned.stages)
    staged = replace(untuned, stages=stages, probabilities=np.where(known[:, None], mean, untuned.probabilities))
    doubt = np.uint32(Flag.LOW_CONFIDENCE)
    flags = np.where(staged.confidence < LOW_CONFIDENCE, staged.flags | doubt, staged.flags & ~doubt)
    text = (
        f"The model was fine-tuned on this child's {len(checks.epochs)} checks, in {len(folds)} folds. "
        "Each checked epoch is staged by the model that did not learn from it."
    )
    return replace(staged, flags=flags).with_findings([Finding("cross_fitted", Severity.NOTE, text)])


def _left_to_score(onsets: Sequence[float], staged: Hypnogram, checked: Checked | None) -> int:
    if checked is None:
        return len(onsets)
    if any(one.code == "checks_taken_as_random" for one in checked.findings):
        return 0  # the user brought a sample of their own
    answered = np.round(staged.onsets[checked.checks.epochs])
    return int(np.isin(np.round(onsets), answered, invert=True).sum())


def _sedation_columns(staged: Hypnogram, sedation: NDArray[np.bool_], checked: Checked | None) -> Json:
    """Count the sleep that remains without the time that may be sedation."""
    stages, name = counted_stages(staged), "sleep_outside_sedation_minutes"
    columns: Json = {name: int((~sedation & ~np.isin(stages, ("W", UNSCORED))).sum()) * EPOCH_MINUTES}
    if checked is not None:
        estimate = checked.minutes(~sedation)["total_sleep"]
        columns |= dict(zip((f"{name}_estimate", f"{name}_low", f"{name}_high"), estimate, strict=True))
    return columns


def _raster(staged: Hypnogram, marks: Mapping[str, NDArray[Any]]) -> Json:
    """Describe a recording as runs of (first, stop) epochs of the clock, counted from the noon before it began."""
    clock = clock_seconds(staged)
    seconds = staged.onsets - staged.first_onset if clock is None else clock - DAY_SECONDS / 2
    places = ((seconds - seconds[0] // DAY_SECONDS * DAY_SECONDS) // EPOCH_SECONDS).astype(int)
    stages = np.where(not_sleep(staged), NOT_SLEEP, staged.stages)
    labels, numbers = np.unique(stages, return_inverse=True)
    letters = np.full(places.max() + 1, " ")
    letters[places] = [chr(ord("a") + number) for number in numbers]
    runs = {
        name: [[int(places[run.start]), int(places[run.stop - 1]) + 1] for run in stretches(mark > 0)]
        for name, mark in marks.items()
    }
    return {
        "has_clock": clock is not None,
        "labels": labels.tolist(),
        "epochs": "".join(letters),  # a letter for each: "a" is the first label
        "sedation": runs.pop(""),
        "exposures": runs,
    }
