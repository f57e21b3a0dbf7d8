import edfio
import numpy as np
import pytest

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.dsp.filtering import Filter
from tests.dsp.made_signals import Maker, cut, epocher, joined

NOT_SLEEPING = {
    "amplifier noise": (Flag.LOW_VOLTAGE, lambda make: make.noise(2.4, 1)),
    "heartbeat on nothing": (Flag.LOW_VOLTAGE, lambda make: make.noise(1) + make.spikes(9, 1.2, 0.02)),
    "burst suppression": (Flag.SUPPRESSION, lambda make: make.bursts(50, 2, 11) + make.noise(1.8, 1)),
    "loose lead": (Flag.NOT_EEG, lambda make: make.noise(20, 0)),
    "muscle": (Flag.NOT_EEG, lambda make: make.band(30, 12, 45) + make.noise(2)),
    "heart": (Flag.NOT_EEG, lambda make: make.spikes(150, 1.3, 0.02) + make.noise(1)),
    "rhythmic delta": (Flag.RHYTHMIC_DISCHARGE, lambda make: make.wave(48, 1.2) + make.noise(18)),
    "spike-wave": (Flag.RHYTHMIC_DISCHARGE, lambda make: make.wave(72, 3.4) + make.spikes(88, 3.4) + make.noise(18)),
}
HEALTHY = {
    "tracé alternant": lambda make: make.bursts(40, 5, 12) + make.noise(7, 2),
    "tracé discontinu": lambda make: make.bursts(60, 3, 12) + make.noise(6, 2) + make.noise(1, 0),
    "a child's slow waves": lambda make: make.band(120, 0.5, 2) + make.noise(25, 2),
    "hypersynchrony": lambda make: make.wave(120, 3.3) * (0.7 + 0.3 * np.sin(make.time)) + make.noise(20),
    "alpha-rich wake": lambda make: make.wave(50, 9) + make.noise(6),
    "low-voltage REM": lambda make: make.noise(5),
    "a sedative's beta": lambda make: make.band(8, 16, 24) + make.noise(15),
    "wake with muscle": lambda make: make.band(15, 15, 45) + make.noise(15),
    "an ECG artefact": lambda make: make.spikes(70, 1.2, 0.016) + make.noise(14),
}


def patterns(samples, rate=128, **options):
    return cut([samples], [rate], **options).flags & NOT_SLEEP


@pytest.mark.parametrize("name", NOT_SLEEPING)
@pytest.mark.parametrize("rate", [100, 256])
def test_each_pattern_gets_its_own_flag(name, rate):
    flag, made = NOT_SLEEPING[name]
    samples = made(Maker(20, rate, seed=rate))
    assert np.mean(patterns(samples, rate) == flag) >= 0.95
    np.testing.assert_array_equal(patterns(samples + 900, rate, band=Filter(None, None)), patterns(samples, rate))
    if flag != Flag.LOW_VOLTAGE:
        assert np.mean(patterns(samples * 1e-6, rate, microvolts=False) == flag) >= 0.9


@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_eeg_is_left_alone(name):
    samples = HEALTHY[name](Maker(20))
    assert not patterns(samples).any()
    assert not patterns(samples, microvolts=False).any()


def test_a_smooth_rhythm_is_flagged_once_it_outlasts_drowsiness():
    make = Maker(26)
    assert patterns(make.wave(100, 4) + make.noise(15)).tolist() == [0] * 20 + [Flag.RHYTHMIC_DISCHARGE] * 6


def test_without_a_unit_low_voltage_is_a_fall_within_the_recording_however_it_is_cut():
    samples = np.float32(np.concatenate([Maker(45).noise(20), Maker(15).noise(2), Maker(4).noise(20)]) / 100)
    assert patterns(samples, microvolts=False).tolist() == [0] * 45 + [Flag.LOW_VOLTAGE] * 15 + [0] * 4
    cutter, whole = epocher([128], microvolts=False), cut([samples], [128], microvolts=False)
    live = joined([epochs for piece in np.array_split(samples, 97) for epochs in cutter.push([piece])])
    np.testing.assert_array_equal(live.flags, whole.flags)
    np.testing.assert_allclose(live.scale, whole.scale, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "gain"),
    [
        ("ucddb/ucddb018.edf", 100),
        ("ucddb/ucddb018.edf", 40),
        ("ucddb/ucddb015.edf", 100),
        ("sleep_edf/SC4001E0-PSG.edf", 1),
    ],
)
def test_real_eeg_is_seldom_flagged(real_data, name, gain):
    lead = edfio.read_edf(real_data / name).signals[0]
    assert np.mean(patterns(lead.data * gain, lead.sampling_frequency) != 0) <= 0.04


@pytest.mark.parametrize("name", ["mitdb100", "infant0", "infant2"])
def test_a_real_ecg_is_not_eeg(real_data, name):
    lead = edfio.read_edf(real_data / f"ecg/{name}.edf").signals[0]
    found = patterns(30 * lead.data[: round(600 * lead.sampling_frequency)] / lead.data.std(), lead.sampling_frequency)
    assert found.all() and np.mean(found == Flag.NOT_EEG) > 0.8


def test_real_patterns_are_flagged_in_a_frontal_central_lead(real_data):
    found = {}
    for path in sorted((real_data / "icu").glob("[GS]*.edf")):
        leads = {signal.label: signal.data for signal in edfio.read_edf(path).signals}
        found[path.stem] = int(cut([leads["EEG F3"], leads["EEG C3"]], [200, 200]).flags[0])
    assert sum(bool(flags & Flag.RHYTHMIC_DISCHARGE) for flags in found.values()) >= 8
    kinds = {"GPD": Flag.PERIODIC_DISCHARGES, "GRDA": Flag.RHYTHMIC_DELTA, "SZ": Flag.SEIZURE_LIKE_RUN}
    assert all(found[f"{name}_sample1"] & flag for name, flag in kinds.items())
    for name, expected in (("Seizure", True), ("NonSeizure", False)):
        lead = edfio.read_edf(real_data / f"icu/chb01_03_{name}.edf").get_signal("F3-C3")
        assert patterns(lead.data, 256).any() == expected


def test_a_smooth_rhythm_that_evolves_is_a_seizure_like_run():
    make = Maker(1)
    slowing = 100 * np.sin(2 * np.pi * np.cumsum(6 - make.time / 9) / 128) + make.noise(15)
    assert cut([slowing], [128]).flags[0] & Flag.SEIZURE_LIKE_RUN


@pytest.mark.parametrize("burst", [2, 4])
def test_the_suppression_ratio_ignores_a_swaying_baseline(burst):
    make = Maker(6)
    found = cut([make.bursts(40, burst, 10) + make.noise(1, 1) + make.band(20, 0.1, 0.7)], [128])
    assert (found.flags == Flag.SUPPRESSION).all()
    # The second after each burst holds its edge.
    np.testing.assert_allclose(found.measures["suppression_ratio"].mean(), 1 - burst / 10 - 0.05, atol=0.13)


@pytest.mark.parametrize(
    ("flag", "spoil"),
    [
        (Flag.CLIPPING, lambda make, eeg: eeg.clip(-18, 18)),
        (Flag.SWEAT, lambda make, eeg: eeg + make.band(90, 0.05, 0.25)),
        (Flag.SWAY, lambda make, eeg: eeg + make.wave(50, 0.6)),
        (Flag.ELECTRODE_POP, lambda make, eeg: eeg + 250 * np.exp(-((make.time + 7) % 15) / 0.4)),
        (Flag.EXCESS_BETA, lambda make, eeg: eeg + make.band(25, 15, 24)),
    ],
)
def test_each_artefact_gets_its_own_flag(flag, spoil):
    make = Maker(12)
    eeg = make.noise(15)
    assert not cut([eeg], [128]).flags.any()
    assert np.mean(cut([spoil(make, eeg)], [128]).flags[4:] == flag) > 0.8


def test_a_coarsely_stored_signal_is_not_clipping():
    assert not cut([np.round(Maker(4).noise(15) / 25) * 25], [128]).flags[0] & Flag.CLIPPING


def test_an_amplifier_that_blocks_after_a_swing_is_not_suppression():
    make = Maker(1)
    blocked = np.where(make.time < 12, make.noise(30), 400 * np.exp(12 - make.time) + make.noise(0.15, 0))
    assert cut([blocked], [128]).flags[0] & (NOT_SLEEP | Flag.FLAT) == Flag.FLAT
