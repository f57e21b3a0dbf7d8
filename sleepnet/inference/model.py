"""A trained model, ready to stage recordings."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.ages import days_from_years
from sleepnet.data.extraction import Source
from sleepnet.epochs import Epochs, Inputs
from sleepnet.errors import InputError, warn
from sleepnet.evaluation.review import trust_warning
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.staging import Weighed, marked_seen
from sleepnet.io.opening import is_recording, open_recording
from sleepnet.io.recording import Recording
from sleepnet.stagers.protocol import Fitted
from sleepnet.stagers.variants import Variant
from sleepnet.stages import Scheme

if TYPE_CHECKING:
    from mne.io import BaseRaw

    from sleepnet.inference.stream import Stream

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Made by `load_model`, `finetune` and `train`. Only the methods and properties without an underscore that
    docs/python.md lists are promised.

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
        source = self._source(recording, eeg=eeg, causal=causal, age_years=age_years)
        return self._staged(source, source.chunks(), variant, causal)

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
        from sleepnet.inference.stream import Amplifier, Stream

        amplifier = Amplifier(channels, rate, unit, start)
        return Stream(self, self._source(amplifier, eeg=eeg, causal=True, age_years=age_years), variant, amplifier.gain)

    def save(self, path: str | Path) -> None:
        """Write the model file, whole or not at all."""
        from sleepnet.inference.model_file import save_model

        save_model(self, Path(path))

    def _variant(self, name: str | None) -> Variant:
        if name is not None and name not in self.fitted.variants:
            raise InputError(f"This model has no variant '{name}'. Choose one of: {', '.join(self.variants)}.")
        return self.fitted.variants[name or self.fitted.default]

    def _source(
        self,
        recording: str | Path | BaseRaw | Recording,
        *,
        eeg: str | None = None,
        causal: bool = False,
        age_years: float | None = None,
        ptt: Path | None = None,
    ) -> Source:
        inputs = self.inputs
        if causal and not inputs.causal:
            raise InputError(
                "This model's heart features span 135 s after each epoch, so it cannot stage live or causally. "
                "Stage the finished recording without --causal, or use an EEG model."
            )
        if eeg is not None and inputs.eeg is None:
            raise InputError("This model reads no EEG. Leave out --eeg.")
        if eeg is not None or causal:  # judging the cleaner side would look into the future
            inputs = replace(inputs, eeg=eeg or inputs.eeg, cleaner_side=False)
        age_days = days_from_years(age_years)
        if isinstance(recording, str | os.PathLike):
            path = Path(recording)
            if inputs.eeg is None and path.suffix.lower() in _TABLES and not is_recording(path):
                return Source(None, inputs, beats=path, ptt=ptt, age_days=age_days)
        opened = recording if isinstance(recording, Recording) else open_recording(recording)
        source = Source(opened, inputs, ptt=ptt, age_days=age_days)
        self._check_units(source.name, source.in_microvolts)
        return source

    def _check_units(self, name: str, in_microvolts: bool) -> None:
        if self.microvolts and not in_microvolts:
            raise InputError(
                f"{name} has no unit that converts to µV, and this model depends on the amplitude in µV. "
                "Correct the unit in the file's header, or use a network trained with recipe=default."
            )
        if self.microvolts is False and in_microvolts:
            raise InputError(
                f"{name} is in µV, but this model depends on amplitude and learnt from recordings of unknown unit. "
                "Train on recordings with units, or use a network trained with recipe=default."
            )

    def _seen(self, fingerprint: str) -> list[tuple[float, float]]:
        """The seconds of a recording whose stages this model was fine-tuned on."""
        own = [step for step in self.finetuning if step["recording"] == fingerprint]
        return [(first, last) for step in own for first, last in step["seconds"]]

    def _staged(self, source: Source, chunks: Iterable[Epochs], variant: str | None, causal: bool) -> Hypnogram:
        chosen, start = self._variant(variant), source.recording.start if source.recording else None
        weighed = Weighed.of(self.fitted.stager, chunks, {})
        hypnogram = weighed.decoded(chosen, self.scheme, start, source.channel, {} if causal else None)
        if warning := trust_warning(hypnogram):
            warn(f"{source.name}: {warning}")
        return marked_seen(hypnogram, self._seen(source.fingerprint)) if self.finetuning else hypnogram
