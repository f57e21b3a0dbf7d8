"""Choosing the fine-tuning step for each kind of model."""

from dataclasses import replace

from sleepnet.core.stages import Scheme
from sleepnet.data.night import Night
from sleepnet.finetuning.classical import finetune_classical
from sleepnet.finetuning.index import finetune_index
from sleepnet.finetuning.pretrained import finetune_pretrained, finetuned_pretrained
from sleepnet.inference.staging import cleanest_lead
from sleepnet.stagers.blend import BlendStager, blended, unblended
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.classical.index import Index
from sleepnet.training.method import FinetuneSettings, Method


def _step(method: Method, fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings) -> Fitted:
    if isinstance(method, Index):
        return finetune_index(method, fitted, night, scheme, finetuning)
    if method.kind == "classical":
        return finetune_classical(fitted, night, scheme, finetuning)
    if method.kind == "pretrained":
        return finetune_pretrained(fitted, night, scheme, finetuning)
    from sleepnet.finetuning.network import finetune_network  # loads torch
    from sleepnet.training.neural.method import NetworkMethod

    assert isinstance(method, NetworkMethod)
    return finetune_network(method.architecture.named_in(finetuning), method.recipe, fitted, night, scheme, finetuning)


def finetune_fitted(
    method: Method, fitted: Fitted, night: Night, scheme: Scheme, finetuning: FinetuneSettings
) -> Fitted:
    """Fine-tune any model. In a blend both parts learn from the patient, and their weights stay."""
    night = replace(night, epochs=cleanest_lead(night.epochs))
    own = _step(method, unblended(fitted), night, scheme, finetuning)
    if not isinstance(stager := fitted.stager, BlendStager):
        return own
    for_prior = FinetuneSettings("no_labels" if finetuning.method == "no_labels" else "default", finetuning.seed)
    return blended(own, finetuned_pretrained(stager.prior, night, for_prior), stager.weight)
