"""Stage recordings with a model file."""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sleepnet.cli import options
from sleepnet.cli.printing import print_table
from sleepnet.data.extraction import Source
from sleepnet.epochs import Epochs
from sleepnet.errors import InputError, warn
from sleepnet.evaluation.trust import doubtful, least_certain
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.model import Model
from sleepnet.inference.model_file import load_model
from sleepnet.inference.recordings import model_cautions, model_facts, source_for, stage_source
from sleepnet.io.atomic import check_output
from sleepnet.io.hypnogram_files import SUFFIXES, check_hypnogram_suffix, write_hypnogram
from sleepnet.io.opening import is_recording
from sleepnet.io.scoring import find_scoring, read_scoring
from sleepnet.report.spectrogram import epoch_spectra
from sleepnet.stages import EPOCH_SECONDS, UNSCORED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("recordings", type=Path, nargs="+", metavar="RECORDING", help="files, or a folder of them")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        help="for one recording a file: .csv, .edf (EDF+ annotations) or .tsv (BIDS events); for several a folder",
    )
    parser.add_argument("--format", choices=("csv", "edf", "tsv"), help="of the files in a folder (default: csv)")
    options.add_variant(parser)
    parser.add_argument("--causal", action="store_true", help="use no later epoch, as `monitor` does")
    parser.add_argument("--report", type=Path, metavar="R.html", help="a page for a clinician; for several, a folder")
    parser.add_argument("--review", type=int, default=0, metavar="N", help="list the N least certain stretches")
    options.add_scoring(parser, "stages to show in the report")
    options.add_heart(parser)


def _recordings(given: list[Path]) -> list[Path]:
    paths = []
    for path in given:
        found = sorted(filter(is_recording, path.iterdir())) if path.is_dir() else [path]
        if not found:
            raise InputError(f"{path} holds no recordings. Give EDF or BDF files, or the folder that they are in.")
        paths += found
    return paths


def _outputs(target: Path, paths: list[Path], several: bool, suffix: str) -> list[Path]:
    if not several and not target.is_dir():
        return [target]
    if target.suffix.lower() in (*SUFFIXES, ".html") and not target.is_dir():
        raise InputError(f"{target} names one file, but there are several recordings. Give a folder instead.")
    name, count = Counter(path.stem.lower() for path in paths).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} recordings are named '{name}', and would share a file. Stage them one by one.")
    return [target / f"{path.stem}{suffix}" for path in paths]


def _check_replaceable(out: Path, recording: Path) -> None:
    """A typing slip must not cost a recording, or a scorer's work."""
    if not out.exists():
        return
    if is_recording(out):
        raise InputError(f"{out} is a recording, and would be overwritten. Choose another --out.")
    try:
        scored = out.samefile(find_scoring(recording) or recording) and read_scoring(out).scheme is None
    except InputError:
        scored = out.with_suffix("").resolve() == recording.with_suffix("").resolve()
    if scored:
        raise InputError(f"{out} is the scoring of {recording.name}, and would be overwritten. Choose another --out.")


def _sources(model: Model, paths: list[Path], arguments: argparse.Namespace) -> list[Source]:
    names = ("eeg", "causal", "age_years", "ecg", "ptt")
    sources, problems = [], []
    for path in paths:
        try:
            sources.append(source_for(model, path, **{name: getattr(arguments, name) for name in names}))
        except InputError as error:
            problems.append(str(error))
    if len(set(problems)) > 1:
        raise InputError(f"{len(problems)} recordings cannot be staged, so none was:\n  - " + "\n  - ".join(problems))
    if problems:
        raise InputError(problems[0])
    return sources


def _scoring(path: Path, source: Source, arguments: argparse.Namespace) -> Hypnogram | None:
    """One that was asked for must be readable. One that was only found may be passed over."""
    try:
        file = arguments.scoring or (find_scoring(path) if source.recording else None)
        settings = {"codes": arguments.codes, "column": arguments.column, "first_hours": True}
        scored = read_scoring(file, source.recording, **settings) if file else None
    except InputError as error:
        if arguments.scoring:
            raise
        warn(f"The report shows no scoring: {error}")
        return None
    return scored if arguments.scoring or (scored is not None and scored.scheme is None) else None


def _stage_with_report(
    model: Model, source: Source, path: Path, report: Path, arguments: argparse.Namespace
) -> Hypnogram:
    from sleepnet.dsp.aeeg import aeeg_trace
    from sleepnet.report.night.page import write_night_report

    scored = _scoring(path, source, arguments)
    spectra: list[NDArray[np.float32]] = []

    def chunks() -> Iterator[Epochs]:
        for epochs in source.chunks():
            if source.derivations:
                spectra.append(epoch_spectra(epochs.signals[:, 0]))
            yield epochs

    hypnogram = stage_source(model, source, chunks(), arguments.variant, arguments.causal)
    eeg = next(iter(source.derivations), None)
    try:
        aeeg = aeeg_trace(source.recording, eeg) if source.recording and eeg else None
    except InputError:  # it needs µV, and a warning has said that there are none
        aeeg = None
    write_night_report(
        report,
        hypnogram,
        title=path.name,
        spectra=np.concatenate(spectra) if spectra else None,
        scored=scored,
        aeeg=aeeg,
        model_facts=model_facts(model) | {"Variant": arguments.variant or model.fitted.default},
        warnings=model_cautions(model),
    )
    return hypnogram


def _print_review(path: Path, hypnogram: Hypnogram, count: int) -> None:
    rows = [
        [
            round(one.onset),
            f"{one.time:%d %b %H:%M:%S}" if one.time else "",
            round(one.duration),
            one.confidence,
            " ".join(one.stages),
        ]
        for one in least_certain(hypnogram, count)
    ]
    header = ["Onset (s)", "Time", "Duration (s)", "Confidence", "Stages"]
    note = "Correct the stage column of the CSV, then learn from it with `sleepnet finetune --scoring`."
    print_table(f"Least certain stretches of {path.name}", header, rows, note)


def run(arguments: argparse.Namespace) -> None:
    paths = _recordings(arguments.recordings)
    several = len(paths) > 1 or arguments.recordings[0].is_dir()
    if several and (arguments.scoring or arguments.ptt):
        raise InputError("--scoring and --ptt belong to one recording. Stage the recordings one by one.")
    if arguments.scoring and not arguments.report:
        raise InputError("--scoring is shown in the report. Add --report R.html, or use `sleepnet compare`.")
    outs = _outputs(arguments.out, paths, several, f".{arguments.format or 'csv'}")
    reports = _outputs(arguments.report, paths, several, ".html") if arguments.report else []
    for out, path in zip(outs, paths, strict=True):
        check_hypnogram_suffix(out)
        if arguments.format and out.suffix.lower() != f".{arguments.format}":
            raise InputError(f"{out} does not end in .{arguments.format}. Change the name, or leave out --format.")
        check_output(out, [arguments.model, arguments.scoring, arguments.ptt, *paths])
        _check_replaceable(out, path)
    for report in reports:
        options.check_report(report, [arguments.model, arguments.scoring, *paths])
    model = load_model(arguments.model)
    model.fitted.variant(arguments.variant)
    for number, source in enumerate(_sources(model, paths, arguments)):
        if reports:
            hypnogram = _stage_with_report(model, source, paths[number], reports[number], arguments)
        else:
            hypnogram = stage_source(model, source, source.chunks(), arguments.variant, arguments.causal)
        write_hypnogram(hypnogram, outs[number])
        counts = Counter(hypnogram.stages.tolist())
        stages = ", ".join(f"{stage} {counts[stage]}" for stage in (*model.classes, UNSCORED) if counts[stage])
        print(
            f"{outs[number]}: {len(hypnogram) * EPOCH_SECONDS / 3600:.1f} h of {source.channel}; "
            f"epochs {stages}; {doubtful(hypnogram).mean():.0%} flagged."
        )
        if reports:
            print(f"Report: {reports[number]}")
        if arguments.review > 0:
            _print_review(paths[number], hypnogram, arguments.review)
