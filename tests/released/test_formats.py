"""What released versions stored must go on opening. The files beside this one never change.

``run_v1`` is two folds of a tiny `compact` network, trained on four simulated adults. ``v1`` holds everything else.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import sleepnet
from sleepnet.evaluation.runs import load_run
from sleepnet.nn.network import Network

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


def rhythms():
    """Ten minutes that need no random numbers: slow waves grow as alpha fades."""
    seconds = np.arange(600 * 128) / 128
    depth = seconds / seconds[-1]
    chirps = sum(np.sin(2 * np.pi * (k * seconds + 3 * np.sin(seconds / k**0.5))) * 9 / k for k in range(2, 40))
    return (
        chirps
        + 60 * depth**2 * np.sin(2 * np.pi * 1.1 * seconds)
        + 20 * (1 - depth) * np.sin(2 * np.pi * 9.7 * seconds)
    )


def test_the_model_file_gives_the_probabilities_that_it_gave():
    model = sleepnet.load_model(HERE / "run_v1" / "fold_0" / "model.sleepnet")
    expected = json.loads((HERE / "probabilities_v1.json").read_text(encoding="utf-8"))
    assert set(expected) == set(model.variants)
    for variant, probabilities in expected.items():
        # These rhythms are pure tones, which staging would take for a machine's and remove.
        found = model.stream(["F3-C3"], 128, variant=variant, clean=False).push(rhythms()).probabilities
        np.testing.assert_allclose(found, probabilities, atol=2e-3)


def test_the_model_file_can_still_be_fine_tuned(night):
    model = sleepnet.export(HERE / "run_v1", fold=1)
    assert sleepnet.finetune(model, night, method="no_labels").stage(night).stages.size == 240


def test_the_run_folder_opens_whole(tmp_path, cli):
    run = shutil.copytree(HERE / "run_v1", tmp_path / "run")
    metrics = json.loads((run / "metrics.json").read_text(encoding="utf-8"))
    assert f"{metrics['variants']['lstm_hmm']['pooled']['kappa']:.3f}" in cli("summary", tmp_path).out
    nights = [night for fold in load_run(run)[1] for night in fold.predictions]
    assert len(nights) == 4
    for night in nights:
        written = sleepnet.read_scoring(run / "predictions" / "lstm_hmm" / f"{night.recording}.csv")
        np.testing.assert_allclose(written.probabilities, night.predicted["lstm_hmm"].probabilities, atol=1e-6)


def test_the_checkpoints_fit_todays_network():
    network, fold = Network("compact", 1, 4, 5), HERE / "run_v1" / "fold_0"
    for name, part in {"cnn": network.cnn, "lstm": network.sequence}.items():
        part.load_state_dict(torch.load(fold / "checkpoints" / f"{name}.ckpt", weights_only=True)["weights"])
    for name, value in sleepnet.load_model(fold / "model.sleepnet").fitted.stager.weights.items():
        np.testing.assert_array_equal(network.state_dict()[name], value)
