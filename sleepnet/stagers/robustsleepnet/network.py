"""The forward pass of `sleepnet.nn.robustsleepnet` in NumPy, so that staging needs only the weights.

Arrays keep their epochs on the last axis, which gives every operation long rows to work on. Activations are computed
in place from `numpy.exp`, which is twice as fast as `numpy.tanh`.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float32]
Weights = Mapping[str, Values]  # by their names in the torch module

RATE = 60
WINDOW = 21  # epochs
FEATURES = 50
_FRAME, _HOP = 128, 60  # samples
_TAPER = (np.hanning(_FRAME) / np.hanning(_FRAME).sum()).astype(np.float32)
_POWER_FLOOR, _LEAST_DEVIATION = 1e-20, 1e-6


def log_spectra(samples: Values) -> Values:
    """Turn (epochs, leads, 1800) samples at 60 Hz into log10 power, as (leads, 28 frames, 65 bins, epochs)."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, _FRAME, axis=2)[:, :, ::_HOP]
    spectra = np.fft.rfft(frames * (_TAPER * _FRAME), norm="forward")  # this norm keeps it in single precision
    power = np.maximum(spectra.real**2 + spectra.imag**2, np.float32(_POWER_FLOOR))
    return np.ascontiguousarray(np.moveaxis(np.log(power) / np.float32(np.log(10)), 0, -1))  # quicker than log10


def _standardised(spectra: Values, present: NDArray[np.bool_], length: int) -> Values:
    """Standardise each bin of each lead within each window, in place. The last axis is (length × windows)."""

    def window_sums(values: Values) -> Values:
        counted = values * present[:, None]
        return np.tile(counted.reshape(*counted.shape[:2], length, -1).sum(axis=2), length)[:, None]

    frames = np.maximum(window_sums(np.full_like(spectra[:, 0, :1], spectra.shape[1])), 2)
    spectra -= window_sums(spectra.sum(axis=1)) / frames
    variance = window_sums(np.einsum("lfbe,lfbe->lbe", spectra, spectra)) / (frames - 1)
    spectra *= present[:, None, None] / np.maximum(np.sqrt(variance), _LEAST_DEVIATION)
    return spectra


def _linear(weights: Weights, name: str, values: Values, factor: int = 1) -> Values:
    result = factor * weights[f"{name}.weight"] @ values
    result += factor * weights[f"{name}.bias"][:, None]
    return result


def _one_plus_exp(values: Values) -> Values:
    """Work in place. The logistic function is 1 over this of -x, and tanh is 1 minus 2 over this of 2x."""
    np.exp(values, out=values)
    values += 1
    return values


@np.errstate(over="ignore")  # an infinite exponential gives the right limit
def _attention(weights: Weights, name: str, items: Values, present: NDArray[np.bool_] | bool = True) -> Values:
    """Pool (items, ..., width, epochs) to (..., heads × width, epochs)."""
    query, context = weights[f"{name}.query"], _one_plus_exp(_linear(weights, f"{name}.context", items, 2))
    np.divide(-2, context, out=context)  # tanh less 1, which is all the same to a softmax
    scores = query[:, None] @ context.reshape(*items.shape[:-2], *query.shape, -1)
    scores = np.where(present, scores[..., 0, :], np.float32(-1e30))
    shares = np.exp(scores - scores.max(axis=0))
    pooled = np.einsum("i...he,i...we->...hwe", shares / shares.sum(axis=0), items)
    return np.asarray(pooled.reshape(*items.shape[1:-2], -1, items.shape[-1]))


@np.errstate(over="ignore")
def _gru(weights: Weights, name: str, steps: Values) -> Values:
    """Run a bidirectional GRU over (steps, width, batch). Inputs that would be copies of these share their weights."""
    size = weights[f"{name}.weight_hh_l0"].shape[1]
    outputs = np.empty((len(steps), 2, size, steps.shape[2]), dtype=np.float32)
    signs = np.repeat(np.array([-1, -1, 2], dtype=np.float32), size)[
        :, None
    ]  # for the two gates, and the candidate's tanh
    for direction, suffix in enumerate(("l0", "l0_reverse")):
        of_input, of_state, input_bias, state_bias = (
            signs * weights[f"{name}.{part}_{suffix}"].reshape(3 * size, -1)
            for part in ("weight_ih", "weight_hh", "bias_ih", "bias_hh")
        )
        of_input = of_input.reshape(3 * size, -1, steps.shape[1]).sum(axis=1)
        state_bias[: 2 * size] += input_bias[: 2 * size]
        candidate_bias = np.repeat(input_bias[2 * size :], steps.shape[2], axis=1)
        # The state has a last row of ones, which carries the bias through the product.
        of_state, with_ones = np.hstack([of_state, state_bias]), np.ones((size + 1, steps.shape[2]), dtype=np.float32)
        state = with_ones[:size]
        state[:] = 0
        for step in range(len(steps))[:: 1 - 2 * direction]:
            new, old = of_input @ steps[step], of_state @ with_ones
            gates, candidate = old[: 2 * size], old[2 * size :]
            gates += new[: 2 * size]
            _one_plus_exp(gates)
            candidate /= gates[:size]
            candidate += new[2 * size :]
            candidate += candidate_bias
            np.divide(-2, _one_plus_exp(candidate), out=candidate)
            candidate += 1
            state -= candidate
            state /= gates[size:]
            state += candidate
            outputs[step, direction] = state
    return outputs.reshape(len(steps), 2 * size, -1)


def encode(weights: Weights, spectra: Values, present: NDArray[np.bool_], windows: NDArray[np.intp]) -> Values:
    """Compute the features of each epoch of some windows.

    Parameters
    ----------
    weights : mapping of str to array
    spectra : array (leads, 28, 65, epochs)
        From `log_spectra`.
    present : bool array (leads, epochs)
    windows : int array (length, windows)
        The epochs of each window.

    Returns
    -------
    array (length, 50, windows)
    """
    present = present[:, windows.ravel()]
    if not (read := present.any(axis=1)).all():
        spectra, present = spectra[read], present[read]
    bands = _linear(weights, "bands", _standardised(spectra.take(windows.ravel(), axis=3), present, len(windows)))
    # With one lead, every head can only choose that one.
    frames = bands[0] if len(bands) == 1 else _attention(weights, "over_leads", bands, present[:, None, None])
    frames = _linear(weights, "reduction", _gru(weights, "frame_gru", frames))
    return _attention(weights, "over_frames", frames).reshape(FEATURES, *windows.shape).swapaxes(0, 1)


def classify(weights: Weights, features: Values) -> Values:
    """Turn features of (length, 50, windows) into logits of (length, windows, classes)."""
    for layer in ("sequence.0", "sequence.1"):
        features = (_linear(weights, f"{layer}.shortcut", features) + _gru(weights, f"{layer}.gru", features)) / 2
    return _linear(weights, "classifier", features).swapaxes(1, 2)
