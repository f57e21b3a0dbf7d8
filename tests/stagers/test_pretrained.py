"""The pretrained model beside YASA itself, and on real EEG."""

import warnings
import zipfile
from dataclasses import replace
from itertools import pairwise

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import sleepnet
from sleepnet import InputError, SleepnetWarning
from sleepnet.core.epochs import Epochs
from sleepnet.core.flags import Flag
from sleepnet.core.stages import SCHEMES
from sleepnet.features.pretrained import FEATURES, pretrained_features
from sleepnet.inference.model import load_model
from sleepnet.inference.recordings import source_for
from sleepnet.inference.staging import NightEvidence
from sleepnet.stagers.pretrained import context as time_of_night
from sleepnet.stagers.pretrained import trees as weights
from sleepnet.stagers.pretrained.context import epoch_values, percentiles
from sleepnet.stagers.pretrained.trees import published_trees
from tests.support import leads_of, without_records, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
EPOCH = 30 * 256
LABELS = ("EEG C4", "EEG A1", "EOG LOC", "EMG Chin")
YASA_STAGES = ["WAKE", "N1", "N2", "N3", "REM"]


@pytest.fixture(scope="module")
def pretrained():
    return sleepnet.load_model("pretrained")


@pytest.fixture(scope="module")
def signals(night):
    c4, a1, eog, emg = leads_of(night, LABELS)
    return {"C4-A1": c4 - a1, "LOC": eog, "Chin": emg}


def yasa_staging(signals, rate, *names):
    import yasa

    info = mne.create_info(list(signals), rate, "eeg")
    raw = mne.io.RawArray(np.array(list(signals.values()), dtype=float) * 1e-6, info, verbose="error")
    return yasa.SleepStaging(raw, names[0], **dict(zip(("eog_name", "emg_name"), names[1:], strict=False)))


def yasa_probabilities(staging):
    with warnings.catch_warnings(action="ignore"):  # of the scikit-learn that pickled it
        return staging.predict().proba[YASA_STAGES].to_numpy()


def staged_epochs(model, epochs, memory=None):
    evidence = NightEvidence.of(model.fitted.stager, [epochs], memory)
    return evidence.decoded(model.fitted.variant(None), model.scheme, None, "")


def kappa(stages, hypnogram):
    return sleepnet.score(sleepnet.Hypnogram.of(stages), replace(hypnogram, first_onset=0))["kappa"]


def test_features_and_trees_give_yasas_numbers(signals):
    staging = yasa_staging({name: one[: 30 * EPOCH] for name, one in signals.items()}, 256, "C4-A1", "LOC", "Chin")
    theirs = staging.get_features()
    filtered = mne.filter.filter_data(staging.data, 100, 0.4, 30, verbose="error").astype(np.float32)
    for (kind, names), signal in zip(FEATURES.items(), filtered, strict=True):
        expected = theirs[[f"{kind}_{name}" for name in names]]
        np.testing.assert_allclose(pretrained_features(signal.reshape(-1, 3000), kind), expected, rtol=1e-3, atol=1e-4)
    trees = weights.published_trees("eeg+eog+emg")
    odds = np.exp(trees.scores(theirs[list(trees.names)].to_numpy()))[:, [4, 0, 1, 2, 3]]
    np.testing.assert_allclose(odds / odds.sum(axis=1, keepdims=True), yasa_probabilities(staging), atol=1e-5)


@pytest.fixture(scope="module")
def real_nights(real_data, pretrained):
    files = [real_data / "ucddb" / f"ucddb0{number}.edf" for number in (18, 22)]
    return [(source_for(pretrained, one, unit="100uV").epochs(), sleepnet.read_scoring(one).stages) for one in files]


def test_a_whole_night_gets_yasas_stages(real_data, pretrained, real_nights):
    (samples,) = leads_of(real_data / "ucddb" / "ucddb018.edf", ["EEG"])
    theirs = yasa_probabilities(yasa_staging({"EEG": 100 * samples}, 128, "EEG")).argmax(axis=1)
    assert np.mean(staged_epochs(pretrained, real_nights[0][0]).probabilities.argmax(axis=1) == theirs) >= 0.98


def test_accuracy_holds_offline_live_for_days_and_an_hour_at_a_time(pretrained, real_nights):
    for epochs, stages in real_nights:
        single = kappa(stages, staged_epochs(pretrained, epochs))
        assert single >= 0.80
        assert kappa(stages, staged_epochs(pretrained, epochs, {})) >= 0.74
        assert kappa(np.tile(stages, 3), staged_epochs(pretrained, Epochs.joined([epochs] * 3))) >= single - 0.03
        hourly = [staged_epochs(pretrained, epochs[at : at + 120]).stages for at in range(0, len(epochs), 120)]
        assert kappa(stages, sleepnet.Hypnogram.of(np.concatenate(hourly))) >= 0.60


def test_it_carries_over_to_another_laboratory(real_data, pretrained):
    recording = real_data / "sleep_edf" / "SC4001E0-PSG.edf"
    scored = sleepnet.read_scoring(recording.with_name("SC4001EC-Hypnogram.edf"), recording)
    assert sleepnet.score(scored, pretrained.stage(recording))["kappa"] >= 0.70


@pytest.fixture(scope="module")
def troubled(pretrained, signals, tmp_path_factory):
    """Half an hour with a gap off the grid and an EOG that goes flat: the samples, and their causal stages."""
    samples, folder = np.stack(list(signals.values()))[:, 20 * EPOCH : 80 * EPOCH].copy(), tmp_path_factory.mktemp("t")
    samples[1, 30 * EPOCH : 40 * EPOCH] = 0
    whole = write_edf(folder / "whole.edf", dict(zip(signals, samples, strict=True)))
    return leads_of(whole, list(signals)), without_records(whole, folder / "gap.edf", 400, 470)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 60 * EPOCH), min_size=3, max_size=12))
def test_live_equals_causal_however_the_samples_are_cut(pretrained, troubled, cuts):
    (samples, file), gap = troubled, range(400 * 256, 470 * 256)
    edges = sorted([0, gap.start, gap.stop, samples.shape[1], *(cut for cut in cuts if cut not in gap)])
    stream, causal = pretrained.stream(["C4-A1", "LOC", "Chin"], 256), pretrained.stage(file, causal=True)
    parts = [
        stream.push(samples[:, first:stop], onset=first / 256 if first == gap.stop else None)
        for first, stop in pairwise(edges)
        if first not in gap
    ]
    assert np.flatnonzero(causal.stages == "?").tolist() == [13, 14, 15]
    np.testing.assert_allclose(np.concatenate([part.probabilities for part in parts]), causal.probabilities, atol=1e-6)


def test_an_epoch_without_its_eog_is_staged_from_the_other_leads(pretrained, troubled):
    values = epoch_values(source_for(pretrained, troubled[1]).epochs())[0]
    chosen = pretrained.fitted.stager.classifiers.chosen(values)
    assert chosen[[5, 14, 35, 50]].tolist() == ["eeg+eog+emg", "", "eeg+emg", "eeg+eog+emg"]


def test_an_eog_that_has_come_off_is_left_out_or_warned_of(pretrained, signals, tmp_path):
    noise = np.random.default_rng(0).normal(size=len(signals["C4-A1"]))

    def with_eog(samples):
        return write_edf(tmp_path / "eog.edf", {"C4-A1": signals["C4-A1"], "LOC": samples})

    alone = pretrained.stage(with_eog(noise), variant="eeg_only").probabilities
    for microvolts in (1, 200):
        np.testing.assert_array_equal(pretrained.stage(with_eog(microvolts * noise)).probabilities, alone)
    with pytest.warns(SleepnetWarning, match="come loose.*--variant eeg_only"):
        pretrained.stage(with_eog(lfilter([15], [1, -0.995], noise)))


def test_a_dead_central_lead_gives_way_to_its_mirror(pretrained, signals, tmp_path):
    eeg = signals["C4-A1"][: 20 * EPOCH]
    file = write_edf(tmp_path / "dead.edf", {"C3-A2": eeg, "C4-A1": np.where(np.arange(len(eeg)) < EPOCH, eeg, 0)})
    with pytest.warns(SleepnetWarning, match="using C3-A2"):
        assert "?" not in pretrained.stage(file).stages
    assert source_for(pretrained, file, eeg="C4-A1").channel == "C4-A1"


@pytest.mark.parametrize(
    ("labels", "channel", "warning"),
    [
        (["F3", "C3", "C4", "A1", "A2", "ROC", "LOC", "Chin"], "C4-A1, LOC, Chin", None),
        (["F3-C3", "O1-M2", "C3-M2"], "C3-M2", None),
        (["F3-M2", "EEG C4-LE"], "C4-LE", None),
        (["F3", "C3"], "C3", "no central lead against a mastoid"),
        (["Pz-Oz", "Fpz-Cz"], "Fpz-Cz", "no central lead against a mastoid"),
    ],
)
def test_it_prefers_a_central_lead_against_a_mastoid(pretrained, tmp_path, labels, channel, warning):
    noise = np.random.default_rng(0).normal(0, 20, (len(labels), 3000))
    file = write_edf(tmp_path / "leads.edf", dict(zip(labels, noise, strict=True)), 100)
    source = source_for(pretrained, file)
    assert source.channel == channel
    assert [warning in finding.text for finding in source.findings] == ([True] if warning else [])


def test_without_a_unit_the_gain_does_not_matter_and_it_says_so(pretrained, signals, tmp_path):
    eeg, staged = signals["C4-A1"][: 120 * EPOCH], []
    for gain in (0.01, 40):
        with pytest.warns(SleepnetWarning, match="scaled to a typical amplitude.*--unit"):
            staged.append(pretrained.stage(write_edf(tmp_path / f"{gain}.edf", {"C4-A1": gain * eeg}, unit="")))
    stated = pretrained.stage(tmp_path / "0.01.edf", unit="100uV")
    assert np.mean(staged[0].stages == staged[1].stages) >= 0.98
    assert np.mean(staged[0].stages == stated.stages) >= 0.85


def test_an_artefact_reaches_neither_the_scaling_nor_its_neighbours(pretrained, night):
    epochs = source_for(pretrained, night).epochs()
    hit, features, flags = slice(60, 120), epochs.features.copy(), epochs.flags.copy()
    features[hit], flags[hit] = 50 * features[hit], Flag.HIGH_AMPLITUDE
    spoilt = staged_epochs(pretrained, replace(epochs, features=features, flags=flags))
    features[hit] *= 10
    worse = staged_epochs(pretrained, replace(epochs, features=features, flags=flags))
    np.testing.assert_allclose(np.delete(spoilt.probabilities, hit, 0), np.delete(worse.probabilities, hit, 0))


def test_a_short_recording_is_staged_by_the_rule_that_its_file_was_made_with(pretrained, troubled, tmp_path):
    older = replace(pretrained, fitted=replace(pretrained.fitted.stager, short_rule=1).fitted())
    older.save(tmp_path / "older.sleepnet")
    new, old, stored = (one.stage(troubled[1]) for one in (pretrained, older, load_model(tmp_path / "older.sleepnet")))
    np.testing.assert_array_equal(stored.probabilities, old.probabilities)
    assert np.nanmax(np.abs(new.probabilities - old.probabilities)) > 0.05


def test_a_sleep_period_keeps_its_last_rem_and_ends_with_long_wake():
    stages = np.repeat(list("W2W2RW2"), [100, 200, 60, 100, 50, 200, 100])
    periods = time_of_night.sleep_periods(stages == "2", stages == "W")
    np.testing.assert_allclose(np.flatnonzero(np.diff(periods)), [100, 510, 710], atol=5)
    hours = time_of_night.since_sleep_onset(time_of_night.hours_asleep(periods))[:, 0]
    np.testing.assert_allclose(hours[[50, 460, 600, 770]], [0.5, 3.5, 0.5, 1.0], atol=0.05)


@given(st.integers(0, 40), st.floats(0, 1))
def test_percentiles_are_numpys(rows, missing):
    random = np.random.default_rng(rows)
    table = np.where(random.random((rows, 4)) < missing, np.nan, random.normal(size=(rows, 4))).astype(np.float32)
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(table, (0.05, 0.5), axis=0) if rows else np.nan
    np.testing.assert_allclose(percentiles(table, (0.05, 0.5)), expected, atol=1e-6)


def test_a_coarser_scheme_adds_up_the_stages(pretrained, troubled):
    five, three = pretrained.stage(troubled[1]), load_model("pretrained", SCHEMES["three"]).stage(troubled[1])
    np.testing.assert_allclose(three.probabilities[:, 1], five.probabilities[:, 1:4].sum(axis=1))


@pytest.mark.parametrize("seconds", [30, 3600])
def test_one_epoch_or_a_dead_lead_is_no_error(pretrained, signals, tmp_path, seconds):
    eeg = signals["C4-A1"][: 256 * seconds].copy()
    eeg[EPOCH * (seconds == 30) :] = 0
    eeg[0] = 1  # an EDF needs a range
    file = write_edf(tmp_path / "little.edf", {"C4-A1": eeg})
    for causal in (False, True):
        assert set(pretrained.stage(file, causal=causal).stages == "?") == {seconds > 30}


def test_a_changed_classifier_file_is_refused(tmp_path, monkeypatch):
    content = weights.checked_file("eeg")
    (tmp_path / "clf_eeg_lgb_0.5.0.joblib").write_bytes(content + b"\0")
    monkeypatch.setattr(weights, "_folder", lambda: tmp_path)
    with pytest.raises(InputError, match=r"not the classifier that yasa 0\.8\.1 published.*pip install"):
        sleepnet.load_model("pretrained")


def test_a_file_of_that_name_comes_first_and_a_saved_one_needs_no_package(pretrained, troubled, tmp_path, monkeypatch):
    expected = pretrained.stage(troubled[1]).probabilities
    pretrained.save(tmp_path / "pretrained")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sleepnet.stagers.pretrained.stager.published_trees", None)
    np.testing.assert_array_equal(sleepnet.load_model("pretrained").stage(troubled[1]).probabilities, expected)
    with zipfile.ZipFile("pretrained") as archive:
        assert b"Vallat" in archive.read("YASA-LICENSE.txt")


def test_its_report_gives_credit_and_limits(cli, troubled, tmp_path):
    warnings.simplefilter("always", SleepnetWarning)
    outcome = cli(
        "stage",
        "pretrained",
        troubled[1],
        "--age-years",
        0.2,
        "--out",
        tmp_path / "a.csv",
        "--report",
        tmp_path / "a.html",
    )
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "outside the training ages" in outcome.err and "Do not trust" in outcome.err
    assert all(words in page for words in ("Vallat and Walker", "no infants and no intensive care", "training ages"))


def test_the_kept_trees_equal_the_parsed_ones_and_a_damaged_copy_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("SLEEPNET_CACHE", str(tmp_path))
    read = published_trees.__wrapped__
    parsed, kept = read("eeg"), read("eeg")
    (file,) = tmp_path.glob("trees/yasa-*")
    whole = file.read_bytes()
    file.write_bytes(whole[:100])
    for other in (kept, read("eeg")):
        assert other.names == parsed.names
        np.testing.assert_equal(other.arrays(""), parsed.arrays(""))
    assert file.read_bytes() == whole
