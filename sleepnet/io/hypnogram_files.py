"""The hypnogram files that sleepnet writes: CSV, EDF+ annotations and BIDS events. All read back as scorings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError, warn
from sleepnet.core.flags import NOT_SLEEP, Flag, flag_text
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, INDETERMINATE, LABELS, UNSCORED
from sleepnet.io.outputs import is_unedited, write_json, write_text, writing
from sleepnet.io.scorings.annotations import (
    FINDING_NOTE,
    TRAINED_ON_NOTE,
    ZONE_NOTE,
    finding_tag,
    finding_text,
    flag_note,
    model_note,
)
from sleepnet.io.tables.writing import table_line

SUFFIXES = (".csv", ".edf", ".tsv")
_ANNOTATION_WORDS = {"REM": "R", "NREM": "N"}
_FLAGS_THAT_COUNT = NOT_SLEEP | Flag.USED_FOR_FINETUNING  # in totals and scores, so annotations keep them too
_LEVELS = {
    "W": "Wake",
    "N1": "Stage N1 sleep",
    "N2": "Stage N2 sleep",
    "N3": "Stage N3 sleep",
    "REM": "REM sleep",
    "NREM": "NREM sleep",
    "LIGHT": "Light sleep",
    "SWS": "Slow-wave sleep",
    "NSWS": "Sleep other than slow-wave sleep",
    "SLEEP": "Sleep",
    "ACTIVE": "Active sleep",
    "QUIET": "Quiet sleep",
    INDETERMINATE: "Indeterminate or transitional sleep",
    UNSCORED: "Unscored",
}
_EDF_YEARS = range(1985, 2085)


def check_hypnogram_suffix(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            f"{path} does not say which kind of hypnogram to write. "
            "End the name in .csv, .edf (EDF+ annotations) or .tsv (BIDS events)."
        )


def write_hypnogram(hypnogram: Hypnogram, path: str | Path) -> None:
    """Write a hypnogram in the format that the suffix names: ``.csv``, ``.edf`` or ``.tsv``."""
    path = Path(path).expanduser()
    check_hypnogram_suffix(path)
    if path.suffix.lower() == ".edf":
        _write_annotations(hypnogram, path)
    elif path.suffix.lower() == ".tsv":
        _write_events(hypnogram, path)
    else:
        write_text(path, csv_header(hypnogram) + "".join(csv_rows(hypnogram)))


def csv_header(hypnogram: Hypnogram, *, growing: bool = False) -> str:
    """Give the CSV's first line. A ``growing`` table has the column ``findings`` before there are any."""
    return table_line(_columns(hypnogram, "stage", growing))


def csv_rows(hypnogram: Hypnogram, *, growing: bool = False) -> list[str]:
    """Give a complete line for each epoch, in the columns of `csv_header`."""
    return [table_line(row) for row in _rows(hypnogram, growing)]


def _columns(hypnogram: Hypnogram, stage: str, growing: bool = False) -> list[str]:
    classes = hypnogram.scheme.classes if hypnogram.scheme else ()
    probabilities = [f"p_{name}" for name in classes]
    names_only = replace(hypnogram, curves={name: curve[:0] for name, curve in hypnogram.curves.items()})
    further = further_columns(names_only, growing)
    return ["onset", "duration", "time", stage, "confidence", *probabilities, "flag", "channel", *further]


def further_columns(hypnogram: Hypnogram, growing: bool) -> dict[str, list[str]]:
    """Give the last columns, which a file has only where they apply. Those of earlier releases come first."""
    columns = {name: [_number(value, ".7g") for value in curve.tolist()] for name, curve in hypnogram.curves.items()}
    if hypnogram.trained_on:
        columns["trained_on"] = ["true"] * len(hypnogram)
    if hypnogram.timezone:
        columns["timezone"] = [hypnogram.timezone] * len(hypnogram)
    if hypnogram.findings or growing:
        columns["findings"] = _finding_cells(hypnogram)
    return dict(sorted(columns.items(), key=lambda column: column[0] not in ("index", "trained_on")))


def _finding_cells(hypnogram: Hypnogram) -> list[str]:
    """Put each finding in the row where it begins. A severe one tags its other rows too, so no excerpt loses it."""
    cells: list[list[str]] = [[] for _ in range(len(hypnogram))]
    onsets = hypnogram.onsets
    for finding in hypnogram.findings if cells else ():
        first, stop = 0, len(cells)
        if finding.onset is not None:
            first = max(int(np.searchsorted(onsets, finding.onset, "right")) - 1, 0)
            stop = int(np.searchsorted(onsets, finding.onset + (finding.duration or 0)))
        cells[first].append(finding_text(finding))
        if finding.severe:
            tag = finding_tag(finding)
            for cell in cells[first + 1 : stop]:
                cell.append(tag)
    return [" ".join(cell) for cell in cells]


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""


def _rows(hypnogram: Hypnogram, growing: bool = False) -> Iterator[list[str]]:
    probabilities = hypnogram.probabilities
    if probabilities is None or hypnogram.scheme is None:
        probabilities = np.full((len(hypnogram), len(hypnogram.scheme.classes) if hypnogram.scheme else 0), np.nan)
    shares = np.column_stack([hypnogram.confidence, probabilities]).tolist()
    times, further = hypnogram.times, further_columns(hypnogram, growing).values()
    for epoch, onset in enumerate(hypnogram.onsets.tolist()):
        yield [
            f"{round(onset, 6) + 0.0:.15g}",
            f"{EPOCH_SECONDS:g}",
            times[epoch].isoformat() if times else "",
            str(hypnogram.stages[epoch]),
            *(_number(share, ".6f") for share in shares[epoch]),
            flag_text(int(hypnogram.flags[epoch])),
            hypnogram.channel,
            *(column[epoch] for column in further),
        ]


def _write_events(hypnogram: Hypnogram, path: Path) -> None:
    rows = [_columns(hypnogram, "trial_type"), *_rows(hypnogram)]
    write_text(path, "".join(table_line([cell or "n/a" for cell in row], "\t") for row in rows))
    sidecar = path.with_suffix(".json")
    if sidecar.exists() and not path.stem.lower().endswith("events") and not is_unedited(sidecar):
        warn(f"{path} gets no sidecar, since {sidecar.name} is another file. BIDS names end in _events.tsv.")
    else:
        write_json(sidecar, _sidecar(hypnogram))


def _sidecar(hypnogram: Hypnogram) -> dict[str, Any]:
    """Describe each column and each stage, as BIDS asks."""
    classes = hypnogram.scheme.classes if hypnogram.scheme else ()
    stages = [stage for stage in LABELS if stage in (*classes, UNSCORED) or stage in hypnogram.stages]
    descriptions = {
        "onset": "Start of the epoch, from the first sample of the recording",
        "duration": "Length of the epoch",
        "time": "Clock time at the start of the epoch, in ISO 8601",
        "trial_type": "Sleep stage" + (", as given by a sleepnet model and not by a scorer" if classes else ""),
        "confidence": "Probability of the stage given",
        **{f"p_{name}": f"Probability of {name}" for name in classes},
        "flag": "Reasons to doubt the epoch, joined by |",
        "channel": "The derivation that was staged, or several. It may be built from two channels, so unlike the "
        "column that BIDS defines, it need not be a name in channels.tsv",
        **{name: f"The model's {name}" for name in hypnogram.curves},
        "trained_on": "The model was trained on this recording",
        "timezone": "The time zone of the clock, by its IANA name",
        "findings": "Reasons to doubt the stages, each as [severity code onset+duration] and its text",
    }
    sidecar: dict[str, Any] = {name: {"Description": descriptions[name]} for name in _columns(hypnogram, "trial_type")}
    sidecar["onset"]["Units"] = sidecar["duration"]["Units"] = "s"
    sidecar["trial_type"]["Levels"] = {stage: _LEVELS[stage] for stage in stages}
    return sidecar


def annotation_text(stage: str) -> str:
    """Spell a stage as an annotation, as Sleep-EDF and MNE's tutorials do."""
    return f"Sleep stage {_ANNOTATION_WORDS.get(stage, stage)}"


def _write_annotations(hypnogram: Hypnogram, path: Path) -> None:
    annotations = [
        edfio.EdfAnnotation(round(onset, 6), EPOCH_SECONDS, annotation_text(stage))
        for onset, stage in zip(hypnogram.onsets.tolist(), hypnogram.stages.tolist(), strict=True)
    ]
    if not annotations:
        raise InputError(f"{path} cannot be written: the hypnogram has no epochs. Stage at least 30 s of signal.")
    if hypnogram.scheme is not None:
        annotations.append(edfio.EdfAnnotation(0.0, None, model_note(hypnogram.scheme, hypnogram.channel)))
    if hypnogram.trained_on:
        annotations.append(edfio.EdfAnnotation(0.0, None, TRAINED_ON_NOTE))
    if hypnogram.timezone:
        annotations.append(edfio.EdfAnnotation(0.0, None, ZONE_NOTE + hypnogram.timezone))
    annotations += [edfio.EdfAnnotation(0.0, None, FINDING_NOTE + finding_text(one)) for one in hypnogram.findings]
    for flag in (flag for flag in Flag if flag & _FLAGS_THAT_COUNT):
        for run in stretches(hypnogram.flags & flag > 0):
            onset, seconds = hypnogram.first_onset + run.start * EPOCH_SECONDS, (run.stop - run.start) * EPOCH_SECONDS
            annotations.append(edfio.EdfAnnotation(round(onset, 6), seconds, flag_note(flag)))
    start = hypnogram.start
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date() if start and start.year in _EDF_YEARS else None),
        starttime=start.time() if start else hypnogram.start_time,
        annotations=annotations,
    )
    with writing(path) as scratch:
        edf.write(scratch)
