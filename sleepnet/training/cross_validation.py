"""One runner for every method: split, fit, decode, test and save, a fold at a time."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from sleepnet.cores import limited_to
from sleepnet.data.dataset import Dataset
from sleepnet.data.night import Night, cohort_digest
from sleepnet.data.splits import Folds, Split, split_subjects
from sleepnet.data.store import prepare_cohort
from sleepnet.epochs import Inputs
from sleepnet.errors import InputError, warn
from sleepnet.evaluation import runs
from sleepnet.evaluation.metrics import kappa
from sleepnet.evaluation.results import FoldResult, Personalised, RunInfo
from sleepnet.inference.cohorts import finish_run, predict, record_config
from sleepnet.inference.export import MODEL_FILE
from sleepnet.inference.model import Model
from sleepnet.inference.staging import NightEvidence
from sleepnet.io.channels.names import eeg_lead
from sleepnet.progress import say
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import EPOCH_SECONDS, Scheme, class_indices
from sleepnet.training.decoders import RULES, fit_decoder
from sleepnet.training.finetuning import first_scored_hours
from sleepnet.training.method import Adaptation, Fold, Hardware, Method, method_from


@dataclass(frozen=True)
class Study:
    """Everything that shapes a run's results."""

    dataset: Dataset
    scheme: Scheme
    model: Mapping[str, Any]
    folds: Folds = field(default_factory=Folds)
    seed: int = 0
    decoders: tuple[str, ...] = ()
    finetune_hours: tuple[float, ...] = ()
    finetune_method: str = "default"
    published: Any = None  # a paper's figures, to show beside the results

    def __post_init__(self) -> None:
        if unknown := [rule for rule in self.decoders if rule not in RULES]:
            raise InputError(f"There is no decoder '{unknown[0]}'. Choose from: {', '.join(RULES)}.")
        Adaptation(self.finetune_method)
        if self.seed < 0 or any(hours <= 0 for hours in self.finetune_hours):
            raise InputError("seed cannot be negative, and finetune.hours must be above 0, such as [2,4].")

    def settings(self) -> dict[str, Any]:
        return {
            "dataset": self.dataset.settings(),
            "scheme": {"name": self.scheme.name},
            "model": dict(self.model),
            "folds": asdict(self.folds),
            "seed": self.seed,
            "decoders": self.decoders,
            "finetune": {"hours": self.finetune_hours, "method": self.finetune_method},
            "published": self.published,
        }


def _check_cohort(nights: Sequence[Night], splits: Sequence[Split], study: Study, method: Method) -> None:
    method.check(nights)
    unknown = [night.entry.name for night in nights if not night.in_microvolts]
    if method.needs_units and 0 < len(unknown) < len(nights):
        raise InputError(
            f"This model depends on the amplitude in µV, and {', '.join(unknown[:10])} state no usable unit while the "
            "others do. Correct their headers, leave them out, or use a network with recipe=default."
        )
    owners: dict[str, Night] = {}
    for night in nights:
        twin = owners.setdefault(night.fingerprint, night)
        if twin.entry.subject != night.entry.subject and np.array_equal(twin.epochs.scales, night.epochs.scales):
            warn(f"{twin.entry.name} and {night.entry.name} look like one recording under two subjects, which leaks.")
    classes = np.array(study.scheme.classes)
    held = {night.entry.name: np.isin(np.arange(len(classes)), night.labels(study.scheme)) for night in nights}
    for number, split in enumerate(splits):
        own = np.any([held[night.entry.name] for night in nights if night.entry.subject in split.train], axis=0)
        if own.sum() < 2:
            raise InputError(
                f"The training subjects of fold {number} have only {', '.join(classes[own]) or 'partial labels'} in "
                f"scheme={study.scheme.name}, and a model needs two classes. Add subjects, or choose another scheme."
            )
    if (absent := ~np.any(list(held.values()), axis=0)).any():
        warn(f"No epoch of the cohort is scored {' or '.join(classes[absent])}, so the model cannot learn that.")


def _inputs_used(inputs: Inputs, nights: Sequence[Night]) -> Inputs:
    """Where every recording fell back on one and the same derivation, that is what the model knows."""
    used = {night.channel.split(", ")[0] for night in nights}
    return replace(inputs, eeg=used.pop()) if inputs.eeg and len(used) == 1 and eeg_lead(*used) else inputs


def _with_decoders(fitted: Fitted, fold: Fold, rules: Sequence[str]) -> Fitted:
    if not rules:
        return fitted
    source = fitted.variants[fitted.default].source
    evidence = [NightEvidence.of(fitted.stager, [night.epochs]).evidence[source] for night in fold.validation]
    added = {
        f"{source}_{rule}": fit_decoder(rule, source, evidence, fold.validation, fold.train, fold.scheme)
        for rule in rules
    }
    return replace(fitted, variants=fitted.variants | added, default=next(iter(added)))


def _personalised(model: Model, method: Method, night: Night, study: Study) -> tuple[Personalised, ...]:
    results = []
    for hours in study.finetune_hours:
        try:
            first = first_scored_hours(night, study.scheme, hours, night.entry.name)
            until = float(first.epochs.onsets[-1]) + EPOCH_SECONDS
            if not (night.labels(study.scheme)[night.epochs.onsets >= until] >= 0).any():
                raise InputError(f"{night.entry.name} has no scored epoch after its first {hours:g} h.")
            adapted = method.adapt(model.fitted, first, study.scheme, Adaptation(study.finetune_method, study.seed))
        except InputError as error:
            warn(f"Left out of the fine-tuning results: {error}")
            continue
        results.append(
            Personalised(hours, until, predict(replace(model, fitted=adapted), night).predicted[adapted.default])
        )
    return tuple(results)


def _fitted_model(fold: Fold, study: Study, method: Method) -> Model:
    fitted = _with_decoders(method.fit(fold), fold, study.decoders)
    learnt = [*fold.train, *fold.validation]
    model = Model(study.scheme, _inputs_used(method.inputs(study.dataset.inputs), learnt), fitted, study.model, {})
    labels = np.concatenate([night.labels(study.scheme) for night in fold.train])
    summary = {
        "dataset": study.dataset.name,
        "simulated": study.dataset.simulated,
        "subjects": len({night.entry.subject for night in fold.train}),
        "validation_subjects": len({night.entry.subject for night in fold.validation}),
        "epochs": {name: int((labels == index).sum()) for index, name in enumerate(study.scheme.classes)},
        "validation_kappa": _validation_kappa(model, fold.validation),
        "fingerprints": sorted(night.fingerprint for night in learnt),
    }
    return replace(model, training=summary, microvolts=fold.train[0].in_microvolts if method.needs_units else None)


def _run_fold(number: int, split: Split, nights: Sequence[Night], study: Study, run: Path, hardware: Hardware) -> None:
    title, method, began = f"Fold {number}", method_from(study.model), time.perf_counter()
    subjects = (split.train, split.validation, split.test)
    say("{}: {} training, {} validation and {} test subjects.".format(title, *map(len, subjects)))
    train, validation, test = ([night for night in nights if night.entry.subject in group] for group in subjects)
    fold = Fold(train, validation, study.scheme, study.seed, runs.fold_folder(run, number), title, hardware)
    model = _fitted_model(fold, study, method)
    model.save(fold.folder / MODEL_FILE)
    predictions = tuple(
        replace(predict(model, night), personalised=_personalised(model, method, night, study)) for night in test
    )
    details = (model.training["validation_kappa"], time.perf_counter() - began, model.fitted.notes)
    runs.save_fold(run, FoldResult(number, *subjects, model.fitted.default, predictions, *details))


def _validation_kappa(model: Model, nights: Sequence[Night]) -> float | None:
    if not nights:
        return None
    staged = [predict(model, night, [model.fitted.default]).predicted[model.fitted.default] for night in nights]
    predicted = np.concatenate([class_indices(one.candidates(model.scheme)) for one in staged])
    value = kappa(np.concatenate([night.labels(model.scheme) for night in nights]), predicted, len(model.classes))
    return None if np.isnan(value) else float(value)


def cross_validate(
    study: Study, run: Path, config: Mapping[str, Any], hardware: Hardware, only: int | None = None
) -> dict[str, Any]:
    """Train the folds that are not yet done (or ``only`` one), and return the run's metrics."""
    method = method_from(study.model)
    inputs = method.inputs(study.dataset.inputs)
    method.check_hardware(hardware)
    study.dataset.check_outside(run)
    with limited_to(hardware.threads):
        nights = prepare_cohort(study.dataset, inputs)
        splits = split_subjects(nights, study.scheme, study.folds, study.seed)
        if only is not None and not 0 <= only < len(splits):
            raise InputError(f"fold={only} does not exist: this run's folds are numbered 0 to {len(splits) - 1}.")
        _check_cohort(nights, splits, study, method)
        settings = study.settings() | {"cohort_contents": cohort_digest(nights)}
        named = (study.dataset.name, study.scheme.name, study.model["name"])
        runs.claim_run(run, RunInfo(*named, len(splits), study.dataset.simulated, settings))
        record_config(run, config)
        for number in range(len(splits)) if only is None else [only]:
            try:
                with FileLock(run / f".fold_{number}.lock", timeout=0):
                    if runs.fold_done(run, number):
                        say(f"Fold {number} is already done.")
                    else:
                        _run_fold(number, splits[number], nights, study, run, hardware)
            except Timeout:
                warn(f"Fold {number} is being trained by another job, so this one leaves it.")
    return finish_run(run)
