"""A trained model, ready to stage recordings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.epochs import Inputs
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.recordings import source_for, stage_source
from sleepnet.inference.stream import Amplifier, LiveStaging, Stream
from sleepnet.io.recording import Recording
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import Scheme

if TYPE_CHECKING:
    from mne.io import BaseRaw


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained model, as `load_model` and `finetune` return it.

    Examples
    --------
    >>> model = sleepnet.load_model("model.sleepnet")  # doctest: +SKIP
    >>> model.stage("night.edf").stages[:3]  # doctest: +SKIP
    array(['W', 'W', 'N1'], dtype='<U5')
    """

    scheme: Scheme
    inputs: Inputs
    fitted: Fitted
    method: Mapping[str, Any]  # the ``model`` settings that it was trained with
    training: Mapping[str, Any]  # a summary, with no patient details
    microvolts: bool | None = None  # whether it learnt from µV; None if it does not care
    finetuning: tuple[Mapping[str, Any], ...] = field(default=())

    def __repr__(self) -> str:
        return f"<Model {self.method['name']}: {' '.join(self.classes)}>"

    @property
    def classes(self) -> tuple[str, ...]:
        return self.scheme.classes

    @property
    def variants(self) -> tuple[str, ...]:
        """The ways through the model, the default first."""
        return tuple(dict.fromkeys([self.fitted.default, *self.fitted.variants]))

    def stage(
        self,
        recording: str | Path | BaseRaw | Recording,
        *,
        eeg: str | None = None,
        variant: str | None = None,
        causal: bool = False,
        age_years: float | None = None,
    ) -> Hypnogram:
        """Stage a recording file or an ``mne.io.Raw``; for a heart model, also a table of beat times.

        Parameters
        ----------
        eeg : the derivation to use instead of the model's own, such as ``"C4-M1"``.
        variant : one of `variants`.
        causal : use no later epoch, which gives what `stream` gave live.
        age_years : for models that use age.
        """
        source = source_for(self, recording, eeg=eeg, causal=causal, age_years=age_years)
        return stage_source(self, source, source.chunks(), variant, causal)

    def stream(
        self,
        channels: Sequence[str],
        rate: float,
        *,
        unit: str = "uV",
        start: datetime | None = None,
        eeg: str | None = None,
        variant: str | None = None,
        age_years: float | None = None,
    ) -> Stream:
        """Begin staging live. ``channels`` labels the rows that `Stream.push` will get, at ``rate`` Hz."""
        amplifier = Amplifier(channels, rate, unit, start)
        source = source_for(self, amplifier, eeg=eeg, causal=True, age_years=age_years)
        return Stream(LiveStaging(self, source, variant), amplifier)

    def save(self, path: str | Path) -> None:
        """Write the model file, whole or not at all."""
        from sleepnet.inference.model_file import save_model

        save_model(self, Path(path))
