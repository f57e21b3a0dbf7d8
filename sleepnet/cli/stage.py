"""Stage recordings with a model file, or with one of the words ensemble, pretrained, robustsleepnet and usleep."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

from sleepnet.cli import options
from sleepnet.cli.printing import print_table
from sleepnet.core.ages import days_from_years
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import command_line, next_step, say
from sleepnet.core.wording import counted
from sleepnet.data.batch import is_cohort, listed_recordings, manifest_of, renamed
from sleepnet.data.covariates import check_given
from sleepnet.evaluation.trust import Stretch
from sleepnet.inference.batch import (
    StagingJob,
    StagingSettings,
    by_patient,
    check_outputs,
    model_of,
    plan_jobs,
    stage_jobs,
)
from sleepnet.inference.model import Model
from sleepnet.io.events import EventTable

_FOR_ONE_RECORDING = ("scoring", "ptt", "name")


def _covariate(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name:
        raise argparse.ArgumentTypeError(f"'{text}' is not NAME=VALUE, such as weight_kg=12")
    return name, value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_model(parser)
    add("recordings", type=Path, nargs="+", metavar="RECORDING", help="files, folders at any depth, or a manifest")
    add(
        "--out",
        type=Path,
        required=True,
        help="for one recording a file: .csv, .edf (EDF+ annotations) or .tsv (BIDS events); for several a folder",
    )
    add("--format", choices=("csv", "edf", "tsv"), help="of the files in a folder (default: csv)")
    options.add_variant(parser)
    add("--causal", action="store_true", help="use no later epoch, as `monitor` does")
    add("--join", action="store_true", help="put one patient's files on one clock, as one hypnogram")
    options.add_timezone(parser)
    add("--no-clean", dest="clean", action="store_false", help="leave machines' lines and heartbeats in the EEG")
    add(
        "--covariate",
        dest="covariates",
        type=_covariate,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="for a model that was trained with it, if no manifest gives it",
    )
    add("--name", metavar="CODE", help="what to call the recording in the report, in place of its file's name")
    add("--name-by-subject", action="store_true", help="name the output files by the manifest's subject codes")
    add("--force", action="store_true", help="also stage the recordings whose outputs are up to date")
    add("--report", type=Path, metavar="R.html", help="a page for a clinician; for several, a folder")
    add("--events", type=Path, metavar="FILE", help="drugs, care or lights-off for the report (default: annotations)")
    add("--review", type=int, default=0, metavar="N", help="list the N least certain stretches")
    options.add_scoring(parser, "stages to show in the report")
    options.add_heart(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = StagingSettings(**{field.name: getattr(arguments, field.name) for field in fields(StagingSettings)})
    model = model_of(settings)
    model.check_gives_stages()
    _say_variant(model, settings)
    check_given(model.inputs, dict(settings.covariates))
    if arguments.events and not arguments.report and not model.inputs.covariates:
        warn(f"The events of {arguments.events} are shown in the report only. Add --report R.html.")
    failures: list[str] = []
    jobs, several = _jobs(arguments, failures)
    total, earlier = len(jobs) + len(failures), 0
    outcomes = stage_jobs(jobs, settings, resume=several and not arguments.force, review=arguments.review)
    for number, (job, outcome) in enumerate(zip(jobs, outcomes, strict=True), 1):
        if outcome.result is None:
            failures.append(str(outcome.refusal))
            continue
        earlier += outcome.result.earlier
        count = f" [{number}/{len(jobs)}]" if several else ""
        print(f"{job.out}: {outcome.result.summary}.{count}", flush=True)
        if job.report:
            print(f"Report: {job.report}")
        if arguments.review > 0:
            _print_review(job, outcome.result.uncertain)
    if several and total > len(failures):
        kept = f", {earlier} of them earlier (--force stages those again)" if earlier else ""
        say(f"{total - len(failures)} of {total} recordings are staged{kept}.")
        manifest = ["--manifest", found] if (found := manifest_of(arguments.recordings[0])) else []
        next_step(f"For their statistics: {command_line('stats', arguments.out, *manifest, '--out', 'sleep.csv')}")
    elif not failures:
        next_step(f"For its statistics: {command_line('stats', jobs[0].out, '--out', 'sleep.csv')}")
    if failures and (total == 1 or (len(failures) == total and len(set(failures)) == 1)):
        raise InputError(failures[0])
    if failures:
        count = f"{counted(len(failures), 'recording')} cannot be staged"
        lines = "".join(f"\n  - {failure}" for failure in failures)
        raise InputError(f"{count}, out of {total}:{lines}\nMend them and run the same command: it does the rest.")


def _say_variant(model: Model, settings: StagingSettings) -> None:
    asked, used = (model.fitted.variant_name(settings.variant, causal) for causal in (False, settings.causal))
    if used != asked:
        say(f"Staging causally with the variant {used}, since {asked} looks at later epochs.")


def _jobs(arguments: argparse.Namespace, failures: list[str]) -> tuple[list[StagingJob], bool]:
    """Plan the jobs, and tell whether they write into a folder."""
    given, age = arguments.recordings, days_from_years(arguments.age_years)
    entries = listed_recordings(given, arguments.name_by_subject, None if arguments.join else failures)
    entries = [entry if age is None else replace(entry, age_days=age) for entry in entries]
    groups = by_patient(entries) if arguments.join else [[entry] for entry in entries]
    several = len(groups) > 1 or (is_cohort(given[0]) and not (arguments.join and arguments.out.suffix))
    if len(groups) > 1 and (single := [name for name in _FOR_ONE_RECORDING if getattr(arguments, name)]):
        raise InputError(
            f"--{single[0]} belongs to one recording. Stage the recordings one by one, or join one patient's with "
            "--join. A manifest can give each its subject code, scoring and PTT table."
        )
    if len(groups) > 1 and arguments.events and not EventTable.read(arguments.events).subjects:
        raise InputError(
            f"--events belongs to one recording, since {arguments.events} has no column subject. Add that column, "
            "or stage the recordings one by one."
        )
    if arguments.scoring and not arguments.report:
        raise InputError("--scoring is shown in the report. Add --report R.html, or use `sleepnet compare`.")
    for group in groups:
        if code := arguments.name or (arguments.join and group[0].code and group[0].subject):
            group[0] = renamed(group[0], code)
    jobs = plan_jobs(groups, arguments.out, arguments.report, f".{arguments.format or 'csv'}", several)
    if arguments.format and jobs and jobs[0].out.suffix.lower() != f".{arguments.format}":
        raise InputError(f"{jobs[0].out} does not end in .{arguments.format}. Change the name, or leave out --format.")
    check_outputs(jobs, [arguments.model, arguments.scoring, arguments.ptt, arguments.events, *map(manifest_of, given)])
    return jobs, several


def _print_review(job: StagingJob, stretches: tuple[Stretch, ...]) -> None:
    rows = [
        [
            round(one.onset),
            f"{one.time:%d %b %H:%M:%S}" if one.time else "",
            round(one.duration),
            one.confidence,
            " ".join(one.stages),
        ]
        for one in stretches
    ]
    header = ["Onset (s)", "Time", "Duration (s)", "Confidence", "Stages"]
    note = "To look at the EEG and score such epochs yourself, use `sleepnet review`."
    print_table(f"Least certain stretches of {job.entry.label}", header, rows, note)
