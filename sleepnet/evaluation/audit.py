"""The random sample of epochs that a scorer checks: drawing it, storing it, and reading the answers."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import counted, percent_text
from sleepnet.evaluation.metrics import on_same_epochs
from sleepnet.evaluation.sleep_statistics import counted_stages
from sleepnet.io.clock import Origin
from sleepnet.io.outputs import write_json
from sleepnet.io.recording import same_recording
from sleepnet.io.scoring import StageCodes, hypnogram_of, read_listing
from sleepnet.io.scorings.layout import find_layout
from sleepnet.io.scorings.listing import Listing, NoStages
from sleepnet.io.tables.reading import read_sheets
from sleepnet.io.tables.text import plain_words
from sleepnet.io.versions import check_version

# The columns in which a scoring says how each epoch came to be scored, and their values.
CHOSEN_BY, BY_AUDIT, BY_MODEL, BY_SCORER = "chosen_by", "audit", "model", "scorer"
BLIND, YES, NO = "blind", "yes", "no"

USUAL_SIZE = 120
FEWEST_CHECKS = 10  # for an interval
_VERSION = 1
_MOST_EPOCHS = 10_000_000
_MOST_UNSEEN = 0.05  # of the usable time, in stretches that a random sample would not have missed
_DRAW_ONE = "Draw a random sample with `sleepnet review --audit 120`, into a new file."

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Audit:
    """One random epoch from each block of a recording's usable epochs.

    Attributes
    ----------
    offset : float
        Epoch number k begins ``offset + 30 k`` seconds after the start of the recording.
    usable : array of int (usable epochs,)
        The epochs that could be drawn. They are stored, so that another model or new flags change nothing.
    edges : array of int (blocks + 1,)
        Block h is ``usable[edges[h]:edges[h + 1]]``.
    epochs : tuple of int
        The drawn epochs, in the random order in which to show them.
    recording : str
        The recording's id, if it is known.
    start : datetime or None
        The clock time at the start of the recording.
    """

    offset: float
    usable: Indices
    edges: Indices
    epochs: tuple[int, ...]
    recording: str = ""
    start: datetime | None = None

    @property
    def onsets(self) -> list[float]:
        """The drawn epochs in seconds from the start of the recording, in the order in which to show them."""
        return [self.offset + EPOCH_SECONDS * epoch for epoch in self.epochs]

    def enlarged(self, count: int, random: np.random.Generator) -> Audit:
        """Grow the sample to ``count`` epochs: halve the largest blocks, and draw in each half that has none."""
        edges, ranks = self.edges, np.searchsorted(self.usable, self.epochs)
        while (lacking := min(count, len(self.usable)) - len(ranks)) > 0:
            sizes = np.diff(edges)
            largest = np.lexsort((random.random(len(sizes)), -sizes))
            halved = largest[sizes[largest] > max(1, sizes.max() / 2)][:lacking]
            first, stop = edges[halved], edges[halved + 1]
            middle = (first + stop) // 2
            early = np.sort(ranks)[halved] < middle
            drawn = random.integers(np.where(early, middle, first), np.where(early, stop, middle))
            edges, ranks = np.union1d(edges, middle), np.append(ranks, random.permutation(drawn))
        return replace(self, edges=edges, epochs=tuple(self.usable[ranks].tolist()))


def _first_number(hypnogram: Hypnogram, offset: float) -> int:
    return int(np.floor((hypnogram.first_onset - offset) / EPOCH_SECONDS + 0.5))


def draw_audit(hypnogram: Hypnogram, count: int, random: np.random.Generator, recording: str = "") -> Audit:
    """Cut the epochs that sleep totals count into ``count`` equal blocks, and draw one from each.

    Examples
    --------
    >>> audit = draw_audit(Hypnogram.of(["W"] * 100), 10, np.random.default_rng(0))
    >>> sorted(epoch // 10 for epoch in audit.epochs)
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    offset = hypnogram.grid_offset
    usable = np.flatnonzero(counted_stages(hypnogram) != UNSCORED) + _first_number(hypnogram, offset)
    if not len(usable):
        raise InputError("No epoch has a usable signal, so there is nothing to audit. Check the lead and its unit.")
    count = min(count, len(usable))
    edges = np.arange(count + 1) * len(usable) // count
    drawn = random.permutation(usable[random.integers(edges[:-1], edges[1:])])
    return Audit(offset, usable, edges, tuple(drawn.tolist()), recording, hypnogram.start)


def audit_path(scoring: Path) -> Path:
    """Name the file beside a scoring that holds its sample."""
    return scoring.with_suffix(".audit")


def save_audit(audit: Audit, scoring: Path) -> None:
    """Store a sample beside the scoring that will hold its answers."""
    runs = np.split(audit.usable, np.flatnonzero(np.diff(audit.usable) > 1) + 1)
    stored = {
        "version": _VERSION,
        "recording": audit.recording,
        "start": audit.start and audit.start.isoformat(),
        "offset": audit.offset,
        "usable": [[int(run[0]), int(run[-1]) + 1] for run in runs],
        "edges": audit.edges.tolist(),
        "epochs": list(audit.epochs),
    }
    write_json(audit_path(scoring), stored, guarded=False)


def load_audit(scoring: Path) -> Audit | None:
    """Read the sample that is stored beside a scoring; None if there is none."""
    if not (path := audit_path(scoring)).exists():
        return None
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        check_version(path, "audit sample", stored.get("version"), _VERSION)
        if sum(abs(stop - first) for first, stop in stored["usable"]) > _MOST_EPOCHS:
            raise ValueError
        usable = np.concatenate([np.arange(first, stop, dtype=np.int64) for first, stop in stored["usable"]])
        edges, epochs = np.array(stored["edges"], dtype=np.int64), tuple(map(int, stored["epochs"]))
        ranks = np.flatnonzero(np.isin(usable, epochs))
        one_in_each = len(ranks) == len(epochs) == len(edges) - 1 and all((edges[:-1] <= ranks) & (ranks < edges[1:]))
        if not one_in_each or (edges[0], edges[-1]) != (0, len(usable)) or any(np.diff(usable) < 1):
            raise ValueError
        if not 0 <= (offset := float(stored["offset"])) < EPOCH_SECONDS:
            raise ValueError
        start = datetime.fromisoformat(stored["start"]) if stored["start"] else None
        return Audit(offset, usable, edges, epochs, str(stored["recording"]), start)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise InputError(
            f"{path}, the audit's sample, is damaged. Restore it from a copy. Or delete it: "
            f"the answers in {scoring.name} then count as a plain scoring."
        ) from None


def audit_for(
    scoring: Path, hypnogram: Hypnogram, count: int | None = None, recording: str = "", seed: int = 0
) -> Audit:
    """Return a scoring's sample. It is drawn and stored the first time, and enlarged if ``count`` has grown.

    Parameters
    ----------
    scoring : Path
        The file that holds the answers, or will.
    hypnogram : Hypnogram
        The recording's epochs, with ``?`` where there is no usable signal. Its stages play no part.
    count : int, optional
        The size of the sample. By default that of the stored one, or 120.
    recording : str
        The recording's id. A stored sample with another id is refused.
    seed : int
        The same seed and recording give the same sample.

    Returns
    -------
    Audit
    """
    if count is not None and count < 1:
        raise InputError(f"An audit of {count} epochs checks nothing. Give at least {FEWEST_CHECKS}; 120 is usual.")
    random = np.random.default_rng([seed, zlib.crc32(f"{recording} {hypnogram.start} {count}".encode())])
    if (audit := load_audit(scoring)) is None:
        audit = draw_audit(hypnogram, count or USUAL_SIZE, random, recording)
    else:
        _refuse_other_recording(scoring, audit, hypnogram, recording)
        if count is not None and count < len(audit.epochs):
            warn(f"The audit of {scoring.name} keeps its {len(audit.epochs)} epochs: a sample is never made smaller.")
        if count is None or min(count, len(audit.usable)) <= len(audit.epochs):
            return audit
        audit = audit.enlarged(count, random)
    save_audit(audit, scoring)
    return audit


def _other_recording(scoring: Path, reason: str) -> InputError:
    return InputError(f"The checks in {scoring} belong to another recording: {reason}. Give this recording's own.")


def _refuse_other_start(scoring: Path, start: datetime | None, hypnogram: Hypnogram) -> None:
    if start is None or hypnogram.start is None:
        return
    theirs, ours = start.replace(tzinfo=None), hypnogram.start.replace(tzinfo=None)
    if abs((theirs - ours).total_seconds()) > 60:
        raise _other_recording(scoring, f"theirs starts at {theirs:%Y-%m-%d %X}, and this one at {ours:%Y-%m-%d %X}")


def _refuse_other_recording(scoring: Path, audit: Audit, hypnogram: Hypnogram, recording: str) -> None:
    ours, theirs = recording.removeprefix("r"), audit.recording.removeprefix("r")  # a scoring's id is r + fingerprint
    if ours and theirs and not same_recording(ours, theirs):
        raise _other_recording(scoring, f"{audit_path(scoring).name} was drawn for another")
    _refuse_other_start(scoring, audit.start, hypnogram)
    rows = audit.usable - _first_number(hypnogram, audit.offset)
    if np.mean((rows < 0) | (rows >= len(hypnogram))) > _MOST_UNSEEN:
        raise _other_recording(scoring, f"{audit_path(scoring).name} covers time that this one lacks")


@dataclass(frozen=True, eq=False)
class Checks:
    """A scorer's answers, on the epochs of one staged hypnogram.

    Attributes
    ----------
    answers : Hypnogram
        The stage of each checked epoch, and ``?`` elsewhere.
    epochs : array of int (checks,)
        The checked epochs, in order of time. One whose answer is ``?`` could not be scored.
    weights : array of float (checks,)
        How many usable epochs each stands for.
    usable : array of bool (epochs,)
        The epochs that the sample was drawn from, and so the time that the estimates cover.
    is_random : bool
        Whether the checks can stand for that time. If not, a finding says why, and nothing is estimated.
    unseen : float
        The share of that time which lies in long stretches without a check. Intervals are widened by it.
    findings : tuple of Finding
    """

    answers: Hypnogram
    epochs: Indices
    weights: NDArray[np.float64]
    usable: Mask
    is_random: bool = True
    unseen: float = 0.0
    findings: tuple[Finding, ...] = ()

    def fold_numbers(self, folds: int) -> Indices:
        """Assign the checks to interleaved folds, for cross-fitting."""
        return np.arange(len(self.epochs)) % folds

    def without_fold(self, fold: int, folds: int) -> Hypnogram:
        """Return the answers that the model of one fold may learn from: those of the other folds."""
        held_out = np.zeros(len(self.answers), dtype=bool)
        held_out[self.epochs[self.fold_numbers(folds) == fold]] = True
        return self.answers.without(held_out)


def checks_of(
    hypnogram: Hypnogram, answers: Hypnogram, answered: Mask | None = None, audit: Audit | None = None
) -> Checks:
    """Weigh a scorer's answers, and judge whether they are a random sample.

    Parameters
    ----------
    hypnogram : Hypnogram
        The staged recording.
    answers : Hypnogram
        The scoring, on the same epochs.
    answered : array of bool (epochs,), optional
        The epochs that the scorer looked at. By default, those with a stage.
    audit : Audit, optional
        The sample that was drawn. Without it, answers that are spread over the recording are taken to be random.

    Returns
    -------
    Checks
    """
    answered = answers.stages != UNSCORED if answered is None else answered
    usable, findings = counted_stages(hypnogram) != UNSCORED, []
    if audit is not None:
        numbers = np.arange(len(hypnogram)) + _first_number(hypnogram, audit.offset)
        now, usable = usable, np.isin(numbers, audit.usable)
        answered = answered & np.isin(numbers, audit.epochs)
        if (changed := (now != usable).sum() / max(usable.sum(), 1)) > 0.02:
            text = (
                f"The usable time has changed by {changed:.0%} since the audit was drawn. "
                "The estimates cover the time that was usable then, in the column audited_minutes."
            )
            findings.append(Finding("audit_covers_other_time", Severity.CAUTION, text))
    epochs = np.flatnonzero(answered & usable)
    ranks, total = np.searchsorted(np.flatnonzero(usable), epochs), int(usable.sum())
    # Where the blocks are not known, or some have no answer yet, a check stands for the epochs nearest to it.
    weights = np.diff(np.concatenate([[0], (ranks[1:] + ranks[:-1] + 1) / 2, [total]]))[: len(ranks)]
    in_order = False
    if audit is not None:
        in_order = set(audit.epochs[: len(epochs)]) == set(numbers[epochs].tolist())
        if len(epochs) == len(audit.epochs):
            weights = np.diff(audit.edges).astype(np.float64)
        else:
            text = f"The audit is not finished: {len(epochs)} of its {len(audit.epochs)} epochs are answered."
            if in_order:
                findings.append(Finding("audit_unfinished", Severity.NOTE, text))
            else:
                text += " Some were skipped, which biases the estimates if they were the hard ones. Answer them all."
                findings.append(Finding("audit_skipped", Severity.CAUTION, text))
    unseen = 0.0 if in_order else _unseen_share(ranks, total)
    is_random = len(epochs) >= FEWEST_CHECKS and unseen <= _MOST_UNSEEN and (in_order or _is_spread(ranks, total))
    if len(epochs) < FEWEST_CHECKS:
        text = f"With {counted(len(epochs), 'checked epoch')}, nothing is estimated. Check at least {FEWEST_CHECKS}."
        findings.append(Finding("too_few_checks", Severity.CAUTION, text))
    elif not is_random:
        longest = max(run.stop - run.start for run in stretches(~answered[usable]))
        text = (
            f"The {len(epochs)} checked epochs are not spread over the recording, one by one: the longest stretch "
            f"without a check is {percent_text(100 * longest / total)} of it. The first hours, or runs of epochs, "
            f"cannot stand for the rest, so there is no estimate and no interval. {_DRAW_ONE}"
        )
        findings.append(Finding("checks_not_spread", Severity.CAUTION, text))
    elif audit is None and len(epochs) < total:
        text = "The checked epochs are spread over the recording, and are taken to be a random sample, scored blind."
        findings.append(Finding("checks_taken_as_random", Severity.NOTE, text))
    kept = answers.without(~(answered & usable))
    return Checks(kept, epochs, weights, usable, is_random, unseen, tuple(findings))


def _unseen_share(ranks: Indices, total: int) -> float:
    """Return the share of the epochs in gaps that under 1 in 1,000 random samples would leave."""
    if not len(ranks):
        return 1.0
    gaps = np.diff(ranks, prepend=-1, append=total) - 1
    return float(gaps[gaps > (np.log(len(ranks)) + 7) * total / len(ranks)].sum() / total)


def _is_spread(ranks: Indices, total: int) -> bool:
    """Test that checks are even over time (Kolmogorov-Smirnov, at 0.1%), and do not come in runs."""
    count = len(ranks)
    distance = np.abs((ranks + 0.5) / total - (np.arange(count) + 0.5) / count).max()
    in_runs = np.mean(np.diff(ranks) == 1) > count / total + max(0.25, 3 / count)
    return bool(distance <= max(1.95 / np.sqrt(count), _MOST_UNSEEN) and not in_runs)


def read_checks(scoring: Path, hypnogram: Hypnogram, codes: StageCodes = None, column: str | None = None) -> Checks:
    """Read a scorer's checks of a staged recording, and tell from the files how the epochs were chosen.

    Parameters
    ----------
    scoring : Path
        A scoring in any format. One that does not exist yet, or has no rows, gives no checks.
    hypnogram : Hypnogram
        The staged recording.
    codes, column
        As for `read_scoring`.

    Returns
    -------
    Checks

    Raises
    ------
    InputError
        If the scoring is unreadable, is a model's, or belongs to another recording.
    """
    audit, rows = load_audit(scoring), _named_cells(scoring)
    if not scoring.exists() or rows == {}:
        if audit is not None:
            _refuse_other_recording(scoring, audit, hypnogram, "")
        return checks_of(hypnogram, hypnogram.without(np.ones(len(hypnogram), dtype=bool)), audit=audit)
    listing, rows = read_listing(scoring, codes, column), rows or {}
    if listing.scheme is not None:
        raise InputError(f"{scoring} holds a model's stages, which check nothing. Give what a person has scored.")
    if audit is not None:
        _refuse_other_recording(scoring, audit, hypnogram, listing.recording_id)
    if any(row.get("onset") and row.get("time") for row in rows.values()):
        # The onsets place the checks. A spreadsheet may have cut the times to minutes, or rewritten the dates.
        if not (audit and audit.recording and listing.recording_id):
            _refuse_other_start(scoring, listing.origin.start, hypnogram)
        listing = replace(listing, origin=Origin())
    scored = hypnogram_of(listing)
    answers = on_same_epochs(scored, hypnogram)
    given, inside = (int((one.stages != UNSCORED).sum()) for one in (scored, answers))
    is_sample = 2 * given < len(scored)  # a whole scoring may well run past its signal
    if given - inside > (max(1, _MOST_UNSEEN * given) if is_sample else given - 1) >= 0:
        raise _other_recording(scoring, f"{given - inside} of the {given} lie outside this one")

    def epochs_with(name: str, value: str) -> Mask:
        lines = {line for line, row in rows.items() if plain_words(row.get(name, "")) == value}
        return _listed(replace(listing, marks=[mark for mark in listing.marks if mark.line in lines]), hypnogram)

    answered = _listed(listing, hypnogram)
    if answered.mean() > 0.5 and 2 * (answers.stages != UNSCORED).sum() < answered.sum():
        answered = answers.stages != UNSCORED  # a row for every epoch, with ? for those that nobody looked at
    if (audited := epochs_with(CHOSEN_BY, BY_AUDIT)).any():
        answered = audited
    elif (epochs_with(CHOSEN_BY, BY_MODEL) | _suggested(scoring, hypnogram))[answered].any():
        return _chosen_by_model(checks_of(hypnogram, answers, answered))
    elif audit is not None:
        numbers = np.flatnonzero(answered) + _first_number(hypnogram, audit.offset)
        if np.isin(numbers, audit.epochs).sum() <= 0.9 * len(numbers):
            audit = None  # a scoring from elsewhere, which does not answer this sample
    checks = checks_of(hypnogram, answers, answered, audit)
    if checks.is_random and (seen := int(epochs_with(BLIND, NO)[checks.epochs].sum())):
        text = (
            f"{seen} of the {len(checks.epochs)} checked epochs were not scored blind. A scorer who sees the model's "
            "stage tends to follow it, so κ flatters the model, and the estimates keep some of its error."
        )
        return replace(checks, findings=(*checks.findings, Finding("checks_not_blind", Severity.CAUTION, text)))
    return checks


def _chosen_by_model(checks: Checks) -> Checks:
    if checks.is_random and len(checks.epochs) >= (1 - _MOST_UNSEEN) * checks.usable.sum():
        return checks  # once all is scored, it no longer matters who chose
    text = (
        "A model chose the checked epochs, as `review --epochs` does. They are no random sample, "
        f"so there is no estimate and no interval. {_DRAW_ONE}"
    )
    return replace(checks, is_random=False, findings=(Finding("checks_chosen_by_model", Severity.CAUTION, text),))


def _named_cells(scoring: Path) -> dict[int, Mapping[str, str]] | None:
    """Read each line's cells by column name, if the file is a table with ``onset`` or ``chosen_by``."""
    if scoring.suffix.lower() not in (".csv", ".tsv", ".txt", ".xlsx") or not scoring.exists():
        return None
    with suppress(NoStages):
        if not (rows := [row for sheet in read_sheets(scoring)[:1] for row in sheet if any(row.cells)]):
            return {}
        layout = find_layout(scoring, rows, {})
        names = [plain_words(name).replace(" ", "_") for name in layout.names]
        if "onset" in names or CHOSEN_BY in names:
            return {row.line: dict(zip(names, row.cells, strict=False)) for row in layout.rows}
    return None


def _listed(listing: Listing, hypnogram: Hypnogram) -> Mask:
    """Mark the epochs that a scoring has a row for, whatever its stage."""
    if not listing.marks:
        return np.zeros(len(hypnogram), dtype=bool)
    listed = hypnogram_of(replace(listing, marks=[mark._replace(text="W") for mark in listing.marks]))
    return np.asarray(on_same_epochs(listed, hypnogram).stages != UNSCORED)


def _suggested(scoring: Path, hypnogram: Hypnogram) -> Mask:
    """Mark the epochs in the note that `review --epochs` leaves beside a scoring."""
    with suppress(OSError, ValueError, KeyError, TypeError, OverflowError):
        note = json.loads(scoring.with_name(f".{scoring.name}.json").read_text(encoding="utf-8"))
        numbers = np.arange(len(hypnogram)) + _first_number(hypnogram, float(note["request"]["offset"]))
        return np.isin(numbers, [int(epoch) for epoch in note["epochs"]])
    return np.zeros(len(hypnogram), dtype=bool)
