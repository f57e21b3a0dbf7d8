"""``sleepnet prepare``."""

from collections import Counter
from typing import Literal

from omegaconf import DictConfig

from sleepnet.cli.printing import print_table
from sleepnet.config.settings import dataset_from, plain
from sleepnet.core.flags import Flag
from sleepnet.core.stages import scheme_named
from sleepnet.core.validation import converted
from sleepnet.data.store import prepare_cohort
from sleepnet.report.score_tables import counted
from sleepnet.training.method import method_from
from sleepnet.training.prior import with_prior_features


def run(config: DictConfig) -> None:
    dataset, scheme = dataset_from(config.dataset), scheme_named(config.scheme.name)
    model = plain(config.model)
    # A network takes the dataset's inputs as they are, and asking it would load torch.
    inputs = dataset.inputs if model["kind"] == "network" else method_from(model).inputs(dataset.inputs)
    if converted(config.prior, Literal["pretrained"] | None, "prior"):
        inputs = with_prior_features(inputs)
    nights = prepare_cohort(dataset, inputs)
    rows = []
    for night in nights:
        counts = Counter(night.labels(scheme).tolist())
        partial = int((night.candidates(scheme).sum(axis=1) > 1).sum())
        flagged = int(((night.epochs.flags > Flag.MISSING) & night.epochs.usable).sum())
        stages = [counts[index] for index in range(len(scheme.classes))]
        unusable = int((~night.epochs.usable).sum())
        rows.append([night.entry.name, night.entry.subject, night.channel, *stages, partial, flagged, unusable])
    header = ["Recording", "Subject", "Channel", *scheme.classes, "Partial", "Flagged", "Unusable"]
    subjects = len({night.entry.subject for night in nights})
    print_table(f"Epochs in {counted(len(nights), 'recording')} of {counted(subjects, 'subject')}", header, rows)
    print(f"Epoch store: {dataset.store_folder()}\nIt holds patients' signals. Delete it when you have done.")
