"""Time one epoch of a standalone ONNX file on one core, and measure its memory, in a process without sleepnet."""

import argparse
import tempfile
from pathlib import Path

from processes import cost

import sleepnet
from sleepnet.inference.standalone import export_standalone

RUNNER = """
import sys, time
import numpy as np, onnxruntime
if sys.argv[1:]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(sys.argv[1], options)
    samples, state = (np.zeros(one.shape, np.float32) for one in session.get_inputs())
    samples[:], seconds = np.random.default_rng(0).normal(0, 20, samples.shape), []
    for _ in range(300):
        began = time.process_time()
        _, state = session.run(None, {"samples": samples, "state": state})
        seconds.append(time.process_time() - began)
    print(np.median(seconds))
time.sleep(0.2)
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=Path, nargs="+", metavar="M.sleepnet")
    parser.add_argument("--rate", type=int, default=256)
    arguments = parser.parse_args()
    idle = cost("-c", RUNNER).resident_mb
    with tempfile.TemporaryDirectory() as scratch:
        for path in arguments.models:
            export_standalone(sleepnet.load_model(path), file := Path(scratch, "model.onnx"), arguments.rate)
            spent = cost("-c", RUNNER, file)
            seconds = float(spent.output)
            print(
                f"{path.stem} at {arguments.rate} Hz: a file of {file.stat().st_size / 1e6:.1f} MB; "
                f"{1000 * seconds:.2f} ms of CPU an epoch, {30 / seconds:,.0f} times real time; "
                f"{spent.resident_mb:.0f} MB, of which Python and the runtime take {idle:.0f}"
            )


if __name__ == "__main__":
    main()
