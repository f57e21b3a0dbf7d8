"""The built-in loss, and how a user's loss is called."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from sleepnet.training.neural.batches import Batch

Loss = Callable[..., Tensor]


def _weighted_mean(losses: Tensor, weights: Tensor) -> Tensor:
    return torch.where(weights > 0, losses * weights, 0).sum() / weights.sum().clamp(min=1e-9)


def partial_label_loss(logits: Tensor, candidates: Tensor, weights: Tensor) -> Tensor:
    """Average minus the log of the probability that each label allows. For full labels, this is cross-entropy."""
    logits = logits.float()
    return _weighted_mean(logits.logsumexp(dim=-1) - logits.masked_fill(~candidates, -1e9).logsumexp(dim=-1), weights)


class PartialLabelLoss(nn.Module):
    """The default loss: cross-entropy that also learns from a partial label, such as "N1, N2 or N3"."""

    def forward(self, logits: Tensor, batch: Batch) -> Tensor:
        return partial_label_loss(logits, batch.candidates, batch.weights)


class _OnFullLabels(nn.Module):
    """Calls a loss as torch's own are called: with (n, classes) logits and (n,) class indices."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self.loss = loss

    def forward(self, logits: Tensor, batch: Batch) -> Tensor:
        candidates, weights = batch.candidates.flatten(0, -2), batch.weights.flatten()
        full = (candidates.sum(dim=-1) == 1) & (weights > 0)
        count, order = full.sum(), torch.argsort((~full).int(), stable=True)
        # Picking out the full labels would wait for a GPU. There, repeats of them take the places of the others.
        places = torch.arange(max(1, int(count)) if full.is_cpu else len(full), device=full.device)
        rows = order[places % count.clamp(min=1)]
        losses = self.loss(logits.flatten(0, -2)[rows], candidates[rows].int().argmax(dim=-1))
        return _weighted_mean(losses, weights[rows] * (places < count)) if losses.ndim else losses * (count > 0)


def batch_loss(loss: Loss | None) -> Loss:
    """Make a loss a function of (logits, batch). One whose second parameter is named ``batch`` is that already."""
    if loss is None:
        return PartialLabelLoss()
    names = list(inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters)
    return loss if names[1:2] == ["batch"] else _OnFullLabels(loss)
