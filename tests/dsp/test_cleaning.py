"""Machines' lines and the heartbeat are taken out, and nothing else is."""

import edfio
import numpy as np
import pytest

from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.dsp.epoching import Lead, SignalPath, cleaned_samples, side_channels
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Channel, Derivation
from tests.dsp.made_signals import USUAL, Maker, cut, epocher, joined


def machine(make, hertz, size, harmonics=(1, 0.4, 0.2)):
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(hertz, make.time.shape)) / make.rate
    return size * sum(share * np.sin(order * phase + order) for order, share in enumerate(harmonics, 1))


def repeated(make, times, bumps):
    """A sum of Gaussian bumps, each (delay, width, height), at each of the times."""
    since = make.time - times[np.clip(np.searchsorted(times, make.time + 0.1) - 1, 0, None)]
    return sum(height * np.exp(-0.5 * ((since - delay) / width) ** 2) for delay, width, height in bumps)


def heartbeat(make, size, spread=0.02):
    times = np.cumsum(make.random.normal(0.55, 0.55 * spread, len(make.time) // 40).clip(0.35))
    return size * repeated(make, times, [(0, 0.01, 1), (0.025, 0.01, -0.3), (0.18, 0.03, 0.2)])


def left_over(found, eeg, rate):
    """The root mean square of each epoch's difference from the EEG alone."""
    return (found.signals - cut([eeg], [rate]).signals).std(axis=1)


@pytest.mark.parametrize(("hertz", "rate"), [(0.35, 128), (2.7, 250), (6.3, 200), (13.1, 256), (41, 199.8)])
def test_a_machine_is_removed_with_its_harmonics(hertz, rate):
    make = Maker(10, rate)
    eeg = make.noise(15)
    found = cut(
        [eeg + 900 + machine(make, hertz, 120 if hertz < 1 else 40, (1, 0.4, 0.2)[: 1 if hertz > 20 else 3])], [rate]
    )
    assert left_over(found, eeg, rate)[3:].max() < (7 if hertz < 1 else 3.5)
    np.testing.assert_allclose(found.measures["line_hz"][3:], hertz, atol=0.02)
    assert not found.flags[3:].any()


def test_a_rate_that_jumps_or_drifts_is_followed():
    make = Maker(12)
    eeg, hertz = make.noise(15), np.where(make.time < 135, 8, 11 + make.time / 2000)
    found = cut([eeg + machine(make, hertz, 30)], [128])
    assert np.delete(left_over(found, eeg, 128), [0, 4]).max() < 2.5
    assert found.measures["line_hz"][[3, 5]].round().tolist() == [8, 11]


def test_spindles_alpha_and_slow_waves_are_left_exactly_as_they_are():
    make = Maker(20)
    spindles = 40 * np.sin(2 * np.pi * np.cumsum(13 + make.band(0.3, 0.05, 0.3)) / 128) * (make.band(1, 0.1, 0.5) > 1)
    for rhythm in (spindles, make.band(40, 9.5, 10.5), make.band(120, 0.6, 1.2)):
        eeg = make.noise(10) + rhythm
        np.testing.assert_array_equal(cut([eeg], [128]).signals, cut([eeg], [128], clean=False).signals)


@pytest.mark.parametrize(("hertz", "jitter"), [(1, 0), (2, 0.03), (3, 0)])
def test_regular_discharges_are_not_taken_for_a_pump_or_a_heart(hertz, jitter):
    make = Maker(12)
    times = np.cumsum(make.random.normal(1, jitter, 1500) / hertz)
    found = cut([make.noise(8) + repeated(make, times, [(0, 0.015, 120), (0.13, 0.05, -70)])], [128])
    assert (found.flags & Flag.RHYTHMIC_DISCHARGE > 0).all()
    assert not found.measures["heartbeat_amplitude"].any()


def test_a_plain_heartbeat_is_removed_also_under_an_oscillator():
    make = Maker(8, 200)
    eeg, heart = make.noise(12), heartbeat(make, 90)
    for more in (0, machine(make, 11, 60)):
        found = cut([eeg + heart + more], [200])
        assert left_over(found, eeg, 200)[1:].max() < 0.3 * heart.std()
        np.testing.assert_allclose(found.measures["heartbeat_amplitude"], np.ptp(heart), rtol=0.25)
        assert not found.flags[1:].any()
    assert not cut([eeg + heart], [200], clean=False).measures["heartbeat_amplitude"].any()


def three_leads(kinds, **options):
    channels = [Channel(kind, 128, "uV", True) for kind in ("EEG", "EOG", "ECG")]
    eeg, eog, ecg = (Derivation(one.label, ((index, 1.0),), True, 128) for index, one in enumerate(channels))
    leads = [Lead(kind, {"eeg": eeg, "eog": eog}[kind], (USUAL,)) for kind in kinds]
    return SignalPath(channels, leads, ecg=ecg, **options)


def test_an_ecg_lead_gives_away_a_heartbeat_that_is_too_uneven_to_be_plain():
    make = Maker(6)
    eeg, heart = make.noise(12), heartbeat(make, 40, spread=0.25)
    assert not cut([eeg + heart], [128]).measures["heartbeat_amplitude"].any()
    found = joined(three_leads(["eeg"]).push([np.float32(eeg + heart), np.float32(-30 * heart)]))
    assert left_over(found, eeg, 128)[1:].max() < 0.5 * heart.std()
    alone = joined(three_leads(["eeg"]).push([np.float32(eeg), np.float32(heart)]))
    assert not left_over(alone, eeg, 128).any()


def test_the_eog_loses_the_lines_that_the_eeg_has():
    make = Maker(4)
    eeg, eog, line = make.noise(15), make.noise(20), machine(make, 9, 30)
    chunks = three_leads(["eog", "eeg"]).push(np.float32([eeg + line, eog - line, 0 * eeg]))
    assert left_over(joined(chunks), eog, 128)[1:].max() < 2.5


def test_cleaning_does_not_depend_on_how_the_samples_are_cut():
    make = Maker(26)
    samples = np.float32(
        make.noise(12) + machine(make, 2.2, 40) * (make.time > 95) + heartbeat(make, 90) * (make.time > 500)
    )
    path, whole = epocher([128]), cut([samples], [128])
    live = joined([chunk for piece in np.array_split(samples, 37) for chunk in path.push([piece])])
    assert whole.measures["heartbeat_amplitude"][-1] > 0 and whole.measures["line_amplitude"][-1] > 0
    np.testing.assert_allclose(live.signals, whole.signals, atol=0.01)
    np.testing.assert_array_equal(live.flags, whole.flags)


def write(path, **signals):
    leads = [edfio.EdfSignal(values, 128, label=label, physical_dimension="uV") for label, values in signals.items()]
    edfio.Edf(leads).write(path)
    return open_recording(path)


def test_a_stretch_for_the_screen_keeps_its_drift_and_loses_the_machine(tmp_path):
    make = Maker(5)
    eeg = make.noise(15) + make.time
    recording = write(tmp_path / "night.edf", C3=eeg + machine(make, 10, 50))
    shown = cleaned_samples(recording, Derivation("C3", ((0, 1.0),), True, 128), 50, 160)
    assert (shown[: 100 * 128] - eeg[50 * 128 :]).std() < 2.5
    assert np.isnan(shown[100 * 128 :]).all() and len(shown) == 110 * 128


@pytest.mark.parametrize(("electrodes", "generalised"), [(["O2"], False), (["C3", "F4", "P3", "P4"], True)])
def test_a_run_in_other_leads_is_flagged_between_the_regular_looks(tmp_path, electrodes, generalised):
    make = Maker(30)
    during = (make.time >= 24 * 30) & (make.time < 27 * 30)
    run = (make.wave(90, 3) + make.spikes(110, 3)) * during
    names = ["Fz", "Cz", "F4", "C4", "P4", "O2", "C3", "P3", "O1"]
    gains = dict(zip(electrodes, (1, 1, -1, -1), strict=False))
    recording = write(tmp_path / "night.edf", **{name: make.noise(12) + gains.get(name, 0) * run for name in names})
    staged = Lead("eeg", Derivation("Fz-Cz", ((0, 1.0), (1, -1.0)), True, 128), (USUAL,))
    path = SignalPath(recording.channels, [staged], other_eeg=side_channels(recording)[1])
    flags = joined([chunk for block in recording.blocks(path.wanted, 200) for chunk in path.push(block.samples)]).flags
    assert np.flatnonzero(flags & Flag.DISCHARGES_ELSEWHERE).tolist() == [24, 25, 26]
    assert (flags & NOT_SLEEP > 0).sum() == (3 if generalised else 0)


def test_a_real_heartbeat_in_real_eeg_is_removed(real_data):
    eeg = 100 * edfio.read_edf(real_data / "ucddb/ucddb022.edf").signals[0].data[400 * 3840 : 410 * 3840]
    ecg = edfio.read_edf(real_data / "ecg/mitdb100.edf").signals[0]
    heart = np.interp(np.arange(len(eeg)) / 128, np.arange(len(ecg.data)) / ecg.sampling_frequency, ecg.data)
    heart *= 100 / np.ptp(heart[:1280])
    found, kept = (left_over(cut([eeg + heart], [128], clean=clean), eeg, 128) for clean in (True, False))
    assert np.median(found / kept) < 0.5
