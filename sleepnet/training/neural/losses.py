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
    """Minus the log of the probability on the classes that a label allows: cross-entropy, for a full label."""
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
        full = (batch.candidates.sum(dim=-1) == 1) & (batch.weights > 0)
        if not full.any():
            return 0 * logits.sum()
        losses = self.loss(logits[full], batch.candidates[full].int().argmax(dim=-1))
        return _weighted_mean(losses, batch.weights[full]) if losses.ndim else losses


def batch_loss(loss: Loss | None) -> Loss:
    """Any loss as a function of (logits, batch). One whose second parameter is named ``batch`` is that already."""
    if loss is None:
        return PartialLabelLoss()
    names = list(inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters)
    return loss if names[1:2] == ["batch"] else _OnFullLabels(loss)
