"""What lets a network work on other people and in another laboratory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

from sleepnet.core.epochs import Inputs
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.data.night import Entry, Night
from sleepnet.data.simulator.randomised import randomised_night
from sleepnet.training.method import Fold
from sleepnet.training.neural import assembly as calibration
from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.batch_norm import measure_batch_norm
from sleepnet.training.neural.batches import Labels, balancing_weights
from sleepnet.training.neural.simulated_nights import planned_mix, simulated_nights

FIVE, ALL = SCHEMES["five"], ("W", "N1", "N2", "N3", "REM")


@pytest.fixture(scope="module")
def sleeper():
    return randomised_night(None, Inputs.of(eog=True, emg=True), np.random.default_rng(0))


def cohort(sleeper, *groups):
    """Each group is (subjects, their stages, their age in years)."""
    return [
        Night(
            Entry("", f"{number}-{one}", age_days=years and years * 365.25),
            sleeper.epochs[:100],
            Hypnogram.of(np.resize(stages, 100)),
            "",
            True,
        )
        for number, (subjects, stages, years) in enumerate(groups)
        for one in range(subjects)
    ]


def test_a_randomised_night_has_each_stages_hallmark(sleeper):
    hertz, power = signal.welch(sleeper.epochs.network_input(slice(None), scaled=False), 100, nperseg=200)

    def band(stage, channel, low, high):
        return power[sleeper.scoring.stages == stage, channel][:, (hertz >= low) & (hertz <= high)].mean()

    assert band("N3", 0, 0.5, 2) > 2 * band("N2", 0, 0.5, 2) > 4 * band("REM", 0, 0.5, 2)
    assert band("N2", 0, 11, 15) > band("REM", 0, 11, 15) and band("W", 0, 30, 45) > 3 * band("N3", 0, 30, 45)
    assert band("W", 2, 20, 40) > band("N2", 2, 20, 40) > band("REM", 2, 20, 40)


@pytest.mark.parametrize(
    ("groups", "share"),
    [
        ([(2, ALL, None), (17, ("W", "N3"), None)], 0.3),
        ([(4, ALL, 6), (17, ("W", "N3"), 6)], 0.2),
        ([(8, ALL, 6), (17, ("W", "N3"), 6)], 0),
        ([(2, ALL, 0.7)], 0),
        ([(2, ("W", "NREM", "REM"), None)], 0),
        ([(2, ALL, 6), (1, ("W", "N3"), 6), (1, ("W", "NREM"), 0.1)], 0.15),
    ],
)
def test_the_share_fades_with_real_subjects_and_is_nothing_for_infants(sleeper, groups, share):
    assert planned_mix(cohort(sleeper, *groups), FIVE, 0.4).share == share


def test_a_stage_that_the_cohort_lacks_is_not_taught(sleeper):
    nights = cohort(sleeper, (2, ("W", "N2", "N3"), 4))
    fold, mix = Fold(nights, [], FIVE, 0, Path()), planned_mix(nights, FIVE, 0.4)
    (night,) = simulated_nights(mix, fold, draws=1000)
    assert set(night.scoring.stages) == {"W", "N2", "N3", "?"} and mix.ages == [4, 4]
    (again,), (other,) = (simulated_nights(mix, replace(fold, seed=seed), 1000) for seed in (0, 1))
    assert np.array_equal(night.epochs.eeg.samples, again.epochs.eeg.samples)
    assert not np.array_equal(night.epochs.eeg.samples[0], other.epochs.eeg.samples[0])


def test_a_few_odd_labels_take_few_draws():
    candidates = FIVE.candidates(np.repeat([*ALL, "NREM"], [20_000, 5000, 40_000, 15_000, 20_000, 22]))
    assert balancing_weights(candidates, 1)[-22:].sum() == pytest.approx(40_000)
    capped = balancing_weights(candidates, 1, most=20)
    assert capped[-22:].sum() == 440 and capped[:-22].sum() == pytest.approx(5 * 40_000)


def test_simulated_epochs_take_just_their_share():
    real, simulated = (Labels.of([FIVE.candidates(["W"] * count + ["N2"])], 1) for count in (9, 99))
    weights = real.mixed(simulated, 0.25).weights
    assert (weights.sum(), weights[10:].sum()) == pytest.approx((18, 4.5))


def test_a_heavier_cohort_is_drawn_more_and_the_stages_stay_even():
    nights = [FIVE.candidates(["W"] * 8 + ["N2"] * 2), FIVE.candidates(["W"] * 4 + ["N2"] * 6)]
    assert Labels.of(nights, 0, weights=[1, 3]).weights.tolist() == [0.5] * 10 + [1.5] * 10
    labels = Labels.of(nights, 1, weights=[3, 1])
    assert labels.weights[0] == pytest.approx(3 * labels.weights[10])
    assert labels.weights @ labels.candidates == pytest.approx([14, 0, 14, 0, 0])


def test_batch_norm_is_measured_without_dropout():
    torch.manual_seed(0)
    encoder, batches = (
        torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.BatchNorm1d(1)),
        2 * torch.randn(4, 500, 1) + 3,
    )
    measure_batch_norm(encoder, batches, share=0.5)  # halfway from 0 and 1; with dropout the variance would be 17
    assert (encoder[1].running_mean, encoder[1].running_var) == pytest.approx((1.5, 2.5), abs=0.1)
    assert encoder.training and encoder[1].momentum == 0.1


def test_the_spectrum_is_bent_cut_and_given_a_tone():
    torch.manual_seed(0)
    noise = torch.randn(400, 1, 3000)

    def decibels(hertz, **settings):
        spectra = torch.fft.rfft(torch.stack([Augmentation(**settings)(noise), noise]))[..., round(30 * hertz)].abs()
        return 20 * (spectra[0] / spectra[1]).log10()

    assert decibels(45, equaliser_db=3).std() == pytest.approx(3.9, abs=0.4)
    assert decibels(5, low_pass=1).abs().max() < 0.01 and decibels(49, low_pass=1).median() < -6
    tones = torch.fft.rfft(Augmentation(line_noise=1)(noise) - noise).abs()[:, 0]
    peaks = tones.argmax(dim=1)[tones.amax(dim=1) > 1] / 30
    assert 160 < len(peaks) < 240 and 18 <= peaks.min() < peaks.max() <= 48


def test_being_right_on_some_stages_makes_a_model_no_surer():
    labels = np.repeat([0, 3], 500)
    logits, candidates = 2.0 * np.eye(5)[labels], np.eye(5, dtype=bool)[labels]
    assert calibration.temperature(logits, candidates) < 0.5
    assert calibration.temperature(logits, candidates, bounded=True) == pytest.approx(1)
