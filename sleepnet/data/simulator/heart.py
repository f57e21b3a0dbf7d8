"""Heart beats whose rate and variability follow the stage, and the ECG that they make."""

import numpy as np
from numpy.typing import NDArray

from sleepnet.data.simulator.rhythms import RATE, wander
from sleepnet.data.simulator.subjects import Subject

_STEPS = 4  # per second, of the instantaneous heart rate
_PHASES = 8  # templates per sample, so that beats need not fall on samples
_BY_STAGE = np.array(
    [  # log rate against N2; size of the breathing, blood-pressure and slow waves; unevenness of breathing
        [0.15, 0.016, 0.040, 0.050, 0.20],  # W
        [0.04, 0.024, 0.032, 0.030, 0.12],  # N1
        [0.00, 0.036, 0.024, 0.016, 0.06],  # N2
        [-0.02, 0.044, 0.011, 0.007, 0.03],  # N3
        [0.07, 0.016, 0.036, 0.045, 0.22],  # REM
        [-0.02, 0.036, 0.016, 0.011, 0.04],  # N
    ]
)
# P, Q, R, S and T: seconds from R at 60 beats a minute, width, and µV.
_WAVES = ((-0.17, 0.022, 110), (-0.028, 0.009, -110), (0, 0.011, 1050), (0.03, 0.011, -240), (0.27, 0.05, 260))


def draw_beats(subject: Subject, stages: NDArray[np.int64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw the times of the R peaks, in seconds."""
    table = _BY_STAGE * np.exp(rng.normal(0, 0.2, _BY_STAGE.shape[1]))
    table[:, 1:4] *= np.interp(subject.age_years, (0, 5, 20, 70), (0.55, 1.15, 1.1, 0.6))
    if subject.illness:
        table[:, :4] *= subject.illness.contrast
    time = np.arange(len(stages) * 30 * _STEPS + 1) / _STEPS
    middles = 30 * np.arange(len(stages)) + 15

    def course(column: int) -> NDArray[np.float64]:
        return np.interp(time, middles, table[stages, column])

    def noise(seconds: float) -> NDArray[np.float64]:
        return wander(time.shape, seconds * _STEPS, rng)

    def swing(hz: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.sin(2 * np.pi * np.cumsum(hz) / _STEPS)

    log_rate = course(0) + 0.025 * noise(3000) + course(3) * noise(40)
    log_rate += course(1) * 1.4 * swing(subject.breaths / 60 * np.exp(course(4) * noise(8)))
    log_rate += course(2) * 1.4 * swing(0.09 * np.exp(0.25 * noise(15)))
    beats_so_far = np.cumsum(np.minimum(subject.heart_rate * np.exp(log_rate), 215) / 60 / _STEPS)
    return np.interp(np.arange(1, beats_so_far[-1]), beats_so_far, time)


def ecg_samples(
    beats: NDArray[np.float64], subject: Subject, first: int, count: int, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Make ``count`` samples of ECG in µV, from sample ``first`` on."""
    narrowing = np.sqrt(60 / subject.heart_rate)  # a faster heart has shorter waves
    offsets = np.arange(-round(0.26 * narrowing * RATE), round(0.46 * narrowing * RATE))
    time = (offsets - np.arange(_PHASES)[:, None] / _PHASES) / RATE / narrowing
    templates = np.sum([size * np.exp(-0.5 * ((time - at) / width) ** 2) for at, width, size in _WAVES], axis=0)

    near = beats[slice(*np.searchsorted(beats, [first / RATE - 1, (first + count) / RATE + 1]))]
    sample, phase = np.divmod(np.round(near * RATE * _PHASES).astype(np.int64), _PHASES)
    sizes = 1 + 0.06 * np.sin(2 * np.pi * subject.breaths / 60 * near)  # breathing turns the heart's axis
    margin = 2 * RATE
    signal = 30 * (rng.random(count + 2 * margin, dtype=np.float32) - 0.5)
    places = (sample - first + margin)[:, None] + offsets
    np.add.at(signal, places.ravel(), (templates[phase] * sizes[:, None]).astype(np.float32).ravel())
    return signal[margin:-margin]
