"""The epoch store: each recording is prepared once, keyed by its files and the settings."""

import hashlib
import shutil
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock

from sleepnet.core.epochs import Epochs, Inputs, within
from sleepnet.core.errors import InputError, SleepnetWarning, warn
from sleepnet.core.findings import announce
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.parallel import available_cores
from sleepnet.core.progress import detail, progress_bar, say
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import counted, listed
from sleepnet.data.dataset import Dataset
from sleepnet.data.extraction import Source
from sleepnet.data.night import Entry, Night, read_night, write_night
from sleepnet.data.people import check_people
from sleepnet.data.scoring_shift import check_shift, slow_wave_power
from sleepnet.data.sleep_edf import sleep_period
from sleepnet.io.cache import file_state, writable_folder
from sleepnet.io.opening import open_recording, stated_microvolts
from sleepnet.io.scoring import read_scoring
from sleepnet.io.scorings.listing import Reading

ARTEFACTS = int(Flag.FLAT | Flag.HIGH_AMPLITUDE | Flag.MAINS_HUM | Flag.BEAT_ARTEFACT | Flag.NOT_EEG)
_METHOD_REVISION = 3  # raise it when a reader, a filter or a feature gives other values
_PARTS_BESIDE = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}
_BYTES_WORTH_PROCESSES = 2**30  # a process takes longer to start than less than this takes to filter
_BYTES_A_FILE = 2**23  # opening a recording and storing it take as long as filtering this much
_BYTES_WORTH_SAYING = 10**8
_MEASURED_RECORDINGS = 24
_BYTES_AN_EPOCH = 64  # of each lead, besides its samples and features
_BYTES_A_FAMILY = 300  # of features, for each epoch and lead
_BYTES_AN_ENTRY = 2**14  # its folder, and the unused ends of its files' blocks


def without_artefacts(nights: Sequence[Night]) -> list[Night]:
    """Make artefact epochs unusable and unscored, as Hiemstra and Oerlemans did. Drop a night that has no others."""
    kept, lost, dropped = [], [], 0
    for night in nights:
        artefact = night.epochs.flags & ARTEFACTS > 0
        dropped += int((artefact & night.epochs.usable).sum())
        epochs = replace(night.epochs, usable=night.epochs.usable & ~artefact)
        if epochs.usable.any():
            kept.append(replace(night, epochs=epochs, scoring=night.scoring.without(artefact)))
        else:
            lost.append(night.entry.name)
    if not kept:
        raise InputError("Every epoch is flagged as an artefact. Check the unit, or set dataset.drop_artefacts=false.")
    if lost:
        warn(f"Leaving out {', '.join(lost)}, in which every epoch is flagged as an artefact.")
    total = sum(int(night.epochs.usable.sum()) for night in nights)
    say(f"Dropping {dropped:,} artefact epochs of {total:,} ({dropped / total:.0%}), from training and scores.")
    return kept


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def _files(entry: Entry) -> list[Path]:
    named = [path for path in (entry.recording, entry.scoring, entry.beats, entry.ptt) if path is not None]
    beside = [path.with_suffix(suffix) for path in named for suffix in _PARTS_BESIDE.get(path.suffix.lower(), ())]
    return [path.resolve() for path in dict.fromkeys(named + beside) if path.exists()]


def _place(store: Path, entry: Entry, dataset: Dataset, inputs: Inputs) -> Path:
    """Name an entry's folder <what it is>-<the files' state>, so that a changed file replaces its old entry."""
    files = _files(entry)
    # Later settings count only where they are set, so that an older entry is found, and replaced if it is stale.
    signals = tuple(replace(inputs, covariates=()).to_json().values())
    settings: tuple[object, ...] = (signals, dataset.codes, dataset.column, dataset.wake_minutes, entry.scoring is None)
    settings += () if dataset.unit is None else (stated_microvolts(dataset.unit),)
    settings += () if dataset.reading == Reading() else (dataset.reading,)
    states = list(map(file_state, files))
    return store / f"{_digest(1, list(map(str, files)), settings)}-{_digest(_METHOD_REVISION, states)}"


def _prepare(folder: Path, entry: Entry, dataset: Dataset, inputs: Inputs) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SleepnetWarning)
        recording = None if entry.recording is None else open_recording(entry.recording, unit=dataset.unit)
        source = Source(recording, replace(inputs, covariates=()), entry.beats, entry.ptt)
        if entry.scoring is None:
            scoring = Hypnogram.of([], start=recording.start if recording else None)
        else:
            scoring = read_scoring(
                entry.scoring, recording, codes=dataset.codes, column=dataset.column, told=dataset.reading
            )
        kept = scoring.onsets[slice(0) if dataset.wake_minutes is None else sleep_period(scoring, dataset.wake_minutes)]
        first, last = (kept[0], kept[-1]) if len(kept) else (-np.inf, np.inf)
        details: dict[str, Any] = {
            "channel": source.channel,
            "in_microvolts": source.in_microvolts,
            "fingerprint": source.fingerprint,
            "findings": [finding.as_json() for finding in source.findings],
        }
        leads = [recording.channels[index] for one in source.eeg_leads[:1] if recording for index, _ in one.leads]
        details["low_pass"] = min(filter(None, (lead.low_pass for lead in leads)), default=None)

        def chunks() -> Iterator[Epochs]:
            onsets, powers = [], []
            for chunk in within(source.chunks(scoring.grid_offset), first, last + EPOCH_SECONDS):
                onsets.append(chunk.onsets)
                powers.append(slow_wave_power(chunk))
                yield chunk
            if not onsets:
                raise InputError(f"{source.name} holds no signal near the sleep in its scoring. Check that they match.")
            if entry.scoring is not None:
                check_shift(str(entry.scoring), scoring, float(onsets[0][0]), np.concatenate(powers))
            details["warnings"] = [str(one.message) for one in caught if issubclass(one.category, SleepnetWarning)]

        write_night(folder, chunks(), scoring, details)


def _slot(folder: Path) -> str:
    return folder.name.split("-")[0]


def _ensure(folder: Path, stale: Sequence[Path], entry: Entry, dataset: Dataset, inputs: Inputs) -> str | None:
    """Prepare one recording unless another job has, and delete its ``stale`` entries. Return what is wrong, if any."""
    with FileLock(folder.with_name(f"{_slot(folder)}.lock")):
        try:
            if not folder.exists():
                _prepare(folder, entry, dataset, inputs)
        except InputError as error:
            return str(error)
        for old in set(stale) - {folder}:
            shutil.rmtree(old, ignore_errors=True)
    return None


def _bytes_needed(entries: Sequence[Entry], sizes: Sequence[int], dataset: Dataset, inputs: Inputs) -> int:
    """Estimate what these recordings will take in the store, from the headers of a few and the files' ``sizes``."""
    plain, stored, read = replace(inputs, covariates=()).edited("eeg", cleaner_side=False), 0.0, 0
    for index in np.unique(np.linspace(0, len(entries) - 1, _MEASURED_RECORDINGS).astype(int)):
        entry = entries[index]
        with suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", SleepnetWarning)  # preparing it gives them
            recording = None if entry.recording is None else open_recording(entry.recording, unit=dataset.unit)
            source = Source(recording, plain, entry.beats, entry.ptt)
            for signal in source.signals:
                each = 4 * signal.rate * EPOCH_SECONDS + _BYTES_A_FAMILY * len(signal.features) + _BYTES_AN_EPOCH
                stored += each * source.lead_count(signal) * source.duration / EPOCH_SECONDS
            read += sizes[index]
    return round(stored / max(read, 1) * sum(sizes)) + _BYTES_AN_ENTRY * len(entries)


def _size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def _check_disk(store: Path, needed: int, count: int, ready: int, trimmed: bool) -> None:
    """Say how much disk is needed, and refuse to begin what cannot end. ``trimmed`` nights may need much less."""
    free = shutil.disk_usage(store).free
    others = f" ({ready:,} more {'is' if ready == 1 else 'are'} ready)" if ready else ""
    message = (
        f"Preparing {counted(count, 'recording')}{others} takes {'at most' if trimmed else 'about'} "
        f"{_size_text(needed)} in {store}, which has {_size_text(free)} free."
    )
    if needed > free and not trimmed:
        raise InputError(f"{message} Free some space, or set dataset.store=DIR to a larger disk.")
    (say if needed > min(free, _BYTES_WORTH_SAYING) or ready else detail)(message)


def _fill(places: dict[str, Path], entries: Sequence[Entry], dataset: Dataset, inputs: Inputs) -> dict[str, str]:
    """Prepare these recordings, on every core if that pays. Return what is wrong with any, by name."""
    if not entries:
        return {}
    store = writable_folder(places[entries[0].name].parent)
    sizes = [sum(path.stat().st_size for path in _files(entry)) for entry in entries]
    needed, trimmed = _bytes_needed(entries, sizes, dataset, inputs), dataset.wake_minutes is not None
    _check_disk(store, needed, len(entries), len(places) - len(entries), trimmed)
    held = defaultdict(list)
    for folder in store.glob("*-*"):
        held[_slot(folder)].append(folder)
    jobs = [(places[entry.name], held[_slot(places[entry.name])], entry, dataset, inputs) for entry in entries]
    work = sum(sizes) * (30 if inputs.features else 1) + _BYTES_A_FILE * len(jobs)
    processes = min(available_cores(), len(jobs)) if work > _BYTES_WORTH_PROCESSES else 1
    if processes > 1:
        from joblib import Parallel, delayed

        outcomes = Parallel(processes, backend="loky", return_as="generator")(delayed(_ensure)(*job) for job in jobs)
    else:
        outcomes = (_ensure(*job) for job in jobs)
    problems = {}
    with progress_bar("Preparing", len(jobs)) as advance:
        for entry, problem in zip(entries, outcomes, strict=True):
            advance()
            if problem is not None:
                problems[entry.name] = problem
    return problems


def _read(folder: Path, entry: Entry, inputs: Inputs) -> tuple[Night, list[str]] | None:
    """Read a store entry. Give None if it is absent, or was damaged after it was written."""
    try:
        return read_night(folder, entry, inputs) if folder.exists() else None
    except InputError:
        raise
    except (FileNotFoundError, ValueError, KeyError, EOFError, BadZipFile):
        shutil.rmtree(folder, ignore_errors=True)
        return None


def _warn_once_each(notes: Sequence[tuple[Entry, str]]) -> None:
    """Repeat the warnings that preparing gave, with one line for the same remark about many recordings."""
    alike: dict[str, list[str]] = {}
    for entry, message in notes:
        pattern = message
        for path in filter(None, (entry.recording, entry.scoring)):
            pattern = pattern.split(path.name)[-1]
        alike.setdefault(pattern, []).append(message)
    for first, *others in (dict.fromkeys(messages) for messages in alike.values()):
        warn(first + (f" The same goes for {len(others)} more of the recordings." if others else ""))


def _nothing_scored(night: Night) -> str | None:
    file = night.entry.scoring
    if not (night.scoring.stages != UNSCORED).any():
        return f"{file} scores no epoch of {night.entry.name}. Check that the scoring belongs to this recording."
    if not (night.epochs.usable & (night.scoring.stages != UNSCORED)).any():
        return f"{night.entry.name} has no usable signal in any scored epoch: {night.channel} is flat or missing."
    return None


def _with_second_scoring(night: Night, dataset: Dataset) -> Night:
    entry = night.entry
    if entry.second_scoring is None:
        return night
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SleepnetWarning)  # preparing it gave them
        recording = None if entry.recording is None else open_recording(entry.recording)
    second = read_scoring(
        entry.second_scoring,
        recording,
        codes=dataset.codes,
        column=dataset.column,
        first_hours=True,
        told=dataset.reading,
    )
    return replace(night, second_scoring=second.on_grid(float(night.epochs.onsets[0]), len(night.epochs)))


def prepare_cohort(dataset: Dataset, inputs: Inputs, *, scored: bool = True) -> list[Night]:
    """Read a cohort from the store, after preparing whatever is not there yet.

    Parameters
    ----------
    dataset : Dataset
    inputs : Inputs
    scored : bool
        Whether to take only the recordings that have a scoring. There must then be some.

    Returns
    -------
    list of Night
        In the cohort's order. All recordings that cannot be read are reported in one `InputError`.
    """
    if scored:
        nights = prepare_members(dataset, inputs)[0]
    else:
        nights = _prepared(dataset.entries(), dataset, inputs, check_scorings=False)
    for night in nights:
        announce(night.findings, night.entry.name)
    return nights


def prepare_members(dataset: Dataset, inputs: Inputs, *, need_scores: bool = True) -> tuple[list[Night], list[Night]]:
    """Prepare every recording of a cohort, and return the scored nights and the unscored ones.

    Unlike `prepare_cohort`, it leaves the nights' findings for the caller to tell.
    """
    nights = _prepared(dataset.entries(), dataset, inputs, check_scorings=True)
    scored = [night for night in nights if night.entry.scoring is not None]
    unscored = [night for night in nights if night.entry.scoring is None]
    # They are named, since a misnamed scoring looks just like none.
    files = listed([Path(str(night.entry.recording or night.entry.beats)).name for night in unscored], most=5)
    way_out = "put it beside its recording under the same name, or name it in the `scoring` column of manifest.csv"
    if need_scores and not scored:
        raise InputError(
            f"The cohort has no scoring for any of its recordings ({files}). If you have one, {way_out}. "
            "To learn without stages, use `sleepnet pretrain`."
        )
    if unscored:
        say(
            f"{len(unscored):,} of {len(nights):,} recordings {'has' if len(unscored) == 1 else 'have'} no scoring, "
            f"and will count in no score: {files}. If there is one, {way_out}."
        )
    return scored, unscored


def _prepared(entries: Sequence[Entry], dataset: Dataset, inputs: Inputs, check_scorings: bool) -> list[Night]:
    store = dataset.store_folder()
    places = {entry.name: _place(store, entry, dataset, inputs) for entry in entries}
    ready = {entry.name: _read(places[entry.name], entry, inputs) for entry in entries}
    problems = _fill(places, [entry for entry in entries if ready[entry.name] is None], dataset, inputs)
    nights, notes = [], []
    for entry in (entry for entry in entries if entry.name not in problems):
        night, remarks = ready[entry.name] or read_night(places[entry.name], entry)
        try:
            night = _with_second_scoring(night, dataset)
        except InputError as error:
            problems[entry.name] = str(error)
            continue
        if check_scorings and entry.scoring is not None and (problem := _nothing_scored(night)):
            problems[entry.name] = problem
        else:
            nights.append(night)
            notes += [(entry, remark) for remark in remarks]
    causes = "".join(f"\n  - {problems[name]}" for name in sorted(problems))
    if problems and not (dataset.skip_unreadable and nights):
        way_out = "\nMend these, or leave them out with dataset.skip_unreadable=true." if nights else ""
        raise InputError(f"{len(problems)} of {len(entries)} recordings cannot be used:{causes}{way_out}")
    if problems:
        warn(f"Leaving out {len(problems)} of {len(entries)} recordings:{causes}")
    _warn_once_each(notes)
    check_people(nights)
    return without_artefacts(nights) if dataset.drop_artefacts else nights
