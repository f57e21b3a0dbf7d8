"""What another gain or a 35 Hz low-pass filter costs `lda`, with the usual features and with the relative ones.

The model is trained on the cohort without the recording, which is then staged as it is and after each change.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import edfio
from scipy import signal

import sleepnet

CHANGES = {
    "as recorded": (1, 0),
    "gain 0.5": (0.5, 0),
    "gain 2": (2, 0),
    "35 Hz, order 2": (1, 2),
    "35 Hz, order 4": (1, 4),
}


def changed(recording: Path, gain: float, order: int, out: Path) -> Path:
    edf = edfio.read_edf(recording)
    for lead in edf.signals:
        samples = gain * lead.data
        if order:
            samples = signal.sosfilt(signal.butter(order, 35, fs=lead.sampling_frequency, output="sos"), samples)
        lead.update_data(samples)
    edf.write(out)
    return out


def trained(cohort: Path, left_out: Path, features: str, folder: Path) -> sleepnet.Model:
    others = [path.resolve() for path in sorted(cohort.glob("*.edf")) if path.name != left_out.name]
    manifest = folder / "cohort" / "manifest.csv"
    manifest.parent.mkdir(exist_ok=True)
    manifest.write_text("subject,recording\n" + "".join(f'{path.stem},"{path}"\n' for path in others), encoding="utf-8")
    settings = (f"dataset.root={manifest.parent}", f"dataset.store={folder / 'store'}", f"model.features=[{features}]")
    sleepnet.train("dataset=psg", "model=lda", "folds=none", *settings, out=folder / features)
    return sleepnet.load_model(folder / features / "fold_0" / "model.sleepnet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path, help="an EDF+ with its stages inside, in a folder of others like it")
    recording = parser.parse_args().recording
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    scored = sleepnet.read_scoring(recording)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        models = [trained(recording.parent, recording, features, folder) for features in ("eeg", "eeg_relative")]
        print("| κ | eeg | eeg_relative |\n|---|---|---|")
        for label, (gain, order) in CHANGES.items():
            path, cells = changed(recording, gain, order, folder / "changed.edf"), []
            for model in models:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    kappa = sleepnet.score(scored, model.stage(path))["kappa"]
                topics = [
                    topic
                    for topic in ("amplitude is", "bandwidth", "spectrum", "stage mix")
                    if any(topic in str(one.message) for one in caught)
                ]
                cells.append(f"{kappa:.2f}" + "".join(f", warns of {topic.removesuffix(' is')}" for topic in topics))
            print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
