"""What a model file tells of its training recordings. Older files, which have no profile, tell a little."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepnet.inference.shift.profile import EDGES_HZ, VERSION, Floats

if TYPE_CHECKING:
    from sleepnet.inference.trained import TrainedModel

_NIGHT_HOURS = 8.0
_BANDS = len(EDGES_HZ) - 1
_WIDTH_DECIBELS = 10 * np.log10(np.diff(EDGES_HZ))


def band_sum(spectra: Floats, low: float, high: float) -> Floats:
    """The power between two of `EDGES_HZ`, in dB."""
    bands = spectra[..., EDGES_HZ.index(low) : EDGES_HZ.index(high)]
    return np.asarray(10 * np.log10((10 ** (bands / 10)).sum(axis=-1)))


def amplitude(spectra: Floats) -> Floats:
    """The root mean square of theta and alpha, which changes little with the stage."""
    return np.asarray(10 ** (band_sum(spectra, 4, 13) / 20))


def roll_off(spectra: Floats) -> Floats:
    """The power density at 42-47 Hz over that at 24-30 Hz, in dB, where a clinical low-pass filter shows."""
    density = spectra - _WIDTH_DECIBELS
    return np.asarray(density[..., EDGES_HZ.index(42)] - density[..., EDGES_HZ.index(24)])


def shape_distances(spectrum: Floats, spectra: Floats) -> Floats:
    """In dB, up to 24 Hz, whatever the gain."""
    return np.asarray((spectra - spectrum)[:, : EDGES_HZ.index(24)].std(axis=1))


def _profiles(steps: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    found = [step.get("profile") for step in steps]
    return [one for one in found if isinstance(one, dict) and one.get("version") == VERSION]


def _no_spectra() -> Floats:
    return np.empty((0, _BANDS))


@dataclass(frozen=True, eq=False)
class Reference:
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
    def of(cls, model: TrainedModel) -> Reference:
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
    def _from_scaling(cls, model: TrainedModel) -> Reference:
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
