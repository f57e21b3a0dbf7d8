"""Measuring an encoder's batch-norm statistics outside training, with dropout off."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from sleepnet.nn.encoder import batch_norms


@torch.no_grad()
def measure_batch_norm(encoder: nn.Module, batches: Iterable[Tensor], share: float = 1.0) -> None:
    """Move the statistics this ``share`` of the way to their mean over the batches.

    Training gathers them behind dropout, which widens a layer's input; staging has none, and so sees them skewed.
    """
    norms = batch_norms(encoder)
    before = [
        (norm.momentum, [norm.get_buffer(name).clone() for name in ("running_mean", "running_var")]) for norm in norms
    ]
    modes = {module: module.training for module in encoder.modules()}
    encoder.eval()
    for number, signals in enumerate(batches if norms else (), 1):
        for norm in norms:
            norm.train().momentum = 1 / number
        encoder(signals)
    for norm, (momentum, old) in zip(norms, before, strict=True):
        norm.momentum = momentum
        for name, values in zip(("running_mean", "running_var"), old, strict=True):
            norm.get_buffer(name).lerp_(values, 1 - share)
    for module, training in modes.items():
        module.training = training
