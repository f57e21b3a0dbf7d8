"""Staging several derivations at once, and training on them."""

import json
import zipfile

import numpy as np
import pytest

import sleepnet
from sleepnet import InputError, SleepnetWarning
from sleepnet.core.flags import Flag
from sleepnet.data.dataset import Dataset
from sleepnet.data.derivations import one_per_lead
from sleepnet.data.store import prepare_cohort
from sleepnet.finetuning.nights import read_night
from sleepnet.inference.recordings import source_for
from sleepnet.stagers.leads import cleanest_lead
from tests.support import leads_of, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
EPOCH = 30 * 256
PAIRS = {"F3-C3": ("EEG F3", "EEG C3"), "F4-C4": ("EEG F4", "EEG C4")}


@pytest.fixture(scope="module", params=["compact", "pretrained"])
def any_model(request):
    return sleepnet.load_model("pretrained") if request.param == "pretrained" else request.getfixturevalue("model")


@pytest.fixture(scope="module")
def failing(night, tmp_path_factory):
    """The left lead is flat for the first third, and the right is loose for the last."""
    left, right = (np.subtract(*leads_of(night, pair)) for pair in PAIRS.values())
    left[: 80 * EPOCH] = 0
    right[160 * EPOCH :] = np.random.default_rng(0).normal(0, 300, 80 * EPOCH)
    return write_edf(tmp_path_factory.mktemp("leads") / "failing.edf", {"F3-C3": left, "F4-C4": right})


def test_two_leads_that_fail_in_turn_are_as_good_as_a_clean_one(any_model, night, failing):
    scored = sleepnet.Hypnogram.of(sleepnet.read_scoring(night).stages)
    with pytest.warns(SleepnetWarning, match=r"passed over: F3-C3 in 3\d%, F4-C4 in 3\d%"):
        joined = any_model.stage(failing, eeg="all")
    variant = "eeg_only" if "eeg_only" in any_model.variants else None  # as the failing file has no EOG
    clean = [any_model.stage(night, eeg=name, variant=variant) for name in PAIRS]
    assert joined.channel == "F3-C3,F4-C4" and not (joined.flags & (Flag.FLAT | Flag.HIGH_AMPLITUDE)).any()
    assert sleepnet.score(scored, joined)["kappa"] >= min(sleepnet.score(scored, one)["kappa"] for one in clean) - 0.03


def test_live_equals_causal_with_several_leads(any_model, failing):
    stream, samples = any_model.stream(list(PAIRS), 256, eeg=list(PAIRS)), leads_of(failing, list(PAIRS))
    parts = [stream.push(part) for part in np.array_split(samples, 7, axis=1)]
    causal = any_model.stage(failing, eeg="F3-C3,F4-C4", causal=True)
    np.testing.assert_allclose(np.concatenate([part.probabilities for part in parts]), causal.probabilities, atol=1e-4)
    np.testing.assert_array_equal(np.concatenate([part.flags for part in parts]), causal.flags)


def test_fine_tuning_learns_from_whichever_lead_is_on(night, failing):
    model, scored = sleepnet.load_model("pretrained"), sleepnet.Hypnogram.of(sleepnet.read_scoring(night).stages)
    epochs = cleanest_lead(read_night(source_for(model, failing, eeg="all"), scored).epochs)
    left, right = (source_for(model, failing, eeg=name).epochs() for name in PAIRS)
    assert epochs.usable.all() and len(epochs.leads) == 1
    np.testing.assert_array_equal(epochs.eeg.samples[:80], right.eeg.samples[:80])
    np.testing.assert_array_equal(epochs.features[160:], left.features[160:])


def test_clean_leads_are_averaged(model, night):
    left, right, both = (model.stage(night, eeg=eeg, variant="cnn") for eeg in (*PAIRS, ",".join(PAIRS)))
    clean = (left.flags | right.flags) & ~np.uint32(Flag.LOW_CONFIDENCE) == 0
    assert clean.mean() > 0.5 and not np.allclose(left.probabilities, right.probabilities, atol=0.01)
    np.testing.assert_allclose(both.probabilities[clean], (left.probabilities + right.probabilities)[clean] / 2)


def test_all_begins_with_the_models_own_kind_of_derivation(model, night):
    assert source_for(model, night, eeg="all").eeg == "F3-C3,F4-C4"
    assert source_for(sleepnet.load_model("pretrained"), night, eeg="all").eeg == "C3-A2,C4-A1,F3-A2,F4-A1"


def test_a_lead_that_was_asked_for_must_exist(model, night):
    with pytest.raises(InputError, match="no EEG derivation O1-A2"):
        model.stage(night, eeg="F3-C3,O1-A2")


def test_each_derivation_of_a_cohort_is_a_night_of_the_same_subject(adults):
    def prepared(eeg):
        dataset = Dataset(root=adults, eeg=eeg, subjects=1)
        return prepare_cohort(dataset, dataset.inputs)

    (left, right), (alone,) = one_per_lead(prepared("C3-A2,C4-A1")), prepared("C4-A1")
    assert (left.channel, right.channel, left.entry.subject) == ("C3-A2", "C4-A1", right.entry.subject)
    np.testing.assert_array_equal(right.epochs.eeg.samples, alone.epochs.eeg.samples)
    np.testing.assert_array_equal(right.epochs.eeg.scales, alone.epochs.eeg.scales)


def test_a_model_of_several_derivations_uses_those_that_exist(adults, night, tmp_path, no_report):
    sleepnet.train(
        f"dataset.root={adults}", "dataset.eeg=[F3-C3,C4-A1]", "model=lda", "folds=none", out=tmp_path / "run"
    )
    model = sleepnet.export(tmp_path / "run")
    fewer = write_edf(tmp_path / "fewer.edf", dict(zip(("F3", "C3"), leads_of(night)[:, : 10 * EPOCH], strict=True)))
    with pytest.warns(SleepnetWarning, match="gives no usable C4-A1. Using F3-C3"):
        assert model.stage(fewer).channel == "F3-C3"
    assert source_for(model, night).eeg == "F3-C3,C4-A1"
    with zipfile.ZipFile(tmp_path / "run" / "fold_0" / "model.sleepnet") as archive:
        assert json.loads(archive.read("manifest.json"))["format_version"] == 2  # version 1 reads the first lead alone
