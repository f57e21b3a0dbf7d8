"""A cluster study from start to end: a cohort's features, its states, and the output folder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sleepnet.analysis.clusters.clustering import ClusterSettings, find_clusters, with_validation
from sleepnet.analysis.clusters.report import SUMMARY_FILE, write_clusters
from sleepnet.analysis.clusters.summary import Json, summarise_clusters
from sleepnet.analysis.night_features import NightFeatures, cohort_title, prepare_features, with_values, without_empty
from sleepnet.analysis.study_folder import check_folder
from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import Scheme
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds, split_subjects
from sleepnet.data.store import prepare_cohort
from sleepnet.inference.model import Model
from sleepnet.stagers.blend import unblended
from sleepnet.stagers.network import NetworkStager

EEG_COMPONENTS, CNN_COMPONENTS = 20, 50
_CNN_CAUTION = (
    "The CNN learnt its features from scored stages. If it was trained on these subjects, "
    "the states agree with their stages better than they would for new patients."
)


@dataclass(frozen=True)
class CnnFeatures:
    """A trained network, whose encoder gives the features."""

    name: str
    network: NetworkStager
    inputs: Inputs

    @classmethod
    def of(cls, model: Model, file: Path, eeg: str | None) -> "CnnFeatures":
        stager = unblended(model.fitted).stager
        if not isinstance(stager, NetworkStager):
            raise InputError(
                f"{file} is no neural network, so it has no CNN features. "
                "Give a network's model file, or leave model_file out to use the EEG features."
            )
        return cls(file.name, stager, replace(model.inputs, eeg=eeg))

    def of_cohort(self, dataset: Dataset) -> list[NightFeatures]:
        # The EEG features only describe the states here.
        inputs = replace(self.inputs, cleaner_side=dataset.cleaner_side, features=("eeg",))
        nights = prepare_cohort(dataset, inputs, scored=False)
        features = []
        with progress_bar("Running the CNN", len(nights)) as advance:
            for night in nights:
                features.append(with_values(night, self.network.features(night.epochs)))
                advance()
        return without_empty(features, cohort_title(dataset))


@dataclass(frozen=True)
class ClusterStudy:
    dataset: Dataset
    scheme: Scheme
    folds: Folds
    settings: ClusterSettings
    log_powers: bool = False
    cnn: CnnFeatures | None = None

    @property
    def feature_title(self) -> str:
        title = f"CNN features of {self.cnn.name}" if self.cnn else "log-scaled " * self.log_powers + "EEG features"
        return title + ", standardised per patient" * self.settings.per_patient

    def run(self, out: Path, config: Mapping[str, Any]) -> Json:
        """Write the study into ``out``, and return what clusters.json holds. ``config`` is recorded there."""
        dataset, seed = self.dataset, self.settings.seed
        check_folder(out / SUMMARY_FILE, [dataset.root])
        nights = self.cnn.of_cohort(dataset) if self.cnn else prepare_features(dataset, self.log_powers)
        splits = split_subjects([night.night for night in nights], self.scheme, self.folds, seed)
        splits = with_validation(splits, nights, self.folds.validation, seed)
        found = find_clusters(nights, splits, self.scheme, self.settings)
        summary = summarise_clusters(found)
        summary["warnings"] += [_CNN_CAUTION] * bool(self.cnn and summary["scored_epochs"])
        summary |= {"simulated": dataset.simulated, "settings": {**config, "out": str(out)}}
        subtitle = f"{cohort_title(dataset)} · {summary['subjects']} subjects · {self.feature_title}"
        write_clusters(out, found, summary, subtitle)
        for caution in summary["warnings"]:
            warn(caution)
        return summary
