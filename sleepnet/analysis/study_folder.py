"""The output folder of a `cluster` or an `anomaly` study, and the settings that it records."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sleepnet import __version__
from sleepnet.analysis.night_features import NightFeatures
from sleepnet.core.errors import InputError
from sleepnet.core.flags import flag_text
from sleepnet.core.stages import EPOCH_SECONDS
from sleepnet.io.outputs import check_output, remove_output, write_json
from sleepnet.io.versions import check_version
from sleepnet.report.page import Table

FORMAT_VERSION = 1
PUBLISHED_FILE = "published.json"


def settings_table(values: Mapping[str, Any]) -> Table:
    rows = []
    for key, value in values.items():
        named = {f"{key}.{name}": inner for name, inner in value.items()} if isinstance(value, dict) else {key: value}
        rows += [[name, json.dumps(inner, ensure_ascii=False)] for name, inner in named.items() if inner is not None]
    return Table(["Setting", "Value"], rows, "Settings")


def check_folder(summary: Path, cohorts: Sequence[Path | None]) -> None:
    """Refuse an output folder that lies in a cohort, or that holds anything but the same kind of study."""
    folder = summary.parent
    for root in cohorts:
        if root is not None and folder.resolve().is_relative_to(root.resolve()):
            raise InputError(
                f"out={folder} lies in the cohort {root}, which is never written to. Choose another place."
            )
    check_output(summary)
    if summary.exists():
        check_version(summary, "study", _stored(summary).get("format_version"), FORMAT_VERSION)
    elif folder.exists() and {path.name for path in folder.glob("[!.]*")} - {"multirun.yaml"}:
        raise InputError(f"{folder} holds other files than a study with {summary.name}. Give a new folder as out=DIR.")


def begin_folder(summary: Path, tables: Sequence[str]) -> None:
    """Claim the folder, and remove what an earlier study left and this one's ``tables`` will not replace."""
    earlier = set(_stored(summary).get("epoch_tables", ())) if summary.exists() else set()
    for path in list(summary.parent.glob("epochs/**/*.csv")):
        if path.relative_to(summary.parent).as_posix() in earlier - set(tables):
            remove_output(path)
    summary.with_name(PUBLISHED_FILE).unlink(missing_ok=True)
    write_json(
        summary, {"format_version": FORMAT_VERSION, "complete": False, "epoch_tables": list(tables)}, guarded=False
    )


def finish_folder(summary: Path, figures: Mapping[str, Any]) -> None:
    write_json(summary, {**_stored(summary), "complete": True, "sleepnet": __version__, **figures}, guarded=False)


def epoch_table(night: NightFeatures, columns: Mapping[str, Sequence[Any]]) -> tuple[list[str], list[list[Any]]]:
    """Make a header and a row for every epoch. ``columns`` cover the kept epochs, and are empty for the others."""
    epochs, scoring = night.night.epochs, night.night.scoring
    values, blank = zip(*columns.values(), strict=True), (None,) * len(columns)
    times = [time.isoformat() for time in scoring.times] if scoring.times else [""] * len(epochs)
    rows = [
        [onset, EPOCH_SECONDS, time, str(stage), *(next(values) if kept else blank), flag_text(flags)]
        for onset, time, stage, kept, flags in zip(
            epochs.onsets.tolist(), times, scoring.stages, night.kept, epochs.flags.tolist(), strict=True
        )
    ]
    return ["onset", "duration", "time", "scored", *columns, "flag"], rows


def _stored(summary: Path) -> dict[str, Any]:
    try:
        stored = json.loads(summary.read_bytes())
    except ValueError:
        return {}
    return stored if isinstance(stored, dict) else {}
