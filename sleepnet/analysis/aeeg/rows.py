"""A recording's sections as rows of the CSV."""

from datetime import datetime, timedelta
from typing import Any

from sleepnet.ages import age_group
from sleepnet.analysis.aeeg.cycling import CyclingFeatures
from sleepnet.analysis.aeeg.sections import AeegAnalysis, AeegSection
from sleepnet.data.night import Entry


def section_rows(analysis: AeegAnalysis, entry: Entry) -> list[dict[str, Any]]:
    whose = {"subject": entry.subject, "recording": entry.name, "age_group": age_group(entry.age_days)}
    found = analysis.reference
    reference = {"reference_age_group": found and found.group, "reference_children": found and found.children}
    return [
        whose | {"channel": analysis.trace.channel} | _row(number, section, analysis.start) | reference
        for number, section in enumerate(analysis.sections, 1)
    ]


def _row(number: int, section: AeegSection, start: datetime | None) -> dict[str, Any]:
    features = section.features._asdict() if section.features else dict.fromkeys(CyclingFeatures._fields)
    row = {
        "section": number,
        "onset": section.onset,
        "duration": section.duration,
        "time": start and (start + timedelta(seconds=section.onset)).isoformat(timespec="seconds"),
        "lost_minutes": section.lost_seconds / 60,
        "background": section.background,
        "lower_margin_uv": section.lower,
        "upper_margin_uv": section.upper,
        "bandwidth_uv": section.upper - section.lower,
        "amplitude_uv": section.amplitude,
        **features,
        "cycling": section.cycling,
        "note": section.note,
        "background_for_age": section.background_for_age,
        "amplitude_for_age": section.amplitude_for_age,
    }
    return {name: round(value, 4) if isinstance(value, float) else value for name, value in row.items()}
