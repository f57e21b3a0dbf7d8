"""The standalone ONNX file against `stage --causal`, on real whole nights at their own rate and resampled.

The file runs in a process that cannot import sleepnet; --python names an environment with only NumPy and ONNX Runtime.
A gap is passed in both ways that the file allows: as epochs of NaN, and by starting again from a state of zeros.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import edfio
import numpy as np
from scipy.signal import resample_poly

import sleepnet
from sleepnet.inference.standalone import export_standalone
from sleepnet.io.opening import open_recording

NIGHTS, RATES = ("ucddb018", "ucddb022"), (128, 250, 256)
RUNNER = """
import sys
sys.modules["sleepnet"] = None
import numpy as np, onnxruntime
model, samples, restart, out = sys.argv[1:]
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(model, options)
state, rows = np.zeros(session.get_inputs()[1].shape, np.float32), []
for epoch in np.load(samples):
    probabilities, state = session.run(None, {"samples": epoch[None], "state": state})
    if restart == "yes" and np.isnan(epoch).any():
        state = np.zeros_like(state)
    rows.append(probabilities)
np.save(out, rows)
"""


def epochs_of(path: Path, rate: int) -> np.ndarray:
    """Read a UCDDB night in µV, resample it, and cut it into epochs with NaN in its gaps."""
    recording = open_recording(path, unit="100uV")
    samples = np.concatenate([block.samples[0] for block in recording.blocks([0])])
    epochs, taken = np.full((round(recording.segments[-1].end / 30), 30 * rate), np.nan, dtype=np.float32), 0
    for segment in recording.segments:
        piece = resample_poly(samples[taken : (taken := taken + round(segment.duration * 128))], rate, 128)
        epochs[round(segment.onset / 30) : round(segment.end / 30)] = piece.reshape(-1, 30 * rate)
    return epochs


def staged(model: sleepnet.Model, epochs: np.ndarray, rate: int, folder: Path) -> np.ndarray:
    """Stage the epochs causally: from an EDF file, as `stage` does, or as a stream if they have gaps."""
    whole = np.isfinite(epochs).all(axis=1)
    if whole.all():
        signal = edfio.EdfSignal(epochs.ravel().astype(float), rate, label="C3-A2", physical_dimension="uV")
        edfio.Edf([signal]).write(folder / "night.edf")
        return model.stage(folder / "night.edf", eeg="C3-A2", causal=True).probabilities
    stream = model.stream(["C3-A2"], rate, eeg="C3-A2")
    return np.vstack([stream.push(epochs[at][None], onset=30.0 * at).probabilities for at in np.flatnonzero(whole)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ucddb", type=Path, help="the folder with ucddb018.edf and ucddb022.edf")
    parser.add_argument("models", type=Path, nargs="+", metavar="M.sleepnet")
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sleepnet.SleepnetWarning)
    print("model, night, rate, gaps: share of epochs within 0.01, largest difference, share with the same stage")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for path, rate in ((path, rate) for path in arguments.models for rate in RATES):
            model = sleepnet.load_model(path)
            export_standalone(model, folder / "model.onnx", rate)
            for night in NIGHTS:
                np.save(folder / "samples.npy", epochs := epochs_of(arguments.ucddb / f"{night}.edf", rate))
                expected = staged(model, epochs, rate, folder)
                for restart in ("no", "yes") if np.isnan(epochs).any() else ("no",):
                    files = [folder / "model.onnx", folder / "samples.npy", restart, folder / "out.npy"]
                    subprocess.run([arguments.python, "-I", "-c", RUNNER, *map(str, files)], check=True)
                    kept = np.isfinite(expected).all(axis=1)
                    found, wanted = np.load(folder / "out.npy")[kept], expected[kept]
                    apart, same = np.abs(found - wanted).max(axis=1), found.argmax(axis=1) == wanted.argmax(axis=1)
                    gaps = "none" if kept.all() else "zeros" if restart == "yes" else "NaN"
                    scores = f"{np.mean(apart <= 0.01):.1%}, {apart.max():.4f}, {same.mean():.1%}"
                    print(f"{path.stem}, {night}, {rate} Hz, {gaps}: {scores}", flush=True)


if __name__ == "__main__":
    main()
