"""Fine-tuning as a run measures it."""

from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

import sleepnet
from sleepnet.evaluation.runs import load_run
from sleepnet.finetuning.cohort import in_time_order
from sleepnet.training.fold_model import _age_range


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_scores_leave_out_exactly_what_was_taught(adults, tmp_path, monkeypatch, no_report):
    names = sorted(path.name for path in adults.glob("*.edf"))[:4]
    rows = [f"{'ab'[at // 2]},{adults / name}" for at, name in enumerate(names)]
    (tmp_path / "cohort").mkdir()
    (tmp_path / "cohort" / "manifest.csv").write_text("\n".join(["subject,recording", *rows]))
    taught = {}

    def finetune(model, night, finetuning):
        taught[night.entry.name, finetuning.method] = night.scoring.stages != "?"
        return model.fitted

    monkeypatch.setattr("sleepnet.finetuning.cohort.finetuned_stager", finetune)
    settings = (f"dataset.root={tmp_path / 'cohort'}", "model=index", "folds.k=2", "fold=0", "finetune.epochs=[40,500]")
    metrics = sleepnet.train(*settings, out=tmp_path / "run")
    earlier, later = sorted(load_run(tmp_path / "run")[1][0].predictions, key=lambda night: len(night.personalised))
    assert [one.name for one in later.personalised] == ["40epochs_earlier_night", "40epochs"]
    assert not later.personalised[0].seen.any()
    for night in (earlier, later):
        own, scored = night.personalised[-1], taught[night.recording, "default"]
        assert scored.sum() == 40 and np.diff(np.flatnonzero(scored)).max() < 10
        np.testing.assert_array_equal(own.seen, scored)
        assert own.without_labels is not None and not taught[night.recording, "no_labels"].any()
    assert sorted(found["pooled"]["after"]["epochs"] for found in metrics["personalisation"]) == [120, 160]


def test_a_variant_that_the_model_will_lack_is_refused_before_any_work(adults, tmp_path):
    settings = ("model=index", "decoders=[hmm]", "prior=pretrained", "finetune.hours=[1]", "finetune.variant=cnn")
    with pytest.raises(sleepnet.InputError, match="from: index, density, thresholds_hmm, pretrained, blend"):
        sleepnet.train(f"dataset.root={adults}", *settings, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_the_pretrained_model_is_measured_and_claims_nothing_of_the_cohort(adults, tmp_path, no_report):
    settings = (f"dataset.root={adults}", "model=pretrained", "fold=0", "folds.validation=0", "finetune.epochs=[40]")
    (found,) = sleepnet.train(*settings, out=tmp_path)["personalisation"]
    assert list(found["pooled"]) == ["before", "after", "without_labels"]
    training = sleepnet.export(tmp_path, fold=0).training
    assert not (training["age_years"] or training["fingerprints"] or training["profile"])


@pytest.mark.parametrize(
    ("starts", "order"),
    [
        (("2024-03-05 22:00", "2024-03-04 23:00"), [1, 0]),
        (("1985-01-01 23:00", "1985-01-01 13:00"), [0, 1]),  # anonymised
        (("2024-03-04 23:00", "2024-03-04 22:30"), [0, 1]),  # overlapping, so one clock is wrong
        (("2024-03-05 22:00", None), [0, 1]),
    ],
)
def test_a_subjects_nights_follow_their_clocks_where_those_can_be_believed(starts, order):
    hour = SimpleNamespace(onsets=[3600.0])
    nights = [
        SimpleNamespace(
            place=place, epochs=hour, scoring=SimpleNamespace(start=start and datetime.fromisoformat(start))
        )
        for place, start in enumerate(starts)
    ]
    assert [night.place for night in in_time_order(nights)] == order


@pytest.mark.parametrize(("days", "years"), [((40, 2000, None), [0.083, 6]), ((10, 100), [0, 0.333]), ((None,), None)])
def test_a_model_keeps_the_range_of_ages_and_nobodys_own(days, years):
    assert _age_range([SimpleNamespace(entry=SimpleNamespace(age_days=age)) for age in days]) == years
