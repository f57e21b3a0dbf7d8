import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.epochs import Inputs
from sleepnet.data.dataset import Dataset
from sleepnet.data.store import prepare_cohort
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Labels, Sequences, SingleEpochs

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def nights(adults):
    return [night.epochs for night in prepare_cohort(Dataset(root=adults), Inputs())]


@pytest.mark.parametrize("resident", [True, False])
def test_a_bank_gives_the_stored_epochs_in_the_order_asked(nights, resident):
    rows = np.random.default_rng(0).integers(600, size=3450)
    bank = SignalBank(nights, scaled=False, resident=resident)
    batches = list(bank.batches(rows, 100, CPU))
    assert [len(batch) for batch in batches] == [100] * 34 + [50]
    np.testing.assert_array_equal(
        torch.cat(batches), np.concatenate([night.eeg.samples[:, None] for night in nights])[rows]
    )
    sent = pickle.dumps(bank)
    assert len(sent) < 50_000  # of 7 MB: another process reads the store for itself
    torch.testing.assert_close(next(pickle.loads(sent).batches(rows, 100, CPU)), batches[0])


def test_oversampling_evens_the_classes_and_skips_unscored_epochs(nights):
    labels = np.array([0] * 400 + [1] * 40 + [-1] * 150 + [2] * 10)
    examples = SingleEpochs(SignalBank(nights, True), Labels.of([labels[:, None] == np.arange(3)], balance=1))
    drawn = examples.draw(examples.size, np.random.default_rng(0))
    assert np.bincount(labels[drawn] + 1).tolist() == [0, 400, 400, 400]
    assert len(set(drawn)) == 450


@given(st.lists(st.lists(st.booleans(), min_size=1, max_size=40), min_size=1, max_size=3), st.integers(1, 9))
def test_sequences_cover_each_epoch_once_and_cross_no_gap_or_night(masks, length):
    usable = [np.array([*mask, True]) for mask in masks]
    joined, night = np.concatenate(usable), np.repeat(np.arange(len(usable)), list(map(len, usable)))
    numbers = torch.arange(len(joined), dtype=torch.float16)[:, None]
    sequences = Sequences(numbers, usable, Labels.of([joined[:, None]], balance=0), length)
    for examples in (sequences.draw(7, np.random.default_rng(0)), sequences.each()):
        runs = [
            rows[real].long().numpy()
            for features, _, weights, _ in sequences.batches(examples, 3, CPU)
            for rows, real in zip(features[..., 0].T, weights.T > 0, strict=True)
        ]
        assert all((np.diff(run) == 1).all() and joined[run].all() and len(set(night[run])) == 1 for run in runs)
    assert sorted(np.concatenate(runs)) == np.flatnonzero(joined).tolist()


def test_augmentations_do_what_they_say():
    torch.manual_seed(0)
    ramp = torch.arange(3000.0).expand(200, 2, 3000)
    shifted = Augmentation(shift_seconds=2)(ramp)
    shifts = (shifted[:, 0, 1500] - 1500).long()
    assert 150 < shifts.abs().max() <= 200
    assert torch.equal(shifted[7], ramp[7].roll(-int(shifts[7]), 1))
    gains = Augmentation(gain=2, polarity=True)(ramp)[..., 1]
    assert 0.5 <= gains.abs().min() < 0.55 and 1.9 < gains.abs().max() <= 2 and 0.4 < (gains < 0).float().mean() < 0.6
    assert 0.09 < (Augmentation(noise=0.1)(torch.ones(200, 1, 3000)) - 1).std(dim=2).max() < 0.105
    tone = torch.sin(2 * torch.pi * 10 * torch.arange(3000) / 100).expand(200, 1, 3000)
    hertz = torch.fft.rfft(Augmentation(stretch=0.2)(tone)).abs().argmax(dim=2) / 30
    assert 8 <= hertz.min() < 8.2 and 11.8 < hertz.max() <= 12
    assert Augmentation()(ramp) is ramp


def test_a_batch_says_which_stages_each_epochs_recording_holds(nights):
    scored = [np.resize(classes, 120)[:, None] == np.arange(3) for classes in ([0, 1], [0, 2], [0], [0], [0])]
    examples = SingleEpochs(SignalBank(nights, True), Labels.of(scored, balance=1))
    (batch,) = examples.batches(np.array([0, 120, 240]), 3, CPU)
    assert batch.recording_stages.int().tolist() == [[1, 1, 0], [1, 0, 1], [1, 0, 0]]


@pytest.mark.parametrize(("mirrored", "rows"), [(False, [0, 1, 2, 0, 1, 2, 0]), (True, [0, 1, 2, 2, 1, 0, 0])])
def test_a_short_sequence_of_signals_is_padded_with_itself(nights, mirrored, rows):
    usable = np.isin(np.arange(120), [0, 1, 2, 10, 11, 12])
    sequences = Sequences(SignalBank(nights[:1], False), [usable], Labels.of([usable[:, None]], 0), 7, mirrored)
    (batch,) = sequences.batches(sequences.each(), 2, CPU)
    np.testing.assert_array_equal(batch.inputs, nights[0].eeg.samples[np.add.outer(rows, [0, 10]), None])
    assert batch.weights.T.tolist() == [[1, 1, 1, 0, 0, 0, 0]] * 2
