"""The monitor's page: the current stage and the last 24 h, above the report of the whole recording.

The top is plain HTML and SVG, cheap enough to write at every epoch. The page's one script tells its age, and renews it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from sleepnet.core.epochs import stretches
from sleepnet.core.findings import Finding
from sleepnet.core.flags import NOT_SLEEP
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import EPOCH_SECONDS, UNSCORED
from sleepnet.core.wording import duration_text, moment_text
from sleepnet.core.zones import clock_time
from sleepnet.evaluation.sleep_statistics import EPOCH_MINUTES
from sleepnet.evaluation.trust import FLAG_LABELS, doubtful
from sleepnet.report.page import page_html
from sleepnet.report.plots import ALERT, STAGE_COLOURS, stage_rows

if TYPE_CHECKING:
    from jinja2 import Template

DAY_EPOCHS = 2880
HEARTBEAT_SECONDS = 10.0
_STALE_SECONDS = 45  # without a heartbeat; drawing the charts holds one up
_PLACE = "<!-- now -->"  # in live.html. Text from users is escaped, so it cannot hold this.
_LEFT, _WIDTH, _ROW = 74, 916, 20  # of the chart, in its own units
_NOT_SLEEP_ROW = "Not sleep"


@dataclass(frozen=True)
class Now:
    """What the top of the page shows."""

    title: str
    day: Hypnogram  # up to the last 24 h
    written: float  # seconds since 1970, as is the next
    data_time: float
    alerts: Sequence[Finding] = ()
    silence: str = ""  # set while no data comes
    stopped: str = ""  # why the monitor has ended


def live_frame(
    hypnogram: Hypnogram,
    title: str,
    spectra: NDArray[np.floating] | None,
    model_facts: Mapping[str, str],
    findings: Sequence[Finding],
) -> str:
    """Make the page with its charts of the whole recording, and a place for `live_html` to fill."""
    from sleepnet.report.night.page import night_sections

    sections = night_sections(hypnogram, spectra=spectra, model_facts=model_facts)
    end = _end_text(hypnogram)
    subtitle = f"The whole recording, up to {end}. This part is redrawn every few minutes." if len(hypnogram) else ""
    return page_html(
        title, sections, subtitle, findings, template="live.html", reload=int(HEARTBEAT_SECONDS), stale=_STALE_SECONDS
    )


def _clock(hypnogram: Hypnogram, onset: float) -> datetime | None:
    """Give the time on the wall, on a made-up day if the date is anonymised; None if the time of day is unknown."""
    if hypnogram.start is not None:
        return clock_time(hypnogram.start, onset, hypnogram.timezone)
    if hypnogram.start_time is not None:
        return clock_time(datetime.combine(date(2000, 1, 1), hypnogram.start_time), onset)
    return None


def _end_text(hypnogram: Hypnogram) -> str:
    end = hypnogram.first_onset + EPOCH_SECONDS * len(hypnogram)
    if hypnogram.start is not None:
        return moment_text(_clock(hypnogram, end), 0)
    if hypnogram.start_time is not None:
        return moment_text(hypnogram.start_time, end)
    return f"{duration_text(end / 60)} after the start"


def _days_behind(day: Hypnogram, now: float) -> int:
    """Count the whole days by which the last epoch lies before this computer's clock."""
    if day.start is None or (end := _clock(day, day.first_onset + EPOCH_SECONDS * len(day))) is None:
        return 0
    return max((datetime.fromtimestamp(now) - end.replace(tzinfo=None)).days, 0)


def _shown_stages(day: Hypnogram) -> NDArray[np.str_]:
    return np.where((day.flags & NOT_SLEEP != 0) & (day.stages != UNSCORED), _NOT_SLEEP_ROW, day.stages)


def _current(day: Hypnogram) -> dict[str, str]:
    if not len(day):
        return {
            "stage": "Waiting",
            "colour": STAGE_COLOURS[UNSCORED],
            "detail": "No whole epoch has been recorded yet.",
        }
    stages = _shown_stages(day)
    stage, run = str(stages[-1]), stretches(stages == stages[-1])[-1]
    epochs = run.stop - run.start
    lasted = "over 24 h" if epochs == DAY_EPOCHS else duration_text(epochs * EPOCH_MINUTES)
    parts = [f"for {lasted}" if epochs > 1 else "since the last epoch"]
    if stage not in (UNSCORED, _NOT_SLEEP_ROW):
        parts.append(f"confidence {day.confidence[-1]:.0%}")
    parts += [label for flag, label in FLAG_LABELS.items() if day.flags[-1] & flag]
    return {
        "stage": {UNSCORED: "No signal", "W": "Wake", _NOT_SLEEP_ROW: "No stage fits"}.get(stage, stage),
        "colour": STAGE_COLOURS.get(stage, ALERT),
        "detail": " · ".join(parts),
        "time": _end_text(day),
    }


def _tiles(day: Hypnogram) -> list[tuple[str, str]]:
    stages = _shown_stages(day)
    wake, unusable, pattern = (stages == label for label in ("W", UNSCORED, _NOT_SLEEP_ROW))
    parts = {"Asleep": ~(wake | unusable | pattern), "Awake": wake, "Not sleep or wake": pattern, "Unusable": unusable}
    return [(label, duration_text(chosen.sum() * EPOCH_MINUTES)) for label, chosen in parts.items()]


def _chart(day: Hypnogram) -> dict[str, Any]:
    """Lay out the last 24 h, or fewer of a short recording, with the latest epoch at the right edge."""
    hours = next(hours for hours in (1, 3, 6, 12, 24) if 120 * hours >= len(day))
    step, stages = _WIDTH / (120 * hours), _shown_stages(day)
    left = _LEFT + _WIDTH - step * len(day)

    def bars(chosen: NDArray[np.bool_]) -> list[tuple[float, float]]:
        return [
            (round(left + step * run.start, 1), round(max(step * (run.stop - run.start), 0.7), 1))
            for run in stretches(chosen)
        ]

    labels = [*stage_rows(day), _NOT_SLEEP_ROW] if _NOT_SLEEP_ROW in stages else stage_rows(day)
    rows = [(label, STAGE_COLOURS.get(label, ALERT), bars(stages == label)) for label in labels]
    rows.append(("Flagged", "#8b95a1", bars(doubtful(day) & (stages != UNSCORED))))
    start, every = _clock(day, 0), {1: 600, 3: 1800, 6: 3600, 12: 3600, 24: 7200}[hours]
    zero = 3600 * start.hour + 60 * start.minute + start.second if start else 0
    end = day.first_onset + EPOCH_SECONDS * len(day)
    first = end - 3600 * hours if start else max(end - 3600 * hours, 0)
    ticks = [
        (
            round(left + step * (second - day.first_onset) / EPOCH_SECONDS, 1),
            f"{_clock(day, second):%H:%M}" if start else f"+{second // 3600}:{second // 60 % 60:02d}",
        )
        for second in range(int(first + -(first + zero) % every), int(end) + 1, every)
    ]
    sizes = {"left": _LEFT, "width": _WIDTH, "row": _ROW, "height": _ROW * len(rows)}
    return {"rows": rows, "ticks": ticks, "unusable": bars(stages == UNSCORED), **sizes}


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader

    return Environment(loader=PackageLoader("sleepnet.report"), autoescape=True).get_template("live_now.html")


def live_html(frame: str, now: Now) -> str:
    """Fill a frame from `live_frame` with the current stage and the last 24 h."""
    day = now.day
    span = "24 h" if len(day) == DAY_EPOCHS else duration_text(len(day) * EPOCH_MINUTES)
    details = {"tiles": _tiles(day), "chart": _chart(day), "span": span} if len(day) else {}
    top = _template().render(now=now, current=_current(day), behind=_days_behind(day, now.written), **details)
    return frame.replace(_PLACE, top, 1)
