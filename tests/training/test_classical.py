import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.stages import SCHEMES
from sleepnet.training.classical.learners import LEARNERS, Estimator
from sleepnet.training.classical.method import Classical
from sleepnet.training.method import FinetuneSettings
from tests.support import finetune_fitted
from tests.training.feature_nights import FIVE, NAMES, in_pieces, make_fold, make_night, recalls, reloaded, scattered

SMALL = {"xgboost": {"n_estimators": 15, "learning_rate": 0.3}, "random_forest": {"n_estimators": 15}}
SHIFT = np.array([1.5, 1.5, 1.5, 1.5, 0, 0, 0, 0])  # a louder EEG


@pytest.fixture(scope="module", params=list(LEARNERS))
def trained(request):
    method = Classical(request.param, SMALL.get(request.param, {}), context=1)
    return method, method.fit(make_fold())


def test_a_new_subject_is_staged(trained):
    assert min(recalls(trained[1], make_night(20)).values()) > 0.85
    json.dumps(trained[1].notes, allow_nan=False)


def test_the_variants_are_known_before_training(trained):
    method, fitted = trained
    assert method.variant_sources == {name: variant.source for name, variant in fitted.variants.items()}
    assert next(iter(method.variant_sources)) == fitted.default


def test_without_validation_subjects_a_classifier_is_no_surer_than_it_is_right():
    def sleeper(seed):  # each differs from the others in a way of their own
        return make_night(seed, shift=0.7 * np.random.default_rng(100 + seed).standard_normal(len(NAMES)))

    stager = Classical("lda", context=0).fit(make_fold([sleeper(seed) for seed in range(4)], [])).stager
    new = [sleeper(seed) for seed in range(10, 30)]
    chances = np.concatenate([stager.evidence(night.epochs, {})["lda"][night.epochs.usable] for night in new])
    labels = np.concatenate([night.labels(FIVE)[night.epochs.usable] for night in new])
    assert chances.max(axis=1).mean() < np.mean(chances.argmax(axis=1) == labels) + 0.05


def test_evidence_survives_saving_and_any_cutting(trained):
    stager, epochs = trained[1].stager, make_night(20).epochs
    whole = stager.evidence(epochs, {})
    for other in (reloaded(stager).evidence(epochs, {}), in_pieces(stager, epochs)):
        for name, values in whole.items():
            np.testing.assert_allclose(other[name][epochs.usable], values[epochs.usable], atol=1e-9)


def test_strange_epochs_are_novel(trained):
    def novel(night):
        return np.mean(trained[1].stager.evidence(night.epochs, {})["novelty"][night.epochs.usable] > 1)

    assert novel(make_night(20)) < 0.05
    assert novel(make_night(20, shift=6.0)) > 0.95


def test_finetuning_helps_stages_that_the_first_hours_lack(trained):
    method, fitted = trained
    saved = replace(fitted, stager=reloaded(fitted.stager))
    adapted = finetune_fitted(method, saved, make_night(21, ("W", "N2", "N3"), shift=SHIFT), FIVE, FinetuneSettings())
    later = make_night(22, shift=SHIFT)
    assert min(recalls(fitted, later).values()) < 0.6
    assert min(recalls(replace(adapted, stager=reloaded(adapted.stager)), later).values()) > 0.75


def test_finetuning_to_wake_alone_forgets_nothing(trained):
    method, fitted = trained
    adapted = finetune_fitted(method, fitted, make_night(21, ("W",), rounds=20), FIVE, FinetuneSettings())
    assert min(recalls(adapted, make_night(22)).values()) > 0.8


def test_finetuning_learns_what_no_offset_explains():
    method, swapped = Classical("logistic", context=0), {"N2": "N3", "N3": "N2"}
    first = make_night(21, ("W", "N2", "N3"), rounds=8, rename=swapped)
    adapted = finetune_fitted(method, method.fit(make_fold()), first, FIVE, FinetuneSettings())
    assert min(recalls(adapted, make_night(22, rename=swapped)).values()) > 0.7


@pytest.mark.parametrize("labels", ["full", "coarse", "none"])
def test_a_few_scattered_epochs_or_the_signal_alone_mend_a_louder_eeg(labels):
    method, night = Classical("logistic", context=1), make_night(21, shift=0.7 * SHIFT)
    fitted, later = method.fit(make_fold()), make_night(22, shift=0.7 * SHIFT)
    taught = scattered(night, 13, coarse=labels == "coarse")
    finetuned = finetune_fitted(
        method, fitted, taught, FIVE, FinetuneSettings("no_labels" if labels == "none" else "default")
    )
    assert min(recalls(fitted, later).values()) < 0.7
    assert min(recalls(finetuned, later).values()) > 0.85


def test_without_labels_the_scoring_is_not_read_and_a_good_model_stays_as_it_is():
    method, night = Classical("logistic"), make_night(21, rename={"W": "N3", "N3": "W"})
    fitted = method.fit(make_fold())
    finetuned = finetune_fitted(method, fitted, night, FIVE, FinetuneSettings("no_labels"))
    np.testing.assert_array_equal(*(one.stager.evidence(night.epochs, {})["logistic"] for one in (fitted, finetuned)))


def test_a_handful_of_epochs_of_a_rare_class_gets_a_capped_weight():
    labels = np.repeat([0, 1, 2], [6000, 6000, 6])
    points = np.random.default_rng(0).normal(labels[:, None], 1, (len(labels), 2))
    weights = np.exp(Estimator("logistic", (0, 1), 3, balance=1.0).fit(points, labels).frame.log_weights)
    assert 6 * weights[2] / weights[labels].sum() < 0.03  # uncapped, they would weigh a third


def test_a_class_absent_from_training_is_never_named_until_a_patient_has_it():
    method = Classical("logistic", balance=1.0, context=0)
    fitted = method.fit(make_fold([make_night(seed, ("W", "N3")) for seed in range(2)], []))
    night = make_night(20)
    assert not fitted.stager.evidence(night.epochs, {})["logistic"][:, [1, 2, 4]].any()
    adapted = finetune_fitted(method, fitted, make_night(21, ("W", "N2"), rounds=10), FIVE, FinetuneSettings())
    after = recalls(adapted, night)
    assert min(after["W"], after["N2"], after["N3"]) > 0.7
    assert after["REM"] == 0


def test_partial_labels_teach_that_an_epoch_is_not_wake():
    as_n = dict.fromkeys(("N1", "N2", "N3"), "NREM")
    fitted = Classical("logistic").fit(make_fold([make_night(seed, rename=as_n) for seed in range(2)], []))
    night = make_night(20, ("N2",))
    assert fitted.stager.evidence(night.epochs, {})["logistic"][night.epochs.usable, 1:4].sum(axis=1).mean() > 0.9


def test_selection_search_and_curves_find_the_informative_features():
    method = Classical("lda", context=0, mrmr=4, forward_selection=True, search=1.0, learning_curve=True)
    notes = method.fit(make_fold()).notes
    assert set(notes["mrmr"]) == set(NAMES[:4])
    scores = [step["score"] for step in notes["forward_selection"]]
    assert scores == sorted(scores)
    assert scores[-1] > 0.95
    assert len(notes["search"]) == 4
    assert notes["parameters"] == notes["search"][0]["parameters"]
    assert notes["learning_curve"][-1]["held_out"] > 0.95


def test_importance_tells_signal_from_noise():
    found = Classical("logistic", features=["eeg", "heart"]).fit(make_fold()).notes["importances"]
    assert set(found) == set(NAMES) - {"eeg_constant"}
    assert min(found["heart_rate_bpm"], found["eeg_gamma_power_uv2"]) > 5 * max(
        found["eeg_noise"], found["heart_noise"]
    )


def test_a_lone_subject_can_be_searched():
    method = Classical("logistic", search=1.0, learning_curve=True, objective="auroc")
    assert method.fit(make_fold([make_night(0)], [])).notes["search"][0]["score"] > 0.95


def test_heart_models_read_no_eeg():
    method = Classical("logistic", features=["heart"], pca=0.99, balance=1.0)
    assert method.inputs(Inputs.of(eog=True)) == Inputs.of(eeg=None, features=("heart",))
    assert not method.needs_units
    assert Classical(features=["heart", "eeg"]).needs_units
    assert method.fit(make_fold(scheme=SCHEMES["two"])).stager.design.names == NAMES[-2:]


def test_age_is_used_and_asked_for():
    def child(seed, age_days):  # the same features mean opposite stages in the two groups
        return make_night(seed, ("W", "N3"), age_days=age_days, rename={"W": "N3", "N3": "W"} if age_days < 60 else {})

    method = Classical("random_forest", {"n_estimators": 15}, age=True, context=0, mrmr=2)
    fitted = method.fit(make_fold([child(seed, age) for seed, age in enumerate([10, 20, 2000, 2100])], []))
    assert min(*recalls(fitted, child(8, 30)).values(), *recalls(fitted, child(9, 2200)).values()) > 0.8
    with pytest.raises(InputError, match="--age-years"):
        fitted.stager.evidence(make_night(7).epochs, {})
    with pytest.warns(SleepnetWarning, match="adult"):
        fitted.stager.evidence(child(7, 20000).epochs, {})
    with pytest.raises(InputError, match=r"night7.*age_years"):
        method.check([child(1, 10), make_night(7)])


def test_missing_signals_are_named():
    night = make_night(0)
    with pytest.raises(InputError, match=r"pulse transit time.*night0"):
        Classical(features=["heart", "ptt"]).check([night])
    stager = Classical("lda", features=["eeg", "heart"]).fit(make_fold()).stager
    with pytest.raises(InputError, match="ECG"):
        stager.evidence(replace(night.epochs, features=night.epochs.features[:, :6], feature_names=NAMES[:6]), {})


def test_a_lost_signal_is_named_and_flagged_however_few_its_features():
    stager, epochs = Classical("lda", features=["eeg", "heart"]).fit(make_fold()).stager, make_night(20).epochs
    epochs.features[30:40, 6:] = np.nan
    with pytest.warns(SleepnetWarning, match="ECG"):
        assert (stager.evidence(epochs, {})["novelty"][30:40] > 1).all()


def test_age_gets_no_importance_from_a_lone_validation_subject():
    train = [make_night(seed, age_days=age) for seed, age in enumerate([10, 2000])]
    notes = Classical("lda", age=True, mrmr=2).fit(make_fold(train, [make_night(9, age_days=10)])).notes
    assert list(notes["importances"]) == notes["mrmr"]


def test_finetuning_refuses_what_it_cannot_do():
    method = Classical("lda")
    fitted = method.fit(make_fold())
    with pytest.raises(InputError, match="no fine-tuning method 'thesis'"):
        finetune_fitted(method, fitted, make_night(5), FIVE, FinetuneSettings("thesis"))
    with pytest.raises(InputError, match="night5 has 0 scored"):
        finetune_fitted(method, fitted, make_night(5, ("W",), rename={"W": "?"}), FIVE, FinetuneSettings())


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("classifier", "net"),
        ("features", "eeg"),
        ("features", ["ecg"]),
        ("features", ["eeg", "eeg_relative"]),
        ("context", 1.5),
        ("balance", float("nan")),
        ("pca", 20),
        ("mrmr", True),
        ("search", "yes"),
        ("age", 5),
        ("parameters", {"C": 1}),
        ("parameters", {"subsample": 2}),
    ],
)
def test_bad_settings_name_their_key(key, value):
    with pytest.raises(InputError, match=f"model.{key}|{key} is .* in model"):
        Classical(**{key: value})


def test_every_config_lists_all_settings():
    files = (Path(__file__).parents[2] / "conf" / "model").glob("*.yaml")
    configs = [OmegaConf.to_container(OmegaConf.load(file)) for file in files]
    classical = [config for config in configs if config.pop("kind", None) == "classical" and config.pop("name")]
    assert len(classical) == 11
    for config in classical:
        assert vars(Classical(**config)) == config
        assert set(config["parameters"]) == set(LEARNERS[config["classifier"]].defaults)
