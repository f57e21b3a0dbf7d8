"""A network as one ONNX file that needs no sleepnet: raw samples and a state in, probabilities and a state out."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet import __version__
from sleepnet.core.epochs import Signal
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.inference.cautions import model_facts
from sleepnet.inference.model import Model
from sleepnet.inference.signal_graph import Graph, Value, network_input_graph
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.outputs import writing
from sleepnet.report.credits import simulated_share_text
from sleepnet.stagers.ensemble import BLEND, ENSEMBLE, EnsembleStager, class_map
from sleepnet.stagers.network import NetworkStager, onnx_session
from sleepnet.stagers.protocol import Variant

FORMAT_VERSION = 1
NOTICE = "A research tool. It is not a medical device, and must not guide the care of a patient."
LEFT_OUT = (
    "Signal flags and findings: suppression, seizures, artefacts and an unfamiliar EEG get a stage without a warning. "
    "The removal of machines' spectral lines and of the heartbeat. The choice among several leads."
)
TOLERANCE = 0.01  # of a probability, between the file and sleepnet
_FASTEST_HZ = 4096
_CHECKED_EPOCHS = 24
_LEAST_LOG = float(np.log(1e-300))  # as `Variant.likelihoods`
_EXPORTABLE = "cnn_lstm, compact and networks with your own encoder, fine-tuned or not, and ensembles of those"

Network = tuple[TrainedModel, Variant, float]  # with its weight


def _networks(model: TrainedModel, variant: str | None) -> list[Network]:
    """List the networks whose probabilities a variant averages, or raise if it needs anything else."""
    stager, name = model.fitted.stager, model.fitted.variant_name(variant, causal=True)
    chosen = model.fitted.variants[name]
    if isinstance(stager, NetworkStager) and not model.inputs.covariates:
        if chosen.source not in ("cnn", "lstm", "gaussians"):
            raise InputError(f"The variant '{name}' needs later epochs, so it cannot run live. Choose another.")
        return [(model, chosen, 1.0)]
    if isinstance(stager, EnsembleStager):
        names = [member.name for member in stager.members]
        if chosen.source == ENSEMBLE:
            shares = zip(model.members, model.weights, strict=True)
            return [(one, own, share * part) for member, share in shares for one, own, part in _networks(member, None)]
        if chosen.source in names:
            return _networks(model.members[names.index(chosen.source)], None)
        own = model.members[0]
        if chosen.source != BLEND:
            return _networks(replace(own, fitted=replace(own.fitted, variants={name: chosen})), name)
        if isinstance(own.fitted.stager, NetworkStager):
            raise InputError(
                f"This model blends a network with {names[1]}, which no standalone file can hold. "
                f"Export the network alone, with --variant {own.fitted.default}."
            )
    needs = " reads covariates, so it" if model.inputs.covariates else ""
    raise InputError(
        f"The model {model.method['name']}{needs} cannot be exported as a standalone ONNX file. These can: "
        f"{_EXPORTABLE}. Any model can run live through `sleepnet monitor` or `Model.stream`."
    )


def _channels(networks: list[Network]) -> list[Signal]:
    first, *others = ([signal for signal in model.inputs.signals if signal.channel] for model, _, _ in networks)
    if any(other != first for other in others):
        raise InputError("This ensemble's members read different signals. Export one of them, with --variant.")
    return first


def _evidence(graph: Graph, stager: NetworkStager, source: str, signals: Value, usable: Value) -> Value:
    """Run the encoder and one head, and return the logarithm of their calibrated probabilities, as (1, classes)."""
    (features,) = graph.include(stager.graphs["encoder.onnx"], signals)
    if source == "gaussians":
        fitted = stager.gaussians
        components = (features - fitted.centre) @ fitted.projection
        white = (components - fitted.means).reshape(len(fitted.means), 1, -1) @ fitted.whiteners
        return graph("LogSoftmax", fitted.log_norms - 0.5 * (white * white).sum(2).reshape(1, -1))
    shape = onnx_session(stager.graphs["classifiers.onnx"]).get_inputs()[1].shape
    hidden, cell, age = graph.state(*shape), graph.state(*shape), graph.state(1)
    cnn, lstm, *after = graph.include(stager.graphs["classifiers.onnx"], features, hidden, cell)
    kept = usable if stager.lstm_span is None else usable * (age < stager.lstm_span - 1)
    for state, value in zip((hidden, cell, age), (*after, age + 1), strict=True):
        graph.update(state, value * kept)
    return graph("LogSoftmax", (cnn if source == "cnn" else lstm) / stager.temperatures[source])


def _decoded(graph: Graph, variant: Variant, evidence: Value, usable: Value) -> Value:
    """Take one step of `Variant.decode`'s forward filter, in logarithms."""
    if (chain := variant.chain) is not None:
        if variant.emissions is not None:
            symbol = graph("ArgMax", evidence, axis=1, keepdims=0)
            likelihood = graph("Gather", np.log(variant.emissions.T + 1e-300), symbol)
        else:
            weighted = evidence if variant.weights is None else evidence + np.log(variant.weights + 1e-300)
            likelihood = graph("Max", weighted, _LEAST_LOG) * variant.sharpness
        belief = graph.state(1, len(chain.start))
        expected = graph.where(belief.sum(1) > 0, belief @ chain.transitions, chain.start)
        evidence = graph("LogSoftmax", likelihood + graph("Log", expected + 1e-37))
        graph.update(belief, graph("Exp", evidence) * usable)
    return graph("Softmax", evidence / variant.temperature)


def _metadata(model: TrainedModel, networks: list[Network], rate: int, variant: str) -> dict[str, str]:
    channels, facts = _channels(networks), model_facts(model)
    if share := model.training.get("simulated_share"):
        facts["Simulated"] = simulated_share_text(share)
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "classes": json.dumps(model.classes),
        "channels": json.dumps([_label(signal) for signal in channels]),
        "units": "uV",
        "rate": str(rate),
        "epoch_seconds": f"{EPOCH_SECONDS:g}",
        "model": facts.pop("Model"),
        "variant": variant,
        "trained_on": "; ".join(f"{heading}: {fact}" for heading, fact in facts.items()),
        "state": (
            "Zeros at the start and after a gap; otherwise the next_state of the epoch before. To keep what it knows "
            "of the signal's size across a gap, as sleepnet does, pass one epoch of NaN instead."
        ),
        "no_stage": "The probabilities are NaN where the EEG is flat for most of the epoch, or any sample is NaN.",
        "left_out": LEFT_OUT,
        "notice": NOTICE,
    }
    decoder = networks[0][1]
    if len(networks) == 1 and decoder.chain is None and not (decoder.weights is None and decoder.offsets is None):
        classes = len(model.classes)
        weights = np.ones(classes) if decoder.weights is None else decoder.weights
        offsets = np.zeros(classes) if decoder.offsets is None else decoder.offsets
        metadata["stage"] = (
            f"The largest of probabilities ** {decoder.temperature:g}, scaled to sum to 1, times {weights.tolist()}, "
            f"less {offsets.tolist()}."
        )
    return metadata


def _label(signal: Signal) -> str:
    """Name a row of ``samples``. Of several EEG leads, the file takes one."""
    derivation = (signal.derivation or "").split(",")[0]
    return f"{KINDS[signal.kind].title} {derivation}".strip()


def standalone_graph(model: TrainedModel, rate: int, variant: str | None = None) -> tuple[bytes, dict[str, str]]:
    """Build the ONNX model, and its metadata.

    Parameters
    ----------
    model : TrainedModel
    rate : int
        The sampling rate of the samples that it will get, in Hz.
    variant : str, optional
        By default, what ``stage --causal`` uses.

    Returns
    -------
    bytes
        The model. It takes ``samples`` (channels, 30 × rate) in µV and ``state`` (size,), and gives
        ``probabilities`` (classes,) and ``next_state``. All are float32.
    dict of str to str
    """
    networks, graph = _networks(model, variant), Graph()
    channels = _channels(networks)
    slowest = max(KINDS[signal.kind].slowest_hz for signal in channels)
    if not slowest <= rate <= _FASTEST_HZ:
        raise InputError(f"This model cannot be exported for {rate} Hz. Give a rate from {slowest:g} to {_FASTEST_HZ}.")
    samples = graph.input("samples", len(channels), int(rate * EPOCH_SECONDS))
    microvolts, scaled, usable = network_input_graph(graph, samples, channels, rate)
    shares = []
    for network, decoder, weight in networks:
        stager = network.fitted.stager
        assert isinstance(stager, NetworkStager)
        evidence = _evidence(graph, stager, decoder.source, scaled if stager.scaled else microvolts, usable)
        merge = class_map(network.scheme, model.scheme)
        assert merge is not None
        shares.append(_decoded(graph, decoder, evidence, usable) @ (weight * merge))
    probabilities = graph.where(usable, graph("Sum", *shares), np.nan).reshape(-1)
    metadata = _metadata(model, networks, rate, model.fitted.variant_name(variant, causal=True))
    return graph.model("probabilities", probabilities, len(model.classes), metadata, __version__), metadata


def run_standalone(graph: bytes, samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """Run a standalone model over unbroken samples (channels, time), and return (epochs, classes) probabilities."""
    session = onnx_session(graph)
    (_, length), state_shape = (one.shape for one in session.get_inputs())

    def each_epoch(state: NDArray[np.float32]) -> Iterator[Any]:
        for first in range(0, samples.shape[1] - length + 1, length):
            probabilities, state = session.run(None, {"samples": samples[:, first : first + length], "state": state})
            yield probabilities

    return np.array(list(each_epoch(np.zeros(state_shape, dtype=np.float32))))


def _test_signal(channels: int, rate: int) -> NDArray[np.float32]:
    """Make EEG-like noise in µV whose size and slowness change from epoch to epoch, on an offset."""
    random, length = np.random.default_rng(0), int(rate * EPOCH_SECONDS)
    hertz = np.fft.rfftfreq(length, 1 / rate)
    slopes = random.uniform(0.7, 1.4, (channels, _CHECKED_EPOCHS, 1))
    noise = np.fft.irfft(np.fft.rfft(random.normal(size=(*slopes.shape[:2], length))) / (1 + hertz) ** slopes, length)
    noise *= 22 * slopes**2 / noise.std(axis=2, keepdims=True)
    return np.asarray(noise.reshape(channels, -1) + 100, dtype=np.float32)


def export_standalone(model: Model, path: Path, rate: int, variant: str | None = None) -> tuple[dict[str, str], float]:
    """Write the standalone file, once it has given the same probabilities as live staging on a test signal.

    Returns
    -------
    dict of str to str
        Its metadata.
    float
        The largest difference in a probability.
    """
    graph, metadata = standalone_graph(model, rate, variant)
    kinds = [signal.kind for signal in _channels(_networks(model, variant))]
    samples = _test_signal(len(kinds), rate)
    difference = float(
        np.abs(run_standalone(graph, samples) - _staged_live(model, kinds, samples, rate, variant)).max()
    )
    if not difference <= TOLERANCE:
        raise InputError(
            f"The standalone model differs from sleepnet by {difference:.3f} in a probability, so {path} was not "
            "written. If the encoder is your own, check that it treats each epoch of a batch by itself."
        )
    with writing(path) as scratch:
        scratch.write_bytes(graph)
    return metadata, difference


def _staged_live(
    model: Model, kinds: list[str], samples: NDArray[np.float32], rate: int, variant: str | None
) -> NDArray[np.float64]:
    labels = {"eeg": "C3-A2", "eog": "EOG", "emg": "EMG Chin"}
    for kind in kinds:
        model = replace(model, inputs=model.inputs.edited(kind, derivation=labels.get(kind, kind), cleaner_side=False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SleepnetWarning)  # about the test signal
        stream = model.stream([labels.get(kind, kind) for kind in kinds], rate, variant=variant, clean=False)
        probabilities = stream.push(samples).probabilities
    assert probabilities is not None
    return probabilities
