"""The epochs that `review --epochs N` leads through. They are noted, so that the same command goes on with them."""

import json
from contextlib import suppress

import numpy as np

from sleepnet.evaluation.suggestions import suggest_epochs
from sleepnet.hypnogram import Hypnogram
from sleepnet.io.atomic import write_json
from sleepnet.review.scoring_file import ScoringFile

USUAL_COUNT = 120
_VERSION = 1


def suggested_epochs(hypnogram: Hypnogram, scoring: ScoringFile, count: int | None) -> list[int]:
    """Those of an earlier sitting that is not finished; else ``count`` epochs that are not scored yet."""
    path, stages = scoring.path.with_name(f".{scoring.path.name}.json"), scoring.stages
    request = {"version": _VERSION, "recording": scoring.recording_id, "offset": scoring.offset, "count": count}
    with suppress(OSError, ValueError, KeyError, TypeError):
        noted = json.loads(path.read_text(encoding="utf-8"))
        epochs = [int(epoch) for epoch in noted["epochs"] if 0 <= epoch < len(hypnogram)]
        if noted["request"] == request and 0 < len(stages.keys() & epochs) < len(epochs):
            return epochs
    scored = np.isin(np.arange(len(hypnogram)), list(stages))
    epochs = sorted(map(int, suggest_epochs(hypnogram, count or USUAL_COUNT, scored)))
    if count:
        with suppress(OSError):
            write_json(path, {"request": request, "epochs": epochs}, guarded=False)
    return epochs
