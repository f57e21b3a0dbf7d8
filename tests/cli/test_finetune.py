import json
import re
from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet.evaluation.runs import load_run
from sleepnet.finetuning import nights
from sleepnet.finetuning.patient import cross_fit
from sleepnet.inference.recordings import source_for
from sleepnet.stagers.protocol import Variant


def test_a_stage_that_the_first_hours_lack_is_not_forgotten(model_file, model, night, tmp_path, cli):
    scored = sleepnet.read_scoring(night)
    rem = scored.stages == "REM"
    assert rem[60:].sum() > 10 and not rem[:60].any()
    outcome = cli("finetune", model_file, night, "--hours", 0.5, "--out", tmp_path / "own.sleepnet")
    assert outcome.status == 0 and re.search("Stages not seen: .*REM", outcome.out)
    personal = sleepnet.load_model(tmp_path / "own.sleepnet")
    given = [np.sum(one.stage(night).stages[60:] == "REM") for one in (model, personal)]
    assert outcome.err.count(f"REM went from {given[0]} to {given[1]}") == 1
    assert "stages_not_scored" in [finding.code for finding in personal.stage(night).findings]
    for variant in ("cnn", "lstm_hmm"):
        before, after = (np.mean(one.stage(night, variant=variant).stages[rem] == "REM") for one in (model, personal))
        assert after >= before - 0.15, variant
    cli("stage", tmp_path / "own.sleepnet", night, "--out", tmp_path / "h.csv")
    compared = cli("compare", night, tmp_path / "h.csv", "--json")
    assert json.loads(compared.out)["epochs"] == 180 and "60 epochs that the model was fine-tuned on" in compared.err


def test_the_thesis_method_learns_from_a_corrected_csv(model_file, model, night, tmp_path, cli):
    table = tmp_path / "h.csv"
    cli("stage", model_file, night, "--out", table)
    lines = [line.split(",") for line in table.read_text(encoding="utf-8").splitlines()]
    for line, stage in zip(lines[1:], ["n1"] * 7 + ["W"] * 33 + ["N3"] * 200, strict=True):
        line[3] = stage
    table.write_text("\r\n".join(";".join(line).replace(".", ",") for line in lines), encoding="utf-8-sig")
    words = ("--scoring", table, "--hours", 0.5, "--method", "thesis", "--steps", 4, "--out", tmp_path / "own.sleepnet")
    assert "W (33 epochs), N1 (7 epochs), N3 (20 epochs)" in cli("finetune", model_file, night, *words).out
    old, new = (one.fitted.stager.weights for one in (model, sleepnet.load_model(tmp_path / "own.sleepnet")))
    changed = [name for name in old if name.startswith("cnn.") and not np.array_equal(old[name], new[name])]
    assert changed == ["cnn.encoder.layers.4.weight"]


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_spread_partial_labels_of_two_recordings_are_learnt_and_left_out(model_file, night, adults, tmp_path, cli):
    recordings, words, taught = [night, adults / "adult_01.edf"], [], []
    for number, recording in enumerate(recordings):
        stages = sleepnet.read_scoring(recording).stages
        taught.append(np.arange(len(stages)) % 7 == 3)
        coarse = np.where(np.isin(stages, ("W", "REM")), stages, "NREM")
        (tmp_path / f"{number}.txt").write_text("\n".join(np.where(taught[-1], coarse, "?")))
        words += ["--scoring", tmp_path / f"{number}.txt"]
    outcome = cli("finetune", model_file, *recordings, *words, "--steps", 20, "--out", tmp_path / "own.sleepnet")
    assert "Learnt from 51 scored epochs in 2 recordings" in outcome.out and "partly labelled" in outcome.out
    personal = sleepnet.load_model(tmp_path / "own.sleepnet")
    for recording, own in zip(recordings, taught, strict=True):
        staged = personal.stage(recording)
        assert np.array_equal(staged.used_for_finetuning, own)
        assert sleepnet.score(sleepnet.read_scoring(recording), staged)["kappa"] > 0.7


def test_of_a_long_recording_every_scored_epoch_is_kept_and_no_cut_is_bridged(model, night, monkeypatch):
    monkeypatch.setattr(nights, "_UNSCORED_EPOCHS", 60)
    source, stages = source_for(model, night), np.where(np.arange(240) == 200, "N2", "?")
    kept, whole = nights.read_night(source, sleepnet.Hypnogram.of(stages)), source.epochs()
    rows = (kept.epochs.onsets[kept.epochs.usable] / 30).astype(int)
    assert rows.tolist() == [*range(120), *range(180, 210)] and not kept.epochs.usable[120]
    assert kept.epochs.onsets[kept.scoring.stages == "N2"].tolist() == [6000]
    np.testing.assert_array_equal(kept.epochs.eeg.samples[kept.epochs.usable], whole.eeg.samples[rows])
    prepared = nights.bounded_night(replace(kept, epochs=whole, scoring=sleepnet.Hypnogram.of(stages)))
    np.testing.assert_array_equal(prepared.epochs.onsets, kept.epochs.onsets)


def test_the_plain_method_leaves_all_but_the_last_convolution(model, night):
    new = sleepnet.finetune(model, night, hours=0.5, method="plain", steps=3).fitted.stager.weights
    changed = [name for name, old in model.fitted.stager.weights.items() if not np.array_equal(old, new[name])]
    assert changed == ["cnn.encoder.layers.4.weight"]


def test_it_is_said_when_the_pretrained_model_needs_no_correction(real_data, tmp_path, cli):
    night = real_data / "ucddb" / "ucddb018.edf"
    scored = sleepnet.read_scoring(night).stages
    for stages, said in ((scored, True), (np.where(scored == "N2", "REM", scored), False)):
        (tmp_path / "stages.txt").write_text("\n".join(np.where(np.arange(len(stages)) % 20, "?", stages)))
        words = ("--unit", "100uV", "--scoring", tmp_path / "stages.txt", "--out", tmp_path / "own.sleepnet")
        outcome = cli("finetune", "pretrained", night, *words)
        assert outcome.status == 0 and ("no correction" in outcome.out) == said


def test_codes_may_begin_with_a_minus(model_file, night, tmp_path, cli):
    (tmp_path / "stages.txt").write_text("-1\n" + "0\n1\n" * 4)
    words = ("--scoring", tmp_path / "stages.txt", "--codes", "-1=?,0=W,1=REM", "--hours", 1)
    assert "0.067 h of scored" in cli("finetune", model_file, night, *words, "--out", tmp_path / "m.sleepnet").err


def test_without_labels_only_the_normalisation_moves(model, night):
    old, new = (one.fitted.stager.weights for one in (model, sleepnet.finetune(model, night, method="no_labels")))
    changed = {name.rsplit(".")[-1] for name in old if not np.array_equal(old[name], new[name])}
    assert changed == {"running_mean", "running_var", "num_batches_tracked"}


def test_bad_input_gets_a_message_and_leaves_the_model_alone(model_file, night, adults, tmp_path, cli):
    few = tmp_path / "few.txt"
    few.write_text("\n".join(["W"] * 4 + ["?"] * 232 + ["REM"] * 4))
    before, out = model_file.read_bytes(), tmp_path / "own.sleepnet"
    for words, message in [
        (("--hours", 6, "--out", out), "has 2 h of scored, usable signal in the 6 h"),
        (("--hours", 1, "--scoring", adults / "adult_01.edf", "--out", out), "adult_01.edf"),
        (("--scoring", few, "--out", out), "has 8 scored epochs"),
        (("--hours", 1, "--out", model_file), "would be overwritten"),
        ((night, "--out", out), "given twice"),
        ((adults / "adult_01.edf", "--scoring", few, "--out", out), "2 recordings and 1 --scoring"),
    ]:
        outcome = cli("finetune", model_file, night, *words)
        assert outcome.status == 2 and message in outcome.err, outcome.err
    assert model_file.read_bytes() == before and not out.exists()


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_training_can_score_before_and_after_on_the_same_epochs(adults, tmp_path):
    metrics = sleepnet.train(f"dataset.root={adults}", "model=index", "folds.k=2", "finetune.hours=[0.5]", out=tmp_path)
    (half,) = metrics["personalisation"]
    assert half["pooled"]["before"]["epochs"] == half["pooled"]["after"]["epochs"] == 5 * 60
    assert all(night.personalised[0].until == 1800 for fold in load_run(tmp_path)[1] for night in fold.predictions)
    assert "Paired t-test" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_lost_stage_is_named_and_an_infant_stays_distrusted(night, tmp_path, monkeypatch, cli):
    def never_rem(model, *_):
        return replace(model.fitted, variants={"v": Variant("pretrained", np.array([1, 1, 1, 1, 0.0]))}, default="v")

    monkeypatch.setattr("sleepnet.finetuning.patient.finetuned_stager", never_rem)
    outcome = cli("finetune", "pretrained", night, "--hours", 0.5, "--out", tmp_path / "own.sleepnet")
    assert re.search(r"REM went from \d\d to 0\. Fine-tuning may have lost REM", outcome.err)
    with pytest.warns(sleepnet.DoNotTrustWarning, match="infant"):
        sleepnet.load_model(tmp_path / "own.sleepnet").stage(night, age_years=0.2)


def test_cross_fitting_equals_fine_tuning_on_each_part(night):
    model, scored = sleepnet.load_model("pretrained"), sleepnet.read_scoring(night)
    swapped = replace(scored, stages=np.where(scored.stages == "N2", "REM", scored.stages))
    parts = [swapped.without(np.arange(240) % 4 != kept) for kept in (0, 2)]
    staged = cross_fit(model, source_for(model, night), parts)
    for part, found in zip(parts, staged, strict=True):
        expected = sleepnet.finetune(model, night, part).stage(night)
        np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-6)
    assert not np.allclose(staged[0].probabilities, staged[1].probabilities)
