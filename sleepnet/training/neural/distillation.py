"""The loss of fine-tuning: the patient's labels, and self-distillation from the model as it was."""

from __future__ import annotations

import math
from copy import deepcopy

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.stages import class_indices
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import partial_label_loss

_DISTILLATION = 0.5  # weight of the starting predictions, against 1 for the labels
_LOSING_ODDS, _MOST_MISTAKEN = -0.5, 0.25
_SEEN_EPOCHS = 5  # a stage with fewer counts as unseen


def seen_stages(labelled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The classes that (epochs, classes) candidates show often enough to teach."""
    labels = class_indices(labelled)
    seen = np.bincount(labels[labels >= 0], minlength=labelled.shape[1]) >= _SEEN_EPOCHS
    return np.asarray(seen | labelled[labels < 0].any(axis=0) | (not seen.any()))


class DistillationLoss(nn.Module):
    """Labels decide among the stages that were seen. The odds of the others stay as ``teacher`` has them.

    Plain cross-entropy would push an absent stage down at every step, until it was never given.
    ``labelled`` holds the candidates of the patient's epochs, and ``start`` the model's logits for them.
    """

    seen: Tensor

    def __init__(self, teacher: nn.Module, labelled: NDArray[np.bool_], start: Tensor) -> None:
        super().__init__()
        self.teacher = deepcopy(teacher).eval().requires_grad_(False)
        seen = seen_stages(labelled)
        self.register_buffer("seen", torch.from_numpy(seen))
        # A few confusions are the price of keeping a stage. Only a model that sees it everywhere is corrected,
        # by a ceiling on the log odds of an unseen stage in an epoch that is known to be another.
        mistaken = np.mean(~seen[start.argmax(dim=1).numpy()[labelled.any(axis=1)]])
        self.ceiling = _LOSING_ODDS if mistaken > _MOST_MISTAKEN else math.inf

    def _unseen_odds(self, logits: Tensor) -> Tensor:
        return logits[..., ~self.seen] - logits[..., self.seen].logsumexp(dim=-1, keepdim=True)

    def forward(self, logits: Tensor, batch: Batch) -> Tensor:
        start, seen, candidates = self.teacher(batch.inputs).float(), self.seen, batch.candidates
        supervised = partial_label_loss(logits.masked_fill(~(seen | candidates), -1e9), candidates, batch.weights)
        before, now = start[..., seen].log_softmax(dim=-1), logits[..., seen].log_softmax(dim=-1)
        drift = (before.exp() * (before - now)).sum(dim=-1).mean()
        if not seen.all():
            other = candidates.any(dim=-1, keepdim=True) & ~candidates[..., ~seen]
            kept = self._unseen_odds(start).minimum(torch.where(other, self.ceiling, math.inf))
            drift = drift + nn.functional.smooth_l1_loss(self._unseen_odds(logits), kept)
        return supervised + _DISTILLATION * drift
