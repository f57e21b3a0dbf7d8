"""What 0.2.0 stored still opens, stages the same, fine-tunes and resumes. See make_v2.py.

Only the public API and the command line are used here, so that no change inside the package touches these tests.
"""

import csv
import json
import shutil
from pathlib import Path
from zipfile import ZipFile

import edfio
import numpy as np
import pytest

import sleepnet
from tests.released.v2_support import COHORT, EPOCHS, GAP, LEADS, UNFINISHED, cut_records, scoring_page

V2 = Path(__file__).parent / "v2"
PATIENT = V2 / "patient.edf"
NAMES = ["pretrained", "bilstm", "eog", "leads", "blend", "lda", "lda_blend_eog"]
NAMES += ["pretrained_finetuned", "bilstm_finetuned", "blend_finetuned"]
MODES = {"offline": {}, "live": {"causal": True}, "leads": {"eeg": LEADS}}
FLAT_FINGERPRINT = b"693eb24ac2d48534"  # what 0.2.0 gave the patient, anonymised and with a flat first minute
RUNNING_MEAN_EPOCHS = 7  # how far to either side the running means of `pretrained` reach
pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")


@pytest.fixture
def load(v2):
    return lambda name: sleepnet.load_model(name if name == "pretrained" else v2 / "models" / f"{name}.sleepnet")


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    return {"whole": PATIENT, "gap": cut_records(PATIENT, tmp_path_factory.mktemp("gap") / "gap.edf", GAP)}


@pytest.fixture
def study(v2, tmp_path, monkeypatch):
    """A working folder that holds the cohort."""
    shutil.copytree(v2 / "cohort", tmp_path / "cohort")
    monkeypatch.chdir(tmp_path)
    return tmp_path.resolve()


@pytest.mark.parametrize("recording", ["whole", "gap"])
@pytest.mark.parametrize("name", NAMES)
def test_a_model_gives_the_probabilities_that_it_gave(name, recording, recordings, load):
    model, ending = load(name), f".{recording}.stages"
    with np.load(V2 / "predictions.npz") as stored:
        ways = [key.removesuffix(".stages") for key in stored if key.startswith(f"{name}.") and key.endswith(ending)]
        assert ways[0].split(".")[1] == model.variants[0]
        for way in ways:
            _, variant, mode, _ = way.split(".")
            if name == "pretrained" and mode != "live":
                continue  # its rule for short recordings has changed; stored models keep the old one
            staged = model.stage(recordings[recording], variant=variant, age_years=30, **MODES[mode])
            stages, probabilities = stored[f"{way}.stages"], stored[f"{way}.probabilities"]
            if recording == "gap" and ("pretrained" in name or variant.startswith(("blend", "pretrained"))):
                # 0.2.0 let the running means cross a gap. They also set the scale, so far epochs move a little.
                far = np.r_[: GAP.start - RUNNING_MEAN_EPOCHS, GAP.stop + RUNNING_MEAN_EPOCHS : EPOCHS]
                assert (staged.stages == "?").tolist() == (stages == "?").tolist(), way
                assert np.abs(staged.probabilities - probabilities)[far].mean() < 0.01, way
            else:
                assert staged.stages.tolist() == stages.tolist(), way
                np.testing.assert_allclose(staged.probabilities, probabilities, atol=0.01, err_msg=way)


@pytest.mark.parametrize("name", NAMES[1:])
def test_saving_a_model_again_changes_no_prediction(name, tmp_path, load):
    old = load(name)
    old.save(tmp_path / "again.sleepnet")
    first, second = (one.stage(PATIENT) for one in (old, sleepnet.load_model(tmp_path / "again.sleepnet")))
    np.testing.assert_array_equal(first.probabilities, second.probabilities)
    assert first.used_for_finetuning.tolist() == second.used_for_finetuning.tolist()


@pytest.mark.parametrize("name", [name for name in NAMES if name.endswith("finetuned")])
def test_a_fine_tuned_model_still_knows_the_epochs_that_it_learnt_from(name, v2, load):
    assert np.flatnonzero(load(name).stage(PATIENT).used_for_finetuning).tolist() == list(range(24))
    assert not load(name).stage(v2 / "cohort" / "adult_1.edf").used_for_finetuning.any()


@pytest.mark.parametrize("name", ["bilstm", "eog", "leads", "blend_finetuned", "lda_blend_eog", "pretrained_finetuned"])
def test_a_model_can_be_fine_tuned(name, load):
    old = load(name)
    schedule = {} if name.startswith(("lda", "pretrained")) else {"steps": 2, "batch": 8}
    staged = sleepnet.finetune(old, PATIENT, hours=0.25, **schedule).stage(PATIENT)
    assert staged.used_for_finetuning.sum() == 30
    assert not np.array_equal(staged.probabilities, old.stage(PATIENT).probabilities)


def test_a_run_that_was_killed_goes_on_from_its_checkpoint(study, cli):
    run = shutil.copytree(V2 / "unfinished", study / "unfinished")
    for path in [*run.glob("*.json"), *run.glob("*.yaml")]:
        path.write_text(path.read_text(encoding="utf-8").replace("/study", study.as_posix()), encoding="utf-8")
    done = contents(run / "fold_0")
    outcome = cli("train", *UNFINISHED, "out=unfinished")
    assert outcome.status == 0, outcome.err
    assert "after pass 2" in outcome.err
    assert contents(run / "fold_0") == done
    assert len(json.loads((run / "metrics.json").read_text(encoding="utf-8"))["folds"]) == 2
    assert len(sleepnet.export(run, fold=1).stage(PATIENT)) == EPOCHS


def test_an_epoch_store_entry_gives_the_scores_that_a_new_one_gives(study, load):
    model, settings = load("bilstm"), (*COHORT, "dataset.subjects=1", "dataset.store=store")
    sleepnet.evaluate(model, *settings, out="new")
    (entry,) = (path for path in (study / "store").iterdir() if path.is_dir())
    shutil.rmtree(entry)
    shutil.copytree(V2 / "store_entry", entry)  # an entry's name depends on the files' times
    sleepnet.evaluate(model, *settings, out="old")
    table = Path("predictions", model.variants[0], "adult_1.csv")
    new, old = (sleepnet.read_scoring(study / run / table) for run in ("new", "old"))
    np.testing.assert_allclose(old.probabilities, new.probabilities, atol=0.01)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "edf"])
def test_a_hypnogram_opens_whole(suffix):
    read, written = (
        sleepnet.read_scoring(V2 / "hypnograms" / f"staged.{suffix}"),
        rows(V2 / "hypnograms" / "staged.csv"),
    )
    assert read.stages.tolist() == [row["stage"] for row in written]
    assert [time.isoformat() for time in read.times] == [row["time"] for row in written]
    if suffix != "edf":
        assert read.confidence.tolist() == [float(row["confidence"]) for row in written]
        assert read.used_for_finetuning.sum() == 24


def test_staging_again_writes_every_column_that_it_wrote(cli, v2, tmp_path):
    cli("stage", v2 / "models" / "pretrained_finetuned.sleepnet", PATIENT, "--out", tmp_path / "staged.csv")
    old, new = list(rows(V2 / "hypnograms" / "staged.csv")[0]), list(rows(tmp_path / "staged.csv")[0])
    assert new[: len(old)] == old


def test_monitor_goes_on_with_a_live_table_even_with_another_model(cli, v2, tmp_path):
    table = shutil.copytree(V2 / "live", tmp_path / "live") / "live.csv"
    before = table.read_bytes()
    model = v2 / "models" / "eog.sleepnet"
    outcome = cli("monitor", model, "--follow", PATIENT, "--out", table, "--stop-after-idle", 0.2)
    assert outcome.status == 0, outcome.err
    assert table.read_bytes().startswith(before)
    assert [float(row["onset"]) for row in rows(table)] == [30.0 * epoch for epoch in range(EPOCHS)]


def test_review_takes_up_a_scoring_and_the_epochs_that_it_had_chosen(v2, tmp_path):
    folder = shutil.copytree(V2 / "review", tmp_path / "review")
    chosen = json.loads((folder / ".guided.csv.json").read_text(encoding="utf-8"))["epochs"]
    before, model = rows(folder / "guided.csv"), v2 / "models" / "lda.sleepnet"
    with scoring_page(PATIENT, "--out", folder / "guided.csv", "--model", model, "--epochs", 10) as post:
        assert post("stages")["suggested"] == chosen
        post("score", page="b", changes=[[1, chosen[4], "N2"]])
    scored = [(row["onset"], row["stage"]) for row in rows(folder / "guided.csv")]
    assert scored == [*((row["onset"], row["stage"]) for row in before), (str(30 * chosen[4]), "N2")]
    assert sorted(path.name for path in folder.glob("guided*")) == ["guided.csv"]  # it was not moved aside as foreign


def test_a_review_scoring_reads_and_fine_tunes_a_model(load):
    scoring = V2 / "review" / "scoring.csv"
    assert sleepnet.read_scoring(scoring).stages.tolist() == [row["stage"] for row in rows(scoring)]
    assert sleepnet.finetune(load("lda"), PATIENT, scoring).stage(PATIENT).used_for_finetuning.sum() == 23


def test_nights_that_open_flat_are_told_apart_and_their_old_fingerprint_is_known(v2, load, tmp_path):
    nights = []
    for source in (PATIENT, v2 / "cohort" / "adult_1.edf"):
        edf = edfio.read_edf(source)
        for signal in edf.signals:
            signal.digital[: 60 * 100] = 0
        edf.anonymize()
        edf.write(tmp_path / source.name)
        nights.append(tmp_path / source.name)
    model = sleepnet.finetune(load("lda"), nights[0], hours=0.2)
    assert [model.stage(night).used_for_finetuning.any() for night in nights] == [True, False]

    model.save(tmp_path / "new.sleepnet")
    with ZipFile(tmp_path / "new.sleepnet") as new, ZipFile(tmp_path / "old.sleepnet", "w") as old:
        for name in new.namelist():
            old.writestr(
                name, new.read(name).replace(sleepnet.read_recording(nights[0]).fingerprint.encode(), FLAT_FINGERPRINT)
            )
    assert FLAT_FINGERPRINT in (tmp_path / "old.sleepnet").read_bytes()
    assert sleepnet.load_model(tmp_path / "old.sleepnet").stage(nights[0]).used_for_finetuning.any()
