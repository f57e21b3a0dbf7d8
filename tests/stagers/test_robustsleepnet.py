"""RobustSleepNet beside its authors' outputs, its windows, and the published weights on real EEG."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sleepnet
from sleepnet.core.epochs import Epochs
from sleepnet.core.flags import Flag
from sleepnet.inference.recordings import source_for
from sleepnet.inference.staging import NightEvidence
from sleepnet.inference.stream import LiveStaging
from sleepnet.nn.robustsleepnet import RobustSleepNet
from sleepnet.stagers.robustsleepnet import network
from sleepnet.stagers.robustsleepnet.stager import _tiles, network_input
from sleepnet.training.download import download
from tests.support import leads_of, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
EPOCH = 30 * 256


@pytest.fixture(scope="module")
def published(real_data, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEEPNET_CACHE", str(tmp_path_factory.mktemp("published")))
        download("robustsleepnet", real_data / "weights" / "robustsleepnet")
        yield sleepnet.load_model("robustsleepnet")


def numpy_logits(weights, samples, present):
    features = network.encode(weights, network.log_spectra(samples), present.T, np.arange(len(samples))[:, None])
    return network.classify(weights, features)[:, 0]


def torch_logits(weights, samples, present):
    with torch.no_grad():
        return RobustSleepNet.from_arrays(weights).eval()(torch.tensor(samples)[None], torch.tensor(present)[None])[0]


@pytest.mark.parametrize("logits_of", [numpy_logits, torch_logits])
def test_it_gives_its_authors_logits(published, real_data, logits_of):
    reference = np.load(real_data / "weights" / "robustsleepnet" / "reference.npz")
    weights, samples, both = published.fitted.stager.networks["sleep_edf"], reference["epochs"], np.ones((21, 2), bool)
    np.testing.assert_allclose(logits_of(weights, samples, both), reference["logits_two_channels"], atol=1e-4)
    for own, present in ((samples[:, :1], both[:, :1]), (samples, both & [True, False])):
        np.testing.assert_allclose(logits_of(weights, own, present), reference["logits_one_channel"], atol=1e-4)


def test_staging_and_training_agree_where_leads_come_and_go():
    torch.manual_seed(0)
    random, weights = np.random.default_rng(0), RobustSleepNet(classes=3).arrays()
    samples, present = random.normal(size=(9, 3, 1800)).astype(np.float32), random.random((9, 3)) < 0.6
    present[~present.any(axis=1), 0] = True
    expected = torch_logits(weights, samples, present)
    samples[~present] *= 1000
    np.testing.assert_allclose(numpy_logits(weights, samples, present), expected, atol=1e-5)


@given(st.lists(st.integers(1, 90), min_size=1, max_size=4), st.sampled_from(range(0, 21, 3)))
def test_windows_stage_each_epoch_once_however_a_stretch_grows(steps, offset):
    tiles, counts = [], np.cumsum(steps).tolist()
    for count, ended in [*((count, False) for count in counts), (counts[-1], True)]:
        tiles += _tiles(tiles[-1][2] if tiles else 0, count, offset, ended)
    assert tiles == _tiles(0, count, offset, ended=True)
    assert [epoch for _, start, stop in tiles for epoch in range(start, stop)] == list(range(count))
    assert all(0 <= first <= start and stop <= first + min(21, count) <= count for first, start, stop in tiles)


def test_a_long_stretch_is_staged_as_whole_windows_would(published, night):
    epochs = source_for(published, night, eeg="C3-A2").epochs()
    epochs = Epochs.joined([epochs, epochs[:70]])  # more than is kept at once
    stager = published.for_cohort("sleep_edf").fitted.stager
    found = NightEvidence.of(stager, [epochs[at : at + 50] for at in range(0, len(epochs), 50)]).evidence
    samples, present, _ = network_input(epochs)
    for epoch in (245, 260):
        firsts = [epoch - (epoch - offset) % 21 for offset in range(0, 21, 3)]
        logits = [
            torch_logits(stager.networks["sleep_edf"], samples[at : at + 21], present[at : at + 21])[epoch - at]
            for at in firsts
        ]
        expected = torch.stack(logits).softmax(dim=1).mean(dim=0)
        np.testing.assert_allclose(found["robustsleepnet"][epoch], expected, atol=1e-4)


@pytest.fixture(scope="module")
def leads(night):
    c3, c4, a1, a2, eog = leads_of(night, ("EEG C3", "EEG C4", "EEG A1", "EEG A2", "EOG LOC"))[
        :, 40 * EPOCH : 64 * EPOCH
    ]
    return {"C4-A1": c4 - a1, "C3-A2": c3 - a2, "LOC": eog}


def test_it_takes_the_leads_that_exist_and_drops_flagged_ones(published, leads, tmp_path):
    def staged(name, **signals):
        return published.stage(write_edf(tmp_path / f"{name}.edf", signals))

    noise = np.random.default_rng(0).normal(0, 900, 24 * EPOCH)
    alone, every = staged("alone", **{"C4-A1": leads["C4-A1"]}), staged("every", **leads)
    spoilt = staged("spoilt", **leads | {"C3-A2": noise, "LOC": noise})
    assert np.abs(every.probabilities - alone.probabilities).max() > 0.02
    np.testing.assert_allclose(spoilt.probabilities, alone.probabilities, atol=1e-4)
    dead_first = staged("dead", **{"C3-A2": np.arange(24 * EPOCH) == 0, "C4-A1": leads["C4-A1"]})
    np.testing.assert_allclose(dead_first.probabilities, alone.probabilities, atol=1e-4)
    assert dead_first.channel == "C3-A2,C4-A1" and not (spoilt.flags & Flag.HIGH_AMPLITUDE).any()
    assert "C3-A2 in 100%" in next(one.text for one in spoilt.findings if one.code == "leads_passed_over")


def test_the_ensemble_is_the_plain_mean_and_streams_what_causal_gives(published, leads, tmp_path):
    file, model = write_edf(tmp_path / "night.edf", leads), sleepnet.load_model("ensemble")
    both, members = model.stage(file), [sleepnet.load_model(name).stage(file) for name in model.variants[1:]]
    np.testing.assert_allclose(both.probabilities, np.mean([one.probabilities for one in members], axis=0), atol=1e-5)
    np.testing.assert_array_equal(both.flags & Flag.DISAGREEMENT > 0, members[0].stages != members[1].stages)
    stream, samples = model.stream(list(leads), 256), leads_of(file, list(leads))
    live = np.vstack([stream.push(part).probabilities for part in np.array_split(samples, 7, axis=1)])
    np.testing.assert_allclose(live, model.stage(file, causal=True).probabilities, atol=1e-4)


def test_the_command_loads_no_torch(published, leads, tmp_path):
    words = ["stage", "ensemble", str(write_edf(tmp_path / "night.edf", leads)), "--out", str(tmp_path / "a.csv")]
    heavy = "{'torch', 'onnxruntime', 'pooch', 'yasa', 'pandas', 'numba', 'lightgbm', 'joblib'}"
    code = f"import sys; from sleepnet.cli.main import main; print(main({words}), {heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.endswith("0 set()\n")


@pytest.mark.parametrize("name", ["ucddb018.edf", "ucddb022.edf"])
def test_the_ensemble_agrees_with_the_scorer(published, real_data, name):
    file = real_data / "ucddb" / name
    staged = sleepnet.load_model("ensemble").stage(file, unit="100uV")
    assert sleepnet.score(sleepnet.read_scoring(file), staged)["kappa"] >= 0.83
    assert not any(finding.severe for finding in staged.findings)


def test_sleep_edf_gets_the_one_network_that_never_saw_it(published, real_data, tmp_path):
    file = real_data / "sleep_edf" / "SC4001E0-PSG.edf"
    stager, staged = published.fitted.stager, published.stage(file)
    one = replace(stager, networks={"sleep_edf": stager.networks["sleep_edf"]}).fitted()
    (tmp_path / "other.edf").write_bytes(file.read_bytes())
    np.testing.assert_array_equal(
        staged.probabilities, replace(published, fitted=one).stage(tmp_path / "other.edf").probabilities
    )
    source = source_for(published, file, causal=True)
    first = [source.epochs()[:3]]
    live, alone = (
        LiveStaging(model, source, None).stage(first) for model in (published, replace(published, fitted=one))
    )
    np.testing.assert_array_equal(live.probabilities, alone.probabilities)
    assert {"cohort_left_out", "cohort_seen"} & {finding.code for finding in staged.findings} == {"cohort_left_out"}
    assert sleepnet.score(sleepnet.read_scoring(file.with_name("SC4001EC-Hypnogram.edf"), file), staged)["kappa"] > 0.85
