"""A trained encoder and its sequence heads, run by ONNX Runtime."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import Epochs, stretches
from sleepnet.core.errors import InputError
from sleepnet.core.parallel import available_cores
from sleepnet.core.stages import Scheme
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.nn.cnn_graph import can_be_quicker, cnn_graph
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.covariate_layer import CovariateLayer
from sleepnet.stagers.protocol import OFFLINE, Evidence, Parts, Stager, Traits

Values = NDArray[np.float32]
ENCODER_FILE = "encoder.sleepnet"  # in the run folder of `sleepnet pretrain`
NO_CLASSIFIER = (
    "This file holds an encoder from `sleepnet pretrain`, which has learnt no stages. Teach it some with "
    "`sleepnet train init=FILE`, or use its features through `cluster`, `anomaly` or Model.embed."
)
_BATCH = 40
_MANY_EPOCHS = 30  # at once; for fewer, as when live, the direct convolutions are as quick


class SlidingWindows:
    """Averages a head's logits over windows that overlap by half, trusting each window's middle most.

    No window crosses an unusable epoch, and only one window of features is kept between calls.
    """

    def __init__(self, head: Callable[[Values], Values], length: int, classes: int) -> None:
        self._head, self._length, self._classes = head, length, classes
        self._taper = np.minimum(np.arange(1, length + 1), np.arange(length, 0, -1))[:, None]
        self._results: list[tuple[int, Values]] = []  # each window's first epoch and its logits
        self._recent: Values | None = None  # the last features of the stretch that is still open
        self._pushed = self._next = self._covered = self._stop = 0

    def push(self, features: Values, usable: NDArray[np.bool_]) -> None:
        """Take the next epochs' features, as (epochs, width)."""
        for span in stretches(usable):
            if self._pushed + span.start > self._stop:
                self._close_stretch()
            if self._recent is None:
                self._recent, self._next = features[:0], self._pushed + span.start
            recent, self._stop = np.concatenate([self._recent, features[span]]), self._pushed + span.stop
            while self._next + self._length <= self._stop:
                self._run(self._next, recent[self._next - self._stop :][: self._length])
                self._next += max(1, self._length // 2)
            self._recent = recent[-self._length :].copy()
        self._pushed += len(usable)

    def _run(self, first: int, features: Values) -> None:
        # A short stretch is mirrored to the window's length, as in training.
        padded = np.pad(features, ((0, self._length - len(features)), (0, 0)), mode="symmetric")
        self._results.append((first, self._head(padded)[: len(features)]))
        self._covered = first + len(features)

    def _close_stretch(self) -> None:
        if self._recent is not None and self._covered < self._stop:
            self._run(self._stop - len(self._recent), self._recent)
        self._recent = None

    def logits(self) -> NDArray[np.float64]:
        """End the recording. The result is (epochs, classes), and zero for an unusable epoch."""
        self._close_stretch()
        sums, weights = np.zeros((self._pushed, self._classes)), np.zeros((self._pushed, 1))
        for first, logits in self._results:
            sums[first : first + len(logits)] += logits * self._taper[: len(logits)]
            weights[first : first + len(logits)] += self._taper[: len(logits)]
        return sums / np.maximum(weights, 1)


def onnx_session(graph: bytes) -> Any:
    """Load a graph into ONNX Runtime, on this job's share of the cores."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = available_cores()
    options.log_severity_level = 4  # what goes wrong is raised, and need not be printed too
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # filtering needs the idle cores
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])


@dataclass(frozen=True, eq=False)
class EncoderStager(Stager):
    """An encoder alone, as ``sleepnet pretrain`` leaves it. It gives features, and cannot stage."""

    kind = "encoder"

    graphs: dict[str, bytes]
    weights: dict[str, NDArray[Any]]  # torch's, for further training
    scaled: bool  # whether signals are divided by their running amplitude

    @property
    def traits(self) -> Traits:
        return Traits(gives_stages=isinstance(self, NetworkStager))

    @cached_property
    def _sessions(self) -> dict[str, Any]:
        return {name.removesuffix(".onnx"): onnx_session(graph) for name, graph in self.graphs.items()}

    @cached_property
    def width(self) -> int:
        """The number of features of an epoch."""
        encoder = self._sessions["encoder"]
        blank = np.zeros((1, *encoder.get_inputs()[0].shape[1:]), dtype=np.float32)
        return int(encoder.run(None, {"signals": blank})[0].shape[1])

    @cached_property
    def _batch_encoder(self) -> Any:
        """The encoder for many epochs. An older file's CNN is rebuilt as the quicker graph, if that agrees with it."""
        stored = self._sessions["encoder"]
        if not can_be_quicker(self.graphs["encoder.onnx"], self.weights):
            return stored
        signals = np.random.default_rng(0).normal(size=(1, *stored.get_inputs()[0].shape[1:])).astype(np.float32)
        with suppress(Exception):  # a user's variant of the CNN may have its names, but other layers
            rebuilt = onnx_session(cnn_graph(self.weights))
            found, expected = (session.run(None, {"signals": signals})[0] for session in (rebuilt, stored))
            if np.abs(found - expected).max() <= 1e-4 * np.abs(expected).max():
                return rebuilt
        return stored

    def features(self, epochs: Epochs) -> NDArray[np.float32]:
        """Run the encoder. Its features are (epochs, width); zero for an unusable epoch."""
        features = np.zeros((len(epochs), self.width), dtype=np.float32)
        usable = np.flatnonzero(epochs.usable)
        encoder = self._batch_encoder if len(usable) >= _MANY_EPOCHS else self._sessions["encoder"]
        for first in range(0, len(usable), _BATCH):
            rows = usable[first : first + _BATCH]
            features[rows] = encoder.run(None, {"signals": epochs.network_input(rows, self.scaled)})[0]
        return features

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        raise InputError(NO_CLASSIFIER)

    def save(self) -> Parts:
        arrays = {f"weights.{name}": value for name, value in self.weights.items()}
        return Parts({"scaled": self.scaled}, arrays, self.graphs, version=3)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        stager = cls(parts.files, parts.under("weights.").arrays, **parts.settings)
        if not stager.width:  # a damaged graph is found now, not halfway through a night
            raise ValueError("its encoder gives no features")
        return stager


@dataclass(frozen=True, eq=False)
class NetworkStager(EncoderStager):
    """An encoder with its linear classifier, a causal LSTM, Gaussians of its features, and perhaps an offline head."""

    kind = "network"

    gaussians: StageGaussians
    lstm_span: int | None  # the LSTM forgets after this many epochs; None: only at a gap
    temperatures: dict[str, float] = field(default_factory=lambda: {"cnn": 1.0, "lstm": 1.0})
    familiar_distance: float = 1.0
    offline_head: str | None = None  # the name of the evidence from a head that sees later epochs
    window: int | None = None  # how many epochs that head sees at once
    covariates: CovariateLayer | None = None

    @cached_property
    def width(self) -> int:
        return len(self.gaussians.centre)

    def logits(self, features: NDArray[np.float32], usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        """Compute the logits of the CNN and the causal LSTM, before calibration."""
        session = self._sessions["classifiers"]
        logits = {name: np.zeros((len(features), len(self.gaussians.means))) for name in ("cnn", "lstm")}
        blank = np.zeros(session.get_inputs()[1].shape, dtype=np.float32)
        hidden, cell, age = memory.get("lstm", (blank, blank, 0))
        for span in stretches(usable):
            first = span.start
            while first < span.stop:
                if first == span.start > 0 or age == self.lstm_span:
                    hidden, cell, age = blank, blank, 0
                stop = span.stop if self.lstm_span is None else min(span.stop, first + self.lstm_span - age)
                feed = {"features": features[first:stop], "hidden": hidden, "cell": cell}
                logits["cnn"][first:stop], logits["lstm"][first:stop], hidden, cell = session.run(None, feed)
                age, first = age + stop - first, stop
        if len(usable):
            memory["lstm"] = (hidden, cell, age) if usable[-1] else (blank, blank, 0)
        return logits

    def _windows(self) -> SlidingWindows:
        def head(features: NDArray[np.float32]) -> NDArray[np.float32]:
            return self._sessions["offline"].run(None, {"features": features[:, None]})[0][:, 0]

        return SlidingWindows(head, self.window or 1, len(self.gaussians.means))

    def night_logits(self, features: NDArray[np.float32], usable: NDArray[np.bool_]) -> Evidence:
        """Compute every head's logits for a whole recording, before calibration."""
        logits = self.logits(features, usable, {})
        if self.offline_head:
            windows = self._windows()
            windows.push(features, usable)
            logits[self.offline_head] = windows.logits()
        return logits

    def calibrated(self, logits: Evidence) -> Evidence:
        """Turn each head's logits into probabilities, at its own temperature."""
        return {name: softmax(values / self.temperatures[name]) for name, values in logits.items()}

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        features = self.features(epochs)
        if self.offline_head and memory.get(OFFLINE):
            memory.setdefault("windows", self._windows()).push(features, epochs.usable)
        evidence = self.calibrated(self.logits(features, epochs.usable, memory))
        distances = self.gaussians.distances(self.gaussians.components(features))
        evidence["gaussians"] = self.gaussians.likelihoods(distances)
        evidence["novelty"] = distances.min(axis=1) / self.familiar_distance
        return self.covariates(evidence, epochs) if self.covariates else evidence

    def with_later_epochs(self, evidence: Evidence, usable: NDArray[np.bool_], memory: dict[str, Any]) -> Evidence:
        if not self.offline_head:
            return evidence
        later = self.calibrated({self.offline_head: memory["windows"].logits()})
        return evidence | (self.covariates.shifted(later, evidence) if self.covariates else later)

    def save(self) -> Parts:
        settings = {name: getattr(self, name) for name in ("scaled", "lstm_span", "temperatures", "familiar_distance")}
        arrays = {f"weights.{name}": value for name, value in self.weights.items()}
        arrays |= {f"gaussians.{name}": value for name, value in asdict(self.gaussians).items()}
        if self.offline_head:
            settings |= {"offline_head": self.offline_head, "window": self.window}
        parts = Parts(settings, arrays, self.graphs, version=2 if self.offline_head else 1)
        return self.covariates.added_to(parts) if self.covariates else parts

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        gaussians = StageGaussians(**parts.under("gaussians.").arrays)
        settings: dict[str, Any] = parts.settings | {"covariates": CovariateLayer.among(parts, len(scheme.classes))}
        stager = cls(parts.files, parts.under("weights.").arrays, gaussians=gaussians, **settings)
        sessions = stager._sessions  # a damaged graph is found now, not halfway through a night
        if not {"encoder", "classifiers"} <= sessions.keys():
            raise ValueError("it lacks a graph")
        if stager.offline_head and sessions["offline"].get_inputs()[0].shape[0] != stager.window:
            raise ValueError("its sequence head does not fit its window")
        return stager
