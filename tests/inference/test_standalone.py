"""The ONNX file that needs no sleepnet gives what live staging gives."""

import json
import tarfile
from pathlib import Path

import numpy as np
import onnx
import pytest

import sleepnet
from sleepnet.inference.model import combine
from sleepnet.inference.standalone import run_standalone, standalone_graph
from sleepnet.io.opening import open_recording
from tests.support import leads_of

MODELS = Path(__file__).parents[1] / "released" / "v1" / "models"
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")


def live(model, samples, rate, variant=None):
    return model.stream(["C3-A2"], rate, eeg="C3-A2", variant=variant, clean=False).push(samples).probabilities


@pytest.fixture(scope="module")
def eeg(night):
    """Twenty minutes at 256 Hz."""
    return np.diff(leads_of(night), axis=0)[:, : 40 * 7680].astype(np.float32)


def test_the_command_writes_a_standard_file_that_describes_itself(model_file, tmp_path, cli):
    outcome = cli("export", model_file, "--format", "onnx", "--rate", "250", "--out", tmp_path / "m.onnx")
    assert outcome.status == 0 and "Left out: Signal flags" in outcome.out
    stored = onnx.load(tmp_path / "m.onnx")
    shapes = {one.name: [axis.dim_value for axis in one.type.tensor_type.shape.dim] for one in stored.graph.input}
    assert (list(shapes), shapes["samples"]) == (["samples", "state"], [1, 7500])
    assert [one.name for one in stored.graph.output] == ["probabilities", "next_state"]
    assert {node.domain for node in stored.graph.node} == {""}
    metadata = {one.key: one.value for one in stored.metadata_props}
    assert (json.loads(metadata["classes"]), metadata["rate"]) == (["W", "N1", "N2", "N3", "REM"], "250")
    assert "simulated" in metadata["trained_on"] and "not a medical device" in metadata["notice"]


@pytest.mark.parametrize("variant", ["cnn", "lstm", "hmm_s", "hmm_f", "lstm_hmm"])
def test_every_variant_follows_live_staging_through_hum_artefacts_and_gaps(model, eeg, variant):
    samples = eeg.copy()
    epochs = samples.reshape(40, -1)
    samples[0, : 12 * 7680] += 80 * np.sin(2 * np.pi * 50.1 * np.arange(12 * 7680) / 256)
    epochs[14:18] *= 9
    epochs[22], epochs[26, :900], epochs[30, 1000:1010] = 3, 0, np.nan
    found, expected = (
        run_standalone(standalone_graph(model, 256, variant)[0], samples),
        live(model, samples, 256, variant),
    )
    assert np.flatnonzero(np.isnan(found[:, 0])).tolist() == [22, 30]
    np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.parametrize(("name", "rate"), [("compact_finetuned", 64), ("compact_thesis", 500), ("both", 100)])
def test_other_networks_rates_and_ensembles(eeg, name, rate):
    files = [MODELS / f"{one}.sleepnet" for one in ("compact", "compact_thesis")]
    model = combine(*files) if name == "both" else sleepnet.load_model(MODELS / f"{name}.sleepnet")
    samples = np.interp(np.arange(24 * 30 * rate) * 256 / rate, np.arange(eeg.size), eeg[0])[None].astype(np.float32)
    found = run_standalone(standalone_graph(model, rate)[0], samples)
    np.testing.assert_allclose(found, live(model, samples, rate), atol=0.005)


def test_an_epoch_without_its_eog_gets_no_stage(tmp_path, eeg):
    with tarfile.open(MODELS.parents[1] / "v2" / "packed.tar.xz") as archive:
        archive.extract("models/eog.sleepnet", tmp_path, filter="data")
    model, samples = sleepnet.load_model(tmp_path / "models" / "eog.sleepnet"), eeg.reshape(4, -1)[:3].copy()
    samples[1, 3 * 7680 : 4 * 7680] = np.nan
    stream = model.stream(["C3-A2", "EOG", "EMG Chin"], 256, clean=False)
    found = run_standalone(standalone_graph(model, 256)[0], samples)
    np.testing.assert_allclose(found, stream.push(samples).probabilities, atol=0.005)
    assert np.flatnonzero(np.isnan(found[:, 0])).tolist() == [3]


def test_a_real_night(model, real_data):
    path = real_data / "ucddb" / "ucddb018.edf"
    samples = np.concatenate([block.samples[0] for block in open_recording(path, unit="100uV").blocks([0])])
    found = run_standalone(standalone_graph(model, 128)[0], samples[None])
    expected = model.stage(path, unit="100uV", causal=True, clean=False).probabilities
    assert np.mean(np.abs(found - expected).max(axis=1) <= 0.01) >= 0.99


def test_a_file_that_differs_from_sleepnet_is_not_written(model_file, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("sleepnet.inference.signal_graph.INPUT_SCALE", 1.0)
    outcome = cli("export", model_file, "--rate", "100", "--out", tmp_path / "m.onnx")
    assert outcome.status and "differs from sleepnet" in outcome.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lda", "--rate 256", "These can: cnn_lstm, compact"),
        ("compact", "", "--rate 256"),
        ("compact", "--rate 199.5", "whole number"),
        ("compact", "--rate 20", "from 32"),
        ("compact", "--rate 256 --fold 1", "no folds"),
    ],
)
def test_what_cannot_be_exported_gets_one_message(tmp_path, cli, name, options, message):
    outcome = cli(
        "export", MODELS / f"{name}.sleepnet", "--format", "onnx", "--out", tmp_path / "m.onnx", *options.split()
    )
    assert outcome.status == 2 and message in outcome.err and not list(tmp_path.iterdir())
