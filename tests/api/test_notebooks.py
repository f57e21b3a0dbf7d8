import subprocess
import sys
from datetime import datetime
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import sleepnet
from sleepnet.core.validation import in_python_terms

V1 = Path(__file__).parents[1] / "released" / "v1"
PATIENT, LDA = V1 / "patient.edf", V1 / "models" / "lda.sleepnet"
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


@pytest.fixture(scope="module")
def staged():
    return sleepnet.load_model(LDA).stage(PATIENT)


@pytest.fixture
def raw():
    return mne.io.read_raw_edf(PATIENT, verbose="error")


def test_the_dataframe_is_the_csv(staged, tmp_path):
    sleepnet.write_hypnogram(staged, tmp_path / "h.csv")
    written = (
        pd.read_csv(tmp_path / "h.csv", parse_dates=["time"]).fillna({"flag": "", "findings": ""}).rename_axis("epoch")
    )
    pd.testing.assert_frame_equal(staged.to_dataframe(), written, check_dtype=False, atol=1e-6)


def test_slices_keep_their_times(staged):
    part = staged[10:-6]
    assert (part.first_onset, part.times[0], part[0], len(part)) == (300, staged.times[10], staged.stages[10], 20)
    np.testing.assert_array_equal(part.probabilities, staged.probabilities[10:30])
    assert staged[staged.times[10] : staged.times[30]].onsets.tolist() == part.onsets.tolist()
    assert len(staged[datetime(2030, 1, 1) :]) == len(staged[5:2]) == 0
    assert list(part) == part.stages.tolist()
    assert sleepnet.score(staged, staged[3:30])["kappa"] == 1
    for wrong in (slice(None, None, 2), "N2", slice(1.5, 3)):
        with pytest.raises(sleepnet.InputError):
            staged[wrong]


def test_the_repr_and_the_statistics():
    night = sleepnet.Hypnogram.of(["W"] * 60 + ["N2"] * 179 + ["?"], start=datetime(2024, 2, 3, 22), first_onset=60)
    assert repr(night) == "<Hypnogram: 240 epochs, 2.0 h from 2024-02-03 22:01; W 60, N2 179, ? 1>"
    figures = night.statistics()
    assert (figures["total_sleep_minutes"], figures["sleep_latency_minutes"]) == (89.5, 30)


@pytest.mark.parametrize("dated", [True, False])
def test_annotations_go_onto_a_cropped_raw_and_read_back(raw, dated):
    raw.crop(tmin=120).set_meas_date(raw.info["meas_date"] if dated else None)
    staged = sleepnet.load_model(LDA).stage(raw)
    for annotations in (staged.to_annotations(), staged.to_annotations(raw)):
        events, _ = mne.events_from_annotations(raw.set_annotations(annotations), verbose="error")
        assert ((events[:, 0] - raw.first_samp) / 100).tolist() == staged.onsets.tolist()
        assert sleepnet.read_scoring(raw).stages.tolist() == staged.stages.tolist()


def test_plots(staged):
    figure, axes = pyplot.subplots()
    assert staged.plot(ax=axes) is figure and "REM" in [label.get_text() for label in axes.get_yticklabels()]
    assert len(staged.plot(sleepnet.read_scoring(PATIENT)).axes) > len(staged.plot().axes)
    pyplot.close("all")


def test_score_takes_lists_and_series(staged):
    assert sleepnet.score(["W", "W", "N2", "N2"], pd.Series(["W", "N2", "N2", "N2"]))["kappa"] == 0.5
    assert sleepnet.score(staged.stages[2:].tolist(), staged[2:])["accuracy"] == 1


def test_finetune_takes_a_raws_own_annotations_not_its_files(raw):
    raw.set_annotations(raw.annotations[:20])
    personal = sleepnet.finetune(LDA, raw)
    assert personal.stage(raw).used_for_finetuning.tolist() == [True] * 20 + [False] * 16


def test_the_commands_tables_come_as_dataframes(raw, cli, tmp_path):
    for command, source, frame in (
        ("stats", V1 / "cohort", sleepnet.stats(V1 / "cohort")),
        ("aeeg", PATIENT, sleepnet.aeeg(raw)),
        ("features", PATIENT, sleepnet.extract_features(PATIENT)),
    ):
        assert cli(command, source, "--out", tmp_path / "t.csv").status == 0
        written = pd.read_csv(tmp_path / "t.csv")
        assert list(frame) == list(written)
        numbers = written.dropna(axis=1, how="all").select_dtypes("number")
        np.testing.assert_allclose(frame[list(numbers)].astype(float), numbers, rtol=1e-3, atol=1e-6)


def test_evaluate_takes_a_model_in_memory(tmp_path, no_report):
    model, cohort = sleepnet.load_model(LDA), V1 / "cohort"
    metrics = sleepnet.evaluate(model, "dataset=psg", f"dataset.root={cohort}", out=tmp_path)
    pairs = [(sleepnet.read_scoring(path).stages, model.stage(path).stages) for path in cohort.glob("*.edf")]
    accuracy = np.mean(np.concatenate([scored == staged for scored, staged in pairs]))
    assert metrics["variants"]["lda"]["pooled"]["accuracy"] == pytest.approx(accuracy)


def test_a_report_from_python(staged, raw, tmp_path):
    sleepnet.write_report(staged[4:], tmp_path / "r.html", recording=raw, model=LDA, scored=raw, name="P<7>")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "P&lt;7&gt;" in page and "Agreement with the scorer" in page and "simulated" in page


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sleepnet.load_model(None), "`path` must be a path"),
        (lambda: sleepnet.load_model(LDA).stage(np.zeros(3000)), "`recording` must be a path or an mne.io.Raw"),
        (lambda: sleepnet.load_model(LDA).stage(PATIENT, age_years="3"), "`age_years` must be a number"),
        (lambda: sleepnet.read_scoring(3), "`path`"),
        (lambda: sleepnet.write_hypnogram("h.csv", sleepnet.Hypnogram.of(["W"])), "`hypnogram` must be a Hypnogram"),
        (lambda: sleepnet.score([0, 1], [0, 1]), "give their names"),
        (lambda: sleepnet.score(["W"], ["W", "W"]), "as many stages"),
        (lambda: sleepnet.Hypnogram.of("N2"), "`stages` must be a list"),
        (lambda: sleepnet.train({"model": "lda"}, out="run"), "`settings` must be text"),
        (lambda: sleepnet.finetune(LDA, [PATIENT, PATIENT], ["W", "W"]), "a scoring for each"),
        (lambda: sleepnet.finetune(LDA, PATIENT, "absent.csv", hours="4"), "`hours` must be a number"),
        (lambda: sleepnet.aeeg(PATIENT, exclude=" "), "exclude="),
    ],
)
def test_mistakes_speak_of_arguments(call, message):
    with pytest.raises(sleepnet.InputError, match=message) as raised:
        call()
    assert " --" not in str(raised.value)


def test_flags_become_arguments_except_in_a_command():
    told = in_python_terms("Give --unit 100uV, --age-years 2 or --eeg. Or run `sleepnet export RUN --out M`.")
    assert told == 'Give unit="100uV", age_years=2 or eeg=. Or run `sleepnet export RUN --out M`.'


def test_staging_from_python_loads_neither_pandas_nor_the_command_line():
    script = (
        f"import sys, sleepnet; print(sleepnet.load_model({str(LDA)!r}).stage({str(PATIENT)!r}).statistics()); "
        "assert not {'pandas', 'torch', 'matplotlib', 'sleepnet.cli'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_lists_take_a_scorings_words():
    assert sleepnet.score(["WAKE", "R", "Sleep stage 2"], ["W", "REM", "N2"])["kappa"] == 1


def test_a_column_by_its_number_and_a_path_from_home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "two.csv").write_text("epoch,stage a,stage b\n1,W,N1\n2,W,N2\n")
    sleepnet.write_hypnogram(sleepnet.read_scoring("~/two.csv", column=3), "~/second.csv")
    assert pd.read_csv(tmp_path / "second.csv")["stage"].tolist() == ["N1", "N2"]


def test_an_array_holds_hypnograms_whole():
    night = sleepnet.Hypnogram.of(["W", "N2"])
    assert np.array([night, night], dtype=object).tolist() == [night, night]
