"""Choosing between a derivation and its mirror, where a recording has both."""

from itertools import islice

import numpy as np

from sleepnet.dsp.epoching import Epocher
from sleepnet.epochs import Inputs
from sleepnet.errors import warn
from sleepnet.io.channels.selection import eeg_sides
from sleepnet.io.recording import Derivation, Recording

_SAMPLES, _SAMPLE_SECONDS = 24, 120.0
_CLEARLY_CLEANER = 0.05  # of the epochs; short of that, the side asked for stays


def _flagged_share(recording: Recording, side: Derivation, inputs: Inputs) -> float:
    """Judged on stretches spread over the recording. An unusable epoch counts double."""
    faults = []
    for since in np.unique(np.linspace(0, recording.duration, _SAMPLES, endpoint=False) // _SAMPLE_SECONDS):
        epocher = Epocher(recording.channels, [side], Inputs(band=inputs.band))
        for block in islice(recording.blocks(epocher.wanted, _SAMPLE_SECONDS, since * _SAMPLE_SECONDS), 1):
            faults += [(part.flags > 0) + (~part.usable).astype(float) for part in epocher.push(block.samples)]
    return float(np.concatenate(faults).mean()) if faults else 0.0


def cleaner_side(recording: Recording, wanted: str, inputs: Inputs) -> Derivation:
    asked, *mirrors = eeg_sides(recording, wanted)
    for mirror in mirrors:
        to_beat = _flagged_share(recording, asked, inputs) - _CLEARLY_CLEANER
        if to_beat > 0 and _flagged_share(recording, mirror, inputs) < to_beat:
            warn(f"{recording.name}: using {mirror.name}, which has fewer artefacts than {asked.name}.")
            return mirror
    return asked
