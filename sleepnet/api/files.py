"""Reading and writing recordings, scorings, models and reports."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from sleepnet.core.errors import InputError
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import LABELS
from sleepnet.core.validation import RECORDING, checked, is_a
from sleepnet.io import hypnogram_files
from sleepnet.io import scoring as scorings
from sleepnet.io.opening import open_recording
from sleepnet.io.recording import Recording
from sleepnet.io.scorings.listing import Reading
from sleepnet.io.scorings.words import stage_named
from sleepnet.report import hypnogram as report

if TYPE_CHECKING:
    from mne import Annotations
    from mne.io import BaseRaw

    from sleepnet.inference.model import Model

    RecordingLike: TypeAlias = str | Path | BaseRaw | Recording
    ScoringLike: TypeAlias = Hypnogram | Sequence[str] | RecordingLike | Annotations

SCORING = ("a Hypnogram", "a list", "a path", "an mne.io.Raw", "mne.Annotations")


@checked(source=RECORDING)
def read_recording(source: RecordingLike, *, unit: str | None = None, timezone: str | None = None) -> Recording:
    """Open a recording. Samples are read only when they are needed.

    Parameters
    ----------
    source : path or mne.io.Raw
        An EDF, BDF, BrainVision, FIF or EEGLAB file, or a recording in memory.
    unit : str, optional
        What a stored value of 1 stands for, if the file gives no unit or a wrong one: ``"uV"``, ``"100uV"``.
    timezone : str, optional
        The zone of the recorder's clock, such as ``"Europe/Amsterdam"``, so that clock times follow summer time.

    Returns
    -------
    Recording
        With ``channels`` (each with ``label``, ``rate`` in Hz and ``unit``), ``start``, ``gaps``, and ``duration``
        and ``recorded_seconds`` in seconds.

    Examples
    --------
    >>> [channel.label for channel in sleepnet.read_recording("night.edf").channels][:2]
    ['EEG F3', 'EEG F4']
    """
    return open_recording(source, unit=unit, timezone=timezone)


@checked(path=(*RECORDING, "mne.Annotations"), epoch_seconds=("a number",))
def read_scoring(
    path: RecordingLike | Annotations,
    recording: RecordingLike | None = None,
    *,
    codes: scorings.StageCodes = None,
    column: str | None = None,
    epoch_seconds: float | None = None,
    times: Literal["start", "end"] | None = None,
    pauses: Literal["recorded", "skipped"] | None = None,
) -> report.Hypnogram:
    """Read a scorer's stages, or a hypnogram that sleepnet wrote.

    Parameters
    ----------
    path : path, mne.io.Raw or mne.Annotations
        A scoring in any format that sleepnet reads, or a recording whose annotations hold the stages.
    recording : path or mne.io.Raw, optional
        Onsets then count from its first sample, aligned by clock time where both have one.
    codes : str or dict, optional
        What bare numbers mean, such as ``"0=W,1=REM,2=N1"``.
    column : str, optional
        The column with the stages, if a table has several.
    epoch_seconds : float, optional
        How long a row lasts, in a list that has no times.
    times : {"start", "end"}, optional
        Which edge of an epoch a table's times give.
    pauses : {"recorded", "skipped"}, optional
        Whether the recording runs on through the pauses of an event log, or leaves them out.

    Returns
    -------
    Hypnogram

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("stages.txt").write_text("0\\n0\\n2\\n")
    >>> sleepnet.read_scoring("stages.txt", codes="0=W,1=REM,2=N1").stages.tolist()
    ['W', 'W', 'N1']
    """
    opened = None if recording is None else open_recording(recording)
    own = opened is not None and recording is path and not is_a(path, "a path")
    told = Reading(epoch_seconds, times, pauses)
    source = opened if opened and own else path
    return report.for_users(scorings.read_scoring(source, opened, codes=codes, column=column, told=told))


def as_hypnogram(scoring: ScoringLike, recording: Recording | None = None) -> Hypnogram:
    """Turn stages in any of the forms that the API takes into a Hypnogram."""
    if isinstance(scoring, Hypnogram):
        return scoring
    if is_a(scoring, "a list"):
        words = map(str, scoring)  # type: ignore[arg-type]
        stages = [word if word in LABELS else stage_named(word) or word for word in words]
        return Hypnogram.of(stages, start=recording.start if recording else None)
    return scorings.read_scoring(scoring, recording, first_hours=True)


@checked()
def load_model(path: str | Path) -> Model:
    """Open a model file. This runs none of its contents as code, and imports no torch.

    Parameters
    ----------
    path : path
        A ``.sleepnet`` file, or a published model: ``"pretrained"`` (YASA's classifier), ``"robustsleepnet"``,
        ``"ensemble"`` (those two together) or ``"usleep"``.

    Returns
    -------
    Model

    Examples
    --------
    >>> sleepnet.load_model("pretrained").classes
    ('W', 'N1', 'N2', 'N3', 'REM')
    """
    from sleepnet.inference import model as model_file

    return model_file.load_model(path)


def as_model(model: Model | str | Path) -> Model:
    return load_model(model) if is_a(model, "a path") else model  # type: ignore[arg-type, return-value]


@checked()
def write_hypnogram(hypnogram: Hypnogram, path: str | Path) -> None:
    """Write a hypnogram. A recording is never replaced, and a file that somebody edited is moved aside first.

    Parameters
    ----------
    hypnogram : Hypnogram
    path : path
        Its ending names the format: ``.csv``, ``.edf`` (EDF+ annotations) or ``.tsv`` (BIDS events).

    Examples
    --------
    >>> sleepnet.write_hypnogram(sleepnet.read_scoring("night.edf"), "stages.csv")
    """
    hypnogram_files.write_hypnogram(hypnogram, path)


@checked(scored=SCORING, events=("a path",))
def write_report(
    hypnogram: Hypnogram,
    path: str | Path,
    *,
    recording: RecordingLike | None = None,
    model: Model | str | Path | None = None,
    scored: ScoringLike | None = None,
    events: str | Path | None = None,
    name: str | None = None,
    eeg: str | None = None,
    unit: str | None = None,
) -> None:
    """Write the page of ``sleepnet stage --report``, for a model's stages or a scorer's.

    Parameters
    ----------
    hypnogram : Hypnogram
    path : path
        Ends in ``.html``.
    recording : path or mne.io.Raw, optional
        Adds its spectrogram, its aEEG and its annotations.
    model : Model or path, optional
        The model that gave the stages. The page then says what it learnt from, and what its limits are.
    scored : Hypnogram, list of str or path, optional
        A scorer's stages, to show beside these with their agreement.
    events : path, optional
        A table of drugs, care or lights-off, in place of the recording's annotations.
    name : str, optional
        The subject's code: the page's title, and whose rows to take from ``events``. No file's name is shown.
    eeg, unit : str, optional
        The derivation to draw (by default the one staged), and its unit if the file's is missing or wrong.

    Examples
    --------
    >>> sleepnet.write_report(sleepnet.read_scoring("night.edf"), "night.html", name="P017")
    """
    from sleepnet.inference import night_report
    from sleepnet.io.events import read_events
    from sleepnet.io.outputs import check_report

    out = Path(path).expanduser()
    if not len(hypnogram):
        raise InputError("The hypnogram has no epochs, so there is nothing to report. Check how it was sliced.")
    check_report(out, [Path(one) for one in (scored, events, model) if isinstance(one, str | Path)])
    opened = None if recording is None else open_recording(recording, unit=unit)
    source = night_report.eeg_to_draw(opened, eeg, hypnogram.channel) if opened else None
    night_report.write_report(
        out,
        hypnogram,
        name or "Sleep report",
        source=source,
        spectra=night_report.spectra_of(source, hypnogram) if source else None,
        model=None if model is None else as_model(model),
        scored=None if scored is None else as_hypnogram(scored, opened),
        events=read_events(events, opened or hypnogram, name) if events else night_report.events_for(opened, None),
    )
