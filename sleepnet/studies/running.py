"""A study from start to end: list the children, bring each up to date, and write the tables and the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from sleepnet.core.errors import InputError, warn
from sleepnet.core.findings import Finding, Severity, announce
from sleepnet.core.parallel import on_all_cores
from sleepnet.core.progress import progress_bar
from sleepnet.core.wording import counted, listed
from sleepnet.core.zones import zone_named
from sleepnet.data.simulator.edf_writer import is_simulated
from sleepnet.io.events import EventTable
from sleepnet.io.exposures import check_exposures
from sleepnet.io.hub import local_file
from sleepnet.io.opening import stated_microvolts
from sleepnet.io.outputs import is_backup, is_unedited, remove_output
from sleepnet.studies.child import ChildStudy, contents_of, digest_of, loaded_model
from sleepnet.studies.children import Child, event_subjects, list_children
from sleepnet.studies.folder import Json, StudyFolder
from sleepnet.studies.report import write_report
from sleepnet.studies.results import TABLES, ChildResult, StudyResults, write_tables
from sleepnet.studies.settings import StudySettings

_BYTES_WORTH_PROCESSES = 100 * 2**20  # each process spends seconds on loading YASA


def run_study(cohort: Path, out: Path, settings: StudySettings) -> tuple[StudyResults, list[str]]:
    """Bring a study's folder up to date, redoing only what has changed.

    Parameters
    ----------
    cohort : Path
        A folder of recordings, or a manifest.
    out : Path
        The study's folder.
    settings : StudySettings

    Returns
    -------
    results : StudyResults
    redone : list of str
        The children who were not up to date.
    """
    if not cohort.exists():
        raise InputError(f"{cohort} does not exist. Give the folder that holds the recordings, or their manifest.")
    model_file, folder = local_file(settings.model).expanduser(), StudyFolder(out)
    model_contents = contents_of(model_file)
    settings = replace(
        settings, model=str(model_file), timezone=settings.timezone and zone_named(settings.timezone).key
    )
    if settings.unit:
        stated_microvolts(settings.unit)
    events = _read_events(settings)
    if not folder.summary():  # so that a slip leaves no folder behind
        _check_model(settings, model_contents)
    before = folder.claim(cohort)
    children, findings = list_children(cohort, folder)
    _check_excluded(settings, children)
    subjects = event_subjects(events, Path(str(settings.events)), children) if events and events.subjects else {}
    shared = settings, folder, model_contents, contents_of(settings.events), events
    studies = [ChildStudy(child, *shared, subjects.get(child.code)) for child in children]

    if waiting := [study for study in studies if not study.is_done()]:
        _check_model(settings, model_contents)
        _run_all(waiting)
    each = [ChildResult.of(study) for study in studies]
    found = {word for one in each for finding in one.findings for word in (finding.code, finding.severity)}
    if idle := [code for code in settings.rules.exclude_findings if code not in found]:
        warn(f"No child has the finding {listed(idle, 'or')}, so that rule excludes nobody.")
    findings += _about_events(events, subjects, children) + _about_checks(each, folder)
    if any(is_simulated(file) for child in children for file in child.files.values() if file):
        text = "This study holds simulated recordings, so its figures say nothing about real children."
        findings.append(Finding("simulated_recordings", Severity.NOTE, text))
    results = StudyResults(each, settings, findings)
    for one in each:
        announce([finding for finding in one.findings if finding.code != "cross_fitted"], one.code)
    announce(findings)

    summary = _summary(results, model_contents)
    if summary["digest"] != before.get("digest") or not all(is_unedited(out / name) for name in before["outputs"]):
        folder.save_summary(summary | {"digest": None})  # a scorer can begin, whatever happens next
        _check_exposed(results)
        for file in (out / "staged").glob("*.csv"):
            if file.stem not in {child.code for child in children} and not is_backup(file):
                remove_output(file)
        write_tables(results, studies, out)
        pages = write_report(results, loaded_model(settings.model, model_contents), model_contents, out)
        folder.save_summary(summary | {"outputs": [*(f"{table}.csv" for table in TABLES), *pages]})
    if not any(one.sleep for one in each):
        raise InputError(
            f"No child could be staged: {out / 'inclusion.csv'} says why. {each[0].code}: {each[0].reason}"
        )
    return results, [study.child.code for study in waiting]


def _check_model(settings: StudySettings, contents: str | None) -> None:
    """Refuse a bad model or variant once, rather than exclude every child for it."""
    loaded_model(settings.model, contents).fitted.variant(settings.variant, False)


def _read_events(settings: StudySettings) -> EventTable | None:
    if settings.events is None:
        return None
    events = EventTable.read(settings.events)
    for remark in check_exposures(settings.exposures, events.names):
        warn(remark)
    if not settings.exposures and events.names:
        warn(f"To relate sleep to an event, name it with --exposure. The table has: {listed(events.names, most=6)}.")
    return events


def _check_excluded(settings: StudySettings, children: Sequence[Child]) -> None:
    codes = [child.code for child in children]
    if unknown := [one for one in settings.rules.exclude if one.casefold() not in map(str.casefold, codes)]:
        raise InputError(f"--exclude {unknown[0]} is no child of this study. They are: {listed(codes)}.")


def _run_all(studies: Sequence[ChildStudy]) -> None:
    files = [file for study in studies for file in study.child.files.values() if file and file.is_file()]
    worthwhile = sum(file.stat().st_size for file in files) > _BYTES_WORTH_PROCESSES
    with progress_bar("Children", len(studies)) as advance:
        for outcome in on_all_cores(ChildStudy.run, studies, worthwhile=worthwhile):
            if outcome.refusal:  # of an output, as faults in a child's own files are part of the result
                raise InputError(outcome.refusal)
            advance()


def _about_events(events: EventTable | None, subjects: Json, children: Sequence[Child]) -> list[Finding]:
    if events is not None and not events.subjects and len(children) > 1:
        text = "The event table has no column 'subject', so each event counts for every child. Add that column."
        return [Finding("events_for_everybody", Severity.CAUTION, text)]
    if events is not None and (strangers := len(set(events.subjects) - set(subjects.values()))):
        text = f"The event table has {counted(strangers, 'subject')} without a recording here. Check the codes."
        return [Finding("events_of_others", Severity.CAUTION, text)]
    return []


def _about_checks(children: Sequence[ChildResult], folder: StudyFolder) -> list[Finding]:
    findings, included = [], [one for one in children if not one.reason]
    read = {folder.checked(one.code) for one in children}
    if strays := [file for file in folder.scorings() if file not in read]:
        warn(f"{listed([str(file) for file in strays], most=3)}: no child has these checks. Name each as in staged/.")
        text = f"In checked/, {counted(len(strays), 'scoring')} cannot be matched to a child, and went unused."
        findings.append(Finding("checks_of_nobody", Severity.CAUTION, text))
    unchecked = [one.code for one in included if not one.is_checked]
    if unchecked and len(unchecked) == len(included):
        text = (
            "Nothing has been checked against a scorer, so every figure is the model's alone. "
            "A model can be hours off in intensive care, and can mistake a drug's effect on the EEG for sleep."
        )
        findings.append(Finding("nothing_checked", Severity.CAUTION, text))
    elif unchecked:
        text = f"The figures of {listed(unchecked)} are the model's alone: they have no checks that give an interval."
        findings.append(Finding("children_unchecked", Severity.CAUTION, text))
    return findings


def _check_exposed(results: StudyResults) -> None:
    staged = [one for one in results.children if one.sleep]
    for name in results.settings.exposures if staged else ():
        if not any(name in one.stored["exposed"] for one in staged):
            starts = sorted(filter(None, (one.sleep["start_time"] for one in staged)))
            began = f"begin from {starts[0][:10]} to {starts[-1][:10]}" if starts else "have no dates"
            raise InputError(
                f"No '{name}' in {results.settings.events} falls within its child's recording. The recordings {began}. "
                "Check the table's subjects, dates and times. The staging is kept."
            )


def _summary(results: StudyResults, model_contents: str | None) -> Json:
    """Describe the study for ``study.json``. Paths are left out, as they may name people."""
    model = f"sha256:{model_contents}" if model_contents else results.settings.model
    settings = asdict(results.settings) | {"model": model, "events": contents_of(results.settings.events)}
    children = [(one.code, one.stored["digest"], one.child.groups) for one in results.children]
    audits = [
        {
            "subject": one.code,
            "files": [file["file"] for file in one.stored["files"] if not file["reason"]],
            "age_days": one.child.age_days,
        }
        for one in results.children
        if one.awaits_checks
    ]
    return {"digest": digest_of(settings, children, results.findings), "settings": settings, "audits": audits}
