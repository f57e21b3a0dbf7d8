"""Staging from EEG or heart features with a classical classifier."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import age_group
from sleepnet.core.epochs import Epochs
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import Scheme
from sleepnet.data.covariates import CovariateCoding
from sleepnet.features.columns import AGE_FEATURES, age_features
from sleepnet.hmm.chain import Floats
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.stagers.classifiers import CORES, Classifier, Frame, Linear, arrays_of, from_arrays, softmax
from sleepnet.stagers.past import running_mean, trailing
from sleepnet.stagers.protocol import Evidence, Parts, Stager
from sleepnet.stagers.scaling import SIGNALS, Scaling, compressed, named_features, signal_of

CORRECTABLE = 1e-3  # added to each probability, so that a patient's correction can overrule a confident mistake
_MOSTLY_MISSING = 0.5  # an epoch that lacks this share of one signal's features counts as unfamiliar


@dataclass(frozen=True, eq=False)
class Design:
    """The columns that a classifier sees: scaled features, their recent means, the age group, and covariates."""

    names: tuple[str, ...]
    scaling: Scaling
    context: int  # earlier epochs in the recent mean; 0 for no such columns
    age_groups: tuple[str, ...]  # those of the training subjects; empty if age is not used
    covariates: CovariateCoding = field(default_factory=CovariateCoding)

    def standard(self, epochs: Epochs) -> Floats:
        """The features as standard scores, of shape (epochs, features)."""
        return self.scaling.standard(named_features(epochs, self.names))

    def columns(self, epochs: Epochs, memory: dict[str, Any]) -> Floats:
        """All the columns of the next epochs. ``memory`` carries the recent ones from call to call."""
        now = compressed(self.standard(epochs))
        recent = trailing(running_mean, now, epochs.usable, self.context + 1, memory) if self.context else now
        return self.joined(now, recent, epochs.age_days, self.covariates(epochs))

    def joined(
        self, now: Floats, recent: Floats, age_days: float | None, covariates: NDArray[Any] | None = None
    ) -> Floats:
        """Lay the columns side by side. Without coded ``covariates``, those are at their training means."""
        parts = [now, recent] if self.context else [now]
        if self.age_groups:
            if age_days is None:
                raise InputError(
                    "This model uses the patient's age, and none was given. Give --age-years "
                    "(for a cohort, age_years in manifest.csv), or use a model trained with model.age=false."
                )
            parts.append(age_features(age_days, len(now))[0].astype(np.float64))
        return np.hstack([*parts, np.zeros((len(now), self.covariates.width)) if covariates is None else covariates])

    def missing(self, epochs: Epochs) -> dict[str, Floats]:
        """For each signal, the share of its features that each epoch lacks."""
        lacking, signals = np.isnan(named_features(epochs, self.names)), np.array([*map(signal_of, self.names)])
        return {signal: lacking[:, signals == signal].mean(axis=1) for signal in dict.fromkeys(signals.tolist())}

    def columns_by_feature(self) -> dict[str, list[int]]:
        """Group the columns as selection and importance treat them: a feature with its recent mean, and so on."""
        count = len(self.names)
        stop = count * (2 if self.context else 1)
        groups = {name: list(range(first, stop, count)) for first, name in enumerate(self.names)}
        widths = {"age_group": len(AGE_FEATURES)} if self.age_groups else {}
        for name, width in (widths | {column.name: column.width for column in self.covariates.columns}).items():
            groups[name], stop = groups.get(name, []) + list(range(stop, stop + width)), stop + width
        return groups


@dataclass(frozen=True, eq=False)
class CohortSummary:
    """The training cohort in summary, which is all that fine-tuning on a patient can draw on."""

    shares: Floats  # (classes,)
    means: Floats  # (classes, features), as standard scores
    limit: Floats  # (1,): the distance to the nearest stage beyond which an epoch is unfamiliar


@dataclass(frozen=True, eq=False)
class ClassicalStager(Stager):
    """Stages each epoch from its features with a classifier, and says how far it lies from the training data."""

    kind: ClassVar[str] = "classical"

    source: str  # the name of its evidence
    design: Design
    classifier: Classifier
    gaussians: StageGaussians
    reference: CohortSummary
    correction: Linear | None = None  # one patient's: from principal components to log odds

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        columns = self.design.columns(epochs, memory)
        group = age_group(epochs.age_days)
        if self.design.age_groups and group not in self.design.age_groups and not memory.get("warned"):
            memory["warned"] = True
            warn(f"The model uses age but was trained on nobody in the group '{group}'. Check its stages with care.")
        novelty = self.distances(columns) / self.reference.limit
        for signal, shares in self.design.missing(epochs).items():
            novelty = np.maximum(novelty, shares / _MOSTLY_MISSING)
            if (shares[epochs.usable] == 1).any() and not memory.get(f"warned_{signal}"):
                memory[f"warned_{signal}"] = True
                warn(
                    f"The model needs {SIGNALS[signal]}, and some epochs have none that is usable. "
                    "They are staged from the other signals, and flagged."
                )
        return {self.source: self.probabilities(columns), "novelty": novelty}

    def components(self, columns: Floats) -> Floats:
        return self.gaussians.components(columns[:, : len(self.design.names)])

    def distances(self, columns: Floats) -> Floats:
        """Mahalanobis distance to the nearest stage."""
        return np.asarray(self.gaussians.distances(self.components(columns)).min(axis=1))

    def probabilities(self, columns: Floats) -> Floats:
        found = self.classifier.probabilities(columns)
        if self.correction is None:
            return found
        scores = np.log(found + CORRECTABLE) + self.components(columns) @ self.correction.weights + self.correction.bias
        return softmax(np.where(self.reference.shares > 0, scores, -np.inf))

    def save(self) -> Parts:
        parts = {
            "scaling": self.design.scaling,
            "frame": self.classifier.frame,
            "core": self.classifier.core,
            "gaussians": self.gaussians,
            "reference": self.reference,
            "correction": self.correction,
        }
        settings: dict[str, Any] = {
            "source": self.source,
            "features": list(self.design.names),
            "context": self.design.context,
            "age_groups": list(self.design.age_groups),
            "core": self.classifier.core_name,
        }
        arrays = [arrays_of(part, prefix) for prefix, part in parts.items() if part is not None]
        version = 2 if any(name.startswith("eeg_relative_") for name in self.design.names) else 1
        if self.design.covariates.columns:
            settings, version = settings | {"covariates": self.design.covariates.to_json()}, 3
        return Parts(settings, {name: array for part in arrays for name, array in part.items()}, version=version)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        settings, arrays = parts.settings, parts.arrays
        scaling = from_arrays(Scaling, arrays, "scaling")
        return cls(
            settings["source"],
            Design(
                tuple(settings["features"]),
                scaling,
                int(settings["context"]),
                tuple(settings["age_groups"]),
                CovariateCoding.from_json(settings.get("covariates", ())),
            ),
            Classifier(from_arrays(Frame, arrays, "frame"), from_arrays(CORES[settings["core"]], arrays, "core")),
            from_arrays(StageGaussians, arrays, "gaussians"),
            from_arrays(CohortSummary, arrays, "reference"),
            from_arrays(Linear, arrays, "correction") if "correction.bias" in arrays else None,
        )
