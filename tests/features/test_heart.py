import antropy
import neurokit2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, linalg, signal

from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.features.heart import heart_features, sample_entropy

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
METHODS = ("welch", "lomb", "ar")
BANDS = {"vlf": (0.003, 0.04), "lf": (0.04, 0.15), "hf": (0.15, 0.4)}
BEATS = np.cumsum(0.8 + signal.lfilter([0.03], [1, -0.7], np.random.default_rng(0).normal(size=3200))).round(6)
INSIDE = (BEATS[1:] >= 180) & (BEATS[1:] < 450)  # the window of the epoch at 300 s
ENDS, RR = BEATS[1:][INSIDE], np.diff(BEATS)[INSIDE] * 1000


def named(beats, onset=300.0, **settings):
    found = heart_features(beats, np.array([onset]), **settings)
    return {name.removeprefix("heart_"): value for name, value in zip(found.names, found.values[0], strict=True)}


def modulated(mean, waves):
    beats = [0.0]
    while beats[-1] < 700:
        beats.append(beats[-1] + mean + sum(size * np.sin(2 * np.pi * hertz * beats[-1]) for hertz, size in waves))
    return np.array(beats)


def test_the_statistics_agree_with_numpy():
    found = named(BEATS)
    assert len(found) == 99
    own = RR[(ENDS >= 300) & (ENDS < 330)]
    for prefix, unit, x in (("rr", "ms", RR), ("rate", "bpm", 60_000 / RR), ("rate_30s", "bpm", 60_000 / own)):
        expected = {f"p{percent}": np.percentile(x, percent) for percent in (5, 10, 25, 75, 90, 95)}
        expected |= {"min": x.min(), "max": x.max(), "range": np.ptp(x), "mean": x.mean(), "median": np.median(x)}
        expected["iqr"] = expected["p75"] - expected["p25"]
        assert {name: found[f"{prefix}_{name}_{unit}"] for name in expected} == pytest.approx(expected, rel=1e-5)
    for name in ("min", "max", "mean"):
        assert found[f"rr_difference_{name}_ms"] == pytest.approx(getattr(np, name)(np.abs(np.diff(RR))), rel=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_variability_agrees_with_neurokit_and_antropy():
    found, window = named(BEATS), {"RRI": RR, "RRI_Time": ENDS}
    theirs = neurokit2.hrv_time(window).join(neurokit2.hrv_nonlinear(window)).iloc[0]
    pairs = {"sdnn_ms": "SDNN", "rmssd_ms": "RMSSD", "sdsd_ms": "SDSD", "pnn20_percent": "pNN20"}
    pairs |= {"pnn50_percent": "pNN50", "sd1_ms": "SD1", "sd2_ms": "SD2", "sd1_sd2_ratio": "SD1SD2"}
    for ours, name in (pairs | {"poincare_area_ms2": "S"}).items():
        assert found[ours] == pytest.approx(theirs[f"HRV_{name}"], rel=1e-5), ours
    assert found["sample_entropy"] == pytest.approx(antropy.sample_entropy(RR, 2, 0.2 * RR.std(ddof=1)), rel=1e-5)
    for name, boxes in (("short", range(4, 17)), ("long", range(16, 65, 4))):
        expected = neurokit2.fractal_dfa(RR, scale=list(boxes), overlap=False)[0]
        assert found[f"dfa_{name}_exponent"] == pytest.approx(expected, rel=1e-4)


def scipy_spectrum(method):
    even = interpolate.CubicSpline(BEATS[1:], np.diff(BEATS) * 1000)(180 + np.arange(1080) / 4)
    even -= even.mean()
    if method == "welch":
        return signal.welch(even, 4, nperseg=540, nfft=2048, detrend=False)
    if method == "lomb":
        hertz = np.arange(1, 256) / 512
        return hertz, signal.lombscargle(ENDS, RR - RR.mean(), 2 * np.pi * hertz) * 2 * RR.mean() / 1000
    covariance = np.correlate(even, even, "full")[1079:][:33] / 1080
    weights = linalg.solve_toeplitz(covariance[:-1], covariance[1:])
    hertz, response = signal.freqz(1, [1, *-weights], 4096, fs=4)
    return hertz, (covariance[0] - weights @ covariance[1:]) * np.abs(response) ** 2 / 2


@pytest.mark.parametrize("method", METHODS)
def test_each_spectrum_agrees_with_scipy(method):
    hertz, density = scipy_spectrum(method)
    inside = {name: (hertz >= low) & (hertz < high) for name, (low, high) in BANDS.items()}
    power = {name: density[bins].sum() * (hertz[1] - hertz[0]) for name, bins in inside.items()}
    expected = {"total_power_ms2": sum(power.values()), "lf_hf_ratio": power["lf"] / power["hf"]}
    for name, bins in inside.items():
        expected[f"{name}_peak_hz"] = hertz[bins][density[bins].argmax()]
        expected[f"{name}_power_ms2"] = power[name]
        expected[f"{name}_power_log_ms2"] = np.log(power[name])
        expected[f"{name}_relative_percent"] = 100 * power[name] / sum(power.values())
    expected |= {f"{name}_normalised_percent": 100 * power[name] / (power["lf"] + power["hf"]) for name in ("lf", "hf")}
    found = named(BEATS)
    assert {name: found[f"{method}_{name}"] for name in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [0, 40])
def test_known_waves_keep_their_power_even_beside_a_gap(method, gap):
    beats = modulated(0.8, [(0.1, 0.04), (0.25, 0.02)])
    found = named(beats[(beats < 370) | (beats > 370 + gap)])
    assert found[f"{method}_lf_power_ms2"] == pytest.approx(40**2 / 2, rel=0.2 if gap else 0.03)
    assert found[f"{method}_hf_power_ms2"] == pytest.approx(20**2 / 2, rel=0.25 if gap else 0.03)
    assert found[f"{method}_hf_peak_hz"] == pytest.approx(0.25, abs=0.003)


def test_infant_breathing_needs_wider_bands():
    beats = modulated(0.4, [(0.7, 0.01)])
    usual, wide = named(beats), named(beats, bands=(0.003, 0.04, 0.2, 1.0))
    for method in METHODS:
        assert usual[f"{method}_hf_power_ms2"] < 1
        assert wide[f"{method}_hf_power_ms2"] == pytest.approx(50, rel=0.06)


@pytest.mark.parametrize("bands", [(0.04, 0.15, 0.4), (0, 0.15, 0.04, 0.4), (0, 0.04, 0.15, 3), (0, np.nan, 0.2, 1)])
def test_impossible_bands_are_refused(bands):
    with pytest.raises(InputError, match="four rising edges"):
        named(BEATS, bands=bands)


def test_artefacts_and_gaps_are_flagged_and_enter_no_feature():
    beats = np.arange(0, 900, 0.75)
    beats = np.sort([*beats[((beats < 190) | (beats > 193)) & ((beats < 425) | (beats > 500))], 100.6])
    found = heart_features(beats, 30.0 * np.arange(31))
    artefact, missing = Flag.BEAT_ARTEFACT, Flag.MISSING
    flagged = {epoch: flag for epoch, flag in enumerate(found.flags) if flag}
    assert flagged == {3: artefact, 6: artefact, 14: artefact, 15: missing, 16: artefact, 30: missing}
    assert np.flatnonzero(~found.usable).tolist() == [14, 15, 16, 30]
    assert np.isnan(found.values[15]).all()
    assert named(beats, 390)["rr_max_ms"] == 750
    assert named(beats, 90)["rmssd_ms"] > 0 == named(beats, 390)["rmssd_ms"]


@pytest.mark.parametrize("interval", [0.25, 0.7, 2.0])
def test_a_paced_heart_at_either_limit_is_usable(interval):
    found = heart_features(np.arange(3000) * interval, np.array([300.0]))
    assert found.usable[0] and not found.flags[0]
    row = named(np.arange(3000) * interval)
    assert row["sdnn_ms"] == row["ar_total_power_ms2"] == 0
    assert np.isnan(row["welch_lf_hf_ratio"])


@pytest.mark.parametrize("count", [0, 1, 2, 3, 40])
def test_too_few_beats_give_flagged_epochs(count):
    found = heart_features(BEATS[:count], np.array([0.0, 30.0]))
    assert not found.usable.any() and found.flags.all()


def test_a_row_does_not_depend_on_the_other_epochs():
    onsets = 30.0 * np.arange(80)
    whole = heart_features(BEATS, onsets).values
    for span in (slice(0, 1), slice(60, 70), slice(0, 0)):
        np.testing.assert_allclose(heart_features(BEATS, onsets[span]).values, whole[span], rtol=1e-6)


@given(st.lists(st.floats(-0.5, 3) | st.just(1.0), max_size=200))
def test_any_beats_give_no_infinity(steps):
    found = heart_features(np.cumsum(steps), 30.0 * np.arange(5))
    assert not np.isinf(found.values).any()
    assert (found.usable | (found.flags > 0)).all()


@given(st.integers(0, 999), st.sampled_from([2, 5, 64, 128, 129, 300]))
def test_sample_entropy_counts_what_a_loop_counts(seed, width):
    random = np.random.default_rng(seed)
    series, counts = random.integers(0, 6, (3, width)).astype(float), np.append(random.integers(0, width, 2), width)
    for row, count, found in zip(series, counts, sample_entropy(series, counts, np.ones(3)), strict=True):
        close = np.abs(row[:count, None] - row[:count]) <= 1
        two = np.triu(close[:-2, :-2] & close[1:-1, 1:-1], 1)
        triples = (two & close[2:, 2:]).sum()
        assert found == pytest.approx(np.log(two.sum() / triples) if triples else np.nan, nan_ok=True)
