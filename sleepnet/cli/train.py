"""``sleepnet train``."""

from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from sleepnet.cli.printing import print_run
from sleepnet.config.settings import dataset_from, folds_from, output_folder, plain, searching
from sleepnet.errors import InputError
from sleepnet.evaluation.runs import load_run
from sleepnet.progress import say
from sleepnet.stages import scheme_named
from sleepnet.training.cross_validation import Study, cross_validate
from sleepnet.training.method import Hardware
from sleepnet.typed import build, converted


def train(config: DictConfig, out: Path) -> dict[str, Any]:
    values = plain(config)
    study = Study(
        dataset_from(config.dataset),
        scheme_named(config.scheme.name),
        values["model"],
        folds_from(config.folds),
        converted(values["seed"], int, "seed"),
        converted(values["decoders"] or [], tuple[str, ...], "decoders"),
        converted(values["finetune"]["hours"] or [], tuple[float, ...], "finetune.hours"),
        values["finetune"]["method"],
        values["published"],
    )
    hardware = build(Hardware, values["trainer"], "trainer")
    return cross_validate(
        study, out, values | {"out": str(out)}, hardware, converted(values["fold"], int | None, "fold")
    )


def run(config: DictConfig) -> float:
    """Return the mean validation κ, which is all that a sweeper gets to see."""
    out = output_folder(config)
    print_run(train(config, out))
    say(f"Report: {out / 'report.html'}\nModel:  sleepnet export {out} --out model.sleepnet")
    own = [fold.validation_kappa for fold in load_run(out)[1] if config.fold in (None, fold.fold)]
    scores = [score for score in own if score is not None]
    if not scores and searching():
        raise InputError("A search needs validation subjects, and this cohort can spare none. Add subjects.")
    return float(np.mean(scores)) if scores else float("nan")
