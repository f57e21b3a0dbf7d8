"""The values per epoch that clusters and anomalies are sought in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import progress_bar
from sleepnet.data.dataset import Dataset
from sleepnet.data.night import Night
from sleepnet.data.store import prepare_cohort
from sleepnet.inference.trained import TrainedModel
from sleepnet.stagers.leads import cleanest_lead

_SKEWED = ("_uv2", "_uv", "_power", "_ratio")  # powers, amplitudes, relative powers and their ratios


@dataclass(frozen=True, eq=False)
class NightFeatures:
    night: Night
    values: NDArray[np.float32]  # (epochs, features); only the kept rows mean anything
    kept: NDArray[np.bool_]  # usable, and every feature has a value

    @property
    def name(self) -> str:
        return self.night.entry.name

    @property
    def label(self) -> str:
        """What pages call the recording: the subject's code if there is one, as a file may be named after a patient."""
        return self.night.entry.label

    @property
    def subject(self) -> str:
        return self.night.entry.subject


def cohort_title(dataset: Dataset) -> str:
    if dataset.root is None:
        return f"the simulated {dataset.profile} cohort" if dataset.simulated else dataset.name
    name = dataset.root.resolve().name
    return f"{name} (simulated)" if dataset.simulated else name


def with_values(night: Night, values: NDArray[np.float32]) -> NightFeatures:
    return NightFeatures(night, values, night.epochs.usable & np.isfinite(values).all(axis=1))


def eeg_features(night: Night, log_powers: bool = False) -> NightFeatures:
    values = np.array(night.epochs.features, dtype=np.float32)
    if log_powers:
        skewed = [name.endswith(_SKEWED) for name in night.epochs.feature_names]
        with np.errstate(divide="ignore", invalid="ignore"):
            values[:, skewed] = np.log10(values[:, skewed])
    return with_values(night, values)


def prepare_features(dataset: Dataset, log_powers: bool) -> list[NightFeatures]:
    """Compute Hiemstra's EEG features for a cohort, scored or not."""
    nights = prepare_cohort(dataset, dataset.inputs.with_features(["eeg"]), scored=False)
    return without_empty([eeg_features(night, log_powers) for night in nights], cohort_title(dataset))


@dataclass(frozen=True)
class Embedding:
    """A network or a pretrained encoder, whose features of each epoch replace the EEG features."""

    name: str
    encoder: TrainedModel
    inputs: Inputs

    @classmethod
    def of(cls, model: TrainedModel, file: Path, eeg: str | None) -> "Embedding":
        """Take the encoder of the model that ``file`` holds, to run on the derivation ``eeg``."""
        if (encoder := model.encoder) is None:
            raise InputError(
                f"{file} is no neural network, so it has no CNN features. "
                "Give a network's model file, or leave model_file out to use the EEG features."
            )
        return cls(file.name, encoder, encoder.inputs.edited("eeg", derivation=eeg or encoder.inputs.eeg))

    def of_cohort(self, dataset: Dataset, eeg: str | None = None) -> list[NightFeatures]:
        """Give the features of `Model.embed` for a cohort; from the derivation ``eeg``, if it needs its own."""
        inputs = self.inputs.edited("eeg", derivation=eeg or self.inputs.eeg, cleaner_side=dataset.cleaner_side)
        nights = prepare_cohort(dataset, inputs.with_features(["eeg"]), scored=False)  # these describe the states
        stager: Any = self.encoder.fitted.stager
        features = []
        with progress_bar("Running the encoder", len(nights)) as advance:
            for night in nights:
                epochs = night.epochs if self.encoder.traits.joins_leads else cleanest_lead(night.epochs)
                features.append(with_values(night, stager.features(epochs)))
                advance()
        return without_empty(features, cohort_title(dataset))


def without_empty(nights: Sequence[NightFeatures], cohort: str) -> list[NightFeatures]:
    """Leave out, with a warning, the recordings that have no epoch to analyse."""
    empty = [night.name for night in nights if not night.kept.any()]
    if len(empty) == len(nights):
        raise InputError(
            f"No recording of {cohort} has an epoch with usable signal on every channel. "
            "Look at one with `sleepnet inspect`, and choose other channels."
        )
    if empty:
        warn(f"Left out of {cohort}, for want of an epoch with usable signal on every channel: {', '.join(empty)}.")
    return [night for night in nights if night.kept.any()]


def standardised_per_patient(nights: Sequence[NightFeatures]) -> list[NightFeatures]:
    """Give every feature mean 0 and variance 1 within each subject, over all their recordings."""
    scales = {
        subject: centre_and_spread(np.vstack([n.values[n.kept] for n in nights if n.subject == subject]))
        for subject in {night.subject for night in nights}
    }
    result = []
    for night in nights:
        centre, spread = scales[night.subject]
        values = np.zeros_like(night.values)
        values[night.kept] = (night.values[night.kept] - centre) / spread
        result.append(replace(night, values=values))
    return result


def centre_and_spread(values: NDArray[np.floating]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Compute each feature's mean and SD. A constant feature gets an infinite SD, so that it counts for nothing."""
    centre, spread = values.mean(axis=0, dtype=np.float64), values.std(axis=0, dtype=np.float64)
    return centre, np.where(spread > 1e-6 * np.abs(centre), spread, np.inf)
