"""Every named experiment, in miniature on simulated data."""

import csv
import json
from itertools import product
from pathlib import Path

import edfio
import pytest
import yaml
from omegaconf import OmegaConf
from scipy.signal import resample_poly

from experiments import external_validation, hiemstra_correlations, jager_refit
from sleepnet.cli.published import clusters_beside_published
from sleepnet.config.overrides import compose
from sleepnet.data.simulator.cohort import simulate_cohort
from sleepnet.evaluation.published import RUN_PARTS

pytestmark = pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")

ROOT = Path(__file__).parents[2]
FILES = {
    path.stem: yaml.safe_load(path.read_text(encoding="utf-8"))
    for path in (ROOT / "conf" / "experiment").glob("*.yaml")
}

SHORT = "recipe.lstm_units=8 recipe.cnn.passes=1 recipe.lstm.passes=1 recipe.cnn.max_steps=2 recipe.cnn.batch=16"
NETWORK = f"model=compact {SHORT}"
TREE = "model=decision_tree model.mrmr=3 model.sample=200 model.search=0.01"
HEART = "scheme=three model=heart_logistic model.sample=200 model.search=0.1"
MINIATURES = {
    "jager_sleep_edf": f"{SHORT} scheme=three",
    "jager_psg": NETWORK,
    "jager_picu": f"{NETWORK} finetune.hours=[0.25] finetune.steps=2",
    "jager_channels": f"{NETWORK} dataset.eog=true dataset.emg=true",
    "jager_sequence_length": f"{NETWORK} recipe.sequence_length=240",
    "jager_components": f"{NETWORK} model.components=500",
    "jager_psg_five": NETWORK,
    "jager_9_to_18_years": f"{NETWORK} scheme=five dataset.age_group=[adult]",
    "jager_age_groups": f"{NETWORK} dataset.age_group=adult",
    "jager_feature_hmm": "scheme=three",
    "hiemstra_index": "scheme=depth_four model.ratio=gamma_delta",
    "hiemstra_thresholds": "model.thresholds=age_group finetune.hours=[0.25]",
    "hiemstra_models": f"{TREE} scheme=depth_three",
    "hiemstra_learning_curves": "model=lda model.mrmr=3",
    "hiemstra_derivations": f"{TREE} dataset.eeg=C3-A2",
    "hiemstra_ratios": "dataset.eeg=F3 model.ratio=gamma_beta_theta_delta",
    "hiemstra_index_derivations": "scheme=depth_four dataset.eeg=C3-A2 model.ratio=gamma_delta",
    "meester_ecg": HEART,
    "meester_ptt": HEART,
}
CLUSTERS = "states=[3] restarts=2 finalists=2 iterations=3 components=4"
STUDIES = {
    "jager_clusters": ("cluster", CLUSTERS),
    "jager_cnn_clusters": ("cluster", CLUSTERS),
    "oerlemans": ("anomaly", ""),
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Four short nights, with a made-up pulse transit time."""
    folder = tmp_path_factory.mktemp("cohort")
    simulate_cohort(folder, "adult", subjects=4, hours=1)
    (folder / "ptt.csv").write_text("seconds,ptt_ms\n" + "".join(f"{at},{250 + at % 7}\n" for at in range(3600)))
    header, *rows = (folder / "manifest.csv").read_text().splitlines()
    (folder / "manifest.csv").write_text("\n".join([f"{header},ptt", *(f"{row},ptt.csv" for row in rows)]))
    return folder


@pytest.fixture(scope="module")
def cassettes(cohort, tmp_path_factory):
    """The same nights laid out as Sleep-EDF is: its names, its channel, and hypnograms in files of their own."""
    folder = tmp_path_factory.mktemp("cassettes")
    for subject, path in enumerate(sorted(cohort.glob("*.edf"))):
        night = edfio.read_edf(path)
        front, centre = night.get_signal("EEG F3"), night.get_signal("EEG C3")
        samples = resample_poly(front.data - centre.data, 100, round(front.sampling_frequency))
        eeg = edfio.EdfSignal(samples, 100, label="EEG Fpz-Cz", physical_dimension="uV")
        edfio.Edf([eeg]).write(folder / f"SC40{subject}1E0-PSG.edf")
        edfio.Edf([], annotations=night.annotations).write(folder / f"SC40{subject}1EC-Hypnogram.edf")
    return folder


@pytest.fixture
def as_if_published(monkeypatch):
    """Let the miniature pass for the study's cohort, so that the comparison itself runs."""
    for module in ("evaluation", "cli"):
        monkeypatch.setattr(f"sleepnet.{module}.published.cohort_mismatch", lambda *_: None)


def test_every_experiment_has_a_miniature_and_is_listed():
    assert set(FILES) == {*MINIATURES, *STUDIES, "jager_picu_refit", "jager_age_pairs", "children"}
    readme = (ROOT / "experiments" / "README.md").read_text(encoding="utf-8")
    assert [name for name in FILES if f"`{name}`" not in readme] == []


@pytest.mark.parametrize("name", MINIATURES)
def test_training_experiments_run(name, cohort, cassettes, tmp_path, cli, no_report):
    on_sleep_edf = name in ("jager_sleep_edf", "jager_components")
    data = [f"dataset.root={cassettes}"] if on_sleep_edf else [f"dataset.root={cohort}", "folds.k=4"]
    words = [f"experiment={name}", *data, "fold=0", *MINIATURES[name].split()]
    status, out, err = cli("train", *words, f"out={tmp_path}")
    assert status == 0, err
    for path in [*tmp_path.rglob("metrics.json")] or [tmp_path / "metrics.json"]:
        metrics = json.loads(path.read_text())
        assert metrics["variants"][metrics["default"]]["pooled"]["epochs"] in (
            range(100, 121) if "hiemstra" in name else [120]
        )
    reason = "not every subject was tested" if on_sleep_edf else "this cohort is simulated"
    assert (f"not shown: {reason}" in out) == ("published" in FILES[name])
    if "hydra" in FILES[name]:
        assert next(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))["accuracy"]


@pytest.mark.parametrize("name", [name for name in FILES if name not in STUDIES and "published" in FILES[name]])
def test_the_full_sweep_reaches_every_published_row(name):
    published = FILES[name]["published"]
    sweep = FILES[name].get("hydra", {}).get("sweeper", {}).get("params", {})
    settings = [key for key in published["by"] if key not in (*RUN_PARTS, "dataset.name")]
    base = compose("train", [f"experiment={name}"])
    reached = []
    for values in product(*(yaml.safe_load(f"[{choices}]") for choices in sweep.values())):
        config = base.copy()
        for key, value in zip(sweep, values, strict=True):
            assert "." in key or (ROOT / "conf" / key / f"{value}.yaml").exists()
            OmegaConf.update(config, key if "." in key else f"{key}.name", value)
        reached.append([OmegaConf.select(config, key) for key in settings])
    for row in published["rows"] + published.get("external", {}).get("rows", []):
        assert len(row) == len(published["by"]) + len(published["scores"])
        assert [row[published["by"].index(key)] for key in settings] in reached


def test_a_sweep_ends_with_its_figures_beside_the_published(cohort, tmp_path, cli, as_if_published):
    words = ["experiment=hiemstra_index", f"dataset.root={cohort}", "folds.k=2", "scheme=depth_three"]
    table = cli("train", *words, f"out={tmp_path}").out.rpartition("Beside Hiemstra 2021, Table S13")[2]
    metrics = json.loads((tmp_path / "model.ratio=gamma_delta" / "metrics.json").read_text())
    mean = sum(fold["accuracy"] for fold in metrics["variants"]["index"]["per_fold"]) / 2
    assert f"depth_three gamma_delta {mean:.3f} 0.690" in " ".join(table.split())
    assert "gamma_theta_delta" in table


@pytest.mark.parametrize("name", STUDIES)
def test_studies_without_training_run(name, cohort, tmp_path, cli, as_if_published):
    command, settings = STUDIES[name]
    common = [f"dataset.root={cohort}", "folds.k=2"]
    if name == "jager_cnn_clusters":
        cli("train", "experiment=jager_psg", *common, "fold=0", *NETWORK.split(), f"out={tmp_path / 'cnn'}")
        common.append(f"model_file={tmp_path / 'cnn' / 'fold_0' / 'model.sleepnet'}")
    status, out, err = cli(command, f"experiment={name}", *common, *settings.split(), f"out={tmp_path / 'study'}")
    assert status == 0, err
    assert f"Beside {FILES[name]['published']['source']}" in out
    rows = json.loads((tmp_path / "study" / "published.json").read_text())["rows"]
    yours = [value for row in rows for value in row["yours"].values() if value is not None]
    assert 0 <= min(yours) <= max(yours) <= 1


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        ({}, None),
        ({"subjects": 27}, "the study had 28 subjects, and this cohort has 27"),
        ({"simulated": True}, "this cohort is simulated"),
        ({"held_out": False}, "no subject was held out"),
        ({"settings": {"scheme": {"name": "two"}}}, "they are for scheme=three"),
    ],
)
def test_published_clusters_are_shown_only_beside_their_like(changed, reason):
    summary = {"subjects": 28, "simulated": False, "held_out": True, "settings": {"scheme": {"name": "three"}}}
    summary["results"] = [{"states": 3, "all_states_used": 0.5, "per_fold": [{}]}]
    found = clusters_beside_published(FILES["jager_clusters"]["published"], "picu", summary | changed)
    assert found["withheld"] == reason
    assert [row["published"] for row in found["rows"]] == ([] if reason else [{"all_states_used": 0.14}])


def test_external_validation(cohort, tmp_path, capsys, as_if_published):
    simulate_cohort(tmp_path / "ward", "picu", subjects=2, hours=0.5)
    places = ["--reference", cohort, "--picu", tmp_path / "ward", "--out", tmp_path / "out"]
    assert external_validation.main(["hiemstra_index", *map(str, places), "scheme=depth_three"]) == 0
    assert "Beside Hiemstra 2021, Table S13, external validation" in capsys.readouterr().out
    rows = [found["rows"][0] for found in json.loads((tmp_path / "out" / "picu" / "published.json").read_text())]
    assert [row["published"]["accuracy"] for row in rows] == [0.6, 0.6]


def test_a_batch_of_sequences_shrinks_as_they_grow():
    words = ["experiment=jager_sequence_length"]
    configs = [compose("train", [*words, f"recipe.sequence_length={length}"]) for length in (5, 20, 60, 240)]
    assert [config.model.recipe.lstm.batch for config in configs] == [40, 10, 3, 2]


def test_the_refit_leaves_out_those_who_scored_worst(cohort, tmp_path, monkeypatch, no_report):
    scores = {"a": ("s1", 0.2), "b": ("s1", 0.6), "c": ("s2", 0.34), "d": ("s3", 0.35)}
    recordings = {name: {"subject": one, "macro_f1_all_classes": f1} for name, (one, f1) in scores.items()}
    assert jager_refit.worst_subjects({"variants": {"cnn": {"per_recording": recordings}}}, 0.35) == ["s2"]
    monkeypatch.setattr(jager_refit, "worst_subjects", lambda metrics, _: metrics["folds"][0]["test"][:1])
    words = ["--picu", str(cohort), "--out", str(tmp_path), *NETWORK.split(), "folds.k=3", "fold=0"]
    assert jager_refit.main(words) == 0
    first, refit = (
        json.loads((tmp_path / run / "metrics.json").read_text())["folds"][0] for run in ("everyone", "refit")
    )
    before, after = ({*fold["train"], *fold["validation"], *fold["test"]} for fold in (first, refit))
    assert before - after == {first["test"][0]}


def test_slow_power_rises_with_the_depth_of_sleep(cohort, capsys):
    assert hiemstra_correlations.main([str(cohort), "dataset.eeg=F3-C3"]) == 0
    printed = capsys.readouterr().out
    rows = {words[0]: words[1:] for words in map(str.split, printed.splitlines()) if words}
    assert float(rows["delta"][0]) < -0.3 and float(rows["gamma"][1]) > 0.3
    assert "not shown: this cohort is simulated" in printed


def test_a_sweep_over_lists_of_age_groups_reaches_its_published_row(cohort, tmp_path, cli, as_if_published, no_report):
    rows = [
        f"{path.stem},{path},{age}" for path, age in zip(sorted(cohort.glob("*.edf")), (10, 12, 14, 16), strict=True)
    ]
    (tmp_path / "teens").mkdir()
    (tmp_path / "teens" / "manifest.csv").write_text("\n".join(["subject,recording,age_years", *rows]))
    words = ["experiment=jager_age_pairs", f"dataset.root={tmp_path / 'teens'}", "folds.k=2", *NETWORK.split()]
    outcome = cli("train", *words, f"out={tmp_path / 'out'}")
    assert outcome.status == 2 and "0-2 months" in outcome.err.splitlines()[-1]  # the cohort has only the last pair
    (metrics,) = (tmp_path / "out").glob("*/metrics.json")
    (row,) = json.loads(metrics.read_text())["published"]["rows"]
    assert row["published"] == {"accuracy": 0.806, "macro_f1": 0.756}
    assert "0.806" in cli("summary", tmp_path / "out").out
