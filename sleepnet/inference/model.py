"""A trained model, ready to stage recordings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from sleepnet.arguments import checked
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.archive import save_model
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.inference.stream import Amplifier, LiveStaging, Stream
from sleepnet.inference.trained import TrainedModel
from sleepnet.io.recording import Recording

if TYPE_CHECKING:
    from mne.io import BaseRaw


@dataclass(frozen=True, eq=False, repr=False)
class Model(TrainedModel):
    """A trained model, as `load_model` and `finetune` return it.

    Attributes
    ----------
    classes : tuple of str
        The stages that it tells apart.
    variants : tuple of str
        The ways through the model, the default first.

    Examples
    --------
    >>> model = sleepnet.load_model("pretrained")  # doctest: +SKIP
    >>> model.stage("night.edf").stages[:3]  # doctest: +SKIP
    array(['W', 'W', 'N1'], dtype='<U5')
    """

    def __repr__(self) -> str:
        return f"<Model {self.method['name']}: {' '.join(self.classes)}>"

    @checked(eeg=("text", "a list"), ptt=("a path",))
    def stage(
        self,
        recording: str | Path | BaseRaw | Recording,
        *,
        eeg: str | Sequence[str] | None = None,
        variant: str | None = None,
        causal: bool = False,
        age_years: float | None = None,
        unit: str | None = None,
        ecg: str | None = None,
        ptt: str | Path | None = None,
    ) -> Hypnogram:
        """Stage a recording.

        Parameters
        ----------
        recording : path, mne.io.Raw or Recording
            For a heart model, also a table of beat times.
        eeg : str or list of str, optional
            The derivation to use instead of the model's own, such as ``"C4-M1"``. Several (``"C3-M2,C4-M1"``,
            a list, or ``"all"``) are each staged and then joined, passing over a lead while it is flagged.
        variant : str, optional
            One of `variants`.
        causal : bool
            Use no later epoch, which gives what `stream` gave live.
        age_years : float, optional
            For models that use age, and for a warning if the model knows nobody of that age.
        unit : str, optional
            What a stored value of 1 stands for (``"uV"``, ``"mV"``, ``"100uV"``), if the file does not say rightly.
        ecg, ptt : optional
            For heart models: the ECG channel's label, and a table of pulse transit times.

        Returns
        -------
        Hypnogram
            A stage, probabilities and flags for each whole 30 s epoch.

        Examples
        --------
        >>> model.stage("night.edf", eeg="C3-M2,C4-M1").channel  # doctest: +SKIP
        'C3-M2,C4-M1'
        """
        table = None if ptt is None else Path(ptt)
        source = source_for(self, recording, eeg=eeg, causal=causal, age_years=age_years, ecg=ecg, ptt=table, unit=unit)
        return stage_source(self, source, source.chunks(), variant, causal)

    @checked(eeg=("text", "a list"))
    def stream(
        self,
        channels: Sequence[str],
        rate: float,
        *,
        unit: str = "uV",
        start: datetime | None = None,
        eeg: str | Sequence[str] | None = None,
        variant: str | None = None,
        age_years: float | None = None,
    ) -> Stream:
        """Begin staging live.

        Parameters
        ----------
        channels : list of str
            The labels of the rows that `Stream.push` will get.
        rate : float
            Their sampling rate in Hz.
        unit : str
            What a value of 1 stands for, such as ``"uV"``, ``"V"`` or ``"100uV"``; ``""`` if that is unknown.
        start : datetime, optional
            The clock time of the first sample.
        eeg, variant, age_years
            As for `stage`.

        Examples
        --------
        >>> stream = model.stream(["C3-M2", "C4-M1"], rate=256, eeg="all")  # doctest: +SKIP
        """
        amplifier = Amplifier(channels, rate, unit, start)
        source = source_for(self, amplifier, eeg=eeg, causal=True, age_years=age_years)
        return Stream(LiveStaging(self, source, variant), amplifier)

    @checked()
    def save(self, path: str | Path) -> None:
        """Write the model file, whole or not at all.

        A recording is never replaced, and any other file that sleepnet did not write is moved aside first.

        Examples
        --------
        >>> model.save("patient.sleepnet")  # doctest: +SKIP
        """
        save_model(self, Path(path).expanduser())
