import re

from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.statistics_rows import statistics_row
from sleepnet.report.cohort import write_cohort_report


def test_each_subject_counts_once_in_their_age_group(tmp_path):
    nights = [("a", 30, 10), ("a", 31, 30), ("b", 40, 40), ("c", 50, 100), ("d", 4000, 1440), ("e", None, 5)]
    rows = [
        statistics_row(Hypnogram.of(["N2"] * 2 * minutes, scheme=SCHEMES["five"])) | {"subject": name, "age_days": age}
        for name, age, minutes in nights
    ]
    write_cohort_report(tmp_path / "cohort.html", rows, title="Ward")
    words = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "cohort.html").read_text(encoding="utf-8")).split())
    assert "0-2 months 9-13 years Age unknown All Subjects 3 1 1 5 Recordings 4 1 1 6" in words
    assert "Total sleep (min) 40 (30–70) 1440 5 40 (20–100)" in words


def test_scored_staged_and_distrusted_recordings_are_never_pooled(tmp_path):
    scored = statistics_row(Hypnogram.of(["N1", "N2", "N3", "NREM", "REM"] * 20))
    staged = statistics_row(Hypnogram.of(["NREM"] * 400, scheme=SCHEMES["three"])) | {"scored_by": "model"}
    rows = [scored | {"subject": "a"}, staged | {"subject": "b"}, staged | {"subject": "c", "distrusted": True}]
    write_cohort_report(tmp_path / "cohort.html", rows, title="Ward")
    words = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "cohort.html").read_text(encoding="utf-8")).split())
    top, by_person, by_model, distrusted = re.split("Scored by a person|Staged by a model|Not to be trusted", words)
    assert "Do not trust the statistics of 1 recording" in top
    assert "Total sleep (min) 50 " in by_person and "NREM (% of sleep) 80.0" in by_person
    assert all("Subjects 1 " in part and "Total sleep (min) 200 " in part for part in (by_model, distrusted))
