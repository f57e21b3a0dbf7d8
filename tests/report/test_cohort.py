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
    assert "Do not trust the statistics of 1 recording" in words
