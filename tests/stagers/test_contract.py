"""What every kind of stager promises."""

from dataclasses import replace

import numpy as np
import pytest

import sleepnet
from sleepnet.core.epochs import Epochs
from sleepnet.core.stored_names import built_in_names
from sleepnet.inference.model import combine
from sleepnet.inference.recordings import source_for
from sleepnet.inference.staging import NightEvidence
from tests.support import QUICK

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")

GAP = 10
# Each model, with its kind of stager and the settings that train it.
MODELS = {
    "compact": ("network", None),
    "index": ("index", ["model=index"]),
    "xgboost": ("classical", ["model=xgboost", "model.parameters.n_estimators=10"]),
    "feature_hmm": ("classical", ["model=feature_hmm"]),
    "heart_logistic": ("classical", ["model=heart_logistic", "model.search=0"]),
    "multimodal": (
        "multimodal",
        ["model=multimodal", "model.signals=[eeg,ecg]", *QUICK[:-2], "recipe.simulated_share=0"],
    ),
    "blend": ("ensemble", ["model=lda", "prior=ensemble"]),
    "combined": ("ensemble", None),
    **{word: (word, None) for word in ("pretrained", "robustsleepnet", "usleep", "ensemble")},
}


def test_every_kind_of_stager_is_held_to_it():
    assert {kind for kind, _ in MODELS.values()} == set(built_in_names("stager")) - {"encoder"}  # which gives no stages


@pytest.fixture(scope="module", params=MODELS)
def any_model(request, adults, tmp_path_factory, no_report, stand_ins):
    name, (kind, settings) = request.param, MODELS[request.param]
    if settings:
        run = tmp_path_factory.mktemp("contract")
        sleepnet.train(f"dataset.root={adults}", "folds=none", "scheme=depth_three", *settings, out=run)
        model = sleepnet.export(run)
    elif name == "combined":
        model = combine(request.getfixturevalue("model"), "usleep")
    else:
        model = request.getfixturevalue("model") if name == "compact" else sleepnet.load_model(name)
    assert model.fitted.stager.kind == kind
    return model


@pytest.fixture(scope="module")
def epochs(any_model, night):
    found = next(source_for(any_model, night, eeg="C3-A2" if any_model.inputs.eeg else None).chunks())[20:54]
    return replace(found, usable=found.usable & (np.arange(len(found)) != GAP))


def sources(model, chunks, memory=None):
    """The evidence of every variant, as (variants, epochs, classes)."""
    found = NightEvidence.of(model.fitted.stager, chunks, memory)
    names = sorted({model.fitted.variant(name, memory is not None).source for name in model.variants})
    return np.stack([np.where(found.usable[:, None], found.evidence[name], np.nan) for name in names])


@pytest.mark.parametrize("live", [True, False])
def test_evidence_is_probabilities_however_the_night_is_cut(any_model, epochs, live):
    whole, parts = (
        sources(any_model, [epochs], {} if live else None),
        [epochs[:1], epochs[1 : GAP + 1], epochs[GAP + 1 :]],
    )
    usable = np.isfinite(whole).all(axis=(0, 2))
    assert whole.shape[2] == len(any_model.classes) and not usable[GAP] and usable.sum() >= 28
    assert whole[:, usable].min() >= 0
    np.testing.assert_allclose(whole[:, usable].sum(axis=2), 1, atol=1e-5)
    memory = {}  # live, each part is staged before the next is given, so no later epoch can count
    cut = np.hstack([sources(any_model, [part], memory) for part in parts]) if live else sources(any_model, parts)
    np.testing.assert_allclose(cut, whole, atol=1e-4)


@pytest.mark.parametrize("live", [True, False])
def test_nothing_crosses_a_gap_but_the_scale_that_is_declared(any_model, epochs, live, monkeypatch):
    if any_model.traits.adapts_to_recording:
        monkeypatch.setattr("sleepnet.stagers.pretrained.context.Scaling.of", lambda means, typical, *_: typical)
        monkeypatch.setattr("sleepnet.stagers.pretrained.context.LivePeriod.update", lambda *_: None)
        monkeypatch.setattr("sleepnet.stagers.usleep._SCALE_EPOCHS", 1)
    other_past = Epochs.joined([epochs[-GAP:], epochs[GAP:]])
    other_past = replace(other_past, usable=epochs.usable, onsets=epochs.onsets)
    one, other = (sources(any_model, [night], {} if live else None) for night in (epochs, other_past))
    np.testing.assert_allclose(one[:, GAP:], other[:, GAP:], atol=1e-4)
    assert np.nanmax(np.abs(one[:, :GAP] - other[:, :GAP])) > 1e-3


def test_it_saves_and_loads(any_model, epochs, tmp_path):
    any_model.save(tmp_path / "again.sleepnet")
    again = sleepnet.load_model(tmp_path / "again.sleepnet")
    assert (again.variants, again.inputs, again.traits) == (any_model.variants, any_model.inputs, any_model.traits)
    np.testing.assert_allclose(sources(again, [epochs]), sources(any_model, [epochs]), atol=1e-6)


def test_it_is_fine_tuned_into_a_new_model(any_model, night, epochs, tmp_path):
    kind, before = any_model.fitted.stager.kind, sources(any_model, [epochs])
    if kind == "usleep":  # only its graph is published
        with pytest.raises(sleepnet.InputError, match="fine-tune"):
            sleepnet.finetune(any_model, night, hours=1)
        return
    eeg = "C3-A2" if any_model.inputs.eeg else None
    personal = sleepnet.finetune(any_model, night, hours=1, eeg=eeg, steps=3 if any_model.encoder else None)
    personal.save(tmp_path / "own.sleepnet")
    personal = sleepnet.load_model(tmp_path / "own.sleepnet")
    np.testing.assert_array_equal(sources(any_model, [epochs]), before)
    if kind != "index":  # which keeps its thresholds for a patient whom they fit
        own, first = (
            NightEvidence.of(one.fitted.stager, [epochs]).decoded(one.fitted.variant(None), one.scheme, None, "")
            for one in (personal, any_model)
        )
        assert np.nanmax(np.abs(own.probabilities - first.probabilities)) > 1e-3
    assert [step["seconds"] for step in personal.finetuning] == [[[0, 3600]]]
