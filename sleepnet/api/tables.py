"""Tables of statistics, features and aEEG sections."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepnet.core.ages import days_from_years
from sleepnet.core.errors import InputError, warn
from sleepnet.core.stages import UNSCORED
from sleepnet.core.validation import check_type, checked, is_a
from sleepnet.io.opening import open_recording
from sleepnet.io.outputs import check_report
from sleepnet.io.scoring import StageCodes

if TYPE_CHECKING:
    from pandas import DataFrame

    from sleepnet.api.files import RecordingLike


def _frame(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> DataFrame:
    import pandas as pd

    frame = pd.DataFrame(list(map(list, rows)), columns=list(header))
    if "time" in frame:
        frame["time"] = pd.to_datetime(frame["time"], format="ISO8601")
    return frame


def _path(given: str | Path | None) -> Path | None:
    return None if given is None else Path(given).expanduser()


def _page(report: str | Path | None) -> Path | None:
    if path := _path(report):
        check_report(path)
    return path


@checked(scorings=("a path", "a list"), checked=("a path",), events=("a path",), exposures=("text", "a list"))
def stats(
    scorings: str | Path | Sequence[str | Path],
    *,
    per_day: bool = False,
    manifest: str | Path | None = None,
    report: str | Path | None = None,
    codes: StageCodes = None,
    column: str | None = None,
    name_by_subject: bool = False,
    checked: str | Path | None = None,
    events: str | Path | None = None,
    exposures: str | Sequence[str] = (),
    bolus_minutes: float = 60.0,
    day: str | None = None,
    timezone: str | None = None,
    per_period: bool = False,
    per_hour: bool = False,
    effects: bool = False,
) -> DataFrame:
    """Compute a table of ``sleepnet stats``. For one hypnogram in memory, see `Hypnogram.statistics`.

    Parameters
    ----------
    scorings : path or list of paths
        Scorings, folders of them, or a manifest. Those that cannot be read are left out, with a warning.
    per_day : bool
        Give a row for each day, from noon to noon, in place of one for each recording.
    manifest : path, optional
        Gives the subjects, ages and further columns of staged recordings.
    report : path, optional
        Also write a page on the cohort, by age group.
    codes, column
        As for `read_scoring`.
    name_by_subject : bool
        Name each row by its subject's code, not by its file.
    checked : path, optional
        A folder with the scorings of audited epochs, named as the staged files are. Each total then gains
        ``_estimate``, ``_low`` and ``_high``.
    events : path, optional
        A table of drugs, care and lights.
    exposures : str or list of str
        The events to relate sleep to.
    bolus_minutes : float
        How long an exposure without a duration counts.
    day : str, optional
        The hours of daytime, by default ``"07:00-19:00"``.
    timezone : str, optional
        The zone of the clock, such as ``"Europe/Amsterdam"``, for scorings that state none.
    per_period, per_hour, effects : bool
        Give a row for each stretch of day or night at one dose, for each hour, or for each exposure's effect.

    Returns
    -------
    pandas.DataFrame
        The unit is in each column's name, as in ``total_sleep_minutes``.

    Examples
    --------
    >>> table = sleepnet.stats("cohort")
    >>> by_age = table.groupby("age_group")["total_sleep_minutes"].median()
    """
    from sleepnet.analysis.statistics import StatisticsSettings, statistics_table
    from sleepnet.core.zones import zone_named
    from sleepnet.evaluation.sleep_statistics import parse_day

    listed: Any = scorings if is_a(scorings, "a list") else [scorings]
    for one in listed:
        check_type("stats", "scorings", one, ("a path",))
    paths, page = [Path(one).expanduser() for one in listed], _page(report)
    choices = {"per_day": per_day, "per_period": per_period, "per_hour": per_hour, "effects": effects}
    if len(chosen := [name for name, wanted in choices.items() if wanted]) > 1:
        raise InputError(f"stats() returns one table, so choose one of {' and '.join(chosen)}.")
    if effects and not exposures:
        raise InputError("stats(): `effects` needs `exposures`, such as 'midazolam', and their table in `events`.")
    settings = StatisticsSettings(
        _path(manifest),
        codes,
        column,
        name_by_subject,
        checked=_path(checked),
        events=_path(events),
        exposures=[exposures] if isinstance(exposures, str) else list(map(str, exposures)),
        bolus_minutes=bolus_minutes,
        day=parse_day(day),
        timezone=timezone and zone_named(timezone).key,
        tables=[] if effects else chosen,
    )
    table = statistics_table(paths, settings)
    if not table.nights:
        table.refuse_failures(paths)
    for failure in table.failures:
        warn(f"Left out: {failure}")
    if page:
        table.write_report(page)
    return _frame(*table.rows(*chosen))


@checked(signals=("text", "a list"), ptt=("a path",), heart_bands=("a list",))
def extract_features(
    recording: RecordingLike,
    *,
    signals: str | Sequence[str] | None = None,
    eeg: str | None = None,
    unit: str | None = None,
    ecg: str | None = None,
    beats: str | Path | None = None,
    ptt: str | Path | None = None,
    heart_bands: Sequence[float] | None = None,
    age_years: float | None = None,
    clean: bool = False,
) -> DataFrame:
    """Compute the table of ``sleepnet features``.

    Parameters
    ----------
    recording : path or mne.io.Raw
        A recording, or a table of beat times.
    signals : str or list of str, optional
        Some of ``eeg`` (or ``eeg_relative``), ``eog``, ``emg``, ``heart`` and ``ptt``. By default, all that it has.
    eeg, unit, ecg : str, optional
        The derivation, its unit if the file's is missing or wrong, and the ECG channel.
    beats : path, optional
        A table of beat times in seconds, in place of the ECG.
    ptt : str or path, optional
        The channel or the table that holds pulse transit time.
    heart_bands : list of four floats, optional
        The edges of the VLF, LF and HF bands in Hz.
    age_years : float, optional
        Adds the age group, as a column for each.
    clean : bool
        First take machines' lines and the heartbeat out of the EEG, as staging does.

    Returns
    -------
    pandas.DataFrame
        A row for each 30 s epoch. A feature's name ends in its unit, if it has one.

    Examples
    --------
    >>> delta = sleepnet.extract_features("night.edf", signals="eeg")["eeg_delta_relative_power"]
    """
    import pandas as pd

    from sleepnet.data.feature_table import feature_table
    from sleepnet.report.hypnogram import Hypnogram

    heart: dict[str, Any] = {"ecg": ecg, "beats": beats, "ptt": ptt, "heart_bands": heart_bands}
    table = feature_table(recording, signals=signals, eeg=eeg, unit=unit, age_years=age_years, clean=clean, **heart)
    epochs = Hypnogram.of([UNSCORED] * len(table.onsets), flags=table.flags, start=table.start).to_dataframe()
    return epochs[["onset", "duration", "time", "flag"]].join(pd.DataFrame(table.values, columns=table.names))


@checked(model=("a path",), exclude=("text", "a list"))
def aeeg(
    recording: RecordingLike,
    *,
    eeg: str | None = None,
    unit: str | None = None,
    age_years: float | None = None,
    night: bool = False,
    exclude: str | Sequence[str] = (),
    gain: float = 1.0,
    offset: float = 0.0,
    model: str | Path | None = None,
    name: str | None = None,
    report: str | Path | None = None,
) -> DataFrame:
    """Compute the table of ``sleepnet aeeg``: the background and the sleep-wake cycling of each 3 h section.

    Parameters
    ----------
    recording : path or mne.io.Raw
        One recording, or a cohort's folder or manifest.
    eeg, unit : str, optional
        The derivation (by default P3-P4 or C3-C4), and its unit if the file's is missing or wrong.
    age_years : float, optional
        For one recording: also judge its amplitudes against this age.
    night : bool
        Take the sections 23:00-02:00 and 02:00-05:00, not back-to-back ones.
    exclude : str or list of str
        Also leave out the time of annotations that hold such a text.
    gain, offset : float
        Multiply the trace, then add so many µV, to match a monitor.
    model : path, optional
        A cycling classifier from ``sleepnet aeeg --train``.
    name : str, optional
        For one recording: what to call it in the table and the report.
    report : path, optional
        Also write a page with the trace.

    Returns
    -------
    pandas.DataFrame
        A row for each section, with amplitudes in µV.

    Examples
    --------
    >>> sections = sleepnet.aeeg("night.edf", age_years=0.5)[["time", "background", "cycling"]]
    """
    from sleepnet.analysis.aeeg.sections import section_rows
    from sleepnet.analysis.aeeg.study import AeegStudy
    from sleepnet.data.batch import entry_for, is_cohort, listed_recordings, renamed
    from sleepnet.data.night import Entry

    words = [exclude] if isinstance(exclude, str) else list(map(str, exclude))
    study, page = AeegStudy(eeg, unit, night, words, gain, offset, _path(model)), _page(report)
    path, age = _path(recording) if is_a(recording, "a path") else None, days_from_years(age_years)  # type: ignore[arg-type]
    if path and is_cohort(path):
        if name or age is not None:
            raise InputError("aeeg(): `name` and `age_years` are for one recording. A cohort's come from its manifest.")
        rows = study.of_cohort(listed_recordings([path]), path.resolve().name, page).rows
    else:
        entry = entry_for(path, name, age) if path else renamed(Entry("", "", age_days=age), name or "recording")
        rows = section_rows(study.of_recording(open_recording(recording, unit=unit), entry, page), entry)
    return _frame(list(rows[0]), (row.values() for row in rows))
