"""Run sleepnet commands on a stand-in for CUDA, and report where a training step waits for the device.

Called as ``python on_fake_cuda.py FOLDER COMMANDS.json RESULTS.json``, where FOLDER holds the built stand-in.
"""

import json
import sys
import traceback
from collections import Counter
from pathlib import Path
from unittest import mock

sys.path.insert(0, sys.argv[1])
import fakegpu  # it must come before torch
import torch

from sleepnet.cli.main import main
from sleepnet.training.neural import batches

waits, steps = Counter(), Counter()
training_batches = batches._TrainingBatches.__iter__


def watched(loader):
    """Count from a pass's second batch to its last, since the first moves the pass's labels to the device."""
    before = None
    for number, batch in enumerate(training_batches(loader)):
        if number > 1:
            waits.update(fakegpu.SYNCS - before)
            steps[batch.weights.device.type] += 1
        before = fakegpu.SYNCS.copy()
        yield batch


def gru(values, state, weights, bias, layers, dropout, training, *rest):
    """The stand-in wraps only the LSTM."""
    if not isinstance(values, fakegpu.Gpu):
        return torch.gru(values, state, weights, bias, layers, dropout, training, *rest)
    assert training or not (torch.is_grad_enabled() and (values.requires_grad or weights[0].requires_grad)), (
        "cuDNN differentiates a GRU only in training mode"
    )
    assert not torch.is_autocast_enabled("cuda"), "cuDNN would run this in fp16"
    cross = fakegpu.Cross.apply
    found = torch.gru(cross(values), cross(state), [*map(cross, weights)], bias, layers, dropout, training, *rest)
    return tuple(map(cross, found))


results = {}
with (
    fakegpu.installed(),
    mock.patch.object(torch._VF, "gru", gru, create=True),
    mock.patch.object(batches._TrainingBatches, "__iter__", watched),
):
    for name, words in json.loads(Path(sys.argv[2]).read_text(encoding="utf-8")).items():
        print(f"== {name}", file=sys.stderr)
        waits.clear(), steps.clear()
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        except Exception:
            status = traceback.format_exc()
        results[name] = {"status": status, "steps": dict(steps), "waits": [*map(" at ".join, waits)]}
Path(sys.argv[3]).write_text(json.dumps(results), encoding="utf-8")
