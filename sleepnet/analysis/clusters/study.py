"""A cluster study from start to end: a cohort's features, its states, and the output folder."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sleepnet.analysis.clusters.clustering import ClusterSettings, find_clusters, with_validation
from sleepnet.analysis.clusters.report import SUMMARY_FILE, write_clusters
from sleepnet.analysis.clusters.summary import Json, cluster_findings, summarise_clusters
from sleepnet.analysis.night_features import (
    Embedding,
    cohort_title,
    prepare_features,
)
from sleepnet.analysis.study_folder import check_folder
from sleepnet.core.findings import announce
from sleepnet.core.stages import Scheme
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds, split_subjects

EEG_COMPONENTS, CNN_COMPONENTS = 20, 50
_CNN_CAUTION = (
    "If the CNN learnt its features from these subjects' scored stages, "
    "the states agree with their stages better than they would for new patients."
)


@dataclass(frozen=True)
class ClusterStudy:
    dataset: Dataset
    scheme: Scheme
    folds: Folds
    settings: ClusterSettings
    log_powers: bool = False
    cnn: Embedding | None = None

    @property
    def feature_title(self) -> str:
        title = f"CNN features of {self.cnn.name}" if self.cnn else "EEG features"
        title = f"log-scaled {title}" if self.log_powers else title
        return f"{title}, standardised per patient" if self.settings.per_patient else title

    def run(self, out: Path, config: Mapping[str, Any]) -> Json:
        """Write the study into ``out``, and return what clusters.json holds. ``config`` is recorded there."""
        dataset, seed = self.dataset, self.settings.seed
        check_folder(out / SUMMARY_FILE, [dataset.root])
        nights = self.cnn.of_cohort(dataset) if self.cnn else prepare_features(dataset, self.log_powers)
        splits = split_subjects([night.night for night in nights], self.scheme, self.folds, seed)
        splits = with_validation(splits, nights, self.folds.validation, seed)
        found = find_clusters(nights, splits, self.scheme, self.settings)
        summary = summarise_clusters(found)
        if self.cnn and summary["scored_epochs"]:
            summary["warnings"].append(_CNN_CAUTION)
        summary |= {"simulated": dataset.simulated, "settings": {**config, "out": str(out)}}
        subtitle = f"{cohort_title(dataset)} · {summary['subjects']} subjects · {self.feature_title}"
        write_clusters(out, found, summary, subtitle)
        announce(cluster_findings(summary))
        return summary
