"""Time sleepnet's 99 cardiac features against the like of them in NeuroKit2, called once per 270 s window."""

import argparse
import importlib
import time
import warnings
from pathlib import Path

import neurokit2
import numpy as np

from sleepnet.features.heart import heart_features
from sleepnet.io.beats import read_beats


def with_neurokit(beats, onset):
    """Only what both compute in the same way, so that the comparison cannot flatter sleepnet.

    NeuroKit2's autoregressive spectrum is by Burg's method, which is far slower than the Yule-Walker equations that
    sleepnet solves, and its Lomb-Scargle needs astropy. It is spared both, while sleepnet's time includes its own.
    """
    ends = (beats[1:] >= onset - 120) & (beats[1:] < onset + 150)
    intervals = np.diff(beats)[ends] * 1000
    window = {"RRI": intervals, "RRI_Time": beats[1:][ends]}
    neurokit2.hrv_time(window)
    neurokit2.hrv_frequency(window, psd_method="welch", interpolation_rate=4)
    neurokit2.entropy_sample(intervals, dimension=2, tolerance=0.2 * intervals.std(ddof=1))
    for boxes in (range(4, 17), range(16, 65, 4)):
        neurokit2.fractal_dfa(intervals, scale=list(boxes), overlap=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 windows, not 200")
    parser.add_argument("--data", type=Path, help="the public data folder; without it, simulated beats at 100 bpm")
    arguments = parser.parse_args()
    if arguments.data:
        beats = read_beats(arguments.data / "slpdb" / "slp01a_beats.csv")
    else:
        beats = np.cumsum(np.random.default_rng(0).normal(0.6, 0.03, 12_000))
    onsets = 120 + 30.0 * np.arange(10 if arguments.quick else 200)
    warnings.simplefilter("ignore")  # NeuroKit2 finds every window too short for its lowest band
    # A tenth of its time goes to TINN, which sleepnet lacks and which has no switch.
    importlib.import_module("neurokit2.hrv.hrv_time")._hrv_TINN = lambda *_: np.nan
    heart_features(beats, onsets[:1]), with_neurokit(beats, onsets[0])

    began = time.process_time()
    heart_features(beats, onsets)
    ours = time.process_time() - began
    began = time.process_time()
    for onset in onsets:
        with_neurokit(beats, onset)
    theirs = time.process_time() - began
    print(f"{len(onsets)} windows")
    print(f"sleepnet {ours:.3f} s, NeuroKit2 {theirs:.3f} s of CPU: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
