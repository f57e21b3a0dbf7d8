"""Staging from whichever of the EEG, EOG, EMG and heart each epoch has, run by ONNX Runtime."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs, Trace, network_input, stretches
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.signal_kinds import KINDS
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED, Scheme
from sleepnet.core.wording import listed
from sleepnet.data.covariates import CovariateCoding
from sleepnet.hmm.gaussians import StageGaussians
from sleepnet.stagers.classifiers import softmax
from sleepnet.stagers.leads import FLAGS, PASSED_OVER, USABLE, cleanest
from sleepnet.stagers.network import SlidingWindows, onnx_session
from sleepnet.stagers.protocol import OFFLINE, Evidence, Parts, Stager, Traits, joined

DEFAULT = "multimodal"
HEART_RATE = 4  # Hz, of the intervals between beats
HEART_EPOCHS = EPOCH_SAMPLES // int(HEART_RATE * EPOCH_SECONDS)  # how many the heart's encoder sees
_UNKNOWN = -8.0
_BATCH = 40
_OFTEN_WITHOUT_EEG = 0.1  # of the staged epochs

Values = NDArray[np.float32]
Mask = NDArray[np.bool_]


def signal_sets(kinds: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Name a model's variants, each with the signals that it may use.

    Examples
    --------
    >>> signal_sets(["eeg", "ecg"])
    {'multimodal': ('eeg', 'ecg'), 'eeg_alone': ('eeg',), 'ecg_alone': ('ecg',)}
    """
    sets = {DEFAULT: tuple(kinds)}
    if len(kinds) > 1:
        sets |= {f"{kind}_alone": (kind,) for kind in kinds}
    if len(kinds) > 2 and "eeg" in kinds:
        sets["without_eeg"] = tuple(kind for kind in kinds if kind != "eeg")
        if "ecg" in kinds:
            sets["eeg_and_ecg"] = ("eeg", "ecg")
    return sets


def set_numbers(present: NDArray[Any]) -> NDArray[np.int64]:
    """Number each set of signals, given as (..., signals), by a bit for each signal."""
    return np.asarray((present > 0) @ (1 << np.arange(present.shape[-1])))


class HeartWindows:
    """The heart encoder's inputs, by row: the logarithm of the last minutes' intervals over their running median.

    Nothing is taken from before an epoch that is not ``present``.

    Parameters
    ----------
    intervals : array (epochs, 120)
        In seconds; 0 where unknown.
    scales, present : array (epochs,)
    """

    def __init__(self, intervals: Values, scales: Values, present: Mask) -> None:
        self._intervals, self._scales, self.shape = intervals, scales, (len(present), 1, EPOCH_SAMPLES)
        self._first = np.maximum.accumulate(np.where(present, 0, np.arange(1, len(present) + 1)))

    def __getitem__(self, rows: NDArray[np.int64]) -> Values:
        earlier = rows[:, None] + np.arange(1 - HEART_EPOCHS, 1)
        intervals = self._intervals[earlier.clip(min=0)] * (earlier >= self._first[rows, None])[..., None]
        ratios = intervals.reshape(len(rows), 1, EPOCH_SAMPLES) / self._scales[rows, None, None]
        return np.log(ratios, where=ratios > 0, out=np.full(ratios.shape, _UNKNOWN, np.float32))


@dataclass(frozen=True, eq=False)
class MultimodalStager(Stager):
    """An encoder for each kind of signal, and two heads that join them: one causal, one that sees later epochs."""

    kind = "multimodal"

    widths: dict[str, int]  # the kinds of signal, in the heads' order, each with its number of features
    graphs: dict[str, bytes]
    weights: dict[str, NDArray[Any]]  # torch's, of the heads, for fine-tuning
    temperatures: NDArray[np.float64]  # (2, sets): of the causal and the offline head, by `set_numbers`
    classes: int
    window: int  # how many epochs the offline head sees at once
    covariates: CovariateCoding = field(default_factory=CovariateCoding)
    gaussians: StageGaussians | None = None  # of the EEG's features
    familiar_distance: float = 1.0

    @property
    def traits(self) -> Traits:
        return Traits(joins_leads=True)

    @cached_property
    def _sessions(self) -> dict[str, Any]:
        return {name: onnx_session(self.graphs[f"{name}.onnx"]) for name in (*self.widths, "causal", "offline")}

    @cached_property
    def _sets(self) -> dict[str, Mask]:
        return {name: np.isin([*self.widths], kinds) for name, kinds in signal_sets([*self.widths]).items()}

    @property
    def _mask(self) -> slice:
        return slice(sum(self.widths.values()), sum(self.widths.values()) + len(self.widths))

    def _encoded(self, kind: str, trace: Trace, used: Mask, memory: dict[str, Any]) -> Values:
        features, rows = np.zeros((len(used), self.widths[kind]), np.float32), np.flatnonzero(used)
        if kind == "ecg":
            now = (trace.samples, trace.scales, used)
            held = (
                [np.concatenate(pair) for pair in zip(memory["heart"], now, strict=True)] if "heart" in memory else now
            )
            memory["heart"] = [one[-HEART_EPOCHS:].copy() for one in held]
            windows, earlier = HeartWindows(*held), len(held[0]) - len(used)
        for first in range(0, len(rows), _BATCH):
            some = rows[first : first + _BATCH]
            if kind == "ecg":
                signals = windows[some + earlier]
            else:
                signals = network_input(trace.samples[some], trace.scales[some], scaled=True)[:, None]
            features[some] = self._sessions[kind].run(None, {"signals": signals})[0]
        return features

    def head_inputs(self, epochs: Epochs, memory: dict[str, Any]) -> tuple[Values, Evidence]:
        """Run the encoders. Several EEG leads give the mean of the features of each epoch's cleanest.

        Returns
        -------
        inputs : array (epochs, inputs)
            As `sleepnet.nn.multimodal.JoiningHead` takes them.
        account : dict of str to array (epochs,)
            Which epochs are usable, their flags, and which EEG leads were passed over.
        """
        features, present, account = [], [], {}
        used_flags, all_flags = np.zeros((2, len(epochs)), np.uint32)
        # A further EEG lead may save an epoch that is unusable because every first lead is absent.
        allowed = epochs.usable | ~np.any([leads[0].present for leads in epochs.traces.values() if leads], axis=0)
        for kind, width in self.widths.items():
            traces, total, counts = epochs.traces.get(kind, ()), np.zeros((len(epochs), width)), np.zeros(len(epochs))
            if traces:
                flags = np.stack([trace.flags for trace in traces])
                chosen = cleanest(flags, np.stack([trace.present & allowed for trace in traces]))
                for trace, used in zip(traces, chosen, strict=True):
                    total, counts = total + self._encoded(kind, trace, used, memory), counts + used
                    if len(traces) > 1:
                        account[PASSED_OVER + trace.derivation] = chosen.any(axis=0) & ~used
                used_flags |= np.bitwise_or.reduce(np.where(chosen, flags, np.uint32(0)))
                all_flags |= np.bitwise_or.reduce(flags)
            features.append(total / np.maximum(counts, 1)[:, None])
            present.append(counts > 0)
        usable = np.any(present, axis=0)
        account |= {USABLE: usable, FLAGS: np.where(usable, used_flags, all_flags)}
        return np.hstack([*features, np.transpose(present), self.covariates(epochs)], dtype=np.float32), account

    def features(self, epochs: Epochs) -> Values:
        """Give every encoder's features side by side, as (epochs, width); zero where a signal is absent."""
        return self.head_inputs(epochs, {})[0][:, : self._mask.start]

    def _by_set(self, inputs: Values) -> Values:
        """Repeat (epochs, inputs) as (epochs, variants, inputs), each with only its own signals present."""
        repeated = np.repeat(inputs[:, None], len(self._sets), axis=1)
        repeated[..., self._mask] *= np.array([*self._sets.values()])
        return repeated

    def _causal_logits(self, inputs: Values, usable: Mask, memory: dict[str, Any]) -> NDArray[np.float64]:
        session, logits = self._sessions["causal"], np.zeros((len(inputs), len(self._sets), self.classes))
        blank = (np.zeros(session.get_inputs()[1].shape, np.float32),) * 2
        hidden, cell = memory.get("lstm", blank)
        for span in stretches(usable):
            hidden, cell = blank if span.start else (hidden, cell)
            feed = {"inputs": self._by_set(inputs[span]), "hidden": hidden, "cell": cell}
            logits[span], hidden, cell = session.run(None, feed)
        if len(usable):
            memory["lstm"] = (hidden, cell) if usable[-1] else blank
        return logits

    def _offline_logits(self, inputs: Values) -> Values:
        return np.reshape(self._sessions["offline"].run(None, {"inputs": self._by_set(inputs)})[0], (len(inputs), -1))

    def _calibrated(self, logits: NDArray[np.float64], present: Mask, head: int) -> Evidence:
        evidence = {}
        for number, (name, allowed) in enumerate(self._sets.items()):
            sets = set_numbers(present & allowed)
            evidence[name] = softmax(logits[:, number] / self.temperatures[head, sets, None])
            evidence[name][sets == 0] = np.nan
        return evidence

    def evidence(self, epochs: Epochs, memory: dict[str, Any]) -> Evidence:
        inputs, evidence = self.head_inputs(epochs, memory)
        present = inputs[:, self._mask] > 0
        evidence |= {f"used_{kind}": present[:, number].astype(float) for number, kind in enumerate(self.widths)}
        for name, allowed in [*self._sets.items()][1:]:
            evidence |= {f"{name}:used_{kind}": np.zeros(len(epochs)) for kind in np.array([*self.widths])[~allowed]}
        if self.gaussians is not None:
            distances = self.gaussians.distances(self.gaussians.components(inputs[:, : self.widths["eeg"]]))
            evidence["novelty"] = np.where(present[:, 0], distances.min(axis=1) / self.familiar_distance, 0)
        if not memory.get(OFFLINE):
            return evidence | self._calibrated(self._causal_logits(inputs, evidence[USABLE], memory), present, 0)
        windows = SlidingWindows(self._offline_logits, self.window, len(self._sets) * self.classes)
        memory.setdefault("windows", windows).push(inputs, evidence[USABLE])
        memory.setdefault("parts", []).append(evidence)
        return {}

    def with_later_epochs(self, evidence: Evidence, usable: Mask, memory: dict[str, Any]) -> Evidence:
        evidence = joined(memory["parts"])
        present = np.column_stack([evidence[f"used_{kind}"] > 0 for kind in self.widths])
        logits = memory["windows"].logits().reshape(len(present), len(self._sets), self.classes)
        return evidence | self._calibrated(logits, present, 1)

    def save(self) -> Parts:
        settings = {name: getattr(self, name) for name in ("window", "familiar_distance")}
        settings |= {"widths": [*self.widths.items()], "covariates": self.covariates.to_json()}
        arrays = {f"weights.{name}": value for name, value in self.weights.items()}
        arrays |= {f"gaussians.{name}": one for name, one in (asdict(self.gaussians) if self.gaussians else {}).items()}
        return Parts(settings, arrays | {"temperatures": self.temperatures}, self.graphs, version=3)

    @classmethod
    def load(cls, parts: Parts, scheme: Scheme) -> Self:
        settings, gaussians = parts.settings, parts.under("gaussians.").arrays
        stager = cls(
            {str(kind): int(width) for kind, width in settings["widths"]},
            parts.files,
            parts.under("weights.").arrays,
            parts.arrays["temperatures"],
            len(scheme.classes),
            int(settings["window"]),
            CovariateCoding.from_json(settings["covariates"]),
            StageGaussians(**gaussians) if gaussians else None,
            float(settings["familiar_distance"]),
        )
        expected = [stager.window, len(stager._sets), stager._mask.stop + stager.covariates.width]
        fits = stager.temperatures.shape == (2, 2 ** len(stager.widths)) and (stager.temperatures > 0).all()
        if not fits or stager._sessions["offline"].get_inputs()[0].shape != expected:
            raise ValueError("its heads do not fit its signals")
        return stager


def signal_findings(hypnogram: Hypnogram) -> list[Finding]:
    """Find whether a model that can use an EEG staged much of a recording without one."""
    curves: Mapping[str, NDArray[Any]] = hypnogram.curves
    if "used_eeg" not in curves:
        return []
    staged = hypnogram.stages != UNSCORED
    without = staged & (curves["used_eeg"] == 0)
    if not without.any() or without.sum() < _OFTEN_WITHOUT_EEG * staged.sum():
        return []
    others = [
        kind.title for name, kind in KINDS.items() if f"used_{name}" in curves and curves[f"used_{name}"][without].any()
    ]
    text = (
        f"{without.sum() / staged.sum():.0%} of the epochs were staged without an EEG, from the {listed(others)}. "
        "That is much less accurate: see the scores of those signals in the report of the model's run."
    )
    first, last = hypnogram.onsets[without][[0, -1]].tolist()
    return [Finding("staged_without_eeg", Severity.CAUTION, text, first, last - first + EPOCH_SECONDS)]
