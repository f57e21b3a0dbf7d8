"""Finding whether a recording is unlike those that a model learnt from, by a profile of them that it keeps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import EPOCH_SAMPLES, Epochs
from sleepnet.core.findings import Finding, Severity
from sleepnet.core.flags import NOT_SLEEP, Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, Scheme
from sleepnet.data.night import Night
from sleepnet.stagers.ensemble import ENSEMBLE, EnsembleStager

if TYPE_CHECKING:
    from sleepnet.data.extraction import Source
    from sleepnet.inference.trained import TrainedModel

Floats = NDArray[np.float64]

VERSION = 1
EDGES_HZ = (0.5, 2, 4, 8, 13, 16, 24, 30, 36, 42, 47)
FEWEST_EPOCHS = 5
_EPOCHS_PER_NIGHT = 120
_MOST_NIGHTS = 300
_SPOILT = int(NOT_SLEEP | Flag.FLAT | Flag.MISSING)  # a wrong gain may make every epoch one of high amplitude
_EDGES = (np.array(EDGES_HZ) * EPOCH_SECONDS).astype(int)
_TAPER = (np.hanning(EPOCH_SAMPLES) * np.sqrt(8 / 3)).astype(np.float32)
_NIGHT_HOURS = 8.0
_BANDS = len(EDGES_HZ) - 1
_WIDTH_DECIBELS = 10 * np.log10(np.diff(EDGES_HZ))

_EVERY = 3  # epochs, of which one is measured
_LIVE_HOURS = 0.5  # of signal before anything is said of it
_MIX_HOURS = 4.0  # a nap's stages say little, unless the model learnt from naps
_GAIN_FACTOR, _GAIN_MARGIN = 1.5, 1.2  # from the typical training recording, and beyond the most extreme
_GAIN_FACTOR_WITHOUT_PROFILE = 1.8
_ROLL_OFF_DB = 3.0  # from the typical training recording
_STEEP_DB, _FILTERED_DB = -10.0, -12.0  # EEG by itself seldom falls faster than 1/f⁴, which is -9 dB
_SHAPE_DB = (1.5, 3.0)  # the least and the most that a spectrum must differ by
_MIX_SHARE = 0.25
_ROBUST = "train with model=lda (or another classical model) and model.features=[eeg_relative]"
_WAY_OUT = "Have some epochs scored with `sleepnet review`, and fine-tune on them."


def _eeg_of(epochs: Epochs) -> NDArray[np.float32] | None:
    """Give the first EEG lead's samples, if there is one at the rate that profiles are made at."""
    return eeg.samples if (eeg := epochs.eeg) and eeg.samples.shape[1] == EPOCH_SAMPLES else None


def measurable(epochs: Epochs) -> NDArray[np.bool_]:
    """Mark the epochs whose spectrum says something of the recording."""
    return np.asarray(epochs.usable & (epochs.flags & _SPOILT == 0) & (epochs.eeg.present if epochs.eeg else False))


def band_decibels(eeg: NDArray[np.float32]) -> Floats:
    """Compute each epoch's power between neighbouring `EDGES_HZ`, in dB over one squared unit."""
    spectrum = np.fft.rfft(eeg * _TAPER, norm="forward")[:, : _EDGES[-1]]
    power = np.add.reduceat(np.abs(spectrum).astype(np.float64) ** 2, _EDGES[:-1], axis=1)
    return np.asarray(10 * np.log10(np.maximum(2 * power, 1e-300)))


def _spread(values: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)]


def _rows(rows: Sequence[Floats], decimals: int) -> list[list[float]]:
    """Round rows and sort them by value, so that a row cannot be matched to a name or to a row of another list."""
    return sorted(np.round(row, decimals).tolist() for row in rows)


def training_profile(nights: Sequence[Night], scheme: Scheme) -> dict[str, Any]:
    """Sum up each training recording in a few numbers, which name nobody, for ``Model.training["profile"]``.

    Returns
    -------
    dict
        JSON-like, and empty if there is no EEG. ``spectra`` has a row of band powers in dB per recording, and
        ``stage_spectra`` one per stage. ``stage_mixes`` has a row of class shares per recording; partly
        labelled epochs make it sum to less than one. ``low_pass_hz`` lists the headers' filters, 0 for none.
    """
    nights = [
        nights[at] for at in _spread(np.arange(len(nights)), _MOST_NIGHTS) if _eeg_of(nights[at].epochs) is not None
    ]
    spectra, mixes, hours, sampled, labels = [], [], [], [], []
    for night in nights:
        own, scored = night.labels(scheme), int(night.candidates(scheme).any(axis=1).sum())
        if scored:
            mixes.append(np.bincount(own[own >= 0], minlength=len(scheme.classes)) / scored)
            hours.append(scored * EPOCH_SECONDS / 3600)
        if len(rows := _spread(np.flatnonzero(measurable(night.epochs)), _EPOCHS_PER_NIGHT)) >= FEWEST_EPOCHS:
            sampled.append(band_decibels(night.epochs.of_kind("eeg")[0].samples[rows]))
            spectra.append(sampled[-1].mean(axis=0))
            labels.append(own[rows])
    if not spectra:
        return {}
    pooled, stages = np.concatenate(sampled), np.concatenate(labels)
    common = [label for label in range(len(scheme.classes)) if (stages == label).sum() >= FEWEST_EPOCHS]
    return {
        "version": VERSION,
        "edges_hz": list(EDGES_HZ),
        "in_microvolts": all(night.in_microvolts for night in nights),
        "low_pass_hz": sorted({float(night.low_pass or 0) for night in nights}),
        "spectra": _rows(spectra, 1),
        "stage_spectra": _rows([pooled[stages == label].mean(axis=0) for label in common], 1),
        "stage_mixes": _rows(mixes, 2),
        "usual_hours": round(float(np.median(hours)), 1) if hours else 0.0,
    }


def band_sum(spectra: Floats, low: float, high: float) -> Floats:
    """Sum the power between two of `EDGES_HZ`, in dB."""
    bands = spectra[..., EDGES_HZ.index(low) : EDGES_HZ.index(high)]
    return np.asarray(10 * np.log10((10 ** (bands / 10)).sum(axis=-1)))


def amplitude(spectra: Floats) -> Floats:
    """Give the root mean square of theta and alpha, which changes little with the stage."""
    return np.asarray(10 ** (band_sum(spectra, 4, 13) / 20))


def roll_off(spectra: Floats) -> Floats:
    """Give the power density at 42-47 Hz over that at 24-30 Hz, in dB, where a clinical low-pass filter shows."""
    density = spectra - _WIDTH_DECIBELS
    return np.asarray(density[..., EDGES_HZ.index(42)] - density[..., EDGES_HZ.index(24)])


def shape_distances(spectrum: Floats, spectra: Floats) -> Floats:
    """Measure how far a spectrum's shape is from each of others', in dB up to 24 Hz, whatever the gain."""
    return np.asarray((spectra - spectrum)[:, : EDGES_HZ.index(24)].std(axis=1))


def _profiles(steps: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    found = [step.get("profile") for step in steps]
    return [one for one in found if isinstance(one, dict) and one.get("version") == VERSION]


def _no_spectra() -> Floats:
    return np.empty((0, _BANDS))


@dataclass(frozen=True, eq=False)
class TrainingProfile:
    """The recordings that a model fits: those that it was fine-tuned on, or else those that it was trained on."""

    spectra: Floats = field(default_factory=_no_spectra)
    stage_spectra: Floats = field(default_factory=_no_spectra)
    stage_mixes: Floats = field(default_factory=lambda: np.empty((0, 0)))
    low_passes: tuple[float, ...] = ()  # 0 for a header that states none
    usual_hours: float = 0.0
    in_microvolts: bool | None = None
    # From a classical model's feature scaling, where there is no profile:
    usual_amplitude: float | None = None
    usual_gamma_over_beta: float | None = None  # dB

    @classmethod
    def of(cls, model: TrainedModel) -> TrainingProfile:
        trained, finetuned = _profiles([model.training]), _profiles(model.finetuning)
        if not (fitting := finetuned or trained):
            return cls._from_scaling(model)

        def rows(profiles: list[dict[str, Any]], key: str, width: int) -> Floats:
            return np.array([row for one in profiles for row in one[key]], dtype=np.float64).reshape(-1, width)

        try:
            return cls(
                rows(fitting, "spectra", _BANDS),
                rows(fitting, "stage_spectra", _BANDS),
                # A patient's few scored epochs widen the range of usual mixes, but cannot set it.
                rows(trained and trained + finetuned, "stage_mixes", len(model.classes)),
                tuple(float(hertz) for one in fitting for hertz in one["low_pass_hz"]),
                float(trained[0]["usual_hours"]) if trained else _NIGHT_HOURS,
                bool(fitting[0]["in_microvolts"]),
            )
        except (KeyError, TypeError, ValueError):  # a damaged profile costs warnings, not the stages
            return cls._from_scaling(model)

    @classmethod
    def _from_scaling(cls, model: TrainedModel) -> TrainingProfile:
        stager: Any = model.fitted.stager
        if (design := getattr(stager, "design", None)) is None:
            return cls()
        scaling = design.scaling
        centres = np.where(scaling.floor > 0, np.exp(np.minimum(scaling.centre, 700)), scaling.centre)
        power = dict(zip(design.names, centres.tolist(), strict=True))
        theta, alpha, beta, gamma = (
            power.get(f"eeg_{band}_power_uv2", 0) for band in ("theta", "alpha", "beta", "gamma")
        )
        if min(theta, alpha, beta, gamma) <= 0:
            return cls()
        return cls(
            in_microvolts=model.microvolts,
            usual_amplitude=float(np.sqrt(theta + alpha)),
            usual_gamma_over_beta=float(10 * np.log10(gamma / beta)),
        )


def _highest_hertz(model: TrainedModel) -> float:
    """Give the highest frequency that sways the model."""
    if model.traits.highest_hertz:
        return model.traits.highest_hertz
    if "eeg_relative" in model.inputs.features:
        return 24.0
    eeg = model.inputs.first("eeg")
    return min(eeg.band[1] or 48.0, 48.0) if eeg else 48.0


def stated_low_pass(source: Source) -> float | None:
    """Give the recorder's low-pass on the EEG, in Hz, if the header states one."""
    channels = source.recording.channels if source.recording else ()
    leads = source.eeg_leads[0].leads if source.eeg_leads else ()
    return min(filter(None, (channels[index].low_pass for index, _ in leads)), default=None)


class _Comparison:
    """Compares one recording with a single model's training recordings."""

    def __init__(self, model: TrainedModel, source: Source | Night) -> None:
        self._model, self._profile, self._highest = model, TrainingProfile.of(model), _highest_hertz(model)
        self._low_pass = source.low_pass if isinstance(source, Night) else stated_low_pass(source)
        self._in_microvolts = source.in_microvolts
        self._sum, self._count, self._seen = np.zeros(len(EDGES_HZ) - 1), 0, 0

    def add(self, epochs: Epochs) -> None:
        comparable = len(self._profile.spectra) or self._profile.usual_amplitude or self._highest >= EDGES_HZ[-1]
        if comparable and (eeg := _eeg_of(epochs)) is not None:
            rows = np.flatnonzero(measurable(epochs))
            chosen = rows[-self._seen % _EVERY :: _EVERY]
            self._seen += len(rows)
            for first in range(0, len(chosen), 120):
                self._sum += band_decibels(eeg[chosen[first : first + 120]]).sum(axis=0)
            self._count += len(chosen)

    def findings(self, hypnogram: Hypnogram | None) -> list[Finding]:
        if self._model.inputs.eeg is None:
            return []
        bandwidth, size, shape = self._header(), None, None
        hours, ended = self._seen * EPOCH_SECONDS / 3600, hypnogram is not None
        if self._count >= FEWEST_EPOCHS and (ended or hours >= _LIVE_HOURS):
            spectrum, spectra = self._sum / self._count, self._profile.spectra
            if short := hours < self._profile.usual_hours / 2:  # it may hold a single stage
                spectra = np.vstack([spectra, self._profile.stage_spectra])
            bandwidth, size = bandwidth or self._bandwidth(spectrum, spectra), self._amplitude(spectrum, spectra)
            shape = self._shape(spectrum, spectra) if ended or not short else None
        mix = None if hypnogram is None else self._stage_mix(hypnogram)
        found = (
            Finding("unfamiliar_bandwidth", Severity.CAUTION, bandwidth or ""),
            Finding("unfamiliar_amplitude", Severity.CAUTION, size or ""),
            Finding("unfamiliar_spectrum", Severity.CAUTION, shape or ""),
            Finding("unfamiliar_stage_mix", Severity.CAUTION, mix or ""),
        )
        return [finding for finding in found if finding.text]

    def _header(self) -> str | None:
        stated, trained = self._low_pass, self._profile.low_passes
        if not stated or stated >= self._highest - 1 or any(0 < hertz <= stated + 1 for hertz in trained):
            return None
        unknown = "" if trained or self._highest <= 30 else ", unless it was trained on such recordings"
        remedy = f", or {_ROBUST}, which needs nothing over 24 Hz" if stated >= 24 else ""
        return (
            f"The header states a low-pass filter at {stated:g} Hz, and this model reads a bandwidth of "
            f"{self._highest:g} Hz. It may mistake wake for sleep{unknown}. Export without the filter{remedy}."
        )

    def _bandwidth(self, spectrum: Floats, spectra: Floats) -> str | None:
        if self._highest < EDGES_HZ[-1]:
            return None
        own, stored = float(roll_off(spectrum)), self._profile.usual_gamma_over_beta
        if len(spectra):
            usual, others = float(np.median(roll_off(self._profile.spectra))), roll_off(spectra)
            if own > max(usual + _ROLL_OFF_DB, np.percentile(others, 97.5) + 1):
                return (
                    f"The bandwidth is unlike the training recordings': the EEG keeps {own - usual:.0f} dB more near "
                    "45 Hz. They may have had a low-pass filter, or this recording may be noisier. The model may "
                    f"mistake sleep for wake. Fine-tune it, or {_ROBUST}."
                )
            narrow = own < min(usual - _ROLL_OFF_DB, float(np.percentile(others, 2.5)))
        elif stored is not None:
            narrow = own < _STEEP_DB and float(band_sum(spectrum, 30, 47) - band_sum(spectrum, 13, 30)) < stored - 1
        else:
            narrow = own < _FILTERED_DB
        if not narrow:
            return None
        compared = "unlike the training recordings'" if len(spectra) else f"less than the {self._highest:g} Hz it reads"
        return (
            f"The model may mistake wake for sleep, because the bandwidth is {compared}: the EEG falls by "
            f"{-own:.0f} dB from 27 to 45 Hz, as behind a recorder's low-pass filter. "
            f"Export without the filter, or {_ROBUST}."
        )

    def _amplitude(self, spectrum: Floats, spectra: Floats) -> str | None:
        profile, own = self._profile, float(amplitude(spectrum))
        if self._model.microvolts is None or profile.in_microvolts != self._in_microvolts:
            return None
        if len(spectra):
            usual = float(np.median(amplitude(profile.spectra)))
            least, most = np.percentile(amplitude(spectra), [2.5, 97.5])
            low, high = min(usual / _GAIN_FACTOR, least / _GAIN_MARGIN), max(usual * _GAIN_FACTOR, most * _GAIN_MARGIN)
        elif usual := profile.usual_amplitude or 0.0:
            low, high = usual / _GAIN_FACTOR_WITHOUT_PROFILE, usual * _GAIN_FACTOR_WITHOUT_PROFILE
        else:
            return None
        if low <= own <= high:
            return None
        sizes = f" ({own:.3g} against {usual:.3g} µV at 4-13 Hz)" if self._in_microvolts else ""
        return (
            f"The amplitude is {own / usual:.2g} times that of the typical training recording{sizes}, and this model "
            f"depends on it. Check the gain, the unit (--unit) and the derivation. If they are right, fine-tune the "
            f"model, or {_ROBUST}, which ignores the gain."
        )

    def _shape(self, spectrum: Floats, spectra: Floats) -> str | None:
        if not len(training := self._profile.spectra):
            return None
        # How far each training recording lies from its nearest neighbour says how varied they are.
        usual = [np.sort(shape_distances(row, training))[1] for row in training] if len(training) > 1 else [2.0]
        distances = shape_distances(spectrum, spectra)
        if distances.min() <= np.clip(1.3 * np.percentile(usual, 95), *_SHAPE_DB):
            return None
        difference = (spectrum - spectra[distances.argmin()])[: EDGES_HZ.index(24)]
        more, less = (
            f"{EDGES_HZ[band]:g}-{EDGES_HZ[band + 1]:g} Hz" for band in (difference.argmax(), difference.argmin())
        )
        return (
            f"The spectrum is unlike that of every training recording: beside the nearest, it has "
            f"{np.ptp(difference):.0f} dB more at {more} than at {less}. Another derivation, age or drug does this, "
            f"and the model's confidence does not show it. {_WAY_OUT}"
        )

    def _stage_mix(self, hypnogram: Hypnogram) -> str | None:
        mixes, usual_hours, classes = self._profile.stage_mixes, self._profile.usual_hours, self._model.classes
        stages = hypnogram.stages[hypnogram.flags & NOT_SLEEP == 0]
        counts = np.array([(stages == name).sum() for name in classes], dtype=np.float64)
        hours = counts.sum() * EPOCH_SECONDS / 3600
        if (
            hypnogram.scheme != self._model.scheme
            or not len(mixes)
            or not hours
            or hours < min(_MIX_HOURS, 0.75 * usual_hours)
        ):
            return None
        shares = counts / counts.sum()
        # The share of epochs that would have to change their stage for a training recording's scoring to fit.
        distances = np.maximum(mixes - shares, 0).sum(axis=1)
        if hours > 1.5 * usual_hours and (sleep := 1 - shares[0]) > 0:  # it holds the day too, so wake is left out
            asleep = mixes[mixes[:, 0] < 1]
            distances = np.append(
                distances, np.maximum(asleep[:, 1:] / (1 - asleep[:, :1]) - shares[1:] / sleep, 0).sum(axis=1)
            )
        if distances.min() <= _MIX_SHARE:
            return None
        listed = ", ".join(f"{name} {share:.0%}" for name, share in zip(classes, shares, strict=True))
        return (
            f"The stage mix ({listed}) is unlike that of every training recording. Either this sleep is unusual, "
            f"or the model mistakes one stage for another. {_WAY_OUT}"
        )


class ShiftCheck:
    """Compares one recording with a model's training recordings as its epochs go by, in flat memory.

    Parameters
    ----------
    model : TrainedModel
        Any model. One that reads no EEG draws no finding. An ensemble's members are each compared.
    source : Source or Night
        The recording, of whose header the unit and the low-pass filter are read.
    """

    def __init__(self, model: TrainedModel, source: Source | Night) -> None:
        stager = model.fitted.stager
        self._ensemble = stager if isinstance(stager, EnsembleStager) and stager.pooling == ENSEMBLE else None
        self._comparisons = [_Comparison(one, source) for one in (model.members if self._ensemble else [model])]

    def add(self, epochs: Epochs) -> None:
        """Measure the next epochs."""
        parted = self._ensemble.epochs_of_members(epochs) if self._ensemble else [epochs]
        for comparison, own in zip(self._comparisons, parted, strict=True):
            comparison.add(own)

    def watching(self, chunks: Iterable[Epochs]) -> Iterator[Epochs]:
        """Yield the same chunks, each measured on its way."""
        for chunk in chunks:
            self.add(chunk)
            yield chunk

    def findings(self, hypnogram: Hypnogram | None = None) -> list[Finding]:
        """List what has been found so far, each cause once. Pass the ``hypnogram`` once the recording has ended."""
        return list({found.code: found for one in self._comparisons for found in one.findings(hypnogram)}.values())
