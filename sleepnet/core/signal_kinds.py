"""The kinds of signal that a model can read. A new kind of waveform needs only a line in `KINDS`."""

from dataclasses import dataclass

Band = tuple[float | None, float | None]  # the high-pass and the low-pass edge in Hz; None for no such filter


@dataclass(frozen=True)
class Kind:
    """What holds for every signal of one kind.

    Attributes
    ----------
    title : str
        Its name in messages.
    waveform : bool
        Whether it is filtered and cut into epochs. The others are series of events, such as heartbeats.
    band : (float or None, float or None)
        The usual pass band, in Hz.
    high_microvolts : float
        An epoch of a larger mean absolute amplitude is flagged.
    floor_microvolts : float
        The least running amplitude. It lies under any healthy signal's, so that noise is never scaled up.
    slowest_hz : float
        A slower channel is an envelope or a trend, and does not count as this signal where that is optional.
    labels : str or None
        A regular expression for the channel's label, for a kind that `sleepnet.io.channels` has no rules for.
    """

    title: str
    waveform: bool = True
    band: Band = (None, None)
    high_microvolts: float = float("inf")
    floor_microvolts: float = 0.0
    slowest_hz: float = 0.0
    labels: str | None = None


KINDS = {
    "eeg": Kind("EEG", band=(0.5, 48.0), high_microvolts=68.0, floor_microvolts=2.0, slowest_hz=32),
    "eog": Kind("EOG", band=(None, 30.0), high_microvolts=152.0, floor_microvolts=1.0, slowest_hz=50),
    "emg": Kind("EMG", band=(5.0, 40.0), high_microvolts=152.0, floor_microvolts=0.1, slowest_hz=80),
    "ecg": Kind("ECG", waveform=False, slowest_hz=40),
    "ptt": Kind("pulse transit time", waveform=False),
}
