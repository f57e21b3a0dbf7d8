"""Does this sleep resemble any stage of a reference cohort? After Oerlemans 2024."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sleepnet.analysis.night_features import NightFeatures, centre_and_spread
from sleepnet.core.ages import AGE_GROUPS, age_group
from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.core.pca import PrincipalComponents
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import LABELS, UNSCORED
from sleepnet.core.validation import require
from sleepnet.hmm.chain import Floats

TRIM = 0.002
RIDGE = 1e-4  # on the diagonal of the correlation matrix, so it is the same in any unit
ALL_AGES = "all ages"
LEAST_EPOCHS = 20
EPOCHS_PER_FEATURE = 5  # below this, a covariance fits its own epochs much better than new ones


@dataclass(frozen=True, eq=False)
class StageModel:
    """One Gaussian or a mixture, over features standardised within the stage."""

    centre: Floats  # (features,)
    spread: Floats
    means: Floats  # (Gaussians, features)
    whiteners: Floats  # (Gaussians, features, features)
    log_peaks: Floats  # (Gaussians,): the height of each weighted Gaussian, as a share of their sum

    @classmethod
    def fitted(
        cls,
        epochs: NDArray[np.floating],
        gaussians: int = 1,
        seed: int = 0,
        *,
        cohort_spread: Floats | None = None,
        trim: float = TRIM,
        ridge: float = RIDGE,
    ) -> StageModel:
        """Fit on (epochs, features). A feature that is constant in them takes ``cohort_spread`` as its scale."""
        epochs = epochs[~extreme_epochs(epochs, trim)]
        centre, spread = centre_and_spread(epochs)
        if cohort_spread is not None:
            spread = np.where(np.isfinite(spread), spread, cohort_spread)
        standard = (epochs - centre) / spread
        size = standard.shape[1]
        gaussians = min(gaussians, len(standard) // (2 * size))  # each needs epochs enough for a covariance
        if gaussians > 1:
            weights, means, covariances = _mixture(standard, gaussians, ridge, seed)
        else:
            weights, means = np.ones(1), np.zeros((1, size))
            covariances = (standard.T @ standard / len(standard) + ridge * np.eye(size))[None]
        lower = np.linalg.cholesky(covariances)
        peaks = np.log(weights) - np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return cls(centre, spread, means, np.linalg.inv(lower).swapaxes(1, 2), peaks - np.logaddexp.reduce(peaks))

    def distances(self, epochs: NDArray[np.floating]) -> Floats:
        """Compute √(-2 log density), measured from the peak: for one Gaussian, the Mahalanobis distance."""
        white = ((epochs - self.centre) / self.spread - self.means[:, None]) @ self.whiteners
        log_density = np.logaddexp.reduce(self.log_peaks[:, None] - 0.5 * np.square(white).sum(axis=2), axis=0)
        return np.asarray(np.sqrt(np.maximum(-2 * log_density, 0)))


def extreme_epochs(epochs: NDArray[np.floating], share: float) -> NDArray[np.bool_]:
    """Mark the epochs that are among any feature's ``share`` farthest from its median. Ties stay in."""
    away = np.abs(epochs - np.median(epochs, axis=0))
    last_kept = len(epochs) - 1 - int(share * len(epochs))
    return np.asarray((away > np.partition(away, last_kept, axis=0)[last_kept]).any(axis=1))


def running_median(distances: Floats, width: int) -> Floats:
    """Smooth by a centred median of ``width`` epochs. The window stops at a gap (NaN) and is shorter there."""
    if width == 1:
        return distances
    smooth = distances.copy()
    for span in stretches(np.isfinite(distances)):
        half = min(width // 2, span.stop - span.start)
        padded = np.pad(distances[span], half, constant_values=np.nan)
        smooth[span] = np.nanmedian(sliding_window_view(padded, 2 * half + 1), axis=1)
    return smooth


def _mixture(standard: Floats, gaussians: int, ridge: float, seed: int) -> tuple[Floats, Floats, Floats]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the threshold is set on whatever fit results
        mixture = GaussianMixture(gaussians, reg_covar=ridge, tol=1e-2, random_state=seed % 2**32).fit(standard)
    return mixture.weights_, mixture.means_, mixture.covariances_


@dataclass(frozen=True)
class AnomalySettings:
    percentile: float = 90.0
    gaussians: int = 1
    by_age: bool = False
    smooth: int = 1  # epochs in the running median of the distances
    seed: int = 0
    components: int | None = None  # principal components to use in place of the features

    def __post_init__(self) -> None:
        if not 50 <= self.percentile < 100:
            raise InputError(f"percentile={self.percentile} is not allowed. Give 50 or more, and under 100.")
        require("anomaly", self, at_least={"gaussians": 1, "smooth": 1, "seed": 0, "components": 1})
        if self.smooth % 2 == 0:
            raise InputError(
                f"smooth={self.smooth} has no middle epoch. Give an odd number, such as {self.smooth + 1}."
            )

    @property
    def expected_rate(self) -> float:
        return (100 - self.percentile) / 100


@dataclass(frozen=True, eq=False)
class KnownStage:
    model: StageModel
    threshold: float
    epochs: int
    subjects: int


@dataclass(frozen=True, eq=False)
class Judged:
    """A recording beside each stage. NaN marks an unusable epoch, or a stage without a model."""

    features: NightFeatures
    distances: Floats  # (epochs, stages)
    thresholds: Floats  # (stages,)
    ages: tuple[str, ...]  # for each stage, the age group of the model used; "" without a model
    fold: int | None = None  # for a held-out reference recording

    @property
    def anomalous(self) -> Floats:
        """1 or 0 for each kept epoch and stage; NaN for a stage without a model."""
        return np.where(np.isnan(self.thresholds), np.nan, self.distances[self.features.kept] > self.thresholds)

    @property
    def accepting(self) -> NDArray[np.int64]:
        """How many stages accept each kept epoch."""
        return np.asarray((self.anomalous == 0).sum(axis=1))

    @property
    def scored(self) -> NDArray[np.str_]:
        return self.features.night.scoring.stages[self.features.kept]


@dataclass(frozen=True, eq=False)
class StageModels:
    """A model of each of a reference cohort's stages, for all ages and for each age group."""

    stages: tuple[str, ...]
    known: Mapping[tuple[str, str], KnownStage]
    smooth: int
    components: PrincipalComponents | None = None

    @classmethod
    def fitted(cls, nights: Sequence[NightFeatures], stages: tuple[str, ...], settings: AnomalySettings) -> StageModels:
        components = None
        if settings.components:
            components = PrincipalComponents.fitted(_kept_values(nights), settings.components)
            nights = [_projected(night, components) for night in nights]
        spread = centre_and_spread(_kept_values(nights))[1]
        groups = {ALL_AGES: list(nights)}
        if settings.by_age:
            groups |= {group: [night for night in nights if _age_group(night) == group] for group in AGE_GROUPS}
        known = {}
        for group, members in groups.items():
            for stage in stages:
                own = [(night, mask) for night in members if (mask := _scored_as(night, stage)).any()]
                epochs, subjects = sum(int(mask.sum()) for _, mask in own), len({night.subject for night, _ in own})
                # An age group's model from one child would describe that child.
                too_few_for_a_group = subjects < 2 or epochs < EPOCHS_PER_FEATURE * len(spread)
                if epochs < LEAST_EPOCHS or (group != ALL_AGES and too_few_for_a_group):
                    continue
                values = np.vstack([night.values[mask] for night, mask in own])
                model = StageModel.fitted(values, settings.gaussians, settings.seed, cohort_spread=spread)
                # Trimmed epochs count here: new recordings have theirs too, and the rate would run high.
                distances = np.concatenate([_distances(model, night, settings.smooth)[mask] for night, mask in own])
                threshold = float(np.percentile(distances, settings.percentile))
                known[group, stage] = KnownStage(model, threshold, epochs, subjects)
        return cls(stages, known, settings.smooth, components)

    def judge(self, night: NightFeatures, fold: int | None = None) -> Judged:
        """Measure each epoch's distance from each stage."""
        projected = _projected(night, self.components) if self.components else night
        distances = np.full((len(night.kept), len(self.stages)), np.nan)
        thresholds, ages = np.full(len(self.stages), np.nan), [""] * len(self.stages)
        for column, stage in enumerate(self.stages):
            group = _age_group(night) if (_age_group(night), stage) in self.known else ALL_AGES
            if known := self.known.get((group, stage)):
                distances[:, column] = _distances(known.model, projected, self.smooth)
                thresholds[column], ages[column] = known.threshold, group
        return Judged(night, distances, thresholds, tuple(ages), fold)


@dataclass(frozen=True, eq=False)
class Anomalies:
    settings: AnomalySettings
    reference: StageModels  # fitted on every reference subject
    trained: list[Judged]  # the reference's recordings, by those models
    held_out: list[Judged]  # the same, each by models that never saw its subject
    target: list[Judged]
    too_rare: dict[str, int]  # stages without a model, and their epochs


def find_anomalies(
    reference: Sequence[NightFeatures],
    held_out_subjects: Sequence[Collection[str]],
    target: Sequence[NightFeatures],
    settings: AnomalySettings,
    name: str = "the reference",
) -> Anomalies:
    """Cross-validate the stages' models on the reference, then apply them to the target."""
    counts = {
        stage: sum(int(_scored_as(night, stage).sum()) for night in reference) for stage in LABELS if stage != UNSCORED
    }
    stages = tuple(stage for stage, count in counts.items() if count >= LEAST_EPOCHS)
    if not stages:
        raise InputError(
            f"No stage has {LEAST_EPOCHS} usable scored epochs in {name}. Give a scored cohort as the dataset; "
            "only the target may be unscored."
        )
    if settings.by_age and not any(map(_age_group, reference)):
        raise InputError(f"by_age=true needs ages, and {name} has none. Add age_years or age_days to its manifest.csv.")
    held_out: list[Judged] = []
    with progress_bar("Fitting the stages", len(held_out_subjects) + 1) as advance:
        for fold, subjects in enumerate(held_out_subjects):
            others = [night for night in reference if night.subject not in subjects]
            if subjects and others and (models := StageModels.fitted(others, stages, settings)).known:
                held_out += [models.judge(night, fold) for night in reference if night.subject in subjects]
            advance()
        models = StageModels.fitted(reference, stages, settings)
    return Anomalies(
        settings,
        models,
        [models.judge(night) for night in reference],
        sorted(held_out, key=lambda judged: judged.features.name),
        [models.judge(night) for night in target],
        {stage: count for stage, count in counts.items() if 0 < count < LEAST_EPOCHS},
    )


def _kept_values(nights: Sequence[NightFeatures]) -> NDArray[np.float32]:
    return np.vstack([night.values[night.kept] for night in nights])


def _projected(night: NightFeatures, components: PrincipalComponents) -> NightFeatures:
    return replace(night, values=components.transform(np.nan_to_num(night.values)).astype(np.float32))


def _scored_as(night: NightFeatures, stage: str) -> NDArray[np.bool_]:
    return np.asarray(night.kept & (night.night.scoring.stages == stage))


def _age_group(night: NightFeatures) -> str:
    return age_group(night.night.entry.age_days) or ""


def _distances(model: StageModel, night: NightFeatures, smooth: int) -> Floats:
    distances = np.full(len(night.kept), np.nan)
    distances[night.kept] = model.distances(night.values[night.kept])
    return running_median(distances, smooth)
