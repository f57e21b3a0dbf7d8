"""The loss of fine-tuning a network: the patient's labels, and self-distillation from the network as it was."""

import math
from copy import deepcopy

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sleepnet.finetuning.nights import seen_stages
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import partial_label_loss

_DISTILLATION = 0.5  # weight of the starting predictions, against 1 for the labels
_LOSING_ODDS, _MOST_MISTAKEN = -0.5, 0.25
_EXCLUDED = -1e9


class DistillationLoss(nn.Module):
    """Lets the labels decide among the stages that they show, and holds the odds of the others as they were.

    Plain cross-entropy would push an absent stage down at every step, until it was never given.

    Parameters
    ----------
    teacher : Module
        The network before fine-tuning. It is copied.
    candidates : bool array (epochs, classes)
        The patient's labels.
    given : int array (epochs,)
        The classes that the network gave those epochs.
    hold_seen : bool
        Also keep the probabilities of the stages that the labels show near the teacher's.
    """

    seen: Tensor

    def __init__(
        self, teacher: nn.Module, candidates: NDArray[np.bool_], given: NDArray[np.int64], hold_seen: bool = True
    ) -> None:
        super().__init__()
        self.teacher, seen = deepcopy(teacher).eval().requires_grad_(False), seen_stages(candidates)
        self.register_buffer("seen", torch.from_numpy(seen))
        self.hold_seen, self.unseen_count = hold_seen, int((~seen).sum())
        # A few confusions are the price of keeping a stage. Only a model that sees it everywhere is corrected,
        # by a ceiling on the log odds of an unseen stage in an epoch that is known to be another.
        mistaken = np.mean(~seen[given[candidates.any(axis=1)]])
        self.ceiling = _LOSING_ODDS if mistaken > _MOST_MISTAKEN else math.inf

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
