"""Time sleepnet's 50 EEG features against a per-epoch loop over SciPy, antropy and PyWavelets."""

import argparse
import time
from pathlib import Path

import antropy
import numpy as np
import pywt
from scipy import signal, stats

from sleepnet.features.eeg import epoch_features

BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 48)}


def reference_features(x):
    """One epoch's features by the libraries. The tests compare against this too."""
    x = x.astype(np.float64)
    mobility, complexity = antropy.hjorth_params(x)
    absolute, variance = np.abs(x).sum(), x.var()
    found = {
        "mean_absolute_uv": absolute / len(x),
        "variance_uv2": variance,
        "zero_crossing_rate_hz": antropy.num_zerocross(x) / 30,
        "interquartile_range_uv": stats.iqr(x),
        "absolute_sum_uv": absolute,
        "energy_uv2": np.mean(x**2),
        "kurtosis": stats.kurtosis(x, fisher=False),
        "skewness": stats.skew(x),
        "shannon_entropy_bits": stats.entropy(np.histogram(x, 64)[0], base=2),
        "hjorth_activity_uv2": variance,
        "hjorth_mobility": mobility,
        "hjorth_complexity": complexity,
        "higuchi_dimension": antropy.higuchi_fd(x, kmax=10),
        "dfa_exponent": antropy.detrended_fluctuation(x),
    }
    hertz, density = signal.welch(x, 100, "hann", nperseg=200)
    bands = {"total": (0.5, 48), "sigma": (11, 15), **BANDS}
    power = {name: density[(hertz >= low) & (hertz < high)].sum() / 2 for name, (low, high) in bands.items()}
    found |= {f"{name}_power_uv2": value for name, value in power.items()}
    found |= {f"{name}_relative_power": power[name] / power["total"] for name in BANDS}
    found |= {f"{a}_{b}_ratio": power[a] / power[b] for a in ("gamma", "beta", "alpha") for b in ("delta", "theta")}
    hertz, density = hertz[1:96], density[1:96]
    mean = np.average(hertz, weights=density)
    second, third, fourth = (np.average((hertz - mean) ** order, weights=density) for order in (2, 3, 4))
    median, edge = np.quantile(hertz, (0.5, 0.95), weights=density, method="inverted_cdf")
    found |= {
        "spectral_edge_hz": edge,
        "median_frequency_hz": median,
        "mean_frequency_hz": mean,
        "spectral_kurtosis": fourth / second**2,
        "spectral_skewness": third / second**1.5,
        "spectral_entropy": stats.entropy(density, base=len(density)),
    }
    for level, values in zip(("a5", "d5", "d4", "d3", "d2", "d1"), pywt.wavedec(x, "db4", level=5), strict=True):
        found |= {f"wavelet_{level}_mean_absolute_uv": np.abs(values).mean(), f"wavelet_{level}_sd_uv": values.std()}
    return {f"eeg_{name}": value for name, value in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="50 epochs, not 2,880")
    parser.add_argument("--data", type=Path, help="the public data folder; without it, coloured noise")
    arguments = parser.parse_args()
    count = 50 if arguments.quick else 2880
    if arguments.data:
        import edfio

        samples = edfio.read_edf(arguments.data / "sleep_edf" / "SC4001E0-PSG.edf").signals[0].data
    else:
        samples = signal.lfilter([10], [1, -0.9], np.random.default_rng(0).normal(size=count * 3000))
    epochs = np.resize(samples, (count, 1, 3000)).astype(np.float32)
    epoch_features(epochs[:1], ("eeg",)), reference_features(epochs[0, 0])  # imports and compilation

    began = time.process_time()
    values, names = epoch_features(epochs, ("eeg",))
    ours = time.process_time() - began
    began = time.process_time()
    rows = [reference_features(epoch[0]) for epoch in epochs]
    theirs = time.process_time() - began
    agree = np.isclose(values, [[row[name] for name in names] for row in rows], rtol=1e-3, atol=1e-5)
    print(f"{count} epochs, {len(names)} features, {agree.mean():.3%} of the values within 0.1%")
    print(f"sleepnet {ours:.3f} s, per-epoch loop {theirs:.3f} s of CPU: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
