"""One runner for every method: split, fit, decode, test and save, a fold at a time."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, during, warn
from sleepnet.core.parallel import limited_to
from sleepnet.core.progress import next_step, say
from sleepnet.core.signal_kinds import KINDS
from sleepnet.data.covariates import cohort_covariates, with_covariates
from sleepnet.data.derivations import one_per_lead
from sleepnet.data.night import Night, cohort_digest
from sleepnet.data.splits import Split, split_subjects
from sleepnet.data.store import prepare_members
from sleepnet.evaluation import runs
from sleepnet.evaluation.results import FinetunedStages, FoldResult, RunInfo
from sleepnet.inference.cautions import cohort_findings
from sleepnet.inference.cohorts import (
    UNSCORED_FOLDER,
    finish_run,
    predict,
    record_config,
    say_where_unscored,
    stage_unscored,
    with_findings,
)
from sleepnet.inference.model import MODEL_FILE, Model, load_model
from sleepnet.training.fold_model import as_model, stage_counts_by_subject, with_decoders
from sleepnet.training.initial_model import warn_if_seen
from sleepnet.training.method import Fold, Hardware, Method, method_from
from sleepnet.training.prior import prior_suggestion, with_prior, with_prior_features
from sleepnet.training.study import Study

# Measures fine-tuning on a fold's test nights, by recording. It is handed in, since fine-tuning stands on training.
FinetuningTrial = Callable[[Model, Sequence[Night], Study, Hardware, str], dict[str, tuple[FinetunedStages, ...]]]


def _same_signal(one: Night, other: Night) -> bool:
    pairs = zip(one.epochs.of_kind(*KINDS), other.epochs.of_kind(*KINDS), strict=False)
    return len(one.epochs) == len(other.epochs) and all(np.array_equal(a.scales, b.scales) for a, b in pairs)


def _check_cohort(nights: Sequence[Night], splits: Sequence[Split], study: Study, method: Method) -> None:
    method.check(nights)
    unknown = [night.entry.name for night in nights if not night.in_microvolts]
    if method.needs_units and 0 < len(unknown) < len(nights):
        raise InputError(
            f"This model depends on the amplitude in µV, and {', '.join(unknown[:10])} state no usable unit while the "
            "others do. State it with dataset.unit, leave them out, or use a network with recipe=default."
        )
    owners: dict[str, Night] = {}
    for night in nights:
        twin = owners.setdefault(night.fingerprint, night)
        if twin.entry.subject != night.entry.subject and _same_signal(twin, night):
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


@dataclass(frozen=True)
class _Run:
    """What all the folds of a run share."""

    study: Study
    folder: Path
    inputs: Inputs
    nights: Sequence[Night]
    unscored: Sequence[Night]
    hardware: Hardware
    shared: Path | None
    finetuning_results: FinetuningTrial

    def train_fold(self, number: int, split: Split) -> None:
        study, title, began = self.study, f"Fold {number}", time.perf_counter()
        subjects = (split.train, split.validation, split.test)
        say("{}: {} training, {} validation and {} test subjects.".format(title, *map(len, subjects)))
        if not split.test and split.validation:
            say(
                f"Kept for validation, and not trained on: {', '.join(split.validation)}. "
                "They set the model's confidence and smoothing. folds.validation=0 trains on everybody."
            )
        train, validation, test = ([one for one in self.nights if one.entry.subject in group] for group in subjects)
        fold = Fold(train, validation, study.scheme, study.seed, runs.fold_folder(self.folder, number), title)
        init = study.init.model if study.init else None
        fold = replace(
            fold,
            hardware=self.hardware,
            extensions=study.extensions,
            init=init,
            shared=self.shared,
            inputs=self.inputs,
            cohort=study.dataset.name,
        )
        everybody = [night for night in (*self.nights, *self.unscored) if night.entry.subject in split.test]
        leaks = warn_if_seen(init, everybody) if init else []
        with during(f"{title} training"):
            method = method_from(study.model)
            taught = (
                fold
                if method.joins_leads
                else replace(fold, train=one_per_lead(train), validation=one_per_lead(validation))
            )
            fitted = with_decoders(method.fit(taught), fold, study.decoders)
            if study.prior:
                fitted = with_prior(fitted, fold, self.inputs, study.prior, study.dataset.name)
            model = as_model(fitted, fold, study.dataset, study.model, self.inputs)
            model.save(fold.folder / MODEL_FILE)
        with during(f"{title} testing"):
            finetuned = self.finetuning_results(model, test, study, self.hardware, title)
            predictions, about_cohort = [], [*leaks, *cohort_findings(model, study.dataset.name)]
            for night in test:
                prediction = with_findings(model, night, predict(model, night), about_cohort)
                predictions.append(replace(prediction, personalised=finetuned[night.entry.name]))
            notes = {"unscored": [night.entry.name for night in self.unscored]} if self.unscored else {}
            if credit := [published.credit for published in model.traits.published]:
                notes["credit"] = credit
            result = FoldResult(
                number,
                *subjects,
                fitted.default,
                tuple(predictions),
                model.training["validation_kappa"],
                time.perf_counter() - began,
                fitted.notes | notes,
                stage_counts_by_subject([*train, *validation], study.scheme),
            )
            runs.save_fold(self.folder, result)

    def stage_unscored(self, number: int) -> None:
        """Stage those that this fold has not yet, so that a finished run also takes in new recordings."""
        folder = self.folder / UNSCORED_FOLDER / f"fold_{number}"
        if waiting := [night for night in self.unscored if not (folder / f"{night.entry.name}.csv").exists()]:
            stage_unscored(load_model(runs.fold_folder(self.folder, number) / MODEL_FILE), waiting, folder)

    def complete_fold(self, number: int, split: Split) -> None:
        try:
            with FileLock(self.folder / f".fold_{number}.lock", timeout=0):
                if runs.fold_done(self.folder, number):
                    say(f"Fold {number} is already done.")
                else:
                    self.train_fold(number, split)
                self.stage_unscored(number)
        except Timeout:
            warn(f"Fold {number} is being trained by another job, so this one leaves it.")


def cross_validate(
    study: Study,
    run: Path,
    config: Mapping[str, Any],
    hardware: Hardware,
    finetuning_results: FinetuningTrial,
    only: int | None = None,
    shared: Path | None = None,
) -> dict[str, Any]:
    """Train the folds that are not yet done, and return the run's metrics.

    Parameters
    ----------
    study : Study
    run : Path
        The run folder. If it holds an unfinished run of this study, that run goes on.
    config : mapping
        Recorded as the folder's ``config.yaml``, unless an earlier release has written one.
    hardware : Hardware
    finetuning_results : callable
        Measures fine-tuning on a fold's test nights.
    only : int, optional
        Train this fold alone, counted from 0.
    shared : Path, optional
        A folder where the runs of a sweep leave trained encoders for each other.
    """
    method, init = method_from(study.model), study.init.model if study.init else None
    from_nothing = method.kind in ("network", "classical", "index") and not (init or study.prior)
    study.check_finetuned_variant(method.variant_sources)
    inputs = method.inputs(study.dataset.inputs)
    method.check_setup(inputs, study.scheme, hardware, study.extensions, init)
    if study.prior and not any(signal.required for signal in inputs.signals):
        raise InputError("This model may go without an EEG, and a prior cannot. Join the two with `sleepnet combine`.")
    inputs = with_prior_features(inputs, study.prior) if study.prior else inputs
    if study.covariates and not method.takes_covariates:
        raise InputError(f"model={study.model['name']} takes no covariates. Choose a network or a classical model.")
    inputs = replace(inputs, covariates=cohort_covariates(study.covariates, study.dataset, study.events))
    study.dataset.check_outside(run)
    with limited_to(hardware.threads):
        members = prepare_members(study.dataset, inputs)
        nights, unscored = (with_covariates(some, inputs.covariates, study.dataset, study.events) for some in members)
        splits = split_subjects(nights, study.scheme, study.folds, study.seed)
        if only is not None and not 0 <= only < len(splits):
            raise InputError(f"fold={only} does not exist: this run's folds are numbered 0 to {len(splits) - 1}.")
        numbers = range(len(splits)) if only is None else [only]
        _check_cohort(nights, splits, study, method)
        settings = study.settings() | {"cohort_contents": cohort_digest(nights)}
        named = (study.dataset.name, study.scheme.name, study.model["name"])
        runs.claim_run(run, RunInfo(*named, len(splits), study.dataset.simulated, settings))
        if runs.begun_with_these_defaults(run) or not (run / "config.yaml").exists():
            record_config(run, config)
        if any(runs.fold_folder(run, number).exists() for number in numbers):
            done = sum(runs.fold_done(run, number) for number in range(len(splits)))
            say(f"Resuming {run}, which has {done} of its {len(splits)} folds done.")
        elif from_nothing and (suggestion := prior_suggestion(nights, study.scheme, inputs)):
            next_step(suggestion)
        folds = _Run(study, run, inputs, nights, unscored, hardware, shared, finetuning_results)
        for number in numbers:
            folds.complete_fold(number, splits[number])
    say_where_unscored(unscored, run)
    with during("writing the report"):
        return finish_run(run)
