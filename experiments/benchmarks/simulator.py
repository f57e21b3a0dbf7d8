"""An outside check that simulated adults resemble sleep: pretrained YASA stages their C3-A2."""

import argparse
import tempfile
import time
import warnings

import mne
import yasa
from sklearn.metrics import cohen_kappa_score

from sleepnet.data.simulator.cohort import simulate_cohort


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one subject for 2 h, not six for 8 h")
    subjects, hours = (1, 2) if parser.parse_args().quick else (6, 8)
    warnings.simplefilter("ignore")  # YASA's model was saved by an older scikit-learn
    mne.set_log_level("error")
    simulated, staged = [], []
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        paths = simulate_cohort(folder, "adult", subjects, hours)
        print(f"simulated in {(time.process_time() - began) / subjects:.1f} s of CPU per {hours} h recording")
        for path in paths:
            raw = mne.io.read_raw_edf(path, include=["EEG C3", "EEG A2"], preload=True)
            raw = mne.set_bipolar_reference(raw, "EEG C3", "EEG A2", ch_name="C3-A2")
            truth = [text.split()[-1] for text in raw.annotations.description]
            hypnogram = yasa.SleepStaging(raw, eeg_name="C3-A2").predict()
            guess = [{"WAKE": "W", "REM": "R"}.get(stage, stage) for stage in hypnogram.hypno]
            print(f"{path.name}  κ {cohen_kappa_score(truth, guess):.2f}")
            simulated += truth
            staged += guess
    print(f"pooled        κ {cohen_kappa_score(simulated, staged):.2f}")


if __name__ == "__main__":
    main()
