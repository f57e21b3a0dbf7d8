"""One fold of a cohort as sequences of principal components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.night_features import NightFeatures, centre_and_spread
from sleepnet.data.splits import Split
from sleepnet.epochs import stretches
from sleepnet.errors import InputError
from sleepnet.hmm.baum_welch.models import Observations
from sleepnet.hmm.chain import Floats
from sleepnet.pca import PrincipalComponents
from sleepnet.stages import UNSCORED, Scheme

_PCA_VALUES = 50_000_000  # a CNN's features of a large cohort are sampled down to this many


def with_validation(splits: Sequence[Split], nights: Sequence[NightFeatures], share: float, seed: int) -> list[Split]:
    """Restarts are chosen by likelihood, so unscored subjects can validate where no scored one can be spared."""
    scored = {night.subject for night in nights if (night.night.scoring.stages != UNSCORED).any()}
    result = []
    for number, split in enumerate(splits):
        spare = np.random.default_rng([seed, number]).permutation(sorted(set(split.train) - scored)).tolist()
        if split.validation or not share or len(split.train) < 3:
            result.append(split)
            continue
        chosen = sorted(spare[: min(max(1, round(share * len(split.train))), len(split.train) - 2)])
        result.append(Split(tuple(name for name in split.train if name not in chosen), tuple(chosen), split.test))
    return result


@dataclass(frozen=True, eq=False)
class KeptEpochs:
    """What is known of every kept epoch of a cohort, recording after recording."""

    nights: Sequence[NightFeatures]
    scheme: Scheme
    subject_names: list[str]
    recordings: NDArray[np.int64]  # indices into ``nights``
    subjects: NDArray[np.int64]
    labels: NDArray[np.int64]  # -1 where unscored
    flagged: NDArray[np.bool_]
    opens: NDArray[np.bool_]  # the first epoch of an unbroken stretch

    @classmethod
    def of(cls, nights: Sequence[NightFeatures], scheme: Scheme) -> KeptEpochs:
        names = sorted({night.subject for night in nights})
        recordings = np.repeat(np.arange(len(nights)), [night.kept.sum() for night in nights])
        lengths = [span.stop - span.start for night in nights for span in stretches(night.kept)]
        return cls(
            nights,
            scheme,
            names,
            recordings,
            np.array([names.index(night.subject) for night in nights])[recordings],
            np.concatenate([night.night.labels(scheme)[night.kept] for night in nights]),
            np.concatenate([night.night.epochs.flags[night.kept] != 0 for night in nights]),
            np.isin(np.arange(len(recordings)), np.cumsum(lengths) - lengths),
        )

    def of_subjects(self, subjects: Sequence[str]) -> NDArray[np.bool_]:
        return np.isin(self.subject_names, subjects)[self.subjects]

    def sequences(self, points: Floats, chosen: NDArray[np.bool_], longest: int | None = None) -> Observations:
        opens = self.opens[chosen]
        if longest is not None:
            opens[::longest] = True
        return Observations(np.split(points[chosen], np.flatnonzero(opens)[1:]))


@dataclass(frozen=True, eq=False)
class ClusterFold:
    """The masks run over `KeptEpochs`. Without validation or test subjects, others stand in for them."""

    number: int
    split: Split
    points: Floats  # (kept epochs, components), by the training subjects' components
    explained: Floats  # each component's share of the variance
    train: NDArray[np.bool_]
    validation: NDArray[np.bool_]
    test: NDArray[np.bool_]

    @classmethod
    def of(cls, epochs: KeptEpochs, number: int, split: Split, components: int) -> ClusterFold:
        train, validation = epochs.of_subjects(split.train), epochs.of_subjects(split.validation)
        every = -(-int(train.sum()) * epochs.nights[0].values.shape[1] // _PCA_VALUES)
        sample = np.vstack([n.values[n.kept][::every] for n in epochs.nights if n.subject in split.train])
        if not np.isfinite(centre_and_spread(sample)[1]).any():
            raise InputError(
                f"The features of {', '.join(split.train)} do not vary, so they hold no states. "
                "Look at the recordings with `sleepnet inspect`, and choose another channel."
            )
        pca = PrincipalComponents.fitted(sample, components)
        return cls(
            number,
            split,
            np.vstack([pca.transform(night.values[night.kept]) for night in epochs.nights]),
            pca.explained,
            train,
            validation if validation.any() else train,
            epochs.of_subjects(split.test) if split.test else np.ones_like(train),
        )
