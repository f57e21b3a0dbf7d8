"""Show what sleepnet reads in a recording, a scoring, a manifest or a model file.

A recording is shown with its scoring, inside or beside it.
"""

import argparse
import json
from collections import Counter
from itertools import groupby
from pathlib import Path
from typing import Any

from sleepnet.cli import options
from sleepnet.cli.printing import print_table
from sleepnet.core.ages import AGE_GROUPS, DAYS_PER_YEAR, age_group
from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import announce
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import command_line, say
from sleepnet.core.stages import EPOCH_SECONDS, LABELS
from sleepnet.data.cohort import list_cohort
from sleepnet.data.people import likely_one_person, warn_of_one_person
from sleepnet.inference.published import model_name
from sleepnet.io.alignment import span_text
from sleepnet.io.clock import Origin
from sleepnet.io.hub import is_on_hub
from sleepnet.io.hypnogram_files import write_hypnogram
from sleepnet.io.kinds import is_model_file, lists_files
from sleepnet.io.opening import is_recording, open_recording
from sleepnet.io.outputs import check_output
from sleepnet.io.recording import Recording, Span
from sleepnet.io.scoring import find_scoring, hypnogram_of, read_listing
from sleepnet.io.scorings.listing import Listing, Reading

_MOST_ROWS, _MOST_SHOWN = 40, 10


def describe_model(path: Path, as_json: bool, as_markdown: bool) -> None:
    from sleepnet.inference.card import card_markdown, model_card
    from sleepnet.inference.cautions import model_facts, model_findings
    from sleepnet.inference.model import load_model

    model = load_model(path)
    if as_markdown:
        print(card_markdown(model, path.name))
        return
    if as_json:
        facts = {
            "file": str(path),
            "kind": "model",
            "method": model.method["name"],
            "scheme": model.scheme.name,
            "classes": list(model.classes),
            "eeg": model.inputs.eeg,
            "signals": list(model.inputs.kinds),
            "features": list(model.inputs.features),
            "variants": list(model.variants),
            "default": model.fitted.default,
            "card": model_card(model),
            "about": model_facts(model),
            "cautions": [finding.text for finding in model_findings(model)],
            "findings": [finding.as_json() for finding in model_findings(model)],
        }
        print(json.dumps(facts, indent=1))
        return
    print(f"Model file: {path}")
    for title, rows in model_card(model).items():
        print_table(title, ["", ""], list(rows.items()))
    print(f"To use it: {command_line('stage', path, 'RECORDING', '--out', 'stages.csv')}")


def describe_manifest(path: Path, as_json: bool) -> None:
    entries = list_cohort(path)
    warn_of_one_person(likely_one_person(entries))
    subjects = list(dict.fromkeys(entry.subject for entry in entries))
    groups = list(dict.fromkeys(name for entry in entries for name in entry.groups))
    if as_json:
        listed = [
            {"subject": entry.subject, "age_days": entry.age_days, "groups": dict(entry.groups)}
            | {name: getattr(entry, name) and str(getattr(entry, name)) for name in ("recording", "scoring", "beats")}
            for entry in entries
        ]
        print(json.dumps({"file": str(path), "kind": "manifest", "subjects": subjects, "recordings": listed}, indent=1))
        return
    ages = Counter(age_group(entry.age_days) for entry in entries)
    facts = [
        ("Manifest", str(path)),
        (
            "Recordings",
            f"{len(entries)}, of which {sum(entry.scoring is not None for entry in entries)} with a scoring",
        ),
        ("Subjects", str(len(subjects))),
        ("Ages", ", ".join(f"{name or 'unknown'} ({ages[name]})" for name in (*AGE_GROUPS, None) if ages[name])),
        ("Grouped by", ", ".join(groups) or "no further column"),
    ]
    print_table("", ["", ""], facts)
    rows = [
        (
            entry.subject,
            (entry.recording or entry.beats or path).name,
            "none" if entry.scoring is None else "inside" if entry.scoring == entry.recording else entry.scoring.name,
            "" if entry.age_days is None else f"{entry.age_days / DAYS_PER_YEAR:.2f}",
        )
        for entry in entries[:_MOST_ROWS]
    ]
    note = f"… and {len(entries) - _MOST_ROWS} more (--json lists all)." if len(entries) > _MOST_ROWS else ""
    print_table("", ["Subject", "Recording", "Scoring", "Age (years)"], rows, note)
    print(f"To read every file in it: {command_line('prepare', 'dataset=psg', f'dataset.root={path}')}")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a recording, a scoring, a manifest or a model")
    parser.add_argument("--json", action="store_true", help="print JSON, with the stage of every epoch")
    parser.add_argument("--markdown", action="store_true", help="for a model: print its card, as a README.md for a hub")
    parser.add_argument("--codes", metavar="0=W,1=REM,…", help="what bare numbers or a lab's own words mean")
    parser.add_argument("--column", metavar="NAME", help="the column with the stages, if a table has several")
    parser.add_argument("--scoring", type=Path, metavar="FILE", help="for a recording: the scoring to place on it")
    options.add_unit(parser)
    parser.add_argument(
        "--epoch-seconds", type=options.positive, metavar="S", help="how long a row of a bare list lasts"
    )
    parser.add_argument("--times", choices=("start", "end"), help="which edge of a stage a table's times give")
    parser.add_argument("--pauses", choices=("recorded", "skipped"), help="whether the recording holds a log's pauses")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the scoring as read: .csv, .tsv or .edf")


def run(arguments: argparse.Namespace) -> None:
    path = arguments.file.expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give one file, or check a whole cohort with: sleepnet prepare")
    if is_model_file(path) or model_name(path) or is_on_hub(path):
        describe_model(path, arguments.json, arguments.markdown)
        return
    if arguments.markdown:
        raise InputError(f"--markdown prints a model's card, and {path} is no model file. Leave it out.")
    if path.is_file() and (path.stem.lower() == "manifest" or lists_files(path)) and path.suffix.lower() != ".json":
        describe_manifest(path, arguments.json)
        return
    recording = open_recording(path, unit=arguments.unit) if is_recording(path) else None
    if recording is None and arguments.scoring:
        raise InputError(f"{path} is no recording, so --scoring cannot be placed on it. Give the recording first.")
    scoring = None
    try:
        source = path if recording is None else arguments.scoring or find_scoring(path)
        if source is not None:
            told = Reading(arguments.epoch_seconds, arguments.times, arguments.pauses)
            listing = read_listing(source, arguments.codes, arguments.column, told)
            scoring = listing, hypnogram_of(listing, recording)
    except InputError:
        if recording is not None and not arguments.json:
            _print_recording(recording)  # that much was read well
        raise
    if recording is not None and scoring is None and (arguments.codes or arguments.column):
        warn(f"No scoring was found inside or beside {path}, so --codes and --column are not used.")
    if arguments.out:
        if scoring is None:
            raise InputError(f"No scoring was found inside or beside {path}, so there is nothing for --out to save.")
        check_output(arguments.out, [path, source])
        write_hypnogram(scoring[1], arguments.out)
        say(f"Saved the scoring as {arguments.out}")

    announce(scoring[1].findings if scoring else ())
    if arguments.json:
        facts = {"file": str(path), "kind": "scoring" if recording is None else "recording"} | (
            _recording_facts(recording) if recording else {}
        )
        print(json.dumps(facts | (_scoring_facts(*scoring) if scoring else {}), indent=1))
        return
    if recording is not None:
        _print_recording(recording)
    if scoring is None:
        print("No scoring was found inside or beside it.")
    else:
        _print_scoring(*scoring, recording)


def _recording_facts(recording: Recording) -> dict[str, Any]:
    return {
        "start": recording.start.isoformat() if recording.start else None,
        "channels": [
            {"label": one.label, "rate": one.rate, "unit": one.unit}
            | ({"prefilter": one.prefilter} if one.prefilter else {})
            for one in recording.channels
        ],
        "recorded_seconds": round(recording.recorded_seconds, 6),
        "gaps": [{"onset": round(gap.onset, 6), "duration": round(gap.duration, 6)} for gap in recording.gaps],
    }


def _scoring_facts(listing: Listing, hypnogram: Hypnogram) -> dict[str, Any]:
    return {
        "start": hypnogram.start.isoformat() if hypnogram.start else None,
        "start_time": hypnogram.start_time.isoformat() if hypnogram.start_time else None,
        "scoring": str(listing.path),
        "scoring_format": listing.format,
        "first_onset": hypnogram.first_onset,
        "stages": hypnogram.stages.tolist(),
        "findings": [finding.as_json() for finding in hypnogram.findings],
    }


def _print_recording(recording: Recording) -> None:
    origin = Origin.of_header(recording.start, recording.start_time)
    gaps = [span_text(gap, origin) for gap in recording.gaps]
    facts = [
        ("Recording", recording.name),
        ("Runs", span_text(Span(0.0, recording.duration), origin) + ("" if origin.dates else ", date unknown")),
        ("Signal", f"{recording.recorded_seconds:.10g} s"),
        ("Gaps", f"{len(gaps)}, together {recording.duration - recording.recorded_seconds:.10g} s" if gaps else "none"),
        *(("", gap) for gap in gaps[:3]),
        *([("", "… (--json lists all)")] if len(gaps) > 3 else []),
    ]
    print_table("", ["", ""], facts)
    channels = [(one.label, f"{one.rate:.10g}", one.unit or "(blank)", one.prefilter) for one in recording.channels]
    print_table("", ["Channel", "Hz", "Unit", "Prefilter"], channels)


def _print_scoring(listing: Listing, hypnogram: Hypnogram, recording: Recording | None) -> None:
    origin = Origin.of_header(hypnogram.start, hypnogram.start_time)
    if recording is None and hypnogram.start is None and hypnogram.start_time in (None, listing.origin.time_of_day):
        origin = listing.origin  # with both dates, where day and month may be swapped
    span = span_text(Span(hypnogram.first_onset, EPOCH_SECONDS * len(hypnogram)), origin)
    bouts = [f"{stage}×{len(list(epochs))}" for stage, epochs in groupby(hypnogram.stages.tolist())]
    facts = [
        ("Scoring", f"{listing.path} ({listing.format})"),
        ("Epochs", f"{len(hypnogram)}, {span}"),
        ("Begins", " ".join(bouts[:_MOST_SHOWN]) + (" …" if len(bouts) > _MOST_SHOWN else "")),
    ]
    if len(origin.dates) > 1:
        facts.append(
            ("Date", " or ".join(f"{start:%Y-%m-%d}" for start in origin.dates) + ": the recording settles it")
        )
    counts = {"Epochs": Counter(hypnogram.stages.tolist())}
    if recording is not None:
        facts.append(("First onset", f"{hypnogram.first_onset:.10g} s from the first sample"))
        middles = hypnogram.onsets + EPOCH_SECONDS / 2
        recorded = hypnogram.stages[(middles >= 0) & (middles < recording.duration)]
        if len(recorded) < len(hypnogram):
            counts["Within the recording"] = Counter(recorded.tolist())
    print_table("", ["", ""], facts)
    stages = [stage for stage in LABELS if stage in counts["Epochs"]]
    print_table("", ["Stage", *counts], [(stage, *(count[stage] for count in counts.values())) for stage in stages])
