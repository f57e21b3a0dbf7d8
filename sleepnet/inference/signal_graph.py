"""The causal signal path as ONNX operators: filter, resampling and running amplitude, for one epoch at a time.

It follows `sleepnet.dsp` step by step, and takes its numbers from there. Fourier transforms are matrix products, since
many runtimes lack the DFT operator.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import INPUT_LIMIT, INPUT_SCALE, RATE, Signal
from sleepnet.core.errors import InputError
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.dsp import amplitude, artefacts, filtering
from sleepnet.dsp.filtering import HISTORY_SECONDS, WINDOW_SECONDS, Filter
from sleepnet.nn.graph_builder import OPSET, GraphBuilder

_SECONDS = int(EPOCH_SECONDS)
_LARGEST_MICROVOLTS = 1e9  # anything larger is no sample, and would overflow when it is squared


def _integers(*values: int) -> NDArray[np.int64]:
    return np.array(values, dtype=np.int64)


class Value:
    """A float32 tensor of a `Graph`, with NumPy's arithmetic. Comparisons give 0 or 1."""

    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __add__(self, other: Any) -> Value:
        return self.graph("Add", self, other)

    def __sub__(self, other: Any) -> Value:
        return self.graph("Sub", self, other)

    def __rsub__(self, other: Any) -> Value:
        return self.graph("Sub", other, self)

    def __mul__(self, other: Any) -> Value:
        return self.graph("Mul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Value:
        return self.graph("Div", self, other)

    def __matmul__(self, other: Any) -> Value:
        return self.graph("MatMul", self, other)

    def __rmatmul__(self, other: Any) -> Value:
        return self.graph("MatMul", other, self)

    def __gt__(self, other: Any) -> Value:
        return self.graph("Cast", self.graph("Greater", self, other), to=1)

    def __lt__(self, other: Any) -> Value:
        return self.graph("Cast", self.graph("Less", self, other), to=1)

    def __getitem__(self, span: slice) -> Value:
        """Slice the first axis. Both ends must be given."""
        return self.graph("Slice", self, *map(_integers, (span.start, span.stop, 0, span.step or 1)))

    def reshape(self, *shape: int) -> Value:
        return self.graph("Reshape", self, _integers(*shape))

    def sum(self, *axes: int) -> Value:
        """Sum over some axes, by default the first, and keep them with a length of 1."""
        return self.graph("ReduceSum", self, _integers(*axes or (0,)))


class Graph:
    """An ONNX graph that carries all its state in one vector, from ``state`` to ``next_state``."""

    def __init__(self) -> None:
        self._builder, self._opset = GraphBuilder(), OPSET
        self._inputs: dict[str, list[int]] = {}
        self._updates: dict[str, Value] = {}
        self._size = 0

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> Value:
        """Add a node. Numbers and arrays become constants: float32, unless they are arrays of int64."""

        def given(value: Any) -> Any:
            if isinstance(value, Value):
                return value.name
            return value if getattr(value, "dtype", None) == np.int64 else np.asarray(value, dtype=np.float32)

        return Value(self, self._builder(operator, *map(given, inputs), **attributes))

    def where(self, condition: Value, then: Any, otherwise: Any) -> Value:
        """Choose by a condition of 0 or 1."""
        return self("Where", self("Greater", condition, 0.5), then, otherwise)

    def joined(self, *parts: Value) -> Value:
        """Concatenate along the first axis."""
        return self("Concat", *parts, axis=0)

    def input(self, name: str, *shape: int) -> Value:
        """Declare an input."""
        self._inputs[name] = list(shape)
        return Value(self, name)

    def state(self, *shape: int) -> Value:
        """Reserve a part of the state. It starts as zeros, and stays as it is unless it gets an `update`."""
        first, self._size = self._size, self._size + math.prod(shape)
        value = Value(self, "state")[first : self._size].reshape(*shape)
        self._updates[value.name] = value
        return value

    def update(self, state: Value, value: Value) -> None:
        """Say what a part of the state becomes."""
        self._updates[state.name] = value

    def include(self, stored: bytes, *inputs: Value) -> list[Value]:
        """Copy in another ONNX model, feed it these inputs, and return its outputs."""
        import onnx
        from onnx import compose, inliner

        model = inliner.inline_local_functions(onnx.load_from_string(stored))
        if foreign := {node.op_type for node in model.graph.node if node.domain not in ("", "ai.onnx")}:
            raise InputError(
                f"The encoder uses {min(foreign)}, which is no standard ONNX operator. Replace that layer."
            )
        self._opset = max(self._opset, *(one.version for one in model.opset_import if one.domain in ("", "ai.onnx")))
        graph = compose.add_prefix_graph(model.graph, f"part_{len(self._builder.nodes)}/")
        for taken, value in zip(graph.input, inputs, strict=False):
            self("Identity", value, output=taken.name)
        self._builder.nodes += graph.node
        self._builder.constants += graph.initializer
        return [Value(self, output.name) for output in graph.output]

    def model(self, name: str, result: Value, length: int, metadata: Mapping[str, str], version: str) -> bytes:
        """Serialise the graph, with one result beside ``next_state``."""
        import onnx

        self("Identity", result, output=name)
        self("Concat", *[value.reshape(-1) for value in self._updates.values()], axis=0, output="next_state")
        inputs, outputs = self._inputs | {"state": [self._size]}, {name: [length], "next_state": [self._size]}
        model = onnx.load_from_string(self._builder.graph("sleepnet", inputs, outputs))
        model.opset_import[0].version = self._opset  # the operators used here mean the same in every later set
        model.ir_version = max(model.ir_version, onnx.helper.find_min_ir_version_for(list(model.opset_import)))
        model.producer_name, model.producer_version, model.doc_string = "sleepnet", version, metadata["notice"]
        onnx.helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())


class _Complex(NamedTuple):
    real: Value
    imag: Value

    def times(self, factor: NDArray[Any]) -> _Complex:
        return _Complex(
            self.real * factor.real - self.imag * factor.imag, self.real * factor.imag + self.imag * factor.real
        )

    def dot(self, matrix: NDArray[Any]) -> _Complex:
        return _Complex(
            self.real @ matrix.real - self.imag @ matrix.imag, self.real @ matrix.imag + self.imag @ matrix.real
        )

    @property
    def power(self) -> Value:
        return self.real * self.real + self.imag * self.imag


def _turns(rows: Any, columns: Any, period: float) -> NDArray[np.complex128]:
    return np.asarray(np.exp(-2j * np.pi * np.outer(rows, columns) / period))


def _spectrum(signal: Value, seconds: int, rate: int, hertz: Sequence[int]) -> _Complex:
    """Compute Fourier coefficients in two steps, across the seconds and then within them (Cooley and Tukey).

    The result is (seconds, len(hertz)): row r of a column is at its whole number of Hz plus r / seconds.
    """
    rows, within = np.arange(seconds), np.arange(rate)
    across, table = _turns(rows, rows, seconds) / (seconds * rate), signal.reshape(seconds, rate)
    partial = _Complex(across.real @ table, across.imag @ table)
    return partial.times(_turns(rows, within, seconds * rate)).dot(_turns(within, hertz, rate))


def _band(hertz: Sequence[int], low: float, high: float) -> NDArray[np.float64]:
    """Give the weights on a window's `_spectrum`, flattened, that sum its power to `filtering.band_power`."""
    bins = np.add.outer(np.arange(WINDOW_SECONDS), WINDOW_SECONDS * np.array(hertz)).ravel()
    return np.asarray(2.0 * ((bins >= round(low * WINDOW_SECONDS)) & (bins < round(high * WINDOW_SECONDS))))


def _with_hum_continued(graph: Graph, known: Value, tail: Value, rate: int) -> tuple[Value, Value | float]:
    """Put the mains hum in phase in a window's mirrored tail, and return that with the power at 50 or 60 Hz."""
    if not (tones := filtering.mains_tones(rate)):
        return tail, 0.0
    hertz = sorted({*range(1, 45), *(tone + step for tone in tones for step in (-3, -1, 0))})
    power = _spectrum(graph.joined(known, tail), WINDOW_SECONDS, rate, hertz).power.reshape(-1)
    peaks = power @ np.transpose([_band(hertz, at - 0.5, at + 0.5) - 2 * _band(hertz, at - 3, at - 2) for at in tones])
    strong = peaks > power @ (filtering.DISTURBING_SHARE * _band(hertz, 1, 45))
    fits = np.transpose([filtering.tone_fit(rate, tone) for tone in tones])
    size, end, speeds = len(fits), (WINDOW_SECONDS - 1) * rate, 2 * np.pi * np.array(tones) / rate
    earlier, latest = (
        _Complex(piece @ fit.real, piece @ fit.imag)
        for piece, fit in (
            (known[end - 2 * size : end - size], fits * np.exp(1j * speeds * size)),
            (known[end - size : end], fits),
        )
    )
    change = _Complex(
        latest.real * earlier.real + latest.imag * earlier.imag, latest.imag * earlier.real - latest.real * earlier.imag
    )
    turn = 2 * graph("Atan", change.imag / (graph("Sqrt", change.power) + change.real + 1e-30))
    lead = turn * ((size - 1) / (2 * size))
    sine = latest.real * graph("Sin", lead) + latest.imag * graph("Cos", lead)
    steps = np.arange(1.0, rate + 1)[:, None]
    waves = graph("Sin", turn * (steps / size) + steps * speeds % (2 * np.pi))
    mains = [peaks[at : at + 1] for at, tone in enumerate(tones) if tone in filtering.MAINS_HZ]
    return tail - waves @ (2 * sine * strong), graph("Max", *mains)


def _filtered(graph: Graph, window: Value, band: Filter, rate: int) -> tuple[Value, Value | float]:
    """Filter and resample the last 30 s of a 35 s window, as `Windows.filtered` does. Also return its hum's power."""
    known, size, ends = (WINDOW_SECONDS - 1) * rate, WINDOW_SECONDS * rate, max(1, round(rate / 10))
    level = window - window[0:ends].sum() / ends
    tail = level[known - 2 : known - 2 - rate : -1]
    rise = tail[rate - ends : rate].sum() / ends
    tail, hum = _with_hum_continued(graph, level, tail, rate)
    hertz, rows, within = range(RATE // 2 + 1), np.arange(WINDOW_SECONDS), np.arange(RATE)
    spectrum = _spectrum(graph.joined(level, tail) - rise * (np.arange(size) / size), WINDOW_SECONDS, rate, hertz)
    response = filtering.frequency_response(band, rate)
    gain = np.zeros(WINDOW_SECONDS * len(hertz), dtype=complex)
    gain[: len(response)] = 2 * response  # each frequency stands for its negative too, but for the two at the ends
    gain[[0, WINDOW_SECONDS * RATE // 2]] /= 2
    seconds = spectrum.times(gain.reshape(-1, WINDOW_SECONDS).T).dot(_turns(hertz, within, -RATE))
    seconds = seconds.times(_turns(rows, within, -WINDOW_SECONDS * RATE))
    across = _turns(HISTORY_SECONDS + np.arange(_SECONDS), rows, -WINDOW_SECONDS)
    signal = (across.real @ seconds.real - across.imag @ seconds.imag).reshape(-1)
    if not (band.low and band.low < rate / 2):
        signal = signal + rise * (np.arange(band.samples) / (WINDOW_SECONDS * RATE))
        signal = signal - signal.sum() / band.samples
    return signal, hum


def _flat(graph: Graph, samples: Value, rate: int) -> tuple[Value, Value]:
    """Tell whether an epoch is flat at a stretch, and for most of its length, as `artefacts.flat_stretches` does."""
    size = round(artefacts.FLAT_PIECE_SECONDS * rate)
    run, row = round(artefacts.FLAT_SECONDS / artefacts.FLAT_PIECE_SECONDS), samples.reshape(1, 1, -1)
    top, bottom = (graph("MaxPool", row * sign, kernel_shape=[size], strides=[size]) for sign in (1, -1))
    moving = top + bottom > artefacts.FLAT_MICROVOLTS
    still = 1 - graph("MaxPool", moving, kernel_shape=[run])
    return still.reshape(-1).sum() > 0, moving.reshape(-1).sum() < _SECONDS * rate // size / 2


def _running_amplitude(graph: Graph, size: Value, counts: Value, flagged: Value, floor: float) -> Value:
    """Take one step of `RunningAmplitude`. The state holds the sizes of the last epochs, with 0 for none."""
    medians, numbers = [], []
    for newest in (size, size * (1 - flagged)):
        before = graph.state(amplitude.MEMORY_EPOCHS)
        recent = graph.where(counts, graph.joined(before[1 : amplitude.MEMORY_EPOCHS], newest), before)
        graph.update(before, recent)
        numbers.append((recent > 0).sum())
        falling = graph("TopK", recent, _integers(amplitude.MEMORY_EPOCHS), more=[f"{recent.name}_places"])
        medians.append(graph("Gather", falling, graph("Cast", graph("Floor", numbers[-1] / 2), to=7)))
    (healthy, unflagged), (count, clean) = medians, numbers
    scale = graph.where(count > 0, healthy, size)
    enough = (count > clean) * (clean > count * amplitude.LEAST_UNFLAGGED - 1e-3)
    return graph("Max", graph.where(enough, graph("Min", scale, unflagged), scale), floor or 1e-12)


def network_input_graph(
    graph: Graph, samples: Value, signals: Sequence[Signal], rate: int
) -> tuple[Value, Value, Value]:
    """Add the path from one epoch's raw samples to what an encoder takes.

    Parameters
    ----------
    graph : Graph
    samples : Value (channels, 30 × rate)
        In µV, with NaN for what is missing.
    signals : sequence of Signal
        What each row is.
    rate : int

    Returns
    -------
    microvolts, scaled : Value (1, channels, 3000)
        The filtered epoch as it is, and over its running amplitude.
    usable : Value (1,)
        0 if any sample is missing, or the EEG is mostly flat.
    """
    length, held = _SECONDS * rate, HISTORY_SECONDS * rate
    filtered, scaled, usable = [], [], []
    for row, signal in enumerate(signals):
        kind, given = KINDS[signal.kind], samples[row : row + 1].reshape(-1)
        finite = graph("Abs", given) < _LARGEST_MICROVOLTS
        raw, whole = graph.where(finite, given, 0.0), finite.sum() > length - 0.5
        history, has_history = graph.state(held), graph.state(1)
        graph.update(history, raw[length - held : length])
        graph.update(has_history, finite.sum() > 0)
        window = graph.joined(graph.where(has_history, history, raw[held:0:-1]), raw)
        epoch, hum = _filtered(graph, window, Filter(*signal.band), rate)
        size = graph("Abs", epoch).sum() / (_SECONDS * RATE)
        flagged, (flat, dead) = size > min(kind.high_microvolts, _LARGEST_MICROVOLTS), _flat(graph, raw, rate)
        if signal.kind == "eeg":
            humming = artefacts.HUM_SHARE * (epoch * epoch).sum() / (_SECONDS * RATE) < hum
            power = _spectrum(epoch, _SECONDS, RATE, range(*amplitude.STEADY_BAND_HZ)).power
            flagged, size = graph("Max", flagged, humming), graph("Sqrt", 2 * power.reshape(-1).sum())
        counts = whole * (1 - flat) * (1 - dead) * (size > 0)
        scale = _running_amplitude(graph, size, counts, flagged, kind.floor_microvolts)
        filtered.append(epoch)
        scaled.append(graph("Clip", epoch / (scale * INPUT_SCALE), -INPUT_LIMIT, INPUT_LIMIT))
        usable.append(whole * (1 - dead) if signal.kind == "eeg" else whole)
    microvolts, ratios = (graph.joined(*rows).reshape(1, len(signals), -1) for rows in (filtered, scaled))
    return microvolts, ratios, graph("Min", *usable)
