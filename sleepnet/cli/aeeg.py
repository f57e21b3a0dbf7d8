"""Amplitude-integrated EEG: the background and sleep-wake cycling of each 3 h section, for a recording or a cohort."""

import argparse
from pathlib import Path

from sleepnet.analysis.aeeg import report as aeeg_report
from sleepnet.analysis.aeeg.cohort import Rows, age_table, summary_tables
from sleepnet.analysis.aeeg.sections import section_rows
from sleepnet.analysis.aeeg.study import AeegStudy
from sleepnet.analysis.aeeg.svm import read_labelled_sections, train_cycling_svm
from sleepnet.cli import options
from sleepnet.cli.printing import print_table, show_table
from sleepnet.core.ages import days_from_years
from sleepnet.core.errors import InputError
from sleepnet.core.progress import next_step
from sleepnet.data.batch import entry_for, is_cohort, listed_recordings
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import check_output
from sleepnet.io.tables.writing import write_table

_NOT_FOR_TRAINING = ("eeg", "trace", "night", "exclude", "gain", "offset", "model", "unit", "age_years", "name")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recording", type=Path, metavar="RECORDING", help="a recording, a cohort's folder, or with --train a table")
    add("--out", type=Path, required=True, help="the CSV of sections, or with --train the model (JSON)")
    add("--eeg", metavar="NAME", help="a channel or pair (default: P3-P4, else C3-C4, else what the file has)")
    options.add_unit(parser)
    add("--age-years", type=float, metavar="YEARS", help="also judge amplitudes against this age (default: manifest)")
    add("--name", metavar="CODE", help="what to call the recording in the table and the report, not its file name")
    add("--name-by-subject", action="store_true", help="for a cohort: name each recording by its subject's code")
    add("--report", type=Path, metavar="R.html", help="also write a page with the trace")
    add("--trace", type=Path, metavar="T.csv", help="also write the margins for every 10 s")
    add("--night", action="store_true", help="sections of 23:00-02:00 and 02:00-05:00, not back to back")
    add("--exclude", action="append", metavar="TEXT", help="also leave out annotations with this text; may be repeated")
    add("--gain", type=float, help="multiply the trace, to match a monitor (default 1)")
    add("--offset", type=float, metavar="UV", help="then add this many µV (default 0)")
    add("--model", type=Path, metavar="M.json", help="judge cycling by this trained SVM, not by the rule")
    add("--train", action="store_true", help="train that SVM on a CSV of sections with an added column 'label'")
    add("--classes", type=int, choices=(2, 3), help="with --train; 2 counts immature as present (default: as labelled)")


def run(arguments: argparse.Namespace) -> None:
    source: Path = arguments.recording
    _check_outputs(arguments, [source, arguments.model])
    if arguments.train:
        _train(arguments)
    elif arguments.classes:
        raise InputError("--classes belongs to training. Add --train, or leave it out.")
    elif is_cohort(source):
        _cohort(arguments, _study(arguments))
    else:
        _recording(arguments, _study(arguments))
    print("Wrote " + ", ".join(map(str, _outputs(arguments))))


def _outputs(arguments: argparse.Namespace) -> list[Path]:
    return [path for path in (arguments.out, arguments.trace, arguments.report) if path]


def _check_outputs(arguments: argparse.Namespace, inputs: list[Path | None]) -> None:
    outputs = _outputs(arguments)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two of --out, --trace and --report name the same file. Give each its own.")
    for path in outputs:
        check_output(path, inputs)


def _study(arguments: argparse.Namespace) -> AeegStudy:
    gain, offset = 1.0 if arguments.gain is None else arguments.gain, arguments.offset or 0.0
    words = arguments.exclude or ()
    return AeegStudy(arguments.eeg, arguments.unit, arguments.night, words, gain, offset, arguments.model)


def _write_sections(path: Path, rows: Rows) -> None:
    write_table(path, list(rows[0]), (row.values() for row in rows))


def _recording(arguments: argparse.Namespace, study: AeegStudy) -> None:
    path: Path = arguments.recording
    entry = entry_for(path, arguments.name, days_from_years(arguments.age_years), arguments.name_by_subject)
    analysis = study.of_recording(open_recording(path, unit=study.unit), entry, arguments.report)
    _write_sections(arguments.out, section_rows(analysis, entry))
    if arguments.trace:
        margins = analysis.margins
        rows = zip(margins.onsets, margins.lower.round(3), margins.upper.round(3), strict=True)
        write_table(arguments.trace, ("onset", "lower_margin_uv", "upper_margin_uv"), rows)
    table = aeeg_report.sections_table(analysis)
    judged = any(section.cycling for section in analysis.sections)
    title = f"aEEG of {entry.label}, derivation {analysis.trace.channel}"
    print_table(title, table.header, table.rows, study.method if judged else "")
    if analysis.reference and any(section.background for section in analysis.sections):
        print(analysis.reference.describe())
    for remark in analysis.remarks:
        print(remark)
    if not (arguments.report or arguments.trace):
        next_step("For the trace itself, add --report R.html or --trace T.csv.")


def _cohort(arguments: argparse.Namespace, study: AeegStudy) -> None:
    if arguments.trace:
        raise InputError("--trace is for one recording. Give a recording, or see a cohort's traces with --report.")
    root: Path = arguments.recording
    if arguments.name or arguments.age_years is not None:
        raise InputError("--name and --age-years are for one recording. Put a cohort's codes and ages in its manifest.")
    entries = listed_recordings([root], arguments.name_by_subject)
    files = [file for entry in entries for file in (entry.recording, entry.scoring, entry.beats, entry.ptt)]
    _check_outputs(arguments, [*files, *root.glob("[Mm]anifest.*")])
    cohort = study.of_cohort(entries, root.resolve().name, arguments.report)
    _write_sections(arguments.out, cohort.rows)
    print(f"Derivation: {', '.join(sorted({row['channel'] for row in cohort.rows}))}\n")
    if not cohort.by_age:
        print("No verdicts: no recording has a whole, usable 3 h section. The CSV says why for each.")
        return
    for table in filter(None, (*summary_tables(cohort), age_table(cohort))):
        show_table(table)
    print(study.method)


def _train(arguments: argparse.Namespace) -> None:
    if given := [name for name in _NOT_FOR_TRAINING if getattr(arguments, name)]:
        flag = given[0].replace("_", "-")
        raise InputError(f"--{flag} has no effect with --train, which reads a finished table. Leave it out.")
    table = read_labelled_sections(arguments.recording)
    svm, validation = train_cycling_svm(table, arguments.classes)
    svm.save(arguments.out, validation)
    if arguments.report:
        aeeg_report.write_training_report(arguments.report, table, svm.classes, validation)
    show_table(aeeg_report.validation_table(validation))
    rows = [[name, *counts] for name, counts in zip(svm.classes, validation["confusion"], strict=True)]
    print_table("Sections by label and verdict", ["Labelled", *svm.classes], rows)
