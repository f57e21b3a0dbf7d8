"""A small simulated ward, studied once before and once after its checks. Tests change copies."""

import io
import shutil
from contextlib import redirect_stderr, redirect_stdout

import edfio
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import sleepnet
from sleepnet.cli.main import main
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.evaluation.audit import load_audit
from sleepnet.studies import child, report, running
from sleepnet.studies.folder import KEY_FILE, audits
from sleepnet.studies.simulated_checks import answer_audits


def words(ward, out, *more):
    events = "--events", ward / "events.csv", "--exposure", "Midazolam"
    return ["study", ward, "--model", "pretrained", "--out", out, "--audit", 40, "--no-microstructure", *events, *more]


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    return simulate_cohort(tmp_path_factory.mktemp("ward"), "ward", subjects=3, hours=2)[0].parent


@pytest.fixture(scope="module")
def studied(ward, tmp_path_factory):
    """The folders ``before`` and ``after`` the checks. Only the second has a report."""
    root = tmp_path_factory.mktemp("study")
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(running, "write_report", lambda *_: [])
            assert main(list(map(str, words(ward, root / "before")))) == 0
        shutil.copytree(root / "before", root / "after")
        answer_audits(ward, root / "after")
        assert main(list(map(str, words(ward, root / "after")))) == 0
    return root


@pytest.fixture
def quick(monkeypatch):
    """Skip drawing, which takes longer than all else."""
    monkeypatch.setattr(running, "write_report", lambda *_: [])


@pytest.fixture
def copy_of(studied, tmp_path, quick):
    return lambda name: shutil.copytree(studied / name, tmp_path / "study")


def test_checked_estimates_hold_the_true_sleep(ward, studied):
    sleep = table(studied / "after", "sleep").set_index("subject")
    for code, row in sleep.iterrows():
        true, staged = table(ward / "truth", code).stage, table(studied / "after/staged", code).stage
        minutes = ((true != "W") & (staged != "?")).sum() / 2
        assert row.total_sleep_minutes_low <= minutes <= row.total_sleep_minutes_high
        assert row.total_sleep_minutes == (~staged.isin(["W", "?"])).sum() / 2
    assert sleep.checked_epochs.tolist() == [40] * 3 and sleep.checked_kappa.notna().all()
    assert "total_sleep_minutes_low" not in table(studied / "before", "sleep")
    for name in ("periods", "hours"):
        parts = table(studied / "after", name).groupby("subject").total_sleep_minutes.sum()
        assert parts.tolist() == sleep.total_sleep_minutes.tolist()


def test_exposure_follows_the_event_table_across_files(ward, studied):
    events = pd.read_csv(ward / "events.csv", parse_dates=["time", "end"])
    given = (events.end - events.time).dt.total_seconds().groupby(events.subject).sum() / 60
    assert table(studied / "after", "hours").groupby("subject").Midazolam_minutes.sum().tolist() == given.tolist()
    before, after = (table(studied / name, "effects").set_index(["period", "basis"]) for name in ("before", "after"))
    assert before.sleep_minutes_per_hour["all", "model"] == after.sleep_minutes_per_hour["all", "model"]
    assert (before.subjects["all", "checked"], after.subjects["all", "checked"]) == (0, 3)


def test_the_report_and_methods_say_what_was_done(studied):
    page, methods = ((studied / "after" / name).read_text(encoding="utf-8") for name in ("report.html", "methods.md"))
    assert page.count("<img") == len(list(studied.glob("after/figures/*.pdf"))) == 5
    assert "would halve" in page and "association" in page and "Nothing has been checked" not in page
    assert sleepnet.__version__ in methods and "cross-fitting" in methods and "Science 2023" in methods
    assert "Spindles" not in methods


def test_no_model_learns_from_the_checks_that_test_it(cli, ward, copy_of, monkeypatch):
    """With a model that repeats what it was taught and else says W, any leak would show as sleep."""

    def parrot(model, source, scorings, settings):
        taught = [np.where(one.stages == "?", "W", "N2") for one in scorings]
        chances = [np.eye(5)[2 * (stages == "N2")] for stages in taught]
        return [sleepnet.Hypnogram.of(one, probabilities=p) for one, p in zip(taught, chances, strict=True)]

    monkeypatch.setattr(child, "cross_fit", parrot)
    study = copy_of("before")
    answer_audits(ward, study)
    assert cli(*words(ward, study)).status == 0
    assert table(study, "sleep").total_sleep_minutes.tolist() == [0] * 3


def test_a_rerun_redoes_only_what_changed(cli, ward, copy_of, monkeypatch):
    study, staged, tuned = copy_of("after"), [], []
    stage, cross_fit = child.stage_source, child.cross_fit
    monkeypatch.setattr(child, "stage_source", lambda *given: staged.append(given[1].name) or stage(*given))
    monkeypatch.setattr(child, "cross_fit", lambda *given: tuned.append(given[1].name) or cross_fit(*given))
    sleep = (study / "sleep.csv").read_bytes()
    assert "Every child was up to date" in cli(*words(ward, study)).out
    (study / "staged/P01.csv").unlink()
    (study / ".work/P03.result.json").write_text("{")
    assert "Redid P01 and P03" in cli(*words(ward, study)).out
    assert (study / "sleep.csv").read_bytes() == sleep and (study / "staged/P01.csv").exists()
    assert cli(*words(ward, study, "--day", "08:00-15:00")).status == 0
    assert (staged, tuned) == ([], [])

    checks = study / "checked/P02.csv"
    checks.write_text(checks.read_text().replace(",W\n", ",?\n", 1))
    assert "Redid P02;" in cli(*words(ward, study, "--day", "08:00-15:00")).out
    assert (staged, tuned) == ([], ["P02"])


def test_a_sample_can_grow_and_keeps_its_answers(cli, ward, copy_of):
    study = copy_of("after")
    first, answers = load_audit(study / "checked/P01.csv").epochs, (study / "checked/P01.csv").read_bytes()
    outcome = cli(*words(ward, study, "--audit", 60))
    assert "Left to score: 60 epochs" in outcome.out and "review --study" in outcome.err
    assert load_audit(study / "checked/P01.csv").epochs[:40] == first
    assert (study / "checked/P01.csv").read_bytes() == answers


def test_rules_exclude_with_a_reason(cli, ward, copy_of):
    study = copy_of("after")
    (study / "checked/P03.csv").unlink()
    assert cli(*words(ward, study, "--exclude", "p01", "--min-checked", 20)).status == 0
    children = table(study, "inclusion").query("file.isna()").set_index("subject")
    assert children.reason.fillna("").tolist() == ["Excluded by --exclude.", "", "Under 20 checked epochs."]
    assert set(table(study, "periods").subject) == set(table(study, "sleep").subject) == {"P02"}
    assert [one.subject for one in audits(study)] == ["P02", "P03"]  # P03 can still be checked


def test_checks_of_another_recording_or_of_nobody_get_a_message(cli, ward, copy_of):
    study = copy_of("after")
    for suffix in (".csv", ".audit"):
        shutil.copy(study / f"checked/P01{suffix}", study / f"checked/P02{suffix}")
    (study / "checked/P03.csv").rename(study / "checked/P3.csv")
    outcome = cli(*words(ward, study))
    assert outcome.status == 0 and "another recording" in outcome.err and "P3.csv" in outcome.err
    assert table(study, "sleep").total_sleep_minutes_low.notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("P0", "X0", "None of the 3 subjects"), ("2024-", "2023-", "falls within"), ("midazolam", "ketamine", "ketamine")],
)
def test_events_that_match_nothing_are_refused(cli, ward, copy_of, tmp_path, old, new, message):
    (tmp_path / "events.csv").write_text((ward / "events.csv").read_text().replace(old, new))
    outcome = cli(*words(ward, copy_of("before"), "--events", tmp_path / "events.csv"))
    assert outcome.status == 2 and message in outcome.err


def test_a_child_whose_events_lie_elsewhere_is_not_called_unexposed(cli, ward, copy_of, tmp_path):
    lines = (ward / "events.csv").read_text().splitlines(keepends=True)
    (tmp_path / "events.csv").write_text("".join(s.replace("2024-", "2023-") if "P02" in s else s for s in lines))
    study = copy_of("before")
    assert "Check the dates" in cli(*words(ward, study, "--events", tmp_path / "events.csv")).err
    known = table(study, "periods").groupby("subject").Midazolam.count()
    assert (known > 0).tolist() == [True, False, True]


def test_without_a_manifest_codes_are_assigned_and_only_the_key_has_names(cli, ward, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_save_pdf", lambda *_: None)
    exports, out = tmp_path / "exports", tmp_path / "study"
    exports.mkdir()
    for old, new in {"01_1": "Visser a", "01_2": "Visser b"}.items():
        shutil.copy(ward / f"ward_{old}.edf", exports / f"{new}.edf")
    shutil.copy(ward / "ward_01_2.edf", exports / "Visser copy.edf")
    (exports / "Jansen.edf").write_bytes((ward / "ward_03_1.edf").read_bytes()[:100])
    outcome = cli(*words(exports, out, "--events", ward / "events.csv"))
    assert outcome.status == 0, outcome.err
    files = table(out, "inclusion").dropna(subset="file").merge(pd.read_csv(out / KEY_FILE)).set_index("name")
    assert files.subject.tolist() == ["child01"] + ["child02"] * 3
    assert files.included.tolist() == ["no", "yes", "yes", "no"] and files.reason.notna().sum() == 2
    assert table(out, "periods").Midazolam.any()  # by the code in the headers
    assert "Nothing has been checked" in (out / "report.html").read_text(encoding="utf-8")
    named = [file.name for file in out.rglob("*.*") if file.is_file() and b"Visser" in file.read_bytes()]
    assert named == [KEY_FILE] and "Jansen" not in (out / "inclusion.csv").read_text() + outcome.out + outcome.err

    monkeypatch.setattr(running, "write_report", lambda *_: [])
    shutil.copy(ward / "ward_02_1.edf", exports / "Aalders.edf")
    with pytest.warns(sleepnet.SleepnetWarning):
        tables = sleepnet.study(exports, "pretrained", out, microstructure=False)
    assert tables["sleep"].subject.tolist() == ["child02", "child03"]
    assert pd.read_csv(out / KEY_FILE).set_index("name").subject["Aalders.edf"] == "child03"


def test_hours_without_cycling_stay_apart_from_sleep_after_fine_tuning(cli, tmp_path, quick):
    eeg = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, 8, 150 * 60 * 100))
    for folder in ("ward", "study/checked"):
        (tmp_path / folder).mkdir(parents=True)
    edfio.Edf([edfio.EdfSignal(eeg, 100, label="EEG C4-A1", physical_dimension="uV")]).write(tmp_path / "ward/a.edf")
    checks = "".join(f"{onset},30,N3\n" for onset in range(150, 9000, 300))  # the user's own sample
    (tmp_path / "study/checked/child01.csv").write_text(f"onset,duration,stage\n{checks}")
    more = "--out", tmp_path / "study", "--audit", 30, "--no-microstructure"
    outcome = cli("study", tmp_path / "ward", "--model", "pretrained", *more)
    assert outcome.status == 0 and "Left to score" not in outcome.out
    row = table(tmp_path / "study", "sleep").iloc[0]
    assert row.total_sleep_minutes_estimate == pytest.approx(150, abs=1) and row.sedated_minutes > 120
    assert row.sleep_outside_sedation_minutes < 30 and table(tmp_path / "study", "inclusion").finetuned[0] == "yes"


def test_a_file_that_the_manifest_lists_in_vain_is_in_the_table(cli, ward, tmp_path, quick):
    (tmp_path / "manifest.csv").write_text(f"subject,recording\n=A,{ward}/ward_01_1.edf\nB,gone.edf\n")
    out = tmp_path / "out"
    assert (
        cli("study", tmp_path / "manifest.csv", "--model", "pretrained", "--out", out, "--no-microstructure").status
        == 0
    )
    assert table(out, "inclusion")[["subject", "included"]].values.tolist() == [["'=A", "yes"]] * 2 + [["B", "no"]] * 2


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--model none.sleepnet", "none.sleepnet"),
        ("--audit 3", "at least 10"),
        ("--out {ward}/study", "never written to"),
        ("--out {ward}/..", "other files"),
        ("--timezone Atlantis", "Atlantis"),
    ],
)
def test_bad_settings_leave_nothing_behind(cli, ward, tmp_path, more, message):
    outcome = cli(*words(ward, tmp_path / "out", *more.format(ward=ward).split()))
    assert outcome.status == 2 and message in outcome.err
    assert not (tmp_path / "out").exists()
