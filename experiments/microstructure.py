"""Spindles and slow waves in real nights: by expert's stage, beside YASA on the whole night, and with no spindles left.

The control keeps each epoch's spectrum above and below the spindle band, and smooths the band's own peak away.
It means little in wake, whose alpha it spreads into the band.
"""

import argparse
import warnings
from pathlib import Path

import edfio
import mne
import numpy as np
import yasa

from sleepnet.analysis.microstructure import measure_epochs, microstructure_rows
from sleepnet.io.opening import open_recording
from sleepnet.io.scoring import read_scoring

NIGHTS = ("ucddb018", "ucddb022")
RATE = 128


def without_spindles(epochs: np.ndarray) -> np.ndarray:
    """Replace 10 to 16 Hz by noise whose power runs straight between its neighbours' on log axes."""
    spectra, hz = np.fft.rfft(epochs), np.fft.rfftfreq(epochs.shape[1], 1 / RATE)
    low, high = (np.sqrt(np.mean(abs(spectra[:, (hz > at) & (hz < at + 1)]) ** 2, axis=1))[:, None] for at in (9, 16))
    band = (hz >= 10) & (hz <= 16)
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (len(epochs), 2 * band.sum())).view(complex)
    spectra[:, band] = noise * low * (high / low) ** (np.log(hz[band] / 9.5) / np.log(16.5 / 9.5))
    return np.fft.irfft(spectra)


def by_stage(epochs: np.ndarray, scored) -> dict:
    raw = mne.io.RawArray(epochs.reshape(1, -1) * 1e-6, mne.create_info(["C3-A2"], RATE, "eeg"), verbose=False)
    measures = measure_epochs(open_recording(raw), age_days=50 * 365)
    return {row["stage"]: row for row in microstructure_rows(measures, scored, 50 * 365) if row["period"] == "all"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds ucddb/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    print("night     stage  minutes  spindles/min  YASA's  control  slow waves/min  YASA's  present  in control")
    for name in NIGHTS:
        path = data / "ucddb" / f"{name}.edf"
        scored = read_scoring(path)
        scored = type(scored).of(scored.stages[scored.stages != "?"])  # edfio joins the gaps
        epochs = 100 * edfio.read_edf(path).signals[0].data.reshape(len(scored), -1)
        numbers = np.repeat([("W", "N1", "N2", "N3", "REM").index(stage) for stage in scored.stages], 30 * RATE)
        options = {"sf": RATE, "hypno": numbers, "include": (2, 3)}
        whole = [detect(epochs.ravel(), **options).summary() for detect in (yasa.spindles_detect, yasa.sw_detect)]
        ours, control = by_stage(epochs, scored), by_stage(without_spindles(epochs), scored)
        for number, stage in enumerate(("W", "N1", "N2", "N3", "REM")):
            row, minutes = ours[stage], (scored.stages == stage).sum() / 2
            spindles, waves = ((one.Stage == number).sum() / minutes if number in (2, 3) else np.nan for one in whole)
            print(
                f"{name}  {stage:5} {row['minutes']:8.1f} {row['spindles_per_minute']:13.2f} {spindles:7.2f} "
                f"{control[stage]['spindles_per_minute']:8.2f} {row['slow_waves_per_minute']:15.2f} {waves:7.2f}  "
                f"{row['spindles_present'] or '':8} {control[stage]['spindles_present'] or ''}"
            )


if __name__ == "__main__":
    main()
