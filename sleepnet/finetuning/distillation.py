"""The loss of fine-tuning a network: the patient's labels, and self-distillation from the network as it was."""

import math
from copy import deepcopy

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import partial_label_loss

_DISTILLATION = 0.5  # weight of the starting predictions, against 1 for the labels
_LOSING_ODDS = -0.5
_EXCLUDED = -1e9


class DistillationLoss(nn.Module):
    """Lets the labels decide among the stages that they show, and holds the odds of the others as they were.

    Plain cross-entropy would push an absent stage down at every step, until it was never given.

    Parameters
    ----------
    teacher : Module
        The network before fine-tuning. It is copied.
    seen : bool array (classes,)
        The stages that the scored epochs show.
    hold_seen : bool
        Also keep the probabilities of those stages near the teacher's.
    correct_unseen : bool
        Lower the odds of an unseen stage in the epochs that are known to be another.
    """

    seen: Tensor

    def __init__(
        self, teacher: nn.Module, seen: NDArray[np.bool_], *, hold_seen: bool = True, correct_unseen: bool = True
    ) -> None:
        super().__init__()
        self.teacher = deepcopy(teacher).eval().requires_grad_(False)
        self.register_buffer("seen", torch.from_numpy(seen))
        self.hold_seen, self.unseen_count = hold_seen, int((~seen).sum())
        self.ceiling = _LOSING_ODDS if correct_unseen else math.inf

    def _among_seen(self, logits: Tensor) -> Tensor:
        return logits.masked_fill(~self.seen, _EXCLUDED)  # indexing by the mask would wait for the device

    def _odds(self, logits: Tensor) -> Tensor:
        return logits - self._among_seen(logits).logsumexp(dim=-1, keepdim=True)

    def forward(self, logits: Tensor, batch: Batch) -> Tensor:
        start, candidates = self.teacher(batch.inputs).float(), batch.candidates
        loss = partial_label_loss(logits.masked_fill(~(self.seen | candidates), _EXCLUDED), candidates, batch.weights)
        if self.hold_seen:
            before, now = (self._among_seen(one).log_softmax(dim=-1) for one in (start, logits))
            loss = loss + _DISTILLATION * (before.exp() * (before - now)).sum(dim=-1).mean()
        if self.unseen_count:
            odds, other = self._odds(start), candidates.any(dim=-1, keepdim=True) & ~candidates
            kept = torch.where(other, odds.clamp(max=self.ceiling), odds)
            drift = nn.functional.smooth_l1_loss(self._odds(logits), kept, reduction="none") * ~self.seen
            loss = loss + _DISTILLATION * drift.sum(dim=-1).mean() / self.unseen_count
        return loss
