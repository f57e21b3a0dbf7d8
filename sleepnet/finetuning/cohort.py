"""Measuring on a fold's test recordings what fine-tuning gains, and what it gains without any labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from sleepnet.core.errors import InputError, warn
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.progress import progress_bar
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.data.night import Night
from sleepnet.evaluation.results import FinetunedStages
from sleepnet.evaluation.suggestions import suggest_epochs
from sleepnet.finetuning.nights import bounded_night, check_hours, first_hours
from sleepnet.finetuning.steps import finetuned_stager
from sleepnet.inference.cohorts import predict
from sleepnet.inference.model import Model
from sleepnet.inference.staging import marked_seen
from sleepnet.training.method import FinetuneSettings, Hardware
from sleepnet.training.study import Finetuning, Study


def in_time_order(nights: Sequence[Night]) -> list[Night]:
    """Sort one subject's recordings by their clocks. If those are missing or anonymised, keep the cohort's order."""
    dated = sorted(
        ((night.scoring.start, place) for place, night in enumerate(nights) if night.scoring.start is not None)
    )
    apart = all(
        (later - start).total_seconds() >= nights[place].epochs.onsets[-1]
        for (start, place), (later, _) in pairwise(dated)
    )
    # An anonymised header keeps the time of day but gives every night one date.
    one_date = len({start.date() for start, _ in dated}) == 1 and dated[0][0].strftime("%m%d") == "0101"
    return (
        [nights[place] for _, place in dated] if len(dated) == len(nights) and apart and not one_date else list(nights)
    )


@dataclass(frozen=True)
class _Trial:
    """One fold's model, and how to fine-tune it."""

    model: Model
    settings: Finetuning
    finetuning: FinetuneSettings

    def staged(self, model: Model, night: Night) -> Hypnogram:
        name = model.fitted.variant_name(self.settings.variant)
        return predict(model, night, [name]).predicted[name]

    def finetuned(self, night: Night, finetuning: FinetuneSettings) -> Model:
        """Fine-tune as `sleepnet finetune` would, on the night's scored epochs and the signal of the others."""
        return replace(self.model, fitted=finetuned_stager(self.model, bounded_night(night), finetuning))

    def without_labels(self, night: Night) -> Model | None:
        """Fine-tune on the signal alone, as a control. Return None if the model cannot learn from that."""
        if self.finetuning.method == "no_labels":
            return None
        unscored = replace(night, scoring=night.scoring.without(np.ones(len(night.scoring), dtype=bool)))
        try:
            return self.finetuned(unscored, replace(self.finetuning, method="no_labels"))
        except InputError:
            return None

    def on_first_hours(self, night: Night, hours: float) -> FinetunedStages:
        first = replace(night, scoring=first_hours(night.scoring, hours, night.entry.name))
        check_hours(first, self.model.scheme, hours, night.entry.name, quietly=True)
        until = float(first.scoring.onsets[first.scoring.stages != UNSCORED][-1]) + EPOCH_SECONDS
        if not (night.labels(self.model.scheme)[night.epochs.onsets >= until] >= 0).any():
            raise InputError(f"{night.entry.name} has no scored epoch after its first {hours:g} h.")
        return FinetunedStages(hours, until, self.staged(self.finetuned(first, self.finetuning), night))

    def on_spread_epochs(self, night: Night, count: int) -> tuple[Model, FinetunedStages]:
        """Fine-tune on the epochs that `review --epochs` would ask for, among those whose scoring is known."""
        known = np.asarray(night.candidates(self.model.scheme).any(axis=1))
        if known.sum() <= count:
            raise InputError(
                f"{night.entry.name} has {known.sum()} scored epochs, so {count} would leave none to test."
            )
        taught = np.zeros(len(known), dtype=bool)
        taught[suggest_epochs(self.staged(self.model, night).without(~known), count)] = True
        model = self.finetuned(replace(night, scoring=night.scoring.without(~taught)), self.finetuning)
        spans = [(onset, onset + EPOCH_SECONDS) for onset in night.epochs.onsets[taught]]
        staged = marked_seen(self.staged(model, night), spans)
        return model, FinetunedStages(0, float(night.epochs.onsets[0]), staged, epochs=count)

    def results(self, night: Night, later: Night | None) -> Iterator[tuple[Night, FinetunedStages]]:
        """Fine-tune on ``night``; stage the rest of it, and the same subject's ``later`` recording."""
        control = self.without_labels(night)
        controls = {one: self.staged(control, one) if control else None for one in (night, later) if one is not None}

        def complete(target: Night, result: FinetunedStages) -> tuple[Night, FinetunedStages]:
            return target, replace(result, without_labels=controls[target], variant=self.settings.variant)

        for hours in self.settings.hours:
            try:
                yield complete(night, self.on_first_hours(night, hours))
            except InputError as error:
                warn(f"Left out of the fine-tuning results: {error}")
        for count in self.settings.epochs:
            try:
                model, result = self.on_spread_epochs(night, count)
            except InputError as error:
                warn(f"Left out of the fine-tuning results: {error}")
                continue
            yield complete(night, result)
            if later is not None:
                staged, onset = self.staged(model, later), float(later.epochs.onsets[0])
                yield complete(later, FinetunedStages(0, onset, staged, epochs=count, earlier_night=True))


def finetuning_results(
    model: Model, nights: Sequence[Night], study: Study, hardware: Hardware, title: str
) -> dict[str, tuple[FinetunedStages, ...]]:
    """Run the trials that ``study.finetune`` asks for, and list their stages by the recording that was staged."""
    settings = study.finetune
    found: dict[str, tuple[FinetunedStages, ...]] = {night.entry.name: () for night in nights}
    if not (settings.hours or settings.epochs):
        return found
    model.fitted.variant_name(settings.variant)  # refuses an unknown one
    classes: dict[str, Any] = {name: study.model.get(name) for name in ("encoder", "sequence")}
    trial = _Trial(model, settings, replace(settings.finetuning(study.seed), hardware=hardware, **classes))
    by_subject = sorted(nights, key=lambda night: night.entry.subject)
    with progress_bar(f"{title} fine-tuning", len(nights), always=True) as advance:
        for _, own in groupby(by_subject, key=lambda night: night.entry.subject):
            ordered = in_time_order(list(own))
            for night, later in zip(ordered, [*ordered[1:], None], strict=True):
                for target, result in trial.results(night, later if settings.epochs else None):
                    found[target.entry.name] += (result,)
                advance()
    return found
