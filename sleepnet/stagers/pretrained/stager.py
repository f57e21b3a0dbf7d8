"""Staging with YASA's classifiers: a night as YASA does, and naps, days and live signal by rules of our own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs
from sleepnet.core.stages import Scheme
from sleepnet.features.pretrained import NAMES
from sleepnet.stagers.pretrained import context as time_of_night
from sleepnet.stagers.pretrained.context import (
    HOUR,
    INPUT_NAMES,
    NIGHT_HOURS,
    REACH,
    LivePeriod,
    Mask,
    Scaling,
    Table,
    Times,
    epoch_values,
    running_means,
)
from sleepnet.stagers.pretrained.trees import CLASSIFIERS, STAGES, Trees, licence, published_trees
from sleepnet.stagers.protocol import OFFLINE, Evidence, Fitted, Parts, PublishedModel, Stager, Traits, Variant, joined

Floats = NDArray[np.float64]

SOURCE, EEG_ONLY = "pretrained", "eeg_only"
LICENCE_FILE = "YASA-LICENSE.txt"
YASA = PublishedModel(
    "YASA's classifier",
    "The pretrained classifier is YASA's (Vallat and Walker, eLife 2021; BSD 3-Clause licence).",
    "about 3,000 nights from the National Sleep Research Resource",
    (5, 93.999),
    ("ccshs", "cfs", "chat", "homepap", "mesa", "mros", "shhs"),
)
_N2_AND_N3, _WAKE = (STAGES.index("N2"), STAGES.index("N3")), STAGES.index("W")
_STEP = 4 * HOUR  # a long recording's scaling is renewed this often, from the day around
_SHORT_SHARE = 0.5  # of a short recording in its own scaling, so that another lead or gain is not taken for a stage
_LIVE_STEP = 20  # epochs between updates of the live scaling and sleep period
_LIVE_EPOCHS = 12 * HOUR  # the latest so many that count set the live scaling
_WITHIN_A_NIGHT = 0.6  # one sleeper's running means span about this share of the range of everybody's epochs
_INPUT_COLUMNS = {name: column for column, name in enumerate(INPUT_NAMES)}
_SIGNED = np.tile([name.endswith(("_skew", "_kurt")) for name in NAMES], 2)
_FLOOR = 1e-3  # added to each probability, so that scored epochs can overrule a confident mistake
_KNEE = 3.0  # standard deviations, beyond which a value grows only logarithmically


def log_features(values: Table, means: Table) -> Floats:
    """Take logarithms of each epoch's features and of their last 2 min's means, which are the same live."""
    table = np.hstack([values, means[:, len(NAMES) :]], dtype=np.float64)
    return np.where(_SIGNED, np.arcsinh(table), np.log(np.maximum(table, 1e-12)))


def log_odds(probabilities: Floats) -> Floats:
    return np.log(probabilities + _FLOOR)


@dataclass(frozen=True, eq=False)
class Correction:
    """What fine-tuning learns: a logistic regression on top of the pretrained probabilities."""

    centre: Floats  # of the patient's `log_features`
    spread: Floats  # infinite for a lead that the patient's recording lacked
    weights: Floats  # (features + 1, classes); the last row is the bias
    power: Floats  # (1,): on the pretrained probabilities

    def inputs(self, features: Floats) -> Floats:
        standard = np.nan_to_num((features - self.centre) / self.spread)
        return np.column_stack([_KNEE * np.arcsinh(standard / _KNEE), np.ones(len(features))])

    def probabilities(self, odds: Floats, inputs: Floats) -> Floats:
        scores = self.power * odds + inputs @ self.weights
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def __call__(self, pretrained: Floats, features: Floats) -> Floats:
        return self.probabilities(log_odds(pretrained), self.inputs(features))


@dataclass(frozen=True, eq=False)
class Classifiers:
    """The trees for each set of signals: a model file's, or else the installed package's, read when first needed."""

    names: tuple[str, ...] = CLASSIFIERS  # the last reads the most signals
    stored: Mapping[str, Trees] = field(default_factory=dict)
    stored_licence: bytes = b""

    @classmethod
    def reading(cls, kinds: Sequence[str]) -> Classifiers:
        return cls(tuple(name for name in CLASSIFIERS if set(name.split("+")) <= set(kinds)))

    def trees(self, name: str) -> Trees:
        return self.stored[name] if self.stored else published_trees(name)

    def licence(self) -> bytes:
        return self.stored_licence or licence()

    @cached_property
    def typical(self) -> Scaling:
        """The training nights' scaling, traced from the thresholds, since LightGBM's bins are equally filled."""
        trees, found = self.trees(self.names[-1]), np.zeros((3, len(NAMES)))
        for name, thresholds in zip(trees.names, trees.thresholds_by_feature, strict=True):
            if name in NAMES:
                found[:, NAMES.index(name)] = np.interp(
                    (0.05, 0.5, 0.95), np.linspace(0, 1, len(thresholds)), thresholds
                )
        return Scaling(np.tile(found[1], 2), np.tile(_WITHIN_A_NIGHT * (found[2] - found[0]), 2))

    def chosen(self, values: Table) -> NDArray[np.str_]:
        """Name for each epoch the classifier that reads the most of its leads; "" if it has no EEG."""
        chosen = np.full(len(values), "", dtype=np.array(self.names).dtype)
        for name in self.names:
            chosen[np.isfinite(values[:, [NAMES.index(f"{kind}_std") for kind in name.split("+")]]).all(axis=1)] = name
        return chosen

    def probabilities(
        self, chosen: NDArray[np.str_], values: Table, scaled: Table, times: Sequence[Times]
    ) -> NDArray[np.float64]:
        """Compute the probabilities of `STAGES`, averaged over the ``times``; NaN where no classifier is chosen."""
        probabilities = np.full((len(values), len(STAGES)), np.nan)
        for name in set(chosen.tolist()) - {""}:
            trees, rows = self.trees(name), chosen == name
            columns = [_INPUT_COLUMNS[one] for one in trees.names]
            odds = np.exp([trees.scores(np.hstack([values, scaled, time])[rows][:, columns]) for time in times])
            probabilities[rows] = (odds / odds.sum(axis=2, keepdims=True)).mean(axis=0)
        return probabilities


@dataclass
class _Live:
    """All that is carried from one live epoch to the next."""

    scaling: Scaling
    values: Table  # of the last few epochs
    clean: Mask
    counted: list[Table]  # the running means that set the scaling
    period: LivePeriod = field(default_factory=LivePeriod)
    staged: int = 0
    recent_n2_or_n3: int = 0


@dataclass(frozen=True, eq=False)
class PretrainedStager(Stager):
    """YASA's classifiers, with the scaling and the correction that fine-tuning may have added."""

    kind = "pretrained"

    scheme: Scheme
    classifiers: Classifiers = field(default_factory=Classifiers)
    patient: Scaling | None = None  # from fine-tuning: it stands in for the typical sleeper
    correction: Correction | None = None
    short_rule: int = 2  # for recordings under five hours; model files that were fitted to rule 1 keep it

    @property
    def traits(self) -> Traits:
        return Traits(
            adapts_to_recording=True,
            context_epochs=REACH,
            highest_hertz=30,
            learns_from_cohort=False,
            published=(YASA,),
        )

    @property
    def typical(self) -> Scaling:
        """The scaling that fills in where a recording is too short to give its own."""
        return self.patient or self.classifiers.typical

    def fitted(self) -> Fitted:
        """Add the variants. A correction reads every lead, so it has no counterpart for the EEG alone."""
        names = (SOURCE,) if self.correction else (SOURCE, EEG_ONLY)
        return Fitted(self, {name: Variant(name) for name in names}, SOURCE)

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        values, clean = epoch_values(epochs)
        if memory.get(OFFLINE):
            memory.setdefault("epochs", []).append((values, clean))
            return {}
        live = memory.setdefault("live", _Live(self.typical, values[:0], clean[:0], []))
        all_values, all_clean = np.vstack([live.values, values]), np.concatenate([live.clean, clean])
        means = running_means(all_values, all_clean, causal=True)[len(live.values) :]
        live.values, live.clean = all_values[-REACH:], all_clean[-REACH:]
        edges = np.arange(_LIVE_STEP - live.staged % _LIVE_STEP, len(values), _LIVE_STEP)
        steps = zip(*(np.split(one, edges) for one in (values, means, clean)), strict=True)
        return joined([self._live_step(live, *step) for step in steps])

    def _live_step(self, live: _Live, values: Table, means: Table, clean: Mask) -> Evidence:
        stages = self._stages(values, live.scaling.scaled(means), [live.period.times(live.staged, len(values))])
        live.recent_n2_or_n3 += int((np.isin(stages[SOURCE].argmax(axis=1), _N2_AND_N3) & clean).sum())
        if live.period.onset is not None or live.staged < 2 * HOUR:  # a day of wake would swamp a night's range
            live.counted.append(means[clean])
        live.staged += len(values)
        if live.staged % _LIVE_STEP == 0:
            live.period.update(live.staged, live.recent_n2_or_n3)
            live.counted, live.recent_n2_or_n3 = [np.vstack(live.counted)[-_LIVE_EPOCHS:]], 0
            live.scaling = Scaling.of(live.counted[0], self.typical)
        return self._in_scheme(stages, values, means)

    def with_later_epochs(self, evidence: Evidence, usable: Mask, memory: dict[str, Any]) -> Evidence:
        values, clean = (np.concatenate(parts) for parts in zip(*memory.pop("epochs"), strict=True))
        means = running_means(values, clean, causal=False)
        hours = np.arange(len(values)) / HOUR
        if (length := hours[-1]) > NIGHT_HOURS[1]:
            return self._days(values, means, clean)
        if length >= NIGHT_HOURS[0]:
            times = [time_of_night.whole_night(hours, length)]
        elif self.short_rule == 1:
            times = time_of_night.any_part_of_a_night(hours)
        else:
            times = time_of_night.nap_or_mid_sleep(hours)
        own_share = 0.0 if self.short_rule == 1 or self.patient else _SHORT_SHARE
        scaled = Scaling.of(means[clean], self.typical, own_share).scaled(means)
        return self._in_scheme(self._stages(values, scaled, times), values, means)

    def _days(self, values: Table, means: Table, clean: Mask) -> Evidence:
        """Stage more than a night. A first pass finds the sleep periods, which set the time and the scaling."""
        early = time_of_night.early_night(len(values))
        rough = [
            self._eeg_alone(values[span], scaled, [early[span]]).argmax(axis=1)
            for span, scaled in self._scaled_by_day(means, clean)
        ]
        stages = np.concatenate(rough)
        periods = time_of_night.sleep_periods(np.isin(stages, _N2_AND_N3) & clean, (stages == _WAKE) | ~clean)
        times = time_of_night.since_sleep_onset(time_of_night.hours_asleep(periods))
        near = time_of_night.count_around(periods, 2 * HOUR + 1) > 0
        return joined(
            [
                self._in_scheme(self._stages(values[span], scaled, [times[span]]), values[span], means[span])
                for span, scaled in self._scaled_by_day(means, clean & near)
            ]
        )

    def _scaled_by_day(self, means: Table, counted: Mask) -> Iterator[tuple[slice, Table]]:
        for first in range(0, len(means), _STEP):
            start = max(min(first + _STEP // 2 - 12 * HOUR, len(means) - 24 * HOUR), 0)
            span, day = slice(first, first + _STEP), slice(start, start + 24 * HOUR)
            yield span, Scaling.of(means[day][counted[day]], self.typical).scaled(means[span])

    def _eeg_alone(self, values: Table, scaled: Table, times: list[Times]) -> Floats:
        chosen = np.where(self.classifiers.chosen(values) == "", "", "eeg")
        return self.classifiers.probabilities(chosen, values, scaled, times)

    def _stages(self, values: Table, scaled: Table, times: list[Times]) -> Evidence:
        chosen = self.classifiers.chosen(values)
        best = self.classifiers.probabilities(chosen, values, scaled, times)
        alike = np.isin(chosen, ("", "eeg")).all()
        return {SOURCE: best, EEG_ONLY: best if alike else self._eeg_alone(values, scaled, times)}

    def _in_scheme(self, stages: Evidence, values: Table, means: Table) -> Evidence:
        members = self.scheme.candidates(STAGES).astype(float)
        evidence = {name: probabilities @ members for name, probabilities in stages.items()}
        if self.correction is not None:
            evidence[SOURCE] = self.correction(evidence[SOURCE], log_features(values, means))
        return evidence

    def save(self) -> Parts:
        # The trees go into the file, so that it needs neither the package nor one version of it.
        trees = {name: self.classifiers.trees(name) for name in self.classifiers.names}
        arrays = {key: array for name, one in trees.items() for key, array in one.arrays(name).items()}
        for prefix, part in (("patient", self.patient), ("correction", self.correction)):
            arrays |= {f"{prefix}.{name}": array for name, array in (asdict(part) if part else {}).items()}
        settings = {
            "classifiers": {name: list(one.names) for name, one in trees.items()},
            "short_rule": self.short_rule,
        }
        return Parts(settings, arrays, {LICENCE_FILE: self.classifiers.licence()}, 2 if self.short_rule == 1 else 3)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        listed = parts.settings["classifiers"]
        trees = {name: Trees.from_arrays(inputs, parts.arrays, name) for name, inputs in listed.items()}
        patient = Scaling(**own) if (own := parts.under("patient.").arrays) else None
        correction = Correction(**own) if (own := parts.under("correction.").arrays) else None
        if (
            "eeg" not in trees
            or any(set(one.names) - set(INPUT_NAMES) for one in trees.values())
            or (patient and patient.centre.shape != (2 * len(NAMES),))
            or (correction and correction.weights.shape != (2 * len(NAMES) + 1, len(scheme.classes)))
        ):
            raise ValueError("its pretrained classifiers do not fit their features")
        classifiers = Classifiers(tuple(trees), trees, parts.files[LICENCE_FILE])
        return cls(scheme, classifiers, patient, correction, parts.settings.get("short_rule", 1))
