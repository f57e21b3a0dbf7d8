"""Training and fine-tuning RobustSleepNet's weights."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import sleepnet
from sleepnet.core.stages import SCHEMES
from sleepnet.finetuning.nights import read_night
from sleepnet.inference.recordings import source_for
from sleepnet.inference.staging import NightEvidence
from sleepnet.training.robustsleepnet import WindowClassifier, windows_of

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")


@pytest.fixture(scope="module")
def published(real_data, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEEPNET_CACHE", str(tmp_path_factory.mktemp("published")))
        sleepnet.download("robustsleepnet", real_data / "weights" / "robustsleepnet")
        yield sleepnet.load_model("robustsleepnet")


def test_what_is_trained_is_what_stages_in_a_coarser_scheme_too(published, night):
    scheme, window = (
        SCHEMES["three"],
        read_night(source_for(published, night), sleepnet.read_scoring(night)).part(slice(21)),
    )
    name, weights = next(iter(published.fitted.stager.networks.items()))
    stager = replace(published.fitted.stager, scheme=scheme, networks={name: weights})
    windows = windows_of([window], scheme, 0.0, None)
    (batch,) = windows.batches(windows.each(), 1, torch.device("cpu"))
    found = WindowClassifier(weights, scheme).eval()(batch.inputs).softmax(dim=-1)[:, 0].detach()
    np.testing.assert_allclose(found, NightEvidence.of(stager, [window.epochs]).evidence["robustsleepnet"], atol=2e-3)


def test_it_cross_validates_and_exports_in_another_scheme(published, adults, night, tmp_path, no_report):
    short = (
        "model.schedule.min_steps=0",
        "model.schedule.max_steps=2",
        "model.schedule.passes=1",
        "dataset.subjects=3",
    )
    metrics = sleepnet.train(
        f"dataset.root={adults}", "model=robustsleepnet", "scheme=three", "folds.k=3", "fold=0", *short, out=tmp_path
    )
    assert set(metrics["variants"]) == {"robustsleepnet", "robustsleepnet_hmm"}
    model = sleepnet.export(tmp_path)
    ((name, weights),) = model.fitted.stager.networks.items()
    moved = np.abs(weights["bands.weight"] - published.fitted.stager.networks[name]["bands.weight"]).max()
    assert 0 < moved < 0.01
    short = adults / "adult_01.edf"
    assert model.classes == ("W", "NREM", "REM")
    assert sleepnet.score(published.stage(short), model.stage(short))["accuracy"] > 0.6


def test_inside_an_ensemble_it_learns_a_scorers_habit(published, night, monkeypatch):
    monkeypatch.setattr("sleepnet.finetuning.robustsleepnet._NETWORKS", 1)
    scored, ensemble = sleepnet.read_scoring(night), sleepnet.load_model("ensemble")
    habit, taught = (
        replace(scored, stages=np.where(scored.stages == "N3", "N1", scored.stages)),
        np.arange(240) % 3 == 0,
    )
    own = sleepnet.finetune(ensemble, night, habit.without(~taught), steps=30, batch=3, learning_rate=1e-2)
    deep = (scored.stages == "N3") & ~taught
    before, after = (
        np.mean(one.stage(night, variant="robustsleepnet").stages[deep] == "N1") for one in (ensemble, own)
    )
    assert deep.sum() > 20 and before < 0.1 and after > 0.3
    assert own.stage(night).used_for_finetuning.tolist() == taught.tolist()


def test_without_labels_it_is_refused_alone_and_kept_in_an_ensemble(published, night):
    with pytest.raises(sleepnet.InputError, match="learns from scored epochs"):
        sleepnet.finetune(published, night, method="no_labels")
    members = sleepnet.finetune("ensemble", night, method="no_labels").members
    assert members[0].fitted.stager.patient is not None and len(members[1].fitted.stager.networks) == 7
