"""The monitor on a ward: a recorder that changes files and falls silent, a spreadsheet, a new model."""

import os
import re
import shutil
import time
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleepnet
from sleepnet.core.errors import DoNotTrustWarning, InputError, SleepnetWarning
from sleepnet.inference.live.monitor import Monitor, Settings
from sleepnet.io.joining import join_recordings
from tests.browser import LAPTOP, chromium
from tests.support import START, leads_of

MODELS = Path(__file__).parents[2] / "released" / "v1" / "models"
LDA, OTHER = MODELS / "lda.sleepnet", MODELS / "lda_finetuned.sleepnet"
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


class Ward:
    """A recorder's folder, and a clock that the test moves."""

    def __init__(self, folder, samples):
        self.folder, self.out, self.samples, self.now = folder / "recorder", folder / "live.csv", samples, 1000.0
        self.folder.mkdir()
        self.shown = []

    def record(self, name, first, last, patient="P-17", samples=None, labels=("EEG F3", "EEG C3"), start=None):
        """Seconds ``first`` to ``last``. A file that exists has grown."""
        start, samples = start or START + timedelta(seconds=first), self.samples if samples is None else samples
        signals = [
            edfio.EdfSignal(lead.astype(float), 256, label=label, physical_dimension="uV", physical_range=(-3000, 3000))
            for label, lead in zip(labels, samples[:, 256 * first : 256 * last], strict=True)
        ]
        about = {"patient": edfio.Patient(code=patient), "recording": edfio.Recording(startdate=start.date())}
        edfio.Edf(signals, starttime=start.time(), **about).write(self.folder / name)
        return self.folder / name

    def monitor(self, follow=None, model=LDA, **settings):
        return Monitor(
            Settings(model, follow or self.folder, self.out, **settings), lambda *row: self.shown.append(row)
        )

    def after(self, seconds, monitor):
        """Let time pass, and give the warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SleepnetWarning)
            for _ in range(3):
                self.now += seconds / 3
                monitor.step()
        return " ".join(str(one.message) for one in caught)

    @property
    def rows(self):
        return self.out.read_text(encoding="utf-8").splitlines()[1:]


@pytest.fixture(scope="module")
def samples(adults):
    return leads_of(adults / "adult_01.edf")[:, : 256 * 900]


@pytest.fixture
def ward(tmp_path, samples, monkeypatch):
    ward = Ward(tmp_path, samples)
    for module in ("following", "page"):
        clock = type("Clock", (), {"monotonic": lambda: ward.now, "time": time.time})
        monkeypatch.setattr(f"sleepnet.inference.live.{module}.time", clock)
    return ward


def test_a_folder_is_followed_from_file_to_file_but_not_into_another_patients(ward):
    ward.record("z.edf", 0, 100)
    monitor = ward.monitor()
    ward.after(1, monitor)
    files = [ward.record("z.edf", 0, 200), ward.record("b.edf", 200, 400), ward.record("c.edf", 490, 600)]
    ward.after(9, monitor)
    ward.record("d.edf", 600, 900, patient="Q-99")
    said = ward.after(3, monitor)
    assert "d.edf is another patient's" in said and "Q-99" not in said and "P-17" not in said

    live, joined = sleepnet.read_scoring(ward.out), sleepnet.load_model(LDA).stage(join_recordings(files), causal=True)
    assert len(live) == 20 and np.flatnonzero(live.stages == "?").tolist() == [13, 14, 15, 16]
    np.testing.assert_allclose(live.probabilities, joined.probabilities, atol=1e-4)
    before = ward.rows
    ward.after(9, ward.monitor())  # a restart keeps to the table's patient, though the other's file is the latest
    assert ward.rows == before and len(ward.shown) == 20


def test_a_new_table_is_for_the_patient_of_the_latest_file(ward):
    ward.record("old.edf", 0, 300, patient="Q-99")
    ward.record("first.edf", 300, 420)
    ward.record("second.edf", 420, 600)
    ward.after(1, ward.monitor())
    assert len(ward.rows) == 10 and ward.rows[0].startswith("0,30,2024-02-03T22:05:00")


def test_two_beds_in_one_folder_are_refused(ward):
    ward.record("one.edf", 0, 600, patient="Q-99")
    ward.record("two.edf", 60, 600)
    with pytest.raises(InputError, match="recorded at the same time"):
        ward.monitor().step()


def test_anonymous_files_are_joined_only_on_the_users_word(ward):
    ward.record("a.edf", 0, 120, patient="X")
    monitor = ward.monitor()
    ward.after(1, monitor)
    ward.record("b.edf", 120, 300, patient="X")
    assert "--same-patient" in ward.after(9, monitor) and len(ward.rows) == 4
    ward.after(1, ward.monitor(same_patient=True))
    assert len(ward.rows) == 10


@pytest.mark.parametrize(("patient", "rows"), [("P-17", 10), ("Q-99", 6)])
def test_a_recorder_may_rename_its_file_and_use_the_name_again(ward, patient, rows):
    current = ward.record("current.edf", 0, 120)
    monitor = ward.monitor()
    ward.after(1, monitor)
    ward.record("current.edf", 0, 180)
    current.rename(ward.folder / "done.edf")
    ward.record("current.edf", 180, 300, patient=patient)
    ward.after(9, monitor)
    assert len(ward.rows) == rows and ",?," not in "".join(ward.rows)


def test_the_last_write_to_a_file_may_come_after_the_next_has_begun(ward):
    ward.record("a.edf", 0, 115)
    monitor = ward.monitor()
    ward.after(1, monitor)
    ward.record("b.edf", 120, 240)
    ward.after(1, monitor)
    ward.record("a.edf", 0, 120)
    ward.after(1, monitor)
    assert len(ward.rows) == 8 and ",?," not in "".join(ward.rows)


@pytest.mark.parametrize("staged", [45, 150])
def test_a_file_that_is_cut_short_or_replaced_is_never_spliced(ward, staged):
    ward.record("a.edf", 0, staged)
    monitor = ward.monitor()
    ward.after(1, monitor)
    before = ward.rows
    ward.record("a.edf", 0, 10)
    assert "cut short" in ward.after(1, monitor)
    other = ward.samples.copy()
    other[:, 256 * 35 :] *= -1  # the same header, and the same first half-minute
    ward.record("a.edf", 0, 300, samples=other)
    assert "has been replaced" in ward.after(1, monitor) and ward.rows == before
    ward.record("a.edf", 0, 300)
    ward.after(1, monitor)
    assert ward.rows[: len(before)] == before and len(ward.rows) == 10


def test_a_change_of_montage_costs_at_most_its_own_file(ward):
    ward.record("a.edf", 0, 120)
    monitor = ward.monitor()
    ward.after(1, monitor)
    ward.record("b.edf", 120, 240, labels=("SpO2", "Pleth"))
    assert "b.edf is passed over" in ward.after(3, monitor)
    ward.record("c.edf", 240, 360)
    last = ward.record("d.edf", 360, 600, labels=("F3", "C3"))
    assert "The montage changes" in ward.after(3, monitor)
    live, before = sleepnet.read_scoring(ward.out), ward.rows
    assert len(live) == 20 and np.flatnonzero(live.stages == "?").tolist() == [4, 5, 6, 7]
    alone = sleepnet.load_model(LDA).stage(last, causal=True)
    np.testing.assert_allclose(live.probabilities[12:], alone.probabilities, atol=1e-4)
    ward.out.unlink()
    ward.after(1, ward.monitor())
    assert [row.split(",")[:4] for row in ward.rows] == [row.split(",")[:4] for row in before]


def test_the_end_of_summer_time_names_the_flag_and_the_table_goes_on_with_it(ward):
    ward.record("a.edf", 0, 120, start=datetime(2024, 10, 27, 2, 58))
    monitor = ward.monitor()
    ward.after(1, monitor)
    ward.record("b.edf", 120, 240, start=datetime(2024, 10, 27, 2, 0))
    assert "--timezone" in ward.after(3, monitor) and len(ward.rows) == 4
    ward.after(1, ward.monitor(timezone="Europe/Amsterdam"))
    ward.record("b.edf", 120, 300, start=datetime(2024, 10, 27, 2, 0))
    ward.after(1, ward.monitor())  # the table knows its zone now
    assert [row.split(",")[2][11:] for row in ward.rows[3:5]] == ["02:59:30+02:00", "02:00:00+01:00"]
    live = sleepnet.read_scoring(ward.out)
    assert (len(live), live.timezone) == (10, "Europe/Amsterdam") and "?" not in live.stages


def test_a_full_disk_leaves_no_half_row(ward):
    resource = pytest.importorskip("resource")
    monitor = ward.monitor(ward.record("a.edf", 0, 60))
    ward.after(1, monitor)
    before, limits = ward.out.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    ward.record("a.edf", 0, 120)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 20, limits[1]))
    try:
        said = ward.after(1, monitor)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Make room" in said and ward.out.read_bytes() == before
    ward.after(1, monitor)
    assert len(ward.rows) == 4


def test_silence_is_told_with_its_likely_cause(ward, capsys):
    path = ward.record("a.edf", 0, 60)
    os.utime(path, (0, time.time() - 5))
    monitor = ward.monitor(path)
    assert "No data" not in ward.after(6, monitor)
    ward.record("b.edf", 60, 120)
    said = ward.after(30, monitor)
    assert said.count("No data for") == 1 and "b.edf beside it is newer" in said
    ward.record("a.edf", 0, 90)
    ward.after(1, monitor)
    assert "Data is coming again" in capsys.readouterr().err and len(ward.rows) == 3


def test_noise_of_two_microvolts_is_not_passed_off_as_sleep(ward):
    noise = np.random.default_rng(0).normal(0, 1.4, (2, 256 * 400))
    with pytest.warns(DoNotTrustWarning, match="has not looked like sleep"):
        ward.monitor(ward.record("a.edf", 0, 400, samples=noise)).step()


def test_a_reminder_is_not_swallowed_as_a_repeated_warning(ward, monkeypatch):
    monkeypatch.setattr("sleepnet.inference.alerts._REMINDER_EPOCHS", 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        ward.monitor(ward.record("a.edf", 0, 540, samples=np.zeros((2, 256 * 540)))).step()
    assert sum("no usable signal" in str(one.message) for one in caught) == 3


def test_a_locked_table_gets_its_rows_later(ward, monkeypatch):
    monitor, opening = ward.monitor(ward.record("a.edf", 0, 60)), Path.open
    ward.after(1, monitor)

    def locked(path, mode="r", *more, **named):
        if path == ward.out and "r" not in mode:
            raise PermissionError(13, "Permission denied")
        return opening(path, mode, *more, **named)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", locked)
        ward.record("a.edf", 0, 180)
        assert ward.after(1, monitor).count("open in a spreadsheet") == 1
        assert (len(ward.rows), len(ward.shown)) == (2, 6)
    ward.after(1, monitor)
    assert [row.split(",")[0] for row in ward.rows] == ["0", "30", "60", "90", "120", "150"]


def test_what_a_spreadsheet_saves_over_the_table_is_kept_beside_it(ward):
    monitor = ward.monitor(ward.record("a.edf", 0, 90))
    ward.after(1, monitor)
    before, saved = ward.rows, ward.out.read_text(encoding="utf-8").replace(",", ";")
    ward.out.write_text(saved + "my note\n", encoding="utf-8")
    ward.record("a.edf", 0, 150)
    ward.after(1, monitor)
    assert ward.rows[:3] == before and len(ward.rows) == 5
    assert ward.out.with_name("live.backup-1.csv").read_text(encoding="utf-8") == saved + "my note\n"


@pytest.mark.parametrize("restart", [False, True])
def test_another_model_takes_over_and_earlier_rows_stay(ward, tmp_path, restart, capsys):
    model, path = shutil.copy(LDA, tmp_path / "bed.sleepnet"), ward.record("a.edf", 0, 300)
    monitor = ward.monitor(path, model)
    ward.after(1, monitor)
    before = ward.rows
    if restart:
        monitor = ward.monitor(path, OTHER)
    else:
        model.write_bytes(b"half a model")
        assert "the earlier model goes on" in ward.after(1, monitor)
        shutil.copy(OTHER, model)
    ward.after(1, monitor)
    ward.record("a.edf", 0, 600)
    ward.after(1, monitor)
    assert ward.rows[:10] == before and len(ward.shown) == 20 and "takes over" in capsys.readouterr().err
    expected = sleepnet.load_model(OTHER).stage(path, causal=True).probabilities
    np.testing.assert_allclose(sleepnet.read_scoring(ward.out).probabilities[10:], expected[10:], atol=1e-4)


def test_another_patient_with_the_same_clock_does_not_go_into_the_table(ward):
    ward.after(1, ward.monitor(ward.record("a.edf", 0, 90)))
    before = ward.rows
    with pytest.raises(InputError, match="another recording"):
        ward.monitor(ward.record("b.edf", 0, 300, samples=ward.samples[::-1])).step()
    assert ward.rows == before


def test_a_table_of_the_first_release_is_taken_up(ward):
    path = ward.record("a.edf", 0, 90)
    ward.after(1, ward.monitor(path))
    ward.out.with_name(".live.csv.json").unlink()
    ward.record("a.edf", 0, 150)
    with pytest.raises(InputError, match="holds something else"):
        ward.monitor(ward.record("b.edf", 0, 150, samples=np.zeros((2, 256 * 150)))).step()
    ward.after(1, ward.monitor(path))
    assert len(ward.rows) == 5


def test_the_page_says_why_it_is_not_live(ward, tmp_path):
    report, path = tmp_path / "live.html", ward.record("a.edf", 0, 90)
    content = bytearray(path.read_bytes())
    content[88:168], content[168:176] = b"Startdate X X X X".ljust(80), b"01.01.85"
    path.write_bytes(content)
    os.utime(path, (0, time.time() - 3600))
    monitor = ward.monitor(report=report)
    ward.after(3, monitor)
    page = report.read_text(encoding="utf-8")
    assert "Not live: no new data. The recorder has written nothing" in page and "Last stage, at day 1 22:01:30" in page
    ward.record("Jansen.edf", 90, 200, patient="Q-99")
    ward.after(9, monitor)
    page = report.read_text(encoding="utf-8")
    assert "because it is another patient" in page and "recorder has written" not in page and "Jansen" not in page


def test_the_page_keeps_distrust_in_view_outlasts_a_failed_reload_and_turns_stale(ward, tmp_path):
    report, path = tmp_path / "live.html", ward.record("Jansen.edf", 0, 300)
    monitor = ward.monitor(path, Path("pretrained"), report=report, name="<b>bed 4", age_years=0.2)
    ward.after(3, monitor)
    assert "Jansen" not in report.read_text(encoding="utf-8")
    (severe,) = (one.text for one in sleepnet.read_scoring(ward.out).findings if one.severe)
    with chromium() as browser:
        page = browser.new_page(viewport=LAPTOP)
        page.goto(report.as_uri())
        stage = ward.rows[-1].split(",")[3]
        assert page.inner_text(".current strong") == {"W": "Wake"}.get(stage, stage)
        assert page.inner_text(".heading b") == "<b>bed 4" and re.match(r"Last data \d+ s ago", page.inner_text("#age"))
        page.evaluate("scrollTo(0, 900)")
        assert page.is_hidden("#stale") and severe in page.inner_text("#banners")
        assert page.evaluate("scrollY") > 500 and page.locator("#banners").bounding_box()["y"] == 0

        report.unlink()
        page.evaluate("() => new Promise((done) => { renew(); frame.onload = () => done(); })")
        ward.after(60, monitor)
        page.evaluate("renew()")
        page.wait_for_selector("#stale:has-text('no new data')")

        page.evaluate("() => { const now = Date.now(); Date.now = () => now + 300000; showAge(); }")  # as after a kill
        assert "This page is 5 min old" in page.inner_text("#stale")
