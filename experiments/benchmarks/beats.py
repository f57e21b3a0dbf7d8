"""Score sleepnet's beat detector and NeuroKit2's on the public ECG excerpts, as they are and made harder."""

import argparse
import time
import warnings
from pathlib import Path

import edfio
import neurokit2
import numpy as np
from scipy.signal import resample_poly

from sleepnet.dsp.beats import find_r_peaks
from sleepnet.io.beats import read_beats


def near(these, those):
    """The share of these beats with one of those within 50 ms."""
    return np.mean([np.abs(those - beat).min(initial=np.inf) <= 0.05 for beat in these]) if len(these) else 0.0


def cases(folder, quick):
    if folder is None:
        ecg = neurokit2.ecg_simulate(20 if quick else 120, sampling_rate=250, heart_rate=120, random_state=0)
        excerpts = [("simulated", ecg, 250, neurokit2.ecg_peaks(ecg, 250)[1]["ECG_R_Peaks"] / 250)]
    else:
        excerpts = []
        for path in sorted((folder / "ecg").glob("*.edf"))[: 1 if quick else None]:
            lead = edfio.read_edf(path).signals[0]
            beats = read_beats(path.with_name(f"{path.stem}_beats.csv"))
            excerpts.append((path.stem, lead.data, lead.sampling_frequency, beats))
    for name, ecg, rate, beats in excerpts:
        faster = 230 / 60 * np.median(np.diff(beats))
        yield name, ecg, rate, beats
        yield f"{name}, inverted", -ecg, rate, beats
        yield f"{name}, 64 Hz", resample_poly(ecg, 64, int(rate)), 64, beats
        yield f"{name}, played at 230 bpm", ecg, rate * faster, beats / faster


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one excerpt")
    parser.add_argument("--data", type=Path, help="the public data folder; without it, a simulated ECG")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    detectors = {
        "sleepnet": lambda ecg, rate: find_r_peaks(ecg, rate)[0],
        "NeuroKit2": lambda ecg, rate: (
            neurokit2.ecg_peaks(neurokit2.ecg_clean(ecg, rate), rate)[1]["ECG_R_Peaks"] / rate
        ),
    }
    spent = dict.fromkeys(detectors, 0.0)
    print(f"{'sensitivity / precision':<32}", *(f"{name:>18}" for name in detectors))
    for case, ecg, rate, beats in cases(arguments.data, arguments.quick):
        scores = []
        for name, detect in detectors.items():
            began = time.process_time()
            found = detect(ecg, rate)
            spent[name] += time.process_time() - began
            scores.append(f"{near(beats, found):.2%} / {near(found, beats):.2%}")
        print(f"{case:<32}", *(f"{score:>18}" for score in scores))
    ours, theirs = spent.values()
    print(f"sleepnet {ours:.2f} s, NeuroKit2 {theirs:.2f} s of CPU: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
