"""``sleepnet cluster``."""

from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig

from sleepnet.analysis.clusters.clustering import ClusterSettings, find_clusters
from sleepnet.analysis.clusters.folds import with_validation
from sleepnet.analysis.clusters.report import SUMMARY_FILE, write_clusters
from sleepnet.analysis.clusters.summary import summarise_clusters
from sleepnet.analysis.clusters.tables import likelihood_table, result_table, trouble_table
from sleepnet.analysis.night_features import NightFeatures, cohort_title, prepare_features, with_values, without_empty
from sleepnet.analysis.study_folder import check_folder, settings_among
from sleepnet.cli.printing import show_table
from sleepnet.config.settings import dataset_from, eeg_for_model, folds_from, output_folder, plain
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import split_subjects
from sleepnet.data.store import prepare_cohort
from sleepnet.errors import InputError, warn
from sleepnet.inference.model_file import load_model
from sleepnet.progress import progress_bar, say
from sleepnet.stagers.network import NetworkStager
from sleepnet.stages import scheme_named
from sleepnet.typed import converted

_EEG_COMPONENTS, _CNN_COMPONENTS = 20, 50
_CNN_CAUTION = (
    "The CNN learnt its features from scored stages. If it was trained on these subjects, "
    "the states agree with their stages better than they would for new patients."
)


def _cnn_features(model_file: Path, dataset: Dataset) -> list[NightFeatures]:
    model = load_model(model_file)
    if not isinstance(network := model.fitted.stager, NetworkStager):
        raise InputError(
            f"{model_file} is no neural network, so it has no CNN features. "
            "Give a network's model file, or leave model_file out to use the EEG features."
        )
    eeg = eeg_for_model(model_file, model.inputs.eeg, dataset, ("band", "eog", "emg"))
    # The EEG features only describe the states here.
    inputs = replace(model.inputs, eeg=eeg, cleaner_side=dataset.cleaner_side, features=("eeg",))
    nights = prepare_cohort(dataset, inputs, scored=False)
    features = []
    with progress_bar("Running the CNN", len(nights)) as advance:
        for night in nights:
            features.append(with_values(night, network.features(night.epochs)))
            advance()
    return without_empty(features, cohort_title(dataset))


def run(config: DictConfig) -> None:
    values, out = plain(config), output_folder(config)
    dataset, folds, scheme = dataset_from(config.dataset), folds_from(config.folds), scheme_named(config.scheme.name)
    model_file = converted(values["model_file"], Path | None, "model_file")
    log_powers = converted(values["log_powers"], bool, "log_powers")
    if model_file and log_powers:
        raise InputError("log_powers=true is for the EEG features, not a CNN's. Leave out either it or model_file.")
    if values["components"] is None:
        values["components"] = _CNN_COMPONENTS if model_file else _EEG_COMPONENTS
    settings = settings_among(ClusterSettings, values)
    check_folder(out / SUMMARY_FILE, [dataset.root])

    nights = _cnn_features(model_file, dataset) if model_file else prepare_features(dataset, log_powers)
    splits = split_subjects([night.night for night in nights], scheme, folds, settings.seed)
    found = find_clusters(nights, with_validation(splits, nights, folds.validation, settings.seed), scheme, settings)
    summary = summarise_clusters(found)
    summary["warnings"] += [_CNN_CAUTION] * bool(model_file and summary["scored_epochs"])
    summary |= {"simulated": dataset.simulated, "settings": values | {"out": str(out)}}
    source = f"CNN features of {model_file.name}" if model_file else "log-scaled " * log_powers + "EEG features"
    source += ", standardised per patient" * settings.per_patient
    write_clusters(out, found, summary, f"{cohort_title(dataset)} · {summary['subjects']} subjects · {source}")

    show_table(result_table(summary), f"States in {cohort_title(dataset)}, from {source}")
    show_table(likelihood_table(summary))
    show_table(trouble_table(summary))
    for caution in summary["warnings"]:
        warn(caution)
    say(f"Report: {out / 'report.html'}")
