"""Batch norm's statistics: measuring them without dropout, and sharing them between DDP's processes."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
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


class _Gathered(torch.autograd.Function):
    """Joins the batches of all processes, which are equally long, and sends each its share of every gradient."""

    @staticmethod
    def forward(_: Any, values: Tensor) -> Tensor:
        parts = [values.new_empty(values.shape) for _ in range(torch.distributed.get_world_size())]
        torch.distributed.all_gather(parts, values.contiguous())
        return torch.cat(parts)

    @staticmethod
    def backward(_: Any, gradient: Tensor) -> Tensor:
        torch.distributed.all_reduce(total := gradient.clone(memory_format=torch.contiguous_format))
        return _own_part(total)


def _own_part(joined: Tensor) -> Tensor:
    return joined.chunk(torch.distributed.get_world_size())[torch.distributed.get_rank()]


class SharedBatchNorm(Callback):
    """``trainer.sync_batchnorm`` for CPU processes: in training, each batch norm sees the batches of them all."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        for norm in batch_norms(module):
            norm.register_forward_pre_hook(lambda norm, given: _Gathered.apply(*given) if norm.training else None)
            norm.register_forward_hook(lambda norm, _, result: _own_part(result).clone() if norm.training else None)
