"""Staging the prepared recordings of a cohort, to score a model on them."""

from collections.abc import Sequence
from dataclasses import replace

from sleepnet.data.night import Night
from sleepnet.evaluation.results import Prediction
from sleepnet.flags import Flag
from sleepnet.inference.model import Model
from sleepnet.inference.staging import Weighed, marked_seen


def predict(model: Model, night: Night, variants: Sequence[str] | None = None) -> Prediction:
    """Every variant's stages, from one pass through the stager. Hours seen in fine-tuning count as unscored."""
    weighed, seen = Weighed.of(model.fitted.stager, [night.epochs], {}), model._seen(night.fingerprint)
    predicted = {
        name: marked_seen(weighed.decoded(model._variant(name), model.scheme, night.scoring.start, night.channel), seen)
        for name in variants or model.fitted.variants
    }
    scored = night.scoring.without(marked_seen(night.scoring, seen).flags & Flag.USED_FOR_FINETUNING > 0)
    entry = night.entry
    return Prediction(
        entry.name, entry.subject, replace(scored, channel=night.channel), predicted, entry.age_days, entry.groups
    )
