"""Stage an EDF while it is being written. Stop with Ctrl-C; the same command goes on where it stopped."""

import argparse
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from sleepnet.cli import options
from sleepnet.epochs import Epochs
from sleepnet.errors import InputError, warn
from sleepnet.evaluation.trust import doubtful
from sleepnet.flags import flag_text
from sleepnet.hypnogram import Hypnogram
from sleepnet.inference.following import Idle, first_record, follow
from sleepnet.inference.live_table import LiveTable
from sleepnet.inference.model_file import load_model
from sleepnet.inference.recordings import model_cautions, model_facts, source_for
from sleepnet.inference.stream import LiveStaging
from sleepnet.io.atomic import check_output
from sleepnet.io.hypnogram_files import read_hypnogram_csv
from sleepnet.progress import say
from sleepnet.report.spectrogram import epoch_spectra

_REPORT_SECONDS = 120.0
_RECENT_EPOCHS = 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument("--follow", type=Path, required=True, metavar="GROWING.edf", help="the EDF or BDF to follow")
    parser.add_argument("--out", type=Path, required=True, metavar="live.csv", help="gets a row per epoch")
    parser.add_argument("--report", type=Path, metavar="R.html", help="a page, refreshed every two minutes")
    parser.add_argument(
        "--stop-after-idle", type=float, metavar="SECONDS", help="end once the file has not grown for this long"
    )
    options.add_variant(parser)


class _Report:
    """Redrawn from the CSV, so that only a small spectrum per epoch is kept in memory."""

    def __init__(self, arguments: argparse.Namespace, live: LiveStaging) -> None:
        self._arguments, self._model = arguments, live.model
        self._spectra: list[NDArray[np.float32]] = []
        self._stale, self._due = False, 0.0

    def add(self, epochs: Epochs) -> None:
        if self._arguments.report:
            self._spectra.append(epoch_spectra(epochs.signals[:, 0]))
            self._stale = True

    def refresh(self, now: bool = False) -> None:
        if not self._stale or not (now or time.monotonic() >= self._due):
            return
        from sleepnet.report.night.page import write_night_report

        self._spectra = [np.concatenate(self._spectra)]
        facts = model_facts(self._model) | {"Staging": "live, with no later epoch"}
        try:
            write_night_report(
                self._arguments.report,
                read_hypnogram_csv(self._arguments.out).on_grid(0.0, len(self._spectra[0])),
                title=self._arguments.follow.name,
                spectra=self._spectra[0],
                model_facts=facts,
                warnings=model_cautions(self._model),
            )
        except OSError as error:  # a browser may hold the page open; the stages matter more
            warn(f"The report could not be refreshed: {error}")
        self._stale, self._due = False, time.monotonic() + _REPORT_SECONDS


def _print_last(hypnogram: Hypnogram, count: int) -> None:
    times, confidence = hypnogram.times, hypnogram.confidence
    for epoch in range(len(hypnogram) - count, len(hypnogram)):
        minutes, seconds = divmod(round(hypnogram.onsets[epoch]), 60)
        when = (
            f"{times[epoch]:%Y-%m-%d %H:%M:%S}" if times else f"+{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
        )
        sure = f"{confidence[epoch]:4.0%}" if np.isfinite(confidence[epoch]) else "    "
        index = "".join(f"  {name} {curve[epoch]:.3g}" for name, curve in hypnogram.curves.items())
        print(
            f"{when}  {hypnogram.stages[epoch]:<5} {sure}{index}  {flag_text(hypnogram.flags[epoch])}".rstrip(),
            flush=True,
        )


def _monitor(arguments: argparse.Namespace) -> None:
    model, idle = load_model(arguments.model), Idle(arguments.follow, arguments.stop_after_idle)
    recording = first_record(arguments.follow, idle)
    source = source_for(model, recording, eeg=arguments.eeg, causal=True, age_years=arguments.age_years)
    live, table = LiveStaging(model, source, arguments.variant), LiveTable(arguments.out)
    report, recent, warned = _Report(arguments, live), deque[bool](maxlen=_RECENT_EPOCHS), False
    say(f"Following {source.channel} in {arguments.follow}. Stop with Ctrl-C.")
    with suppress(KeyboardInterrupt):
        for news in follow(recording, live, idle):
            if news is None:
                report.refresh()
                continue
            epochs, hypnogram = news
            fresh = table.add(hypnogram)
            _print_last(hypnogram, fresh)
            report.add(epochs)
            recent.extend(doubtful(hypnogram).tolist())
            share = sum(recent) / max(len(recent), _RECENT_EPOCHS / 4)
            if share > 0.5 and fresh and not warned:
                warn(f"Do not trust these stages: {share:.0%} of the last hour is flagged. Check the electrodes.")
            warned = (share > 0.5 and fresh > 0) or (warned and share > 0.3)
    report.refresh(now=True)


def run(arguments: argparse.Namespace) -> None:
    out, inputs = arguments.out, [arguments.model, arguments.follow]
    if not arguments.follow.is_file():
        raise InputError(f"{arguments.follow} does not exist, or is not a file. Start the recording first.")
    check_output(out, inputs)
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out} must end in .csv: only that format can grow a row at a time.")
    if arguments.report:
        options.check_report(arguments.report, inputs)
    try:
        with FileLock(out.with_name(f".{out.name}.lock"), timeout=0):
            _monitor(arguments)
    except Timeout as error:
        raise InputError(f"Another `sleepnet monitor` is writing {out}. Stop it, or choose another --out.") from error
