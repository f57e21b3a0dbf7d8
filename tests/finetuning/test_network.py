import numpy as np
import pytest
import torch

from sleepnet.finetuning.distillation import DistillationLoss
from sleepnet.finetuning.network import pseudo_labels, with_unseen_stages
from sleepnet.hmm.chain import Chain
from sleepnet.training.neural.batches import Batch


@pytest.mark.parametrize(("taken_for_rem", "kept"), [(10, True), (60, False)])
def test_an_unseen_stage_keeps_its_odds_unless_the_model_sees_it_everywhere(taken_for_rem, kept):
    taught = np.arange(3) == np.repeat([0, 1], 50)[:, None]  # W and NREM; the model starts with every one wrong
    start = torch.from_numpy(
        np.column_stack([taught[:, 1], taught[:, 0], np.arange(100) < taken_for_rem]) * [1, 1, 3.0]
    )
    loss, logits = (
        DistillationLoss(torch.nn.Identity(), taught, start.argmax(dim=1).numpy()),
        start.clone().requires_grad_(),
    )
    optimiser = torch.optim.Adam([logits], 0.05)
    for _ in range(200):
        optimiser.zero_grad()
        loss(logits.float(), Batch(start, torch.from_numpy(taught), torch.ones(100), torch.ones(100, 3) > 0)).backward()
        optimiser.step()
    assert (logits[:, :2].argmax(dim=1).numpy() == taught.argmax(axis=1)).all()
    rem_before, rem_after = (values.detach().softmax(dim=1)[:taken_for_rem, 2] for values in (start, logits))
    assert torch.allclose(rem_after, rem_before, atol=0.01) if kept else rem_after.max() < 0.4


@pytest.mark.parametrize(("false_alarms", "expected"), [(0, 1.0), (2, 0.5), (4, 0.0), (10, 0.0)])
def test_a_stage_that_nobody_scored_stays_unless_the_scored_epochs_show_it_to_be_false(false_alarms, expected):
    labelled = np.zeros((40, 3), dtype=bool)
    labelled[:10, 0] = labelled[10:20, 1] = True
    before, learnt = np.zeros(40, dtype=int), np.tile([0.25, 0.75, 0.0], (40, 1))
    before[:false_alarms] = before[36:] = 2  # REM, in 4 of the 20 unscored epochs
    found = with_unseen_stages(learnt, before, labelled, np.ones(40, dtype=bool))
    np.testing.assert_allclose(found[36:], [[0.25 * (1 - expected), 0.75 * (1 - expected), expected]] * 4, atol=1e-9)
    np.testing.assert_allclose(found[:36], learnt[:36])


def test_scored_epochs_label_their_neighbours_but_not_across_a_gap():
    chain = Chain(np.full(3, 1 / 3), 0.97 * np.eye(3) + 0.01)
    logits, labelled = np.tile([0.01, 0.0, -9.0], (120, 1)), np.zeros((120, 3), dtype=bool)
    labelled[10, 0] = labelled[58, 1] = True
    labels = pseudo_labels(logits, labelled, np.arange(120) != 60, chain, np.zeros(120, dtype=int))
    assert labels.candidates[[8, 12, 55, 59, 61]].argmax(axis=1).tolist() == [0, 0, 1, 1, 0]
    assert not labels.candidates[60].any() and labels.weights[60] == 0
