"""What every kind of stager promises."""

from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet.inference.recordings import source_for

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")


@pytest.fixture(scope="module", params=["compact", "index", "xgboost", "feature_hmm", "heart_logistic"])
def any_model(request, adults, tmp_path_factory, no_report):
    if request.param == "compact":
        return request.getfixturevalue("model")
    run = tmp_path_factory.mktemp("contract")
    quick = {"xgboost": ["model.parameters.n_estimators=10"], "heart_logistic": ["model.search=0"]}
    settings = (f"model={request.param}", "folds=none", "scheme=depth_three", *quick.get(request.param, ()))
    sleepnet.train(f"dataset.root={adults}", *settings, out=run)
    return sleepnet.export(run)


@pytest.fixture(scope="module")
def epochs(any_model, night):
    found = source_for(any_model, night).epochs()
    return replace(found, usable=found.usable & (np.arange(len(found)) != 70))


def test_evidence_is_probabilities_that_need_no_later_epoch(any_model, epochs):
    stager, memory = any_model.fitted.stager, {}
    whole = stager.evidence(epochs, {})
    pieces = [stager.evidence(epochs[span], memory) for span in (slice(1), slice(1, 71), slice(71, None))]
    for source in {variant.source for variant in any_model.fitted.variants.values()}:
        expected = whole[source][epochs.usable]
        assert expected.shape[1] == len(any_model.classes) and expected.min() >= 0
        np.testing.assert_allclose(expected.sum(axis=1), 1, atol=1e-6)
        np.testing.assert_allclose(np.concatenate([one[source] for one in pieces])[epochs.usable], expected, atol=1e-4)


def test_no_state_crosses_an_unusable_epoch(any_model, epochs):
    source, usable = any_model.fitted.variant(None).source, epochs.usable[71:]
    after, alone = (any_model.fitted.stager.evidence(epochs[first:], {})[source][71 - first :] for first in (0, 71))
    np.testing.assert_allclose(after[usable], alone[usable], atol=1e-4)


def test_it_is_fine_tuned_and_the_result_saves_and_loads(any_model, night, tmp_path):
    before = any_model.stage(night)
    personal = sleepnet.finetune(any_model, night, hours=1)
    personal.save(tmp_path / "own.sleepnet")
    after = sleepnet.load_model(tmp_path / "own.sleepnet").stage(night)
    np.testing.assert_allclose(after.probabilities, personal.stage(night).probabilities, atol=1e-6)
    np.testing.assert_array_equal(any_model.stage(night).probabilities, before.probabilities)
    if any_model.method["kind"] != "index":  # which keeps its thresholds for a patient whom they fit
        assert np.nanmax(np.abs(after.probabilities - before.probabilities)) > 0.01
    assert after.used_for_finetuning.tolist() == [True] * 120 + [False] * 120
