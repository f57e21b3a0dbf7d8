"""``sleepnet anomaly``."""

import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

from omegaconf import DictConfig

from sleepnet.analysis.anomalies import tables as anomaly_tables
from sleepnet.analysis.anomalies.detection import AnomalySettings, find_anomalies
from sleepnet.analysis.anomalies.report import SUMMARY_FILE, write_anomalies
from sleepnet.analysis.anomalies.summary import summarise_anomalies
from sleepnet.analysis.night_features import NightFeatures, cohort_title, prepare_features
from sleepnet.analysis.study_folder import check_folder, settings_among
from sleepnet.cli.printing import show_table
from sleepnet.config.settings import dataset_from, folds_from, output_folder, plain
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import split_subjects
from sleepnet.errors import InputError, warn
from sleepnet.progress import say
from sleepnet.stages import SCHEMES
from sleepnet.typed import build, converted


@dataclass(frozen=True)
class Target:
    root: Path | None = None
    eeg: str | None = None
    layout: Literal["folder", "sleep_edf"] = "folder"
    codes: str | dict[str, str] | None = None
    column: str | None = None

    def read_like(self, reference: Dataset) -> Dataset | None:
        """The whole target, filtered as the reference is: any other way would itself look anomalous."""
        if self.root is None:
            return None
        return replace(
            reference,
            name="sleep_edf" if self.layout == "sleep_edf" else "target",
            root=self.root,
            eeg=self.eeg or reference.eeg,
            codes=self.codes,
            column=self.column,
            subjects=None,
            age_group=None,
            wake_minutes=reference.wake_minutes if self.layout == "sleep_edf" else None,
        )


def _target_features(target: Dataset, log_powers: bool) -> list[NightFeatures]:
    try:
        return prepare_features(target, log_powers)
    except InputError as error:  # the way out must name the target's settings, not the reference's
        raise InputError(re.sub(r"\bdataset\.(root|eeg|codes|column)\b", r"target.\1", str(error))) from error


def run(config: DictConfig) -> None:
    values, out = plain(config), output_folder(config)
    reference, folds = dataset_from(config.dataset), folds_from(config.folds)
    target = build(Target, values["target"], "target").read_like(reference)
    settings, log_powers = settings_among(AnomalySettings, values), converted(values["log_powers"], bool, "log_powers")
    cohorts = {"reference": reference} | ({"target": target} if target else {})
    check_folder(out / SUMMARY_FILE, [cohort.root for cohort in cohorts.values()])

    judged = _target_features(target, log_powers) if target else []  # first, as a mistyped path is likeliest here
    nights = prepare_features(reference, log_powers)
    splits = split_subjects([night.night for night in nights], SCHEMES["five"], folds, settings.seed)
    found = find_anomalies(nights, [split.test for split in splits], judged, settings, cohort_title(reference))
    summary = summarise_anomalies(found)
    summary["simulated"] = {name: cohort.simulated for name, cohort in cohorts.items()}
    summary["settings"] = values | {"out": str(out)}
    subtitle = " · ".join(f"{name.capitalize()}: {cohort_title(cohort)}" for name, cohort in cohorts.items())
    options = asdict(AnomalySettings()) | {"log_powers": False}
    subtitle += "".join(f" · {key}={values[key]}".lower() for key, usual in options.items() if values[key] != usual)
    write_anomalies(out, found, summary, subtitle)

    show_table(anomaly_tables.stage_table(summary))
    if target:
        show_table(anomaly_tables.recording_table(summary, "target"))
    show_table(anomaly_tables.cohort_table(summary), subtitle)
    for caution in summary["warnings"]:
        warn(caution)
    say(f"Report: {out / 'report.html'}")
