"""Choosing the fine-tuning step for each kind of model. An ensemble's members each take their own."""

from dataclasses import replace

from sleepnet.data.night import Night
from sleepnet.finetuning.classical import finetune_classical
from sleepnet.finetuning.index import finetune_index
from sleepnet.finetuning.nights import CannotFinetune
from sleepnet.finetuning.pretrained import finetune_pretrained
from sleepnet.inference.trained import TrainedModel
from sleepnet.stagers.ensemble import EnsembleStager
from sleepnet.stagers.leads import cleanest_lead
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.classical.index import Index
from sleepnet.training.method import FinetuneSettings, method_from


def _members(model: TrainedModel, stager: EnsembleStager, night: Night, settings: FinetuneSettings) -> Fitted:
    """Fine-tune each member that can be. Their weights in the ensemble stay."""
    networks = [member.fitted.stager.kind == "network" for member in model.members]
    fitted, refusals = [], []
    for member, epochs, network in zip(model.members, stager.epochs_of_members(night.epochs), networks, strict=True):
        # The thesis's methods are for a network's layers, so the members beside one take the default.
        beside = any(networks) and not network and settings.method != "no_labels"
        own = replace(settings, method="default") if beside else settings
        try:
            fitted.append(finetuned_stager(member, replace(night, epochs=epochs), own))
        except CannotFinetune as refusal:
            fitted.append(member.fitted)
            refusals.append(refusal)
    if len(refusals) == len(fitted):
        raise refusals[0]
    return model.with_members(fitted).fitted


def finetuned_stager(model: TrainedModel, night: Night, settings: FinetuneSettings) -> Fitted:
    """Fine-tune a model's stager on one night. The model that is given stays as it is.

    Parameters
    ----------
    model : TrainedModel
    night : Night
        Unscored wherever its labels may not be learnt from.
    settings : FinetuneSettings

    Returns
    -------
    Fitted
    """
    fitted, scheme, kind = model.fitted, model.scheme, model.fitted.stager.kind
    if isinstance(fitted.stager, EnsembleStager):
        return _members(model, fitted.stager, night, settings)
    if not model.traits.joins_leads:
        night = replace(night, epochs=cleanest_lead(night.epochs))
    if kind == "classical":
        return finetune_classical(fitted, night, scheme, settings)
    if kind == "pretrained":
        return finetune_pretrained(fitted, night, scheme, settings)
    if kind == "index" and isinstance(method := method_from(model.method), Index):
        return finetune_index(method, fitted, night, scheme, settings)
    # The others load torch.
    if kind == "network":
        from sleepnet.finetuning.network import finetune_network

        return finetune_network(model, night, settings)
    if kind == "multimodal":
        from sleepnet.finetuning.multimodal import finetune_multimodal

        return finetune_multimodal(fitted, night, scheme, settings)
    if kind == "robustsleepnet" and settings.method == "default":
        from sleepnet.finetuning.robustsleepnet import finetune_robustsleepnet

        return finetune_robustsleepnet(fitted, night, scheme, settings)
    if kind == "robustsleepnet":
        raise CannotFinetune(
            f"RobustSleepNet has no fine-tuning method '{settings.method}': it learns from scored epochs, and already "
            "fits its normalisation to each recording. Score some epochs, and use the default method."
        )
    raise CannotFinetune(
        f"A model of the kind '{kind}' cannot be fine-tuned. Use ensemble, or a model that you trained."
    )
