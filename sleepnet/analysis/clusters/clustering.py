"""States found without labels, by Jager's (2025) protocol for an unsupervised HMM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.night_features import NightFeatures, centre_and_spread, standardised_per_patient
from sleepnet.core.epochs import stretches
from sleepnet.core.errors import InputError
from sleepnet.core.parallel import available_cores
from sleepnet.core.pca import PrincipalComponents
from sleepnet.core.progress import progress_bar, say
from sleepnet.core.stages import UNSCORED, Scheme
from sleepnet.core.validation import require
from sleepnet.data.splits import Split
from sleepnet.hmm.baum_welch import GaussianHmms, Observations, Restarts, baum_welch, random_starts, supervised
from sleepnet.hmm.chain import Floats

Whole = NDArray[np.integer[Any]]
USED_SHARE = 0.01  # of the epochs, for a state to count as used
_PCA_VALUES = 50_000_000  # a CNN's features of a large cohort are sampled down to this many
MOST_STATES = 12
_EPOCHS_PER_STATE = 5
_LONGEST_FITTED = 240  # epochs: a pass takes a Python step for each, and the cuts lose only 0.4% of the transitions
_WORTH_PROCESSES = 1_000_000  # epochs times restarts; less is done before a process has started
_MOST_PROCESSES = 8  # each holds a batch of restarts


def crossed(rows: Whole, columns: Whole, shape: tuple[int, int]) -> NDArray[np.int64]:
    """Count pairs, leaving out those with a -1."""
    both = (rows >= 0) & (columns >= 0)
    return np.bincount(rows[both] * shape[1] + columns[both], minlength=shape[0] * shape[1]).reshape(shape)


def states_used(path: Whole) -> int:
    return int((np.bincount(path) >= USED_SHARE * len(path)).sum())


def pairwise_rand(paths: Whole) -> dict[tuple[int, int], float]:
    """Compute the adjusted Rand index of every two paths."""
    from sklearn.metrics import adjusted_rand_score

    return {(a, b): float(adjusted_rand_score(paths[a], paths[b])) for a, b in combinations(range(len(paths)), 2)}


def aligned(first: Whole, second: Whole, states: int) -> NDArray[np.int64]:
    """Cross two paths, with the second's states renumbered to fill the diagonal."""
    from scipy.optimize import linear_sum_assignment

    counts = crossed(first, second, (states, states))
    return counts[:, linear_sum_assignment(counts, maximize=True)[1]]


def explained_share(states: Whole, labels: Whole) -> float | None:
    """Compute the share of the states' entropy that knowing the label removes, from 0 to 1; -1 is left out."""
    both = (states >= 0) & (labels >= 0)
    if len(np.unique(states[both])) < 2 or len(np.unique(labels[both])) < 2:
        return None
    joint = crossed(states, labels, (int(states.max()) + 1, int(labels.max()) + 1)) / both.sum()
    of_states, of_labels, of_both = (
        -float(np.sum(shares[shares > 0] * np.log(shares[shares > 0])))
        for shares in (joint.sum(axis=1), joint.sum(axis=0), joint)
    )
    return float(np.clip((of_states + of_labels - of_both) / of_states, 0, 1))


def best_mapping(counts: Whole) -> NDArray[np.int64]:
    """Find the class for each state that gives the highest macro-F1, from (states, classes) counts.

    A class's F1 depends only on the set of states that it gets, so adding one class at a time over
    all sets is exact, in 3^states steps a class where trying every mapping takes classes^states.
    A state without a scored epoch gets -1.
    """
    seen, present = np.flatnonzero(counts.sum(axis=1)), np.flatnonzero(counts.sum(axis=0))
    mapping = np.full(len(counts), -1)
    if not len(seen):
        return mapping
    members = (np.arange(2 ** len(seen))[:, None] >> np.arange(len(seen))) & 1
    hits = members @ counts[np.ix_(seen, present)]
    scores = 2 * hits / (hits.sum(axis=1, keepdims=True) + hits[-1])  # (sets of states, classes)
    earlier, added = np.zeros((2, 1), dtype=np.int64)
    for bit in 1 << np.arange(len(seen)):  # every two sets that share no state
        earlier, added = np.r_[earlier, earlier | bit, earlier], np.r_[added, added, added | bit]
    best = [scores[:, 0]]
    for column in range(1, len(present)):
        best.append(np.zeros(len(members)))
        np.maximum.at(best[-1], earlier | added, best[-2][earlier] + scores[added, column])
    left = len(members) - 1
    for column in range(len(present) - 1, 0, -1):
        options = added[(earlier | added) == left]
        chosen = options[(best[column - 1][left ^ options] + scores[options, column]).argmax()]
        mapping[seen[members[chosen] == 1]] = present[column]
        left ^= chosen
    mapping[seen[members[left] == 1]] = present[0]
    return mapping


def with_validation(splits: Sequence[Split], nights: Sequence[NightFeatures], share: float, seed: int) -> list[Split]:
    """Give each fold validation subjects: unscored ones if need be, since restarts are chosen by likelihood."""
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


@dataclass(frozen=True)
class ClusterSettings:
    states: tuple[int, ...] = (3, 4, 5, 6, 7, 8, 9, 10)
    detail: int | None = None  # the number of states that gets references and plots; None: the nearest to 5
    components: int = 20
    restarts: int = 10
    finalists: int = 5  # the restarts form this many groups, and each group's best is compared with the others'
    iterations: int = 50
    per_patient: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.states or not all(2 <= count <= MOST_STATES for count in self.states):
            raise InputError(
                f"states={list(self.states)} is not allowed. "
                f"Give numbers from 2 to {MOST_STATES}, such as states=5 or 'states=[3,5,8]'."
            )
        require("cluster", self, positive=("components", "restarts", "finalists", "iterations"), at_least={"seed": 0})
        if self.detail is not None and self.detail not in self.states:
            raise InputError(f"detail={self.detail} is not among states={list(self.states)}. Choose one of those.")

    @property
    def counts(self) -> list[int]:
        return sorted(set(self.states))

    @property
    def detailed(self) -> int:
        return int(self.detail or min(self.counts, key=lambda count: abs(count - 5)))


@dataclass(frozen=True, eq=False)
class Trial:
    """One number of states in one fold."""

    fold: ClusterFold
    best: GaussianHmms
    path: NDArray[np.int8]  # by the best model, over all kept epochs
    mapping: NDArray[np.int64]  # a class for each state; -1 where the training subjects give none
    rand: list[float]  # between every two finalists, on the test subjects
    extremes: list[tuple[float, NDArray[np.int64]]]  # the most and the least alike of those pairs, crossed
    used: list[int]  # by each finalist, on the test subjects
    troubles: dict[str, int]
    likelihoods: dict[str, tuple[float, float]]  # per epoch, training and test: "actual", and any references
    probabilities: Floats  # (test epochs, states); no columns except for the number of states in detail

    def probabilities_of(self, chosen: NDArray[np.bool_]) -> Floats:
        """Give the state probabilities of the test epochs that a mask over all kept epochs picks."""
        return self.probabilities[chosen[self.fold.test]]


@dataclass(frozen=True, eq=False)
class Clusters:
    settings: ClusterSettings
    epochs: KeptEpochs
    folds: list[ClusterFold]
    trials: dict[int, list[Trial]]  # by number of states, one for each fold

    @property
    def held_out(self) -> bool:
        return all(fold.split.test for fold in self.folds)

    def tested(self, states: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Give every kept epoch's state and mapped class, from the fold that tests its subject."""
        path, mapped = np.full((2, len(self.epochs.labels)), -1)
        for trial in self.trials[states]:
            path[trial.fold.test] = trial.path[trial.fold.test]
            mapped[trial.fold.test] = trial.mapping[path[trial.fold.test]]
        return path, mapped


def find_clusters(
    nights: Sequence[NightFeatures], splits: Sequence[Split], scheme: Scheme, settings: ClusterSettings
) -> Clusters:
    """Fit on each fold's training subjects, choose on its validation subjects, and measure on its test subjects."""
    epochs = KeptEpochs.of(standardised_per_patient(nights) if settings.per_patient else nights, scheme)
    for split in splits:
        found, needed = int(epochs.of_subjects(split.train).sum()), _EPOCHS_PER_STATE * max(settings.states)
        if found < needed:
            raise InputError(
                f"The training subjects ({', '.join(split.train)}) have {found} usable epochs, and "
                f"{max(settings.states)} states need at least {needed}. Give more recordings or fewer states."
            )
    folds = [ClusterFold.of(epochs, number, split, settings.components) for number, split in enumerate(splits)]
    jobs = list(product(folds, settings.counts))
    trials: dict[int, list[Trial]] = {states: [] for states in settings.counts}
    with progress_bar("Fitting HMMs", len(jobs)) as advance:
        for (fold, states), trial in zip(jobs, _trials(epochs, jobs, settings), strict=True):
            trials[states].append(replace(trial, fold=fold))  # not the worker's copy
            advance()
            if states == settings.counts[-1]:
                say(f"Fold {fold.number} is done ({fold.number + 1} of {len(folds)}).")
    return Clusters(settings, epochs, folds, trials)


def _trials(epochs: KeptEpochs, jobs: list[tuple[ClusterFold, int]], settings: ClusterSettings) -> Iterator[Trial]:
    from joblib import Parallel, delayed, parallel_config

    work = len(jobs) * settings.restarts * len(epochs.labels)
    processes = min(available_cores(), len(jobs), _MOST_PROCESSES) if work > _WORTH_PROCESSES else 1
    bare = replace(epochs, nights=())  # a worker needs no signals
    with parallel_config("loky", inner_max_num_threads=max(1, available_cores() // processes)):
        yield from Parallel(processes, return_as="generator")(delayed(_trial)(bare, *job, settings) for job in jobs)


def _trial(epochs: KeptEpochs, fold: ClusterFold, states: int, settings: ClusterSettings) -> Trial:
    # Seeded by itself, so that a result does not depend on which other numbers of states are tried.
    rng = np.random.default_rng([settings.seed, fold.number, states])
    fitted, scores = _restarted(epochs, fold, fold.points, states, settings, rng)
    groups = np.array_split(np.arange(settings.restarts), min(settings.finalists, settings.restarts))
    test = epochs.sequences(fold.points, fold.test)
    paths = fitted.models[[group[scores[group].argmax()] for group in groups]].paths(test)
    rand = pairwise_rand(paths)
    ranked = sorted(rand, key=rand.__getitem__)

    best = fitted.models[[scores.argmax()]]
    path = best.paths(epochs.sequences(fold.points, np.ones_like(fold.train)))[0]
    mapping = best_mapping(crossed(path[fold.train], epochs.labels[fold.train], (states, len(epochs.scheme.classes))))
    # States are numbered by stage and then by size, which makes the folds easier to compare.
    order = np.lexsort((-np.bincount(path[fold.train], minlength=states), np.where(mapping < 0, np.inf, mapping)))
    best = best.renumbered(order)
    likelihoods = {"actual": _per_epoch(best, epochs, fold, fold.points)}
    if states == settings.detailed:
        likelihoods |= _references(best, epochs, fold, settings, rng)
    return Trial(
        fold,
        best,
        np.argsort(order)[path].astype(np.int8),
        mapping[order],
        list(rand.values()),
        [(rand[a, b], aligned(paths[a], paths[b], states)) for a, b in ranked[-1:] + ranked[:1]],
        [states_used(finalist) for finalist in paths],
        {
            "restarts": settings.restarts,
            "not_converged": int((~fitted.converged).sum()),
            "collapsed_states": int(fitted.collapsed.sum()),
            "singular_covariances": int(fitted.singular.sum()),
        },
        likelihoods,
        best.posteriors(test)[0] if states == settings.detailed else np.empty((len(test), 0)),
    )


def _restarted(
    epochs: KeptEpochs,
    fold: ClusterFold,
    points: Floats,
    states: int,
    settings: ClusterSettings,
    rng: np.random.Generator,
) -> tuple[Restarts, Floats]:
    """Fit the restarts, and return them with the log-likelihood of the validation subjects under each."""
    train = epochs.sequences(points, fold.train, _LONGEST_FITTED)
    fitted = baum_welch(train, random_starts(train, states, settings.restarts, rng), settings.iterations)
    return fitted, fitted.models.log_likelihoods(epochs.sequences(points, fold.validation))


def _per_epoch(model: GaussianHmms, epochs: KeptEpochs, fold: ClusterFold, points: Floats) -> tuple[float, float]:
    train, test = (model.log_likelihoods(epochs.sequences(points, part))[0] for part in (fold.train, fold.test))
    return float(train / fold.train.sum()), float(test / fold.test.sum())


def _references(
    best: GaussianHmms, epochs: KeptEpochs, fold: ClusterFold, settings: ClusterSettings, rng: np.random.Generator
) -> dict[str, tuple[float, float]]:
    """Compute likelihoods to compare with: on shuffled features, on ideal ones, and of the supervised HMM."""
    shuffled = fold.points.copy()
    role = fold.train + 2 * fold.validation
    for members in (role == value for value in np.unique(role)):  # no value passes between training and test
        shuffled[members] = rng.permuted(shuffled[members], axis=0)
    lengths = np.diff(np.flatnonzero(epochs.opens), append=len(epochs.opens)).tolist()
    references = {}
    for name, points in (("shuffled", shuffled), ("gaussian", best.sample(lengths, rng)[0])):
        fitted, scores = _restarted(epochs, fold, points, best.states, settings, rng)
        references[name] = _per_epoch(fitted.models[[scores.argmax()]], epochs, fold, points)
    if (epochs.labels[fold.train] >= 0).any():
        model = supervised(epochs.sequences(fold.points, fold.train), epochs.labels[fold.train])
        references["supervised"] = _per_epoch(model, epochs, fold, fold.points)
    return references
