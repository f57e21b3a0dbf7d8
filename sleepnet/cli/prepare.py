"""``sleepnet prepare``."""

from collections import Counter
from typing import Literal

from omegaconf import DictConfig

from sleepnet.cli.printing import print_table
from sleepnet.config.settings import dataset_from, plain
from sleepnet.core.findings import announce
from sleepnet.core.flags import Flag
from sleepnet.core.progress import Verbosity, verbosity
from sleepnet.core.stages import scheme_named
from sleepnet.core.validation import converted
from sleepnet.core.wording import counted
from sleepnet.data.store import prepare_members
from sleepnet.training.method import method_from
from sleepnet.training.prior import with_prior_features
from sleepnet.training.study import PRIORS

_MOST_ROWS = 40


def run(config: DictConfig) -> None:
    """Fill the epoch store, and print how many epochs of each class every recording has."""
    dataset, scheme = dataset_from(config.dataset), scheme_named(config.scheme.name)
    model = plain(config.model)
    # A network takes the dataset's inputs as they are, and asking it would load torch.
    inputs = dataset.inputs if model["kind"] == "network" else method_from(model).inputs(dataset.inputs)
    if prior := converted(config.prior, Literal[*PRIORS] | None, "prior"):
        inputs = with_prior_features(inputs, prior)
    scored, unscored = prepare_members(dataset, inputs, need_scores=False)
    nights, counts = [*scored, *unscored], []
    for night in nights:
        announce(night.findings, night.entry.name)
        labels, classes = Counter(night.labels(scheme).tolist()), night.candidates(scheme).sum(axis=1)
        usable = night.epochs.usable
        others = (classes > 1, (classes == 0) & usable, (night.epochs.flags > Flag.MISSING) & usable, ~usable)
        counts.append([*(labels[index] for index in range(len(scheme.classes))), *(int(one.sum()) for one in others)])
    rows = [[one.entry.name, one.entry.subject, one.channel, *own] for one, own in zip(nights, counts, strict=True)]
    if len(rows) > _MOST_ROWS and verbosity() is not Verbosity.VERBOSE:
        rows = [["All (--verbose lists each)", "", "", *map(sum, zip(*counts, strict=True))]]
    header = ["Recording", "Subject", "Channel", *scheme.classes, "Partial", "Unscored", "Flagged", "Unusable"]
    subjects = len({night.entry.subject for night in nights})
    print_table(f"Epochs in {counted(len(nights), 'recording')} of {counted(subjects, 'subject')}", header, rows)
    print(f"Epoch store: {dataset.store_folder()}\nIt holds patients' signals. Delete it when you have done.")
