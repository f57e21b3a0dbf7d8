"""Reading a derivation as one run of samples: a stretch of it, or all of it in overlapping pieces."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sleepnet.dsp.convolution import resampler
from sleepnet.io.recording import Block, Derivation, Recording

BLOCK_SECONDS = 1200.0


class Piece(NamedTuple):
    """Unbroken samples at the derivation's rate. Those outside ``first`` to ``last`` seconds are only context."""

    onset: float
    samples: NDArray[np.float32]
    first: float
    last: float


def _derived(recording: Recording, derivation: Derivation, block: Block) -> NDArray[np.float32]:
    leads = [
        np.float32(weight) * resampled(samples, recording.channels[index].rate, derivation.rate)[0]
        for (index, weight), samples in zip(derivation.leads, block.samples, strict=True)
    ]
    count = min(map(len, leads))
    return np.asarray(sum((lead[:count] for lead in leads[1:]), leads[0][:count]))


def read_stretch(recording: Recording, derivation: Derivation, first: float, last: float) -> NDArray[np.float32]:
    """Read a derivation from ``first`` to ``last`` seconds, at its own rate. NaN where nothing was recorded."""
    samples = np.full(round((last - first) * derivation.rate), np.nan, dtype=np.float32)
    for block in recording.blocks([index for index, _ in derivation.leads], last - first + 1, first):
        start, fresh = round((block.onset - first) * derivation.rate), _derived(recording, derivation, block)
        inside = fresh[max(0, -start) : max(0, len(samples) - start)]
        samples[max(0, start) :][: len(inside)] = inside
        if start + len(fresh) >= len(samples):
            break
    samples[np.isinf(samples)] = np.nan
    return samples


def overlapping_pieces(recording: Recording, derivation: Derivation, context: float) -> Iterator[Piece]:
    """Yield pieces that tile the recorded time, with up to ``context`` seconds on each side. None crosses a gap."""
    rate = derivation.rate
    held = np.empty(0, dtype=np.float32)
    onset = first = end = 0.0
    for block in recording.blocks([index for index, _ in derivation.leads], BLOCK_SECONDS):
        if len(held) and abs(block.onset - end) > 0.5 / rate:
            yield Piece(onset, held, first, end)
            held = held[:0]
        if not len(held):
            first = block.onset
        elif end - first > 2 * context:
            yield Piece(onset, held, first, end - context)
            held, first = held[-int(2 * context * rate) :], end - context
        fresh = _derived(recording, derivation, block)
        fresh[~np.isfinite(fresh)] = 0
        onset, end = block.onset - len(held) / rate, block.onset + len(fresh) / rate
        held = np.concatenate([held, fresh])
    if len(held):
        yield Piece(onset, held, first, end)


def resampled(samples: NDArray[Any], rate: float, wanted: float) -> tuple[NDArray[Any], float]:
    """Resample to very nearly the wanted rate, and give that rate exactly."""
    ratio = Fraction(wanted / rate).limit_denominator(max(1000, int(rate / wanted) + 1))
    if ratio == 1 or len(samples) < 2:
        return samples, rate
    # The filter's phases differ a little in gain, which would turn an electrode's offset into a tone.
    offset = samples.mean(dtype=np.float64).astype(samples.dtype)
    result = resampler(ratio.numerator, ratio.denominator)(samples - offset)
    result += offset
    return result, rate * ratio.numerator / ratio.denominator
