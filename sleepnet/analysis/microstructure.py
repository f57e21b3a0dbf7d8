"""Spindles, slow waves and band power: found in each epoch, then summed by stage and time of day."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.ages import DAYS_PER_YEAR
from sleepnet.core.epochs import CENTRAL, EPOCH_SAMPLES, RATE, Epochs, Inputs
from sleepnet.core.findings import Finding, Severity, warning_text
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, LABELS, UNSCORED
from sleepnet.data.extraction import Source
from sleepnet.evaluation.sleep_statistics import DAY_HOURS, DayHours, night_time
from sleepnet.evaluation.trust import all_findings
from sleepnet.io.recording import Recording

BANDS = {"delta": (0.5, 4), "theta": (4, 8), "alpha": (8, 12), "sigma": (12, 16), "beta": (16, 30)}
MADE_FOR_ADULTS = (
    "Spindles and slow waves come from YASA's detectors, which were made for adults. Against an expert's spindles "
    "in one public set, YASA's F1 was 0.33. Compare densities within a study, and not with a norm."
)
# Spindles a minute. Real N2 with its spindle band replaced by noise gives up to 0.8, so between these it is unclear.
ABSENT_UNDER, PRESENT_FROM = 0.05, 1.0
FEWEST_MINUTES = 10  # of a stage, to say whether it has spindles

_PASS_BAND = (0.2, 40.0)
_BLOCK_EPOCHS = 120  # the detector sets its amplitude threshold anew in each block
_TYPICAL_MICROVOLTS = 8.0  # the running amplitude that an EEG of unknown unit is scaled to
_SUMS = ("spindles", "spindle_hz", "spindle_seconds", "slow_waves", "slow_wave_uv")
_WITHOUT_SPINDLES = ("W", "N1", "REM", "ACTIVE", "all")
_NO_FAULT = np.uint32(Flag.USED_FOR_FINETUNING)


@dataclass(frozen=True)
class Criteria:
    """What counts as a spindle or a slow wave at one age."""

    under_years: float
    spindle_hz: tuple[float, float]
    spindle_seconds: tuple[float, float]
    slow_wave_uv: tuple[float, float]  # from trough to peak


# An infant's spindles last for seconds, a child's are slower, and both have larger slow waves. Adults get YASA's own.
CRITERIA = (
    Criteria(1, (11.5, 15), (0.5, 8), (75, 700)),
    Criteria(13, (10.5, 14.5), (0.5, 3), (75, 700)),
    Criteria(18, (11.5, 15), (0.5, 2), (75, 500)),
    Criteria(np.inf, (12, 15), (0.5, 2), (75, 350)),
)
_ANY_AGE = Criteria(np.nan, (11, 15), (0.5, 3), (75, 700))


def criteria_for(age_days: float | None) -> Criteria:
    """Choose the detectors' limits for an age; wide ones if it is unknown."""
    return _ANY_AGE if age_days is None else next(one for one in CRITERIA if age_days < one.under_years * DAYS_PER_YEAR)


@dataclass(frozen=True, eq=False)
class EpochMeasures:
    """What was found in each epoch of a recording. No stage plays a part, so it holds for any hypnogram.

    Attributes
    ----------
    values : array (epochs, measures)
        Counts and sums of the waves, then the power in each of `BANDS`. NaN where the signal is flagged.
    first_onset : float
        Seconds from the start of the recording.
    channel : str
    in_microvolts : bool
    """

    values: NDArray[np.float32]
    first_onset: float
    channel: str
    in_microvolts: bool


def measure_epochs(
    recording: Recording, eeg: str | None = None, age_days: float | None = None, offset: float = 0.0
) -> EpochMeasures:
    """Detect spindles and slow waves, and measure band power, an hour at a time.

    Parameters
    ----------
    recording : Recording
    eeg : str, optional
        The derivation. By default, a central lead against a mastoid. Of several, the first is used.
    age_days : float, optional
        Sets the `Criteria`.
    offset : float
        Epochs begin at ``offset + 30 k`` seconds.

    Returns
    -------
    EpochMeasures
    """
    wanted = CENTRAL if eeg is None or eeg.lower() == "all" else eeg.split(",")[0]
    inputs = Inputs.of(eeg=wanted, band=_PASS_BAND, cleaner_side=wanted == CENTRAL)
    source = Source(recording, inputs.edited("eeg", design="zero_phase"))  # a causal filter would bend slow waves
    criteria = criteria_for(age_days)
    values = [_measure(block, criteria, source.in_microvolts) for block in _blocks(source.chunks(offset))]
    return EpochMeasures(np.concatenate(values), offset, source.channel, source.in_microvolts)


def _blocks(chunks: Iterable[Epochs]) -> Iterator[Epochs]:
    """Regroup epochs into hours. What is left at the end joins the last hour."""
    held = None
    for chunk in chunks:
        held = chunk if held is None else Epochs.joined([held, chunk])
        while len(held) >= 2 * _BLOCK_EPOCHS:
            yield held[:_BLOCK_EPOCHS]
            held = held[_BLOCK_EPOCHS:]
    if held is not None:
        yield held


def _measure(epochs: Epochs, criteria: Criteria, in_microvolts: bool) -> NDArray[np.float32]:
    from scipy.signal import welch

    values = np.full((len(epochs), len(_SUMS) + len(BANDS)), np.nan, dtype=np.float32)
    if not (clean := epochs.usable & (epochs.flags == 0)).any():
        return values
    assert epochs.eeg is not None
    signal = epochs.eeg.samples.astype(np.float64)
    if not in_microvolts:
        signal *= _TYPICAL_MICROVOLTS / np.median(epochs.eeg.scales[clean])
    # The detectors divide by the local power, so stretches without signal get faint noise. They are masked anyway.
    signal[~epochs.usable] = np.random.default_rng(0).standard_normal(EPOCH_SAMPLES)
    hz, density = welch(signal[clean], RATE, nperseg=4 * RATE)
    power = [density[:, (hz >= low) & (hz < high)].sum(axis=1) * hz[1] for low, high in BANDS.values()]
    values[clean] = np.column_stack([_waves(signal, clean, criteria)[clean], *power])
    return values


def _waves(signal: NDArray[np.float64], clean: NDArray[np.bool_], criteria: Criteria) -> NDArray[np.float64]:
    """Count and sum the waves that begin in each epoch, as (epochs, `_SUMS`)."""
    handlers, level = logging.root.handlers[:], logging.root.level
    import yasa

    logging.root.handlers[:], logging.root.level = handlers, level  # importing YASA configures logging
    shared = {"sf": RATE, "hypno": np.repeat(clean.astype(int), EPOCH_SAMPLES), "include": 1, "verbose": "critical"}
    least, most = criteria.slow_wave_uv
    limits = {"amp_ptp": (least, most), "amp_neg": (40, most * 4 / 7), "amp_pos": (10, most * 3 / 7)}
    with np.errstate(divide="ignore", invalid="ignore"):
        spindles = yasa.spindles_detect(
            signal.ravel(), freq_sp=criteria.spindle_hz, duration=criteria.spindle_seconds, **shared
        )
        slow_waves = yasa.sw_detect(signal.ravel(), **limits, **shared)

    def per_epoch(found: Any, column: str | None = None) -> NDArray[Any]:
        if found is None:
            return np.zeros(len(signal))
        waves = found.summary()
        epoch = (waves["Start"].to_numpy() // EPOCH_SECONDS).astype(int)
        return np.bincount(epoch, None if column is None else waves[column].to_numpy(), len(signal))

    of_spindles = [per_epoch(spindles, column) for column in (None, "Frequency", "Duration")]
    return np.column_stack([*of_spindles, per_epoch(slow_waves), per_epoch(slow_waves, "PTP")])


def microstructure_findings(measures: EpochMeasures, hypnogram: Hypnogram, age_days: float | None) -> list[Finding]:
    """List the reasons to doubt a recording's microstructure."""
    findings = []
    staged = hypnogram.on_grid(measures.first_onset, len(measures.values))
    if (share := _unflagged(measures, staged).sum() / max((staged.stages != UNSCORED).sum(), 1)) < 0.25:
        text = (
            f"Only {share:.0%} of the staged epochs are free of flags, and microstructure is measured on those alone. "
            "Try another lead with --eeg or, if the flag is low confidence, fine-tune the model."
        )
        findings.append(Finding("microstructure_mostly_flagged", Severity.CAUTION, text))
    if not measures.in_microvolts:
        text = "The EEG's unit is unknown, so slow waves and absolute power are left out. State it with --unit."
        findings.append(Finding("microstructure_without_unit", Severity.CAUTION, text))
    if age_days is not None and age_days < 60:
        text = "Spindles first appear at about two months, so their absence at this age is normal."
        findings.append(Finding("too_young_for_spindles", Severity.NOTE, text))
    return findings


def _unflagged(measures: EpochMeasures, staged: Hypnogram) -> NDArray[np.bool_]:
    return np.isfinite(measures.values[:, 0]) & (staged.flags & ~_NO_FAULT == 0) & (staged.stages != UNSCORED)


def microstructure_rows(
    measures: EpochMeasures, hypnogram: Hypnogram, age_days: float | None, day: DayHours = DAY_HOURS
) -> list[dict[str, Any]]:
    """Sum the measures of unflagged epochs by stage, and by day and night where the time of day is known.

    Returns
    -------
    list of dict
        A row for each ``stage`` and ``period``. The value ``all`` in either joins the others.
    """
    staged = hypnogram.on_grid(measures.first_onset, len(measures.values))
    unflagged, scored = _unflagged(measures, staged), staged.stages != UNSCORED
    stages = {label: staged.stages == label for label in LABELS if label != UNSCORED and label in staged.stages}
    periods = {"all": scored}
    if (night := night_time(staged, day)) is not None:
        periods |= {"day": ~night, "night": night}
    low, high = criteria_for(age_days).spindle_hz
    shared = {
        "spindle_band_hz": f"{low:g} to {high:g}",
        "channel": measures.channel,
        "warning": warning_text([*microstructure_findings(measures, hypnogram, age_days), *all_findings(hypnogram)]),
    }
    rows = [
        {"stage": stage, "period": period}
        | _summary(replace(measures, values=measures.values[chosen & unflagged]), int(chosen.sum()))
        | shared
        for stage, in_stage in (stages | {"all": scored}).items()
        for period, in_period in periods.items()
        if (chosen := in_stage & in_period).any() or stage == period == "all"
    ]
    for row in rows:
        own = [one for one in rows if one["period"] == row["period"] and row["stage"] in ("all", one["stage"])]
        row["spindles_present"] = _presence(own)
    return rows


def _presence(rows: Iterable[Mapping[str, Any]]) -> str | None:
    """Say whether there are spindles, by the densest of the stages that can hold them; None if too little is seen."""
    nrem = [row for row in rows if row["stage"] not in _WITHOUT_SPINDLES and row["minutes"] >= FEWEST_MINUTES]
    if not nrem:
        return None
    density = max(row["spindles_per_minute"] for row in nrem)
    return "yes" if density >= PRESENT_FROM else "no" if density < ABSENT_UNDER else "unclear"


def _summary(measures: EpochMeasures, staged_epochs: int) -> dict[str, Any]:
    def ratio(part: float, whole: float, known: bool = True) -> float | None:
        return float(f"{part / whole:.4g}") if whole and known else None

    sums = dict(zip((*_SUMS, *BANDS), measures.values.sum(axis=0, dtype=np.float64).tolist(), strict=True))
    epochs, microvolts = len(measures.values), measures.in_microvolts
    minutes, power = epochs * EPOCH_SECONDS / 60, sum(sums[band] for band in BANDS)
    return {
        "minutes": minutes,
        "flagged_minutes": staged_epochs * EPOCH_SECONDS / 60 - minutes,
        "spindles": round(sums["spindles"]),
        "spindles_per_minute": ratio(sums["spindles"], minutes),
        "spindles_present": None,
        "spindle_frequency_hz": ratio(sums["spindle_hz"], sums["spindles"]),
        "spindle_seconds": ratio(sums["spindle_seconds"], sums["spindles"]),
        "slow_waves": round(sums["slow_waves"]) if microvolts else None,
        "slow_waves_per_minute": ratio(sums["slow_waves"], minutes, microvolts),
        "slow_wave_uv": ratio(sums["slow_wave_uv"], sums["slow_waves"], microvolts),
        **{f"{band}_power_uv2": ratio(sums[band], epochs, microvolts) for band in BANDS},
        **{f"{band}_relative_power": ratio(sums[band], power) for band in BANDS},
    }
