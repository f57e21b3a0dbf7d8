"""An anomaly study from start to end: two cohorts' features, the stages' models, and the output folder."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from sleepnet.analysis.anomalies.detection import AnomalySettings, find_anomalies
from sleepnet.analysis.anomalies.report import SUMMARY_FILE, write_anomalies
from sleepnet.analysis.anomalies.summary import Json, anomaly_findings, summarise_anomalies
from sleepnet.analysis.night_features import Embedding, NightFeatures, cohort_title, prepare_features
from sleepnet.analysis.study_folder import check_folder
from sleepnet.core.errors import InputError
from sleepnet.core.findings import announce
from sleepnet.core.stages import SCHEMES
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds, split_subjects

_CNN_COMPONENTS = 20  # a covariance of all of an encoder's features would need more epochs than a rare stage has


@dataclass(frozen=True)
class Target:
    """The cohort to judge. See conf/anomaly.yaml."""

    root: Path | None = None
    eeg: str | None = None
    layout: Literal["folder", "sleep_edf"] = "folder"
    codes: str | dict[str, str] | None = None
    column: str | None = None
    unit: str | None = None

    def read_like(self, reference: Dataset) -> Dataset | None:
        """Make the target's dataset, filtered as the reference is, since any other filter would look anomalous."""
        if self.root is None:
            return None
        return replace(
            reference,
            name="sleep_edf" if self.layout == "sleep_edf" else "target",
            root=self.root,
            eeg=self.eeg or reference.eeg,
            codes=self.codes,
            column=self.column,
            unit=self.unit,
            subjects=None,
            age_group=None,
            exclude=(),
            wake_minutes=reference.wake_minutes if self.layout == "sleep_edf" else None,
        )


@dataclass(frozen=True)
class AnomalyStudy:
    reference: Dataset
    target: Dataset | None
    folds: Folds
    settings: AnomalySettings
    log_powers: bool = False
    cnn: Embedding | None = None

    @property
    def cohorts(self) -> dict[str, Dataset]:
        return {"reference": self.reference} | ({"target": self.target} if self.target else {})

    @property
    def title(self) -> str:
        """The cohorts, and the settings that are not the usual ones."""
        parts = [f"{name.capitalize()}: {cohort_title(cohort)}" for name, cohort in self.cohorts.items()]
        usual = asdict(AnomalySettings())
        parts += [f"{key}={value}".lower() for key, value in asdict(self.settings).items() if value != usual[key]]
        if self.cnn:
            parts.append(f"CNN features of {self.cnn.name}")
        if self.log_powers:
            parts.append("log_powers=true")
        if self.reference.drop_artefacts:
            parts.append("artefact epochs left out")
        return " · ".join(parts)

    def run(self, out: Path, config: Mapping[str, Any]) -> Json:
        """Write the study into ``out``, and return what anomalies.json holds. ``config`` is recorded there."""
        check_folder(out / SUMMARY_FILE, [cohort.root for cohort in self.cohorts.values()])
        judged = self._target_features()  # first, as a mistyped path is likeliest here
        nights = self._features(self.reference)
        splits = split_subjects([night.night for night in nights], SCHEMES["five"], self.folds, self.settings.seed)
        settings = self.settings
        if self.cnn and settings.components is None:
            settings = replace(settings, components=_CNN_COMPONENTS)
        held_out = [split.test for split in splits]
        found = find_anomalies(nights, held_out, judged, settings, cohort_title(self.reference))
        summary = summarise_anomalies(found)
        summary["simulated"] = {name: cohort.simulated for name, cohort in self.cohorts.items()}
        summary["settings"] = {**config, "out": str(out)}
        write_anomalies(out, found, summary, self.title)
        announce(anomaly_findings(summary))
        return summary

    def _features(self, cohort: Dataset, eeg: str | None = None) -> list[NightFeatures]:
        return self.cnn.of_cohort(cohort, eeg) if self.cnn else prepare_features(cohort, self.log_powers)

    def _target_features(self) -> list[NightFeatures]:
        if self.target is None:
            return []
        try:
            return self._features(
                self.target, None if self.target.eeg == self.reference.eeg else self.target.inputs.eeg
            )
        except InputError as error:  # the way out must name the target's settings, not the reference's
            raise InputError(re.sub(r"\bdataset\.(root|eeg|codes|column|unit)\b", r"target.\1", str(error))) from error
